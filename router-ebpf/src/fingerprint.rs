//! A digest of the sources that the committed object is built from. `xtask` includes this file to record it.

extern crate std;

use std::path::{Path, PathBuf};
use std::string::String;
use std::vec::Vec;
use std::{format, fs, io};

/// The file, beside the object, that holds the digest.
pub const FILE: &str = "nodeway.bpf.fingerprint";

const NOT_IN_THE_OBJECT: [&str; 2] = ["fingerprint.rs", "tests.rs"];

/// FNV-1a over the sources of the package at `root`. It detects a forgotten rebuild, and nothing more.
pub fn of_sources(root: &Path) -> io::Result<String> {
    let mut files = Vec::new();
    collect(&root.join("src"), &mut files)?;
    files.sort();
    let mut digest = 0xcbf2_9ce4_8422_2325_u64;
    for file in files {
        // A checkout may have changed the line endings.
        for byte in fs::read(file)?.into_iter().filter(|&byte| byte != b'\r') {
            digest = (digest ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        }
    }
    Ok(format!("{digest:016x}"))
}

fn collect(directory: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.is_dir() {
            collect(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "rs")
            && !NOT_IN_THE_OBJECT.iter().any(|name| path.ends_with(name))
        {
            files.push(path);
        }
    }
    Ok(())
}

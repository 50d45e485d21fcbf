//! The image of the Socket.IO application in `tests/peers/chat`: this machine's Python, python-socketio and curl.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use nodeway_tests::SYSTEM_PYTHON;

use crate::cluster::image::{self, Image};
use crate::cluster::{Cluster, output, programs};
use crate::tools::{self, Tool};
use crate::{peers, workspace};

const LIBRARIES: [&str; 2] = ["python-socketio[client]==5.20.0", "python-engineio==4.16.1"];
/// The image's name has no digest, since loading an image replaces the one of that name.
pub const IMAGE: &str = "nodeway.test/chat:1";

pub fn load(cluster: &Cluster) -> Result<()> {
    tools::install(&[Tool { program: "curl", package: "curl" }])?;
    let ask = "import sysconfig; print(sysconfig.get_path('stdlib'))";
    let standard = output(Command::new(SYSTEM_PYTHON).args(["-c", ask]))?;
    let mut image = Image::new(&[IMAGE], &[SYSTEM_PYTHON, "/app/server.py"])
        .with_shell()?
        .program(SYSTEM_PYTHON, SYSTEM_PYTHON)
        .program(image::locate("curl")?, "/bin/curl")
        .folder(&standard, &standard)
        .folder(libraries()?, "/app")
        .folder(workspace::root().join("tests/peers/chat"), "/app");
    // The modules that are written in C need shared libraries of their own.
    for module in fs::read_dir(Path::new(&standard).join("lib-dynload"))? {
        let path = module?.path();
        image = image.program(&path, path.to_str().context("a module's path is not UTF-8")?);
    }
    cluster.load(&image.pack()?)
}

fn libraries() -> Result<PathBuf> {
    let folder = programs::cache(&LIBRARIES.join("-").replace(['[', ']', '='], ""))?;
    let complete = folder.join("complete");
    if !complete.exists() {
        peers::pip_install(&LIBRARIES, &folder)?;
        fs::write(complete, "")?;
    }
    Ok(folder)
}

//! Container images packed from files on this machine, so that tests need neither a registry nor an image builder.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::json;
use tempfile::{NamedTempFile, TempPath};

use super::output;
use crate::tools::{self, Tool};

/// This machine's architecture, as images and Debian name it.
pub const ARCH: &str = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };

pub struct Image {
    names: Vec<String>,
    entrypoint: Vec<String>,
    user: u32,
    /// Each file on this machine, with its path in the image.
    programs: Vec<(PathBuf, String)>,
    /// Each folder on this machine, with its path in the image.
    folders: Vec<(PathBuf, String)>,
    /// Each link in the image, with what it points to.
    links: Vec<(String, String)>,
}

impl Image {
    /// An empty image, whose `PATH` is `/bin`.
    pub fn new(names: &[&str], entrypoint: &[&str]) -> Image {
        let owned = |words: &[&str]| words.iter().map(|&word| word.to_owned()).collect();
        Image {
            names: owned(names),
            entrypoint: owned(entrypoint),
            user: 0,
            programs: Vec::new(),
            folders: Vec::new(),
            links: Vec::new(),
        }
    }

    /// Its containers run as this user, and not as root.
    pub fn user(self, user: u32) -> Image {
        Image { user, ..self }
    }

    /// Adds a program, and the shared libraries that it needs.
    pub fn program(mut self, from: impl Into<PathBuf>, to: &str) -> Image {
        self.programs.push((from.into(), to.to_owned()));
        self
    }

    /// Adds what is in a folder, without Python's caches and tests.
    pub fn folder(mut self, from: impl Into<PathBuf>, to: &str) -> Image {
        self.folders.push((from.into(), to.to_owned()));
        self
    }

    /// Adds `sh` and the usual commands.
    pub fn with_shell(mut self) -> Result<Image> {
        tools::install(&[Tool { program: "busybox", package: "busybox-static" }])?;
        let applets = output(Command::new("busybox").arg("--list"))?;
        let applets = applets.lines().filter(|&applet| applet != "busybox");
        self.links.extend(applets.map(|applet| (format!("/bin/{applet}"), "busybox".to_owned())));
        Ok(self.program(locate("busybox")?, "/bin/busybox"))
    }

    /// Writes an archive as `docker save` would. The file lasts as long as the value.
    pub fn pack(&self) -> Result<TempArchive> {
        let work = tempfile::tempdir()?;
        self.fill(&work.path().join("root"))?;
        let tar = || {
            let mut tar = Command::new("tar");
            tar.current_dir(&work).args(["--create", "--sort=name", "--mtime=@0", "--owner=0", "--group=0"]);
            tar
        };
        output(tar().args(["--mode=a+rX", "--file=layer.tar", "--directory=root", "."]))?;
        let config = json!({
            "os": "linux",
            "architecture": ARCH,
            "config": {"Entrypoint": self.entrypoint, "Env": ["PATH=/bin"], "User": self.user.to_string()},
            "rootfs": {"type": "layers", "diff_ids": [format!("sha256:{}", sha256(&work.path().join("layer.tar"))?)]},
        });
        let manifest = json!([{"RepoTags": self.names, "Config": "config.json", "Layers": ["layer.tar"]}]);
        fs::write(work.path().join("config.json"), config.to_string())?;
        fs::write(work.path().join("manifest.json"), manifest.to_string())?;
        let archive = TempArchive::new()?;
        output(tar().arg("--file").arg(archive.path()).args(["manifest.json", "config.json", "layer.tar"]))?;
        Ok(archive)
    }

    fn fill(&self, root: &Path) -> Result<()> {
        let place = |path: &str| -> Result<PathBuf> {
            let path = root.join(path.trim_start_matches('/'));
            fs::create_dir_all(path.parent().unwrap_or(root))?;
            Ok(path)
        };
        fs::create_dir_all(root.join("tmp"))?;
        for (from, to) in &self.folders {
            copy_folder(from, &place(to)?).with_context(|| format!("cannot copy {}", from.display()))?;
        }
        for (from, to) in &self.programs {
            fs::copy(from, place(to)?).with_context(|| format!("cannot read {}", from.display()))?;
            // For a static program ldd fails, and names no file.
            let libraries = Command::new("ldd").arg(from).output().context("cannot run ldd")?.stdout;
            for library in String::from_utf8_lossy(&libraries).split_whitespace().filter(|word| word.starts_with('/')) {
                fs::copy(library, place(library)?)?;
            }
        }
        for (link, target) in &self.links {
            symlink(target, place(link)?)?;
        }
        Ok(())
    }
}

fn copy_folder(from: &Path, to: &Path) -> std::io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let name = entry.file_name();
        let kind = entry.file_type()?;
        if kind.is_dir() && name != "__pycache__" && name != "test" {
            copy_folder(&entry.path(), &to.join(name))?;
        } else if kind.is_file() {
            fs::copy(entry.path(), to.join(name))?;
        }
    }
    Ok(())
}

/// An image archive, removed when it is dropped.
pub struct TempArchive(TempPath);

impl TempArchive {
    pub fn new() -> Result<TempArchive> {
        Ok(TempArchive(NamedTempFile::with_suffix(".tar")?.into_temp_path()))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

/// A shell and curl. It sleeps, and so is the local cluster's pause image too.
pub fn shell() -> Result<Image> {
    tools::install(&[Tool { program: "curl", package: "curl" }])?;
    Image::new(&["nodeway.test/shell:1"], &["sleep", "2000000000"]).program(locate("curl")?, "/bin/curl").with_shell()
}

pub fn sha256(file: &Path) -> Result<String> {
    Ok(output(Command::new("sha256sum").arg(file))?.chars().take_while(char::is_ascii_hexdigit).collect())
}

pub fn locate(program: &str) -> Result<PathBuf> {
    Ok(output(Command::new("sh").args(["-c", "command -v \"$0\"", program]))?.into())
}

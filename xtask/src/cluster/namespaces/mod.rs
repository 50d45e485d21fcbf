//! A script that runs as root in namespaces and cgroups of its own, with no route out, and the folder that it runs in.
//!
//! The script writes its process number to `pid`. If there is an `owner.lock`, it ends when that is released.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::wait;
use crate::{privilege, workspace};

pub const SETTINGS: &str = include_str!("settings.sh");
const FILES: [(&str, &str); 3] =
    [("boot.sh", include_str!("boot.sh")), ("cgroups.sh", include_str!("cgroups.sh")), ("settings.sh", SETTINGS)];

#[derive(Clone, Copy, PartialEq)]
pub enum Lifetime {
    /// It ends with this process, however that ends.
    ThisProcess,
    UntilDown,
}

pub struct Namespaces {
    pub dir: PathBuf,
    /// What runs in them, for messages.
    what: String,
    /// Held for [`Lifetime::ThisProcess`].
    owner: Option<File>,
}

impl Namespaces {
    /// Those of this folder, which need not be running.
    pub fn at(dir: PathBuf, what: String) -> Namespaces {
        Namespaces { dir, what, owner: None }
    }

    pub fn logs(&self) -> PathBuf {
        self.dir.join("logs")
    }

    pub fn is_running(&self) -> bool {
        self.is_locked("running.lock")
    }

    /// Whether they were started to outlive the task that started them.
    pub fn is_lasting(&self) -> bool {
        self.is_running() && !self.dir.join("owner.lock").exists()
    }

    pub fn is_in_use(&self) -> bool {
        self.is_lasting() || self.is_locked("owner.lock")
    }

    fn is_locked(&self, file: &str) -> bool {
        File::open(self.dir.join(file)).is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
    }

    /// Makes the folder anew, in place of whatever an earlier run left. `programs` go first on the script's `PATH`.
    pub fn prepare(&mut self, lifetime: Lifetime, files: &[(&str, &str)], programs: &[PathBuf]) -> Result<()> {
        ensure!(!self.is_in_use(), "another task is using {}", self.what);
        self.remove()?;
        fs::create_dir_all(self.logs())?;
        if lifetime == Lifetime::ThisProcess {
            self.owner.insert(File::create(self.dir.join("owner.lock"))?).lock()?;
        }
        for (name, text) in FILES.iter().chain(files) {
            fs::write(self.dir.join(name), text)?;
        }
        fs::create_dir(self.bin())?;
        for program in programs {
            symlink(program, self.bin().join(program.file_name().context("a program has no name")?))?;
        }
        Ok(())
    }

    pub fn bin(&self) -> PathBuf {
        self.dir.join("bin")
    }

    /// Starts `script`, with a cgroup for each of `groups` below one named `cgroup`.
    pub fn boot(&self, cgroup: &str, script: &str, groups: &[&str]) -> Result<()> {
        let log = File::create(self.logs().join("boot"))?;
        let mut boot = self.as_root("setsid")?;
        boot.args(["--fork", "bash", "boot.sh", cgroup, script]).args(groups).current_dir(&self.dir);
        workspace::run(boot.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log))?;
        wait::until(&format!("the first process of {}", self.what), Duration::from_secs(30), || self.pid("pid"))
            .with_context(|| fs::read_to_string(self.logs().join("boot")).unwrap_or_default())
            .map(drop)
    }

    /// Ends every process, and removes the cgroups and the folder.
    pub fn remove(&self) -> Result<()> {
        if !self.dir.exists() {
            return Ok(());
        }
        if self.is_running() {
            // While the lock is held the number is still ours, though the process may be on its way out.
            self.as_root("kill")?.args(["-KILL", &self.pid("pid")?]).stderr(Stdio::null()).status()?;
            wait::until(&format!("{} to end", self.what), Duration::from_secs(120), || {
                ensure!(!self.is_running(), "it is still running");
                Ok(())
            })?;
        }
        if self.dir.join("cgroups").exists() {
            workspace::run(self.as_root("bash")?.args(["cgroups.sh", "remove"]).current_dir(&self.dir))?;
        }
        workspace::run(self.as_root("rm")?.args(["-rf", "--one-file-system"]).arg(&self.dir))
    }

    /// The process number in one of the folder's files.
    pub fn pid(&self, file: impl AsRef<Path>) -> Result<String> {
        let path = self.dir.join(file);
        let text = fs::read_to_string(&path).with_context(|| format!("there is no {}", path.display()))?;
        Ok(text.trim().parse::<u32>()?.to_string())
    }

    /// `nsenter` for these namespaces of the first process. Its next argument is the program.
    pub fn enter(&self, namespaces: &[&str]) -> Result<Command> {
        ensure!(self.is_running(), "{} is not running: see `cargo xtask cluster up`", self.what);
        let mut nsenter = self.as_root("nsenter")?;
        nsenter.args(["--target", &self.pid("pid")?]).args(namespaces);
        Ok(nsenter)
    }

    pub fn as_root(&self, program: &str) -> Result<Command> {
        privilege::as_root(program, &self.what)
    }
}

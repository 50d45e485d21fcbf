//! `cargo xtask build-ebpf`: remakes the committed eBPF objects from `router-ebpf/src`.

#[path = "../../router-ebpf/src/fingerprint.rs"]
mod fingerprint;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::cluster::programs;
use crate::tools::{self, Tool, apt_install};
use crate::workspace;

/// Each binary of the package, and the file that it is committed as.
const OBJECTS: [(&str, &str); 2] = [("nodeway-programs", "nodeway.bpf.o"), ("nodeway-capture", "capture.bpf.o")];
const TARGET: &str = "bpfel-unknown-none";
/// The linker must support this compiler's LLVM, so change them together.
const NIGHTLY: &str = "nightly-2026-04-20";
const LINKER: &str = "0.13.0";
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
const DEBIAN_CORE: &str = "/usr/lib/rustlib/bpfel-unknown-none";

pub fn build() -> Result<()> {
    let toolchain = Toolchain::install()?;
    let linker = toolchain.install_linker()?;
    let package = workspace::root().join("router-ebpf");
    let sources = fingerprint::of_sources(&package)?;
    workspace::run(toolchain.cargo("build")?.env("PATH", path_with(linker)?))?;

    for (binary, file) in OBJECTS {
        // The loader needs only BTF. DWARF is nine tenths of the file, and names the toolchain's directories.
        let built = target_dir().join(TARGET).join("release").join(binary);
        let object = package.join(file);
        workspace::run(Command::new(objcopy()?).arg("--strip-debug").arg(built).arg(&object))?;
        fs::write(&object, without_debian_prefix(fs::read(&object)?))?;
        eprintln!("Wrote {}", object.display());
    }
    fs::write(package.join(fingerprint::FILE), sources + "\n")?;
    Ok(())
}

/// Lints the programs, which a build for the host leaves out.
pub fn clippy() -> Result<()> {
    let toolchain = Toolchain::install()?;
    toolchain.install_clippy()?;
    workspace::run(toolchain.cargo("clippy")?.args(["--", "--deny", "warnings"]))
}

/// Rust ships no built `core` for the BPF target, so one has to come from somewhere.
#[derive(Clone, Copy, PartialEq)]
enum Toolchain {
    /// Builds it from `rust-src`.
    Nightly,
    /// Has it as a package. It is for machines where rustup is missing, or cannot download.
    Debian,
}

impl Toolchain {
    fn install() -> Result<Self> {
        let has_sources = |sysroot: String| Path::new(&sysroot).join("lib/rustlib/src/rust/library/core").exists();
        if Self::Nightly.rustc(&["--print", "sysroot"]).is_ok_and(has_sources) {
            return Ok(Self::Nightly);
        }
        let nightly =
            ["toolchain", "install", NIGHTLY, "--profile", "minimal", "--component", "rust-src", "--no-self-update"];
        if workspace::run(Command::new("rustup").args(nightly)).is_ok() {
            return Ok(Self::Nightly);
        }
        if !Path::new(DEBIAN_CORE).exists() {
            apt_install(&["rustc-web", "libstd-rust-web-dev-bpf"])
                .context("this needs rustup, or Debian's rustc with its BPF library")?;
        }
        Ok(Self::Debian)
    }

    /// Builds the linker against this toolchain's own LLVM, whose bitcode it must read. Returns its folder.
    fn install_linker(self) -> Result<PathBuf> {
        let version = self.rustc(&["--version", "--verbose"])?;
        let llvm = version.lines().find_map(|line| line.strip_prefix("LLVM version: ")?.split('.').next());
        let llvm = llvm.context("rustc does not say which LLVM it has")?;
        let root = programs::cache(&format!("bpf-linker-{LINKER}-{}-llvm-{llvm}", self.name()))?;
        let installed = output(Command::new(root.join("bin/bpf-linker")).arg("--version"));
        if installed.is_ok_and(|version| version == format!("bpf-linker {LINKER}")) {
            return Ok(root.join("bin"));
        }
        let prefix = match self {
            Self::Nightly => self.link_own_llvm(&root)?,
            Self::Debian => {
                apt_install(&[&format!("llvm-{llvm}-dev")]).map(|()| format!("/usr/lib/llvm-{llvm}"))?.into()
            }
        };
        let mut install = workspace::cargo();
        install
            .args(["install", &format!("bpf-linker@{LINKER}"), "--locked", "--force", "--debug", "--root"])
            .arg(&root);
        install.args(["--no-default-features", "--features", &format!("llvm-{llvm}")]).env("LLVM_PREFIX", prefix);
        workspace::run(&mut install).with_context(|| format!("cannot build bpf-linker {LINKER} for LLVM {llvm}"))?;
        Ok(root.join("bin"))
    }

    /// Gives the library that rustc uses the name that the linker's build looks for, under `prefix`.
    fn link_own_llvm(self, prefix: &Path) -> Result<PathBuf> {
        let libraries = Path::new(&self.rustc(&["--print", "sysroot"])?).join("lib");
        let mut names = fs::read_dir(&libraries)?.flatten().map(|entry| entry.file_name());
        let name = names.find(|name| name.to_string_lossy().starts_with("libLLVM.so"));
        let name = name.with_context(|| format!("{} has no libLLVM.so", libraries.display()))?;
        fs::create_dir_all(prefix.join("lib"))?;
        for link in [prefix.join("lib").join(&name), prefix.join("lib/libLLVM.so")] {
            let _ = fs::remove_file(&link);
            std::os::unix::fs::symlink(libraries.join(&name), link)?;
        }
        Ok(prefix.to_owned())
    }

    fn name(self) -> &'static str {
        match self {
            Self::Nightly => NIGHTLY,
            Self::Debian => "debian",
        }
    }

    fn install_clippy(self) -> Result<()> {
        match self {
            Self::Nightly => {
                workspace::run(Command::new("rustup").args(["component", "add", "--toolchain", NIGHTLY, "clippy"]))
            }
            Self::Debian if Path::new("/usr/bin/cargo-clippy").exists() => Ok(()),
            Self::Debian => apt_install(&["rust-web-clippy"]),
        }
    }

    fn rustc(self, args: &[&str]) -> Result<String> {
        match self {
            Self::Nightly => output(Command::new("rustup").args(["run", NIGHTLY, "rustc"]).args(args)),
            Self::Debian => output(Command::new(DEBIAN_RUSTC).args(args)),
        }
    }

    fn cargo(self, subcommand: &str) -> Result<Command> {
        let mut cargo = match (self, subcommand) {
            (Self::Nightly, _) => Command::new("rustup"),
            // It runs the clippy-driver that lies beside it, which matches Debian's `core`.
            (Self::Debian, "clippy") => Command::new("/usr/bin/cargo-clippy"),
            (Self::Debian, _) => workspace::cargo(),
        };
        match self {
            Self::Nightly => cargo
                .args(["run", NIGHTLY, "cargo", subcommand, "-Zbuild-std=core"])
                .env_remove("RUSTC")
                .env_remove("CARGO"),
            Self::Debian => {
                cargo.arg(subcommand).env("RUSTC", DEBIAN_RUSTC).env("RUSTC_BOOTSTRAP", "1").env("SYSROOT", "/usr")
            }
        };
        cargo.args([
            "--package",
            "nodeway-ebpf",
            "--features",
            "programs",
            "--release",
            "--locked",
            "--target",
            TARGET,
        ]);
        cargo.arg("--target-dir").arg(target_dir()).current_dir(workspace::root());
        // BTF is made from the debug information.
        cargo.env("CARGO_PROFILE_RELEASE_PANIC", "abort").env("CARGO_PROFILE_RELEASE_DEBUG", "2");
        cargo.env("CARGO_ENCODED_RUSTFLAGS", self.flags()?.join("\x1f"));
        Ok(cargo)
    }

    fn flags(self) -> Result<Vec<String>> {
        // The architecture selects only register layouts, which these programs never read.
        let mut flags = vec![r#"--cfg=bpf_target_arch="x86_64""#.to_owned(), "-Clink-arg=--btf".to_owned()];
        // BTF names the source file of each instruction.
        let sysroot = PathBuf::from(self.rustc(&["--print", "sysroot"])?);
        let home = env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")));
        let registries =
            home.and_then(|home| fs::read_dir(home.join("registry/src")).ok()).into_iter().flatten().flatten();
        let mut prefixes = vec![(sysroot, "rust"), (workspace::root().to_owned(), ".")];
        prefixes.extend(registries.map(|registry| (registry.path(), "crates")));
        flags.extend(prefixes.iter().map(|(from, to)| format!("--remap-path-prefix={}={to}", from.display())));
        Ok(flags)
    }
}

/// Debian's `core` is built already, so no flag renames its files. A name of the same length moves no offset.
fn without_debian_prefix(mut object: Vec<u8>) -> Vec<u8> {
    const NAMES: [&[u8; 15]; 2] = [b"/usr/src/rustc-", b"rust/src/rustc-"];
    for at in 0..object.len() {
        if let Some(name) = object[at..].first_chunk_mut().filter(|name| *name == NAMES[0]) {
            *name = *NAMES[1];
        }
    }
    object
}

fn target_dir() -> PathBuf {
    workspace::root().join("target/ebpf")
}

/// GNU's cannot read BPF objects. rustup's toolchains have LLVM's under another name.
fn objcopy() -> Result<PathBuf> {
    let libraries = output(Command::new("rustc").args(["--print", "target-libdir"]))?;
    let bundled = Path::new(&libraries).with_file_name("bin").join("rust-objcopy");
    if output(Command::new(&bundled).arg("--version")).is_ok() {
        return Ok(bundled);
    }
    tools::install(&[Tool { program: "llvm-objcopy", package: "llvm" }])?;
    Ok("llvm-objcopy".into())
}

fn path_with(first: PathBuf) -> Result<std::ffi::OsString> {
    let path = env::var_os("PATH").unwrap_or_default();
    Ok(env::join_paths([first].into_iter().chain(env::split_paths(&path)))?)
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run `{}`", workspace::line(command)))?;
    ensure!(output.status.success(), "`{}` failed", workspace::line(command));
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

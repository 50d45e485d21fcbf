//! Stand-ins for the images that kind and the Dockerfile would pull, made of Debian's packages and local programs.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{Engine, SUITE};
use crate::cluster::image::ARCH;
use crate::cluster::{namespaces, output, programs};
use crate::{debian, workspace};

const NODE_IMAGE: &str = "nodeway.test/kind-node:1";
const NODE_PROGRAMS: [&str; 8] = [
    "enforcer",
    "kube-apiserver",
    "kube-controller-manager",
    "kube-proxy",
    "kube-scheduler",
    "kubeadm",
    "kubectl",
    "kubelet",
];
/// Its C library is older than the Dockerfile's, so the binary also runs outside the image on Debian 12.
const RUST_SUITE: &str = "bookworm";

fn script(name: &str) -> PathBuf {
    workspace::root().join("xtask/src/cluster/kind/offline").join(name)
}

impl Engine {
    /// Returns its name.
    pub fn make_node_image(&self) -> Result<&'static str> {
        let files = ["node-image.sh", "pod-network.sh"].map(script);
        let go_mod = workspace::root().join("xtask/tools/go.mod");
        let inputs = (read(&files[0])?, read(&files[1])?, read(&go_mod)?, namespaces::SETTINGS, super::PACKAGES);
        self.make(NODE_IMAGE, "node-image.sh", inputs, || {
            let pods = debian::unpack(SUITE, ARCH, &["base-files", "busybox-static", "etcd-server", "iptables"])?;
            let bin = programs::build(&NODE_PROGRAMS)?;
            let kind = output(programs::go()?.args(["list", "-m", "-f", "{{.Dir}}", "sigs.k8s.io/kind"]))?;
            Ok(vec![super::system()?, pods, bin, kind.into()])
        })?;
        Ok(NODE_IMAGE)
    }

    /// The image in which the Dockerfile compiles. It has this machine's Rust, and the crates of `Cargo.lock`.
    pub fn make_rust_image(&self) -> Result<()> {
        let rustc = |arg| output(workspace::tool("rustc").arg(arg));
        let inputs = (read(&script("rust-image.sh"))?, read(&workspace::root().join("Cargo.lock"))?, rustc("-vV")?);
        self.make(&bases(&dockerfile()?)?.rust, "rust-image.sh", inputs, || {
            let crates = programs::cache("docker/crates")?;
            output(workspace::cargo().args(["vendor", "--locked", "--versioned-dirs"]).arg(&crates))?;
            let system = debian::system(RUST_SUITE, ARCH, &["gcc", "libc6-dev"])?;
            Ok(vec![system, rustc("--print=sysroot")?.into(), crates])
        })
    }

    /// The image that the Dockerfile's result is based on: the C library, and no shell.
    pub fn make_runtime_image(&self) -> Result<()> {
        let inputs = (read(&script("runtime-image.sh"))?, SUITE);
        self.make(&bases(&dockerfile()?)?.runtime, "runtime-image.sh", inputs, || {
            Ok(vec![debian::unpack(SUITE, ARCH, &["base-files", "libgcc-s1"])?])
        })
    }

    /// Runs `SCRIPT NAME LABEL FOLDER...`, unless the image was last made from the same `inputs`.
    fn make(
        &self,
        name: &str,
        file: &str,
        inputs: impl Hash,
        folders: impl Fn() -> Result<Vec<PathBuf>>,
    ) -> Result<()> {
        let mut hasher = DefaultHasher::new();
        inputs.hash(&mut hasher);
        let hash = format!("{:x}", hasher.finish());
        if self.docker(&["image", "inspect", "--format={{.Config.Labels.inputs}}", name]).is_ok_and(|it| it == hash) {
            return Ok(());
        }
        eprintln!("Making a stand-in for {name}");
        let folders = folders()?;
        output(self.command("bash")?.arg(script(file)).args([name, &format!("inputs={hash}")]).args(folders))?;
        // Layers on the image that was replaced are of no more use. The Dockerfile's cache mounts are of another type.
        self.docker(&["builder", "prune", "--all", "--force", "--filter=type=regular"]).map(drop)
    }
}

fn read(file: &Path) -> Result<String> {
    fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))
}

fn dockerfile() -> Result<String> {
    read(&workspace::root().join("Dockerfile"))
}

struct Bases {
    rust: String,
    runtime: String,
}

/// The images of the first stage and of the last.
fn bases(dockerfile: &str) -> Result<Bases> {
    let stages = dockerfile.lines().filter_map(|line| line.strip_prefix("FROM "));
    let mut images = stages.filter_map(|stage| stage.split(' ').find(|word| !word.starts_with("--")));
    let rust = images.next().context("the Dockerfile has no stage")?.to_owned();
    let runtime = images.next_back().context("the Dockerfile has only one stage")?.to_owned();
    Ok(Bases { rust, runtime })
}

#[test]
fn the_dockerfiles_bases_are_found() {
    let Bases { rust, runtime } = bases(&dockerfile().unwrap()).unwrap();
    assert!(rust.starts_with("docker.io/library/rust:") && rust.ends_with(SUITE), "{rust}");
    assert!(runtime.starts_with("gcr.io/distroless/"), "{runtime}");
}

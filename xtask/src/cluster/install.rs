//! Putting this checkout's router on a cluster, through the chart.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result};

use super::image::{self, Image, TempArchive};
use super::kind::Docker;
use super::{Cluster, Provider, output, programs, setting};
use crate::workspace;

pub const NAMESPACE: &str = "nodeway-system";
pub const CHART: &str = "deploy/chart";
pub const CONTROLLER: &str = "deployment/nodeway-controller";
pub const REPOSITORY: &str = "nodeway.test/nodeway";

impl Cluster {
    /// Builds the router's image, loads it on every node, and returns its tag, which changes with its contents.
    pub fn load_router(&self) -> Result<String> {
        let (tag, archive) = match &self.provider {
            Provider::Kind(kind) => from_dockerfile(&kind.docker)?,
            Provider::Local(_) | Provider::Given(_) => from_binary(&workspace::router()?)?,
        };
        self.load(&archive)?;
        Ok(tag)
    }

    /// As [`Cluster::load_router`], for a binary that is built already.
    pub fn load_binary(&self, binary: &Path) -> Result<String> {
        let (tag, archive) = from_binary(binary)?;
        self.load(&archive)?;
        Ok(tag)
    }

    /// Installs or upgrades the chart with a fresh image and these `name=value`s, and waits for the rollout.
    pub fn install(&self, values: &[&str]) -> Result<()> {
        self.install_tag(&self.load_router()?, values)
    }

    pub fn install_tag(&self, tag: &str, values: &[&str]) -> Result<()> {
        self.install_chart(&workspace::root().join(CHART), tag, "--reset-values", values)?;
        self.await_rollout(NAMESPACE, CONTROLLER)
    }

    /// `mode` is Helm's flag that says what becomes of the installed values.
    pub fn install_chart(&self, chart: &Path, tag: &str, mode: &str, values: &[&str]) -> Result<()> {
        self.apply_chart(chart, tag, mode, values)?;
        self.await_rollout(NAMESPACE, "daemonset/nodeway")
    }

    /// As [`Cluster::install_chart`], without waiting.
    pub fn apply_chart(&self, chart: &Path, tag: &str, mode: &str, values: &[&str]) -> Result<()> {
        programs::build(&["helm"])?;
        let mut helm = self.tool("helm")?;
        helm.args(["upgrade", "--install", mode, "nodeway"]).arg(chart);
        helm.args(["--namespace", NAMESPACE, "--create-namespace"]);
        helm.args(["--set-string", &format!("image.repository={REPOSITORY},image.tag={tag}")]);
        output(helm.args(values.iter().flat_map(|value| ["--set", value]))).map(drop)
    }
}

fn from_binary(binary: &Path) -> Result<(String, TempArchive)> {
    let tag = format!("{:.12}", image::sha256(binary)?);
    let image = Image::new(&[&format!("{REPOSITORY}:{tag}")], &["nodeway"]).program(binary, "/bin/nodeway");
    Ok((tag, image.pack()?))
}

/// `NODEWAY_BIN` replaces the Dockerfile's stage `binary`, as a release's binaries do.
fn from_dockerfile(docker: &Docker) -> Result<(String, TempArchive)> {
    let (mut build, binaries) = (docker.client(&["build", "--tag", REPOSITORY])?, tempfile::tempdir()?);
    let ready = std::env::var_os("NODEWAY_BIN");
    if let Some(binary) = &ready {
        let folder = binaries.path().join(image::ARCH);
        fs::create_dir(&folder)?;
        fs::copy(binary, folder.join("nodeway")).with_context(|| format!("cannot read {}", binary.display()))?;
        build.arg("--build-context").arg(setting("binary", binaries.path()));
    }
    if let Docker::Offline(engine) = docker {
        engine.make_runtime_image()?;
        if ready.is_none() {
            engine.make_rust_image()?;
        }
    }
    workspace::run(build.arg(workspace::root()))?;
    let id = output(&mut docker.client(&["image", "inspect", "--format={{.Id}}", REPOSITORY])?)?;
    let tag = format!("{:.12}", id.trim_start_matches("sha256:"));
    let name = format!("{REPOSITORY}:{tag}");
    let archive = TempArchive::new()?;
    output(&mut docker.client(&["tag", REPOSITORY, &name])?)?;
    // The client may run as root, and the file must stay ours.
    output(docker.client(&["save", &name])?.stdout(File::create(archive.path())?))?;
    // Without this name, the image is one to prune once the next has been built.
    output(&mut docker.client(&["image", "rm", &name])?)?;
    Ok((tag, archive))
}

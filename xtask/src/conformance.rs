//! `cargo xtask conformance`: Gateway API's own test suite, on the local cluster.
//!
//! The suite must reach the addresses of LoadBalancer Services, which a plain kind cluster does not give.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use crate::cluster::gateway_api::{Channel, Release};
use crate::cluster::image::Image;
use crate::cluster::{Choice, Cluster, output, programs};
use crate::workspace;

const MODULE: &str = "tests/conformance";
/// The names under which the suite's manifests ask for their images.
const ECHO_BASIC: [&str; 3] = [
    "registry.k8s.io/gateway-api/echo-basic:v1.5.1",
    "registry.k8s.io/gateway-api/echo-basic:v1.6.0-dev.2",
    "registry.k8s.io/gateway-api/echo-basic:v1.6.0-dev.3",
];
const ECHO_ADVANCED: &str = "registry.k8s.io/gateway-api/echo-advanced:v1.5.1";
const COREDNS: &str = "registry.k8s.io/coredns/coredns:v1.12.2";

const SUITE_FLAGS: [&str; 11] = [
    "-test.v",
    "-test.timeout=1h",
    "-cleanup-base-resources=false",
    "-gateway-class=nodeway",
    // The local cluster's load balancer gives the first of these when asked, and never the second.
    "-usable-address=10.78.128.10",
    "-unusable-address=192.0.2.1",
    "-organization=nodeway",
    "-project=nodeway",
    concat!("-version=v", env!("CARGO_PKG_VERSION")),
    // The suite writes no report without these two.
    "-url=none",
    "-contact=none",
];

#[derive(clap::Args)]
pub struct Args {
    /// The local cluster's name. One that `cluster up` started under it is used, and keeps the suite's pods
    #[arg(long, default_value = "conformance")]
    name: String,
    /// Run only this test, such as HTTPRouteCORS, and write no report
    test: Option<String>,
}

pub fn run(args: &Args) -> Result<()> {
    let work = tempfile::tempdir()?;
    let [suite, echo, report] = ["suite", "echo", "report.yaml"].map(|name| work.path().join(name));
    workspace::run(go()?.args(["test", "-c", "-trimpath", "-vet=off", "-o"]).arg(&suite))?;
    workspace::run(go()?.args(["build", "-trimpath", "-buildvcs=false", "-o"]).arg(&echo).arg("./echo"))?;

    let cluster = Choice::local().open(&args.name)?;
    load_images(&cluster, &echo)?;
    cluster.install_gateway_api(Release::V1_6, Channel::Experimental)?;
    cluster.install(&[])?;
    start_mesh_pods(&cluster)?;

    let mut command = cluster.command(&suite)?;
    command.args(SUITE_FLAGS);
    if let Some(test) = &args.test {
        // The suite's flag refuses a name that it does not know, and Go's keeps the other tests out of the output.
        return workspace::run(command.args(["-run-test", test, &format!("-test.run=/^{test}$")]));
    }
    // Made here, so that it is ours to read although root writes it.
    fs::write(&report, "")?;
    workspace::run(command.arg("-report-output").arg(&report))?;
    fs::write(module().join("report.yaml"), fs::read(&report)?)?;
    eprintln!("The suite passed. Its report is {MODULE}/report.yaml");
    Ok(())
}

/// The cluster has no registry, so the images are built from source. `echo` stands in for one that cannot be.
fn load_images(cluster: &Cluster, echo: &Path) -> Result<()> {
    let bin = programs::build(&["echo-basic", "coredns"])?;
    let images = [
        Image::new(&ECHO_BASIC, &["/echo-basic"]).program(bin.join("echo-basic"), "/echo-basic"),
        Image::new(&[COREDNS], &["/coredns"]).program(bin.join("coredns"), "/coredns"),
        Image::new(&[ECHO_ADVANCED], &["/bin/server"]).program(echo, "/bin/server").program(echo, "/bin/client"),
    ];
    images.iter().try_for_each(|image| cluster.load(&image.pack()?))
}

/// The suite does not always wait for these, and on a slow machine its first test would time out while they start.
fn start_mesh_pods(cluster: &Cluster) -> Result<()> {
    let suite = output(go()?.args(["list", "-m", "-f", "{{.Dir}}", "sigs.k8s.io/gateway-api/conformance"]))?;
    cluster.kubectl(&["apply", "--filename", &format!("{suite}/mesh/manifests.yaml")])?;
    let wait = ["wait", "--for=condition=Available", "deployments", "--all-namespaces", "--selector=app=echo"];
    cluster.eventually(&wait).map(drop)
}

/// gofmt and go vet.
pub fn lint() -> Result<()> {
    let gofmt = Path::new(&output(go()?.args(["env", "GOROOT"]))?).join("bin/gofmt");
    let unformatted = output(Command::new(gofmt).arg("-l").arg(module()).arg(workspace::root().join("xtask/tools")))?;
    ensure!(unformatted.is_empty(), "run gofmt -w on:\n{unformatted}");
    workspace::run(go()?.args(["vet", "-trimpath", "./..."]))
}

fn module() -> PathBuf {
    workspace::root().join(MODULE)
}

fn go() -> Result<Command> {
    let mut go = programs::go()?;
    go.current_dir(module());
    Ok(go)
}

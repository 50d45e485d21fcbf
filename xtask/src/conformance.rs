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
/// The names under which the suites' manifests ask for their images.
const ECHO_BASIC: [&str; 5] = [
    "registry.k8s.io/gateway-api/echo-basic:v1.5.1",
    "registry.k8s.io/gateway-api/echo-basic:v1.6.0-dev.2",
    "registry.k8s.io/gateway-api/echo-basic:v1.6.0-dev.3",
    "registry.k8s.io/gateway-api/conformance/echo-basic:v0.1.0",
    "registry.k8s.io/gateway-api/conformance/echo-basic:v0.2.0",
];
const ECHO_ADVANCED: [&str; 2] = [
    "registry.k8s.io/gateway-api/echo-advanced:v1.5.1",
    "registry.k8s.io/gateway-api/conformance/echo-advanced:v0.1.0",
];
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
    "-url=https://nodeway.dev",
    "-contact=none",
];

#[derive(clap::Args)]
pub struct Args {
    /// The local cluster's name. One that `cluster up` started under it is used, and keeps the suite's pods
    #[arg(long, default_value = "conformance")]
    name: String,
    /// Run only the suite of this release of Gateway API
    #[arg(long)]
    release: Option<Release>,
    /// Run only this test, such as HTTPRouteCORS, and write no report
    test: Option<String>,
}

pub fn run(args: &Args) -> Result<()> {
    let releases = args.release.map_or(vec![Release::V1_6, Release::V1_7], |release| vec![release]);
    releases.into_iter().try_for_each(|release| run_suite(args, release))
}

fn run_suite(args: &Args, release: Release) -> Result<()> {
    let work = tempfile::tempdir()?;
    let [suite, report] = ["suite", "report.yaml"].map(|name| work.path().join(name));
    workspace::run(go(release)?.args(["test", "-c", "-trimpath", "-vet=off", "-o"]).arg(&suite))?;
    // The only tool of each module is its echo-basic.
    for (release, package) in [(Release::V1_6, "./echo"), (release, "tool")] {
        workspace::run(
            go(release)?.args(["build", "-trimpath", "-buildvcs=false", "-o"]).arg(work.path()).arg(package),
        )?;
    }

    let cluster = Choice::local().open(&args.name)?;
    load_images(&cluster, work.path())?;
    cluster.install_gateway_api(release, Channel::Experimental)?;
    cluster.install(&[])?;
    start_mesh_pods(&cluster, release)?;

    let mut command = cluster.command(&suite)?;
    command.args(SUITE_FLAGS);
    if let Some(test) = &args.test {
        // The suite's flag refuses a name that it does not know, and Go's keeps the other tests out of the output.
        return workspace::run(command.args(["-run-test", test, &format!("-test.run=/^{test}$")]));
    }
    // Made here, so that it is ours to read although root writes it.
    fs::write(&report, "")?;
    workspace::run(command.arg("-report-output").arg(&report))?;
    let name = format!("report-{}.yaml", release.name());
    fs::write(module().join(&name), fs::read(&report)?)?;
    eprintln!("The suite passed. Its report is {MODULE}/{name}");
    Ok(())
}

/// The cluster has no registry, so the images are built from source. `echo` stands in for one that cannot be.
fn load_images(cluster: &Cluster, built: &Path) -> Result<()> {
    let (coredns, echo) = (programs::build(&["coredns"])?.join("coredns"), built.join("echo"));
    let images = [
        Image::new(&ECHO_BASIC, &["/echo-basic"]).program(built.join("echo-basic"), "/echo-basic"),
        Image::new(&[COREDNS], &["/coredns"]).program(coredns, "/coredns"),
        Image::new(&ECHO_ADVANCED, &["/bin/server"]).program(&echo, "/bin/server").program(&echo, "/bin/client"),
    ];
    images.iter().try_for_each(|image| cluster.load(&image.pack()?))
}

/// The suite does not always wait for these, and on a slow machine its first test would time out while they start.
fn start_mesh_pods(cluster: &Cluster, release: Release) -> Result<()> {
    let suite = output(go(release)?.args(["list", "-m", "-f", "{{.Dir}}", "sigs.k8s.io/gateway-api/conformance"]))?;
    cluster.kubectl(&["apply", "--filename", &format!("{suite}/mesh/manifests.yaml")])?;
    let wait = ["wait", "--for=condition=Available", "deployments", "--all-namespaces", "--selector=app=echo"];
    cluster.eventually(&wait).map(drop)
}

/// gofmt and go vet.
pub fn lint() -> Result<()> {
    let gofmt = Path::new(&output(programs::go()?.args(["env", "GOROOT"]))?).join("bin/gofmt");
    let unformatted = output(Command::new(gofmt).arg("-l").arg(module()).arg(workspace::root().join("xtask")))?;
    ensure!(unformatted.is_empty(), "run gofmt -w on:\n{unformatted}");
    workspace::run(go(Release::V1_6)?.args(["vet", "-trimpath", "./..."]))
}

fn module() -> PathBuf {
    workspace::root().join(MODULE)
}

/// Each release has a module of its own. The test's source is shared through a link.
fn go(release: Release) -> Result<Command> {
    let mut go = release.go()?;
    go.current_dir(match release {
        Release::V1_6 => module(),
        Release::V1_7 => module().join(release.name()),
    });
    Ok(go)
}

//! `cargo xtask manifests`: the files that are made from others, and the checks that need no cluster.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::cluster::install::{CHART, NAMESPACE};
use crate::cluster::{output, programs};
use crate::{fields, monitoring, workspace};

pub const PLAIN: &str = "deploy/nodeway.yaml";
/// The values that change which objects the chart makes.
pub const VARIANTS: [&str; 5] = [
    "gateways.enabled=true",
    "gateways.enabled=false",
    "openshift=true",
    "priorityClassName=",
    "sessionStore.url=rediss://a,sessionStore.passwordSecret.name=b,sessionStore.caSecret.name=c,sessionStore.clientCertSecret.name=d",
];
const CRDS: &str = "deploy/chart/templates/crds.yaml";
const FIELDS: &str = "docs/fields.md";

#[derive(clap::Args)]
pub struct Args {
    /// Write nothing, and fail if a file is stale
    #[arg(long)]
    check: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let write = |file: &str, text: String| {
        let path = workspace::root().join(file);
        if fs::read_to_string(&path).is_ok_and(|old| old == text) {
            return Ok(());
        }
        ensure!(!args.check, "{file} is stale: run `cargo xtask manifests`");
        eprintln!("Writing {file}");
        Ok(fs::write(path, text)?)
    };
    let put = |file, source: &str, body: &str| {
        write(file, format!("# Made from {source} by `cargo xtask manifests`.\n{body}\n"))
    };
    let definitions = output(Command::new(workspace::router()?).arg("crds"))?;
    put(CRDS, "the router's types", &definitions)?;
    write(FIELDS, fields::page(&definitions)?)?;

    let program = programs::build(&["helm"])?.join("helm");
    let helm = |args: &[&str]| output(Command::new(&program).current_dir(workspace::root()).args(args));
    for values in VARIANTS {
        helm(&["lint", "--strict", CHART, "--kube-version=1.30.0", "--set", values])?;
    }
    check_controller_values(&helm)?;
    check_drain_values(&helm)?;
    check_numeric_tag(&helm)?;
    let rendered =
        helm(&["template", "nodeway", CHART, "--kube-version=1.30.0", "--namespace", NAMESPACE, "--no-hooks"])?;
    let version = format!("app.kubernetes.io/version: \"{}\"", env!("CARGO_PKG_VERSION"));
    ensure!(rendered.contains(&version), "the chart's appVersion is not the router's version");
    put(PLAIN, "the chart's default values", &plain(&rendered))?;
    monitoring::check_files()
}

/// Values that were written before there was a controller reach it where they must.
fn check_controller_values(helm: &impl Fn(&[&str]) -> Result<String>) -> Result<()> {
    let extra = r#"extraArgs=["--workers","2","--key-secret","keys","--route-selector=a=b","--access-log"]"#;
    let only = "--show-only=templates/controller.yaml";
    let text = helm(&["template", CHART, "--kube-version=1.30.0", only, "--set=controller=null", "--set-json", extra])?;
    let args = text.lines().map(str::trim).skip_while(|line| *line != "args:").skip(1);
    let args: Vec<_> = args.map_while(|line| Some(line.strip_prefix("- ")?.trim_matches('"'))).collect();
    ensure!(args == ["controller", "--key-secret", "keys", "--route-selector=a=b"], "the controller gets {args:?}");
    Ok(())
}

/// A timeout reaches the routers only if a user has set it. `--reuse-values` carries over an older default of 25.
fn check_drain_values(helm: &impl Fn(&[&str]) -> Result<String>) -> Result<()> {
    for (values, timeout, grace) in [
        ("logLevel=info", None, 3615),
        ("drainTimeoutSeconds=0", Some("0s"), 15),
        ("drainTimeoutSeconds=25", Some("25s"), 40),
        ("valuesVersion=null,drainTimeoutSeconds=25", None, 3615),
        ("valuesVersion=null,drainTimeoutSeconds=60", Some("60s"), 75),
    ] {
        let text = helm(&[
            "template",
            CHART,
            "--kube-version=1.30.0",
            "--show-only=templates/daemonset.yaml",
            "--set",
            values,
        ])?;
        let mut lines = text.lines().map(str::trim).skip_while(|line| *line != "- name: NODEWAY_DRAIN_TIMEOUT");
        let found = lines.nth(1).and_then(|line| line.strip_prefix("value: "));
        ensure!(found == timeout, "with {values}, the drain's timeout is {found:?}");
        let grace = format!("terminationGracePeriodSeconds: {grace}\n");
        ensure!(text.contains(&grace), "with {values}, the routers lack {grace}");
    }
    Ok(())
}

/// Helm reads a number in JSON or in a values file as a float.
fn check_numeric_tag(helm: &impl Fn(&[&str]) -> Result<String>) -> Result<()> {
    let text = helm(&["template", CHART, "--kube-version=1.30.0", "--set-json=image.tag=20270101"])?;
    ensure!(text.contains(r#"image: "nodeway:20270101""#), "a tag that is a number does not reach the pods");
    Ok(())
}

/// What Helm would install, after the namespace that Helm leaves to its user.
fn plain(rendered: &str) -> String {
    let lines = rendered.lines().filter(|line| !line.starts_with("# ") && !line.trim().is_empty());
    let objects = lines.collect::<Vec<_>>().join("\n");
    format!(
        "\
apiVersion: v1
kind: Namespace
metadata:
  name: {NAMESPACE}
  labels:
    # The stricter levels forbid hostPID, hostPath volumes and the router's capabilities.
    pod-security.kubernetes.io/enforce: privileged
    pod-security.kubernetes.io/audit: privileged
    pod-security.kubernetes.io/warn: privileged
{objects}"
    )
}

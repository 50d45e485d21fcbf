//! The chart against a real API server: Pod Security admission, each platform's values, and a cluster without CRDs.

use anyhow::{Context, Result, ensure};

use super::world::World;
use crate::cluster::gateway_api::{Channel, Release};
use crate::cluster::install::CHART;
use crate::cluster::output;
use crate::{manifests, workspace};

/// As long as a namespace may be, and a number to YAML unless it is quoted.
const NAMESPACE: &str = "123456789012345678901234567890123456789012345678901234567890123";
/// As long as Helm allows.
const RELEASE: &str = "a-release-whose-name-has-all-of-the-53-characters-ok1";

fn helm(world: &World, args: &[&str]) -> Result<String> {
    output(world.cluster.tool("helm")?.args(args).arg(workspace::root().join(CHART)).args(["--namespace", NAMESPACE]))
}

/// The workloads that Pod Security admission warns of at `level`. The API server must accept all the objects.
fn warned_of(world: &World, level: &str, values: &str) -> Result<Vec<String>> {
    let label = format!("pod-security.kubernetes.io/warn={level}");
    world.cluster.kubectl(&["label", "--overwrite", "namespace", NAMESPACE, &label])?;
    let (mut warned, rendered) = (Vec::new(), helm(world, &["template", RELEASE, "--set", values])?);
    let apply =
        ["apply", "--dry-run=server", "--server-side", "--force-conflicts", "--warnings-as-errors", "--filename=-"];
    let (workloads, others): (Vec<_>, Vec<_>) = rendered.split("\n---\n").partition(|it| it.contains(" containers:\n"));
    world.cluster.kubectl_with(&apply, &others.join("\n---\n"))?;
    for workload in workloads {
        let Err(error) = world.cluster.kubectl_with(&apply, workload) else { continue };
        ensure!(error.to_string().contains("would violate PodSecurity"), "{error}");
        warned.extend(workload.lines().find_map(|line| line.strip_prefix("kind: ")).map(str::to_owned));
    }
    Ok(warned)
}

pub fn each_platforms_values_pass_admission(world: &World) -> Result<()> {
    world.cluster.kubectl(&["create", "namespace", NAMESPACE])?;
    for values in manifests::VARIANTS {
        for (level, wanted) in [("privileged", &[][..]), ("restricted", &["DaemonSet"])] {
            let warned = warned_of(world, level, values)?;
            ensure!(warned == wanted, "with {values}, the level {level} would refuse {warned:?}");
        }
    }
    world.cluster.kubectl(&["delete", "namespace", NAMESPACE, "--wait=false"]).map(drop)
}

pub fn without_gateway_api_helm_says_how_to_install_it(world: &World) -> Result<()> {
    let install = |values| helm(world, &["install", "other", "--dry-run=server", "--take-ownership", "--set", values]);
    world.cluster.kubectl(&["delete", "crd", "gatewayclasses.gateway.networking.k8s.io"])?;
    let error = install("gateways.enabled=true").err().context("Helm would install it")?;
    ensure!(error.to_string().contains("standard-install.yaml"), "{error}");
    install("gateways.enabled=false")?;
    world.cluster.install_gateway_api(Release::V1_6, Channel::Standard)
}

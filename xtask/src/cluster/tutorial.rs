//! `cargo xtask tutorial`: from a clone to the cluster on which `docs/tutorial.md` is followed.

use anyhow::Result;

use super::choice::{self, Flavor};
use super::gateway_api::{Channel, Release};
use super::image::Image;
use super::namespaces::Lifetime;
use super::output;
use crate::workspace;

const APPLICATION: &str = "examples/tutorial/apps.yaml";
const IMAGE: &str = "docker.io/library/busybox:1.37";

#[derive(clap::Args)]
pub struct Args {
    /// The cluster's name. One that runs under it is used
    #[arg(long, env = "NODEWAY_CLUSTER", default_value = "dev")]
    name: String,
    #[command(flatten)]
    flavor: Flavor,
}

pub fn run(Args { name, flavor }: &Args) -> Result<()> {
    let cluster = match choice::running(name)? {
        Some(cluster) => flavor.accept(cluster)?,
        None => {
            eprintln!("Starting the cluster {name}");
            flavor.start(name, Lifetime::UntilDown)?
        }
    };
    eprintln!("Starting {APPLICATION}");
    if cluster.is_offline() {
        // This machine's BusyBox stands in for the registry's.
        cluster.load(&Image::new(&[IMAGE], &[]).with_shell()?.pack()?)?;
    }
    output(cluster.tool("kubectl")?.args(["apply", "--filename"]).arg(workspace::root().join(APPLICATION)))?;
    eprintln!("Installing Gateway API's CRDs, and building and installing Nodeway");
    cluster.install_gateway_api(Release::V1_6, Channel::Standard)?;
    cluster.install(&[])?;
    cluster.await_rollout("default", "deployment/web")?;
    cluster.await_rollout("default", "deployment/canary")?;
    cluster.eventually(&["wait", "--for=condition=Ready", "pod/client"])?;
    eprintln!("The cluster is ready for docs/tutorial.md. To remove it: cargo xtask cluster --name {name} down");
    Ok(())
}

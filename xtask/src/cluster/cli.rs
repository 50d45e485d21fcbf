//! `cargo xtask cluster`: a cluster to try things on by hand.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use super::choice::{self, Flavor};
use super::gateway_api::{Channel, Release};
use super::namespaces::Lifetime;
use super::programs;

#[derive(clap::Args)]
pub struct Args {
    /// Which cluster; several can run at once
    #[arg(long, global = true, env = "NODEWAY_CLUSTER", default_value = "dev")]
    name: String,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Start a control plane and two nodes, with Gateway API's CRDs: the local cluster, unless --kind is given
    Up {
        #[arg(long, value_name = "RELEASE", default_value = "1.6")]
        gateway_api: Release,
        #[arg(long, default_value = "standard")]
        channel: Channel,
        #[command(flatten)]
        flavor: Flavor,
    },
    /// Build the router, and install or upgrade the chart
    Install {
        /// A value of the chart
        #[arg(long, value_name = "NAME=VALUE")]
        set: Vec<String>,
    },
    /// Run kubectl
    #[command(disable_help_flag = true)]
    Kubectl {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<String>,
    },
    /// Run Helm
    #[command(disable_help_flag = true)]
    Helm {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<String>,
    },
    /// Put an image on every node
    Load {
        /// An archive as `docker save` writes it
        archive: PathBuf,
    },
    /// Run a command where the API server can be reached, and on the local cluster pods and LoadBalancer addresses
    Run {
        /// Run it on this node
        #[arg(long)]
        node: Option<String>,
        program: String,
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<String>,
    },
    /// End the cluster, and remove all that it made
    Down,
}

pub fn run(args: &Args) -> Result<()> {
    let name = &args.name;
    let cluster = || {
        choice::running(name)?
            .with_context(|| format!("no cluster named {name} is running: see `cargo xtask cluster up`"))
    };
    match &args.action {
        Action::Up { gateway_api, channel, flavor } => {
            flavor.or_local().start(name, Lifetime::UntilDown)?.install_gateway_api(*gateway_api, *channel)?;
            eprintln!("The cluster is up. Try: cargo xtask cluster --name {name} kubectl get nodes");
            Ok(())
        }
        Action::Install { set } => cluster()?.install(&set.iter().map(String::as_str).collect::<Vec<_>>()),
        Action::Kubectl { args } => become_command(cluster()?.tool("kubectl")?.args(args)),
        Action::Helm { args } => {
            let mut helm = cluster()?.tool("helm")?;
            programs::build(&["helm"])?;
            become_command(helm.args(args))
        }
        Action::Load { archive } => cluster()?.load_file(archive),
        Action::Run { node: Some(node), program, args } => {
            become_command(cluster()?.on_node(node, program)?.args(args))
        }
        Action::Run { node: None, program, args } => become_command(cluster()?.command(program)?.args(args)),
        Action::Down => choice::remove(name),
    }
}

/// Replaces this process, so that the command's exit code and signals are its own.
fn become_command(command: &mut Command) -> Result<()> {
    Err(command.exec()).context("cannot run the command")
}

//! `nodeway delete-services`.

use std::process::ExitCode;

use super::output::print;
use super::routers::block_on;
use crate::process::controller;

const EXAMPLES: &str = "\
Examples:
  nodeway delete-services   on the cluster that KUBECONFIG names";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Delete nothing while this ServiceAccount of the current namespace exists, since Nodeway is still installed
    #[arg(long, env = "NODEWAY_UNLESS_ACCOUNT", value_name = "NAME")]
    unless_account: Option<String>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match block_on(controller::delete_services(args.unless_account.as_deref()))? {
        Some(deleted) => print(format!("deleted {deleted} Services and EndpointSlices, and cleared our statuses\n")),
        None => print("deleted nothing, because Nodeway is still installed\n"),
    }
}

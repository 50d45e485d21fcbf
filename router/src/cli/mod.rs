//! The command line.

mod check;
mod cleanup;
mod cluster;
mod compile_flags;
mod controller;
mod delete_services;
mod explain;
mod import;
mod keys;
mod output;
mod plugin;
mod routers;
mod run;
mod scope;
mod sessions;
mod status;
mod tap;
#[cfg(test)]
mod tests;
mod values;

use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use output::print;
use plugin::Plugin;
use routers::AtRouter;

const EXAMPLES: &str = "\
Examples:
  nodeway check routes/
  nodeway explain --config routes/ -b beta=1 http://web.default/cart
  nodeway run --config routes/";

/// A node-local L7 router for Kubernetes: Gateway API routes and sessions through eBPF, with no sidecar
#[derive(Parser)]
#[command(name = "nodeway", version, after_help = EXAMPLES, max_term_width = 120)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Route traffic until SIGTERM
    Run(Box<run::Args>),
    /// Write statuses, Services and copies of certificates, so that the routers of a cluster need not
    Controller(Box<controller::Args>),
    /// Say which rule a request would take, why, and what the backend would see
    Explain(Box<explain::command::Args>),
    /// List everything that is wrong with some files
    Check(check::Args),
    /// Show what a running router serves, and which pods it has enrolled
    #[command(after_help = status::EXAMPLES)]
    Status(AtRouter<status::Options>),
    /// Show a running router's requests as they end, or its failures of the past
    #[command(after_help = tap::EXAMPLES)]
    Tap(Box<AtRouter<tap::Options>>),
    /// List how many sessions each pod has
    #[command(after_help = sessions::EXAMPLES)]
    Sessions(AtRouter<sessions::Options>),
    /// Turn Ingress, VirtualService, VirtualServer, HTTPProxy and ApisixRoute objects into routes
    Import(import::command::Args),
    /// Detach the eBPF hooks and unpin the maps
    Cleanup(cleanup::Args),
    /// Delete the Services that were made for Gateways and XBackends, and clear statuses, after an uninstall
    DeleteServices(delete_services::Args),
    /// Make, list, rotate and retire session keys
    Keys(keys::Args),
    /// Print the CustomResourceDefinitions of ExtendedHTTPRoute and SessionPolicy
    #[command(after_help = "Example:\n  nodeway crds | kubectl apply --server-side -f -")]
    Crds,
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  nodeway completions bash > /etc/bash_completion.d/nodeway")]
    Completions {
        /// The shell that is to run it
        shell: clap_complete::Shell,
    },
}

pub fn main() -> ExitCode {
    let outcome = if Plugin::is_called(Cli::command) { Plugin::parse().run() } else { run(Cli::parse().command) };
    outcome.unwrap_or_else(|error| {
        // A closed pipe, as with `| head`, is not a failure.
        if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        // A message may quote a router or the API server.
        eprintln!("nodeway: {}", format!("{error:#}").replace(|it: char| it.is_control() && it != '\n', " "));
        ExitCode::FAILURE
    })
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Run(args) => run::run(*args),
        Command::Controller(args) => controller::run(*args),
        Command::Explain(args) => explain::command::run(*args),
        Command::Check(args) => check::run(args),
        Command::Status(args) => args.run(status::show),
        Command::Tap(args) => args.run(tap::show),
        Command::Sessions(args) => args.run(sessions::show),
        Command::Import(args) => import::command::run(args),
        Command::Cleanup(args) => cleanup::run(args),
        Command::DeleteServices(args) => delete_services::run(args),
        Command::Keys(args) => keys::run(args),
        Command::Crds => crate::config::resources::crd::definitions().and_then(print),
        Command::Completions { shell } => completions(shell),
    }
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "nodeway", &mut script);
    print(script)
}

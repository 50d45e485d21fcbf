//! Nodeway's development commands, run as `cargo xtask COMMAND`.

mod cluster;
mod demo;
mod ebpf;
mod lint;
mod privilege;
mod test;
mod tools;
mod workspace;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "Nodeway's development commands")]
enum Task {
    /// Route real requests between pods in network namespaces, and show who answers
    Demo(demo::Args),
    /// Run the unit tests, and then the tests on real eBPF, which need root
    Test(test::Args),
    /// Run a two-node Kubernetes cluster on this machine, without Docker
    Cluster(cluster::cli::Args),
    /// Check formatting, and run clippy and shellcheck
    Lint,
    /// Remake the committed eBPF object, after a change to router-ebpf/src
    BuildEbpf,
}

fn main() -> ExitCode {
    let outcome = match Task::parse() {
        Task::Demo(args) => demo::run(&args),
        Task::Test(args) => test::run(&args),
        Task::Cluster(args) => cluster::cli::run(&args),
        Task::Lint => lint::run(),
        Task::BuildEbpf => ebpf::build(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

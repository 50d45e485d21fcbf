//! Nodeway's development commands, run as `cargo xtask COMMAND`.

mod bench;
mod cluster;
mod conformance;
mod debian;
mod demo;
mod deny;
mod e2e;
mod ebpf;
mod fields;
mod go;
mod interop;
mod kernels;
mod lint;
mod manifests;
mod monitoring;
mod peers;
mod privilege;
mod release;
mod scale;
mod test;
mod tools;
mod traces;
mod workspace;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "Nodeway's development commands")]
enum Task {
    /// Route real requests between pods in network namespaces, and show who answers
    Demo(demo::Args),
    /// Start a cluster with Nodeway and the tutorial's application: kind where Docker runs, and else the local one
    Tutorial(cluster::tutorial::Args),
    /// Run the unit tests, and then the tests on real eBPF, which need root
    Test(test::Args),
    /// Install deploy/ on a real cluster, and test it from real pods
    E2e(e2e::Args),
    /// Upgrade from the last release on a real cluster and roll back, both under load
    Upgrade(e2e::upgrade::Args),
    /// Run Flagger on the local cluster: a promotion, a rollback and an A/B test, under load
    Flagger,
    /// Get and renew a certificate with cert-manager and Pebble on the local cluster, as docs/edge.md says to
    CertManager,
    /// Run a two-node Kubernetes cluster on this machine, to try things on by hand
    Cluster(cluster::cli::Args),
    /// Remake the CRDs and the plain manifest in deploy/, and check the chart, the alerts and the dashboard
    Manifests(manifests::Args),
    /// Train and build a profile-guided binary, into target/pgo/nodeway
    Release,
    /// Measure Nodeway beside HAProxy, nginx, Envoy and a byte relay
    Bench(bench::Args),
    /// Measure memory, API server load and the delay of changes, with 5,000 routes on the local cluster
    Scale(scale::Args),
    /// Run Gateway API's conformance suite on the local cluster, and write its report
    Conformance(conformance::Args),
    /// Run h2spec and grpc-go's interop cases through the router
    Interop(interop::Args),
    /// Check the trace that the OpenTelemetry Collector receives from a Gateway and three services
    Traces,
    /// Run the datapath's tests in QEMU, on other kernels and on ARM64
    Kernels(kernels::Args),
    /// Check formatting, and run clippy, rustdoc, go vet, shellcheck, flake8, ESLint and actionlint
    Lint,
    /// Check the dependencies' licences and sources, and that none is banned or there twice
    Deny,
    /// Remake the committed eBPF object, after a change to router-ebpf/src
    BuildEbpf,
}

fn main() -> ExitCode {
    let outcome = match Task::parse() {
        Task::Demo(args) => demo::run(&args),
        Task::Tutorial(args) => cluster::tutorial::run(&args),
        Task::Test(args) => test::run(&args),
        Task::E2e(args) => e2e::run(&args),
        Task::Upgrade(args) => e2e::upgrade::run(&args),
        Task::Flagger => e2e::flagger::run(),
        Task::CertManager => e2e::cert_manager::run(),
        Task::Cluster(args) => cluster::cli::run(&args),
        Task::Manifests(args) => manifests::run(&args),
        Task::Release => release::run(),
        Task::Bench(args) => bench::run(&args),
        Task::Scale(args) => scale::run(&args),
        Task::Conformance(args) => conformance::run(&args),
        Task::Interop(args) => interop::run(&args),
        Task::Traces => traces::run(),
        Task::Kernels(args) => kernels::run(&args),
        Task::Deny => deny::run(),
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

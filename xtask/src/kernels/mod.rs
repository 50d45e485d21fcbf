//! `cargo xtask kernels`: the datapath's tests on other kernels, and on ARM64.

mod guest;

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use self::guest::Arch;
use crate::workspace::{self, Executable};

struct Kernel {
    name: &'static str,
    suite: &'static str,
    arch: Arch,
    /// False for one on which the router must refuse to start.
    is_supported: bool,
}

const KERNELS: [Kernel; 5] = [
    Kernel { name: "5.10", suite: "bullseye", arch: Arch::Amd64, is_supported: false },
    Kernel { name: "6.1", suite: "bookworm", arch: Arch::Amd64, is_supported: true },
    Kernel { name: "6.12", suite: "trixie", arch: Arch::Amd64, is_supported: true },
    Kernel { name: "newest", suite: "sid", arch: Arch::Amd64, is_supported: true },
    Kernel { name: "arm64", suite: "trixie", arch: Arch::Arm64, is_supported: true },
];

/// The datapath's own tests, and those of its features that depend on the kernel.
const TESTS: [&str; 6] = [
    "datapath::",
    "bypass::goaway::",
    "bypass::reconnect::only_connections_of_enrolled_pods",
    "bypass::refuse::after_a_crash",
    "bypass::hooks::removed_pins",
    "processes::the_proxy_has_no_privilege",
];

/// For another architecture, whose debug build is slow in an emulator: real traffic through each hook and the sandbox.
const CROSS_TESTS: [&str; 6] = [
    "the_goaway_follows_a_whole_frame",
    "a_routed_port_is_proxied_in_every_family",
    "the_hook_picks_one_pod_for_all_ports",
    "getsockname_shows_the_pods_address",
    "the_pins_have_the_names_shapes_and_bytes",
    "the_proxy_has_no_privilege",
];

/// These load tens of thousands of objects, or verify the programs beside a dozen busy threads. In an emulator that takes
/// longer than a test waits.
const TOO_SLOW: &str = "--skip a_full_map_evicts --skip a_thousand_pods --skip fifty_thousand \
                        --skip after_a_kill_new_connections --skip even_when_the_programs_differ";

#[derive(clap::Args)]
pub struct Args {
    /// Which kernels [default: all]
    #[arg(value_parser = KERNELS.map(|kernel| kernel.name))]
    kernels: Vec<String>,
    /// Run the tests whose names hold this
    #[arg(long, value_name = "FILTER")]
    test: Vec<String>,
    /// Test this binary on this machine's architecture, and not a release build of this checkout
    #[arg(long, env = "NODEWAY_BIN")]
    binary: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<()> {
    let mut failed = Vec::new();
    for kernel in KERNELS.iter().filter(|it| args.kernels.is_empty() || args.kernels.iter().any(|name| name == it.name))
    {
        eprintln!("\n== {}", kernel.name);
        if let Err(error) = test(kernel, args) {
            eprintln!("{error:#}");
            failed.push(kernel.name);
        }
    }
    ensure!(failed.is_empty(), "failed: {}", failed.join(", "));
    Ok(())
}

fn test(kernel: &Kernel, args: &Args) -> Result<()> {
    let is_native = (kernel.arch == Arch::Arm64) == cfg!(target_arch = "aarch64");
    let built =
        if is_native { workspace::build(&["--workspace", "--all-targets"])? } else { cross_build(kernel.arch)? };
    let router = match &args.binary {
        _ if !is_native => workspace::binary(&built, "nodeway")?.to_owned(),
        Some(binary) => binary.clone(),
        None => workspace::binary(&workspace::build(&["--release", "--package", "nodeway"])?, "nodeway")?.to_owned(),
    };
    let tests = built.iter().find(|it| it.name == "main" && it.is_test).context("the build made no tests")?;
    let programs =
        [("nodeway", &*router), ("rig-helper", workspace::binary(&built, "rig-helper")?), ("rig-tests", &tests.path)];
    if !kernel.is_supported {
        let start =
            "mkdir /config /sys/fs/cgroup/pods; timeout 120 nodeway run --config /config --cgroup /sys/fs/cgroup/pods";
        let (status, printed) = guest::run(kernel.suite, kernel.arch, &programs, start)?;
        ensure!(status == 1 && printed.contains("eBPF features of Linux 5.15"), "the router did not say what it lacks");
        return Ok(());
    }
    let usual = if is_native { TESTS } else { CROSS_TESTS }.map(str::to_owned);
    let filters = if args.test.is_empty() { &usual[..] } else { &args.test };
    let quoted: Vec<_> = filters.iter().map(|filter| format!("'{}'", filter.replace('\'', r"'\''"))).collect();
    let script = format!("rig-tests --color never --test-threads 2 {TOO_SLOW} {}", quoted.join(" "));
    let (status, printed) = guest::run(kernel.suite, kernel.arch, &programs, &script)?;
    ensure!(status == 0 && !printed.contains("running 0 tests"), "the tests failed, or none has such a name");
    Ok(())
}

fn cross_build(arch: Arch) -> Result<Vec<Executable>> {
    let cross = |action| {
        let mut command: Command = workspace::tool(workspace::root().join("xtask/cross-build"));
        command.args([action, arch.name()]);
        command
    };
    workspace::run(&mut cross("install"))?;
    let targets = ["--package=nodeway", "--package=nodeway-tests", "--bin=nodeway", "--bin=rig-helper", "--test=main"];
    workspace::executables_of(cross("build").args(targets))
}

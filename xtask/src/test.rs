//! `cargo xtask test`: every test of the workspace, as the user where that is enough and as root where not.

use std::process::{Command, Stdio};

use anyhow::{Result, ensure};

use crate::tools::{self, Tool};
use crate::workspace::{self, Executable};
use crate::{demo, peers, privilege};

const TOOLS: [Tool; 3] = [
    Tool { program: "openssl", package: "openssl" },
    Tool { program: "prlimit", package: "util-linux" },
    Tool { program: "setpriv", package: "util-linux" },
];

/// The session store, unless the machine has Valkey, which Debian 12 lacks.
const REDIS: Tool = Tool { program: "redis-server", package: "redis-server" };

#[derive(clap::Args)]
pub struct Args {
    /// Run only the tests whose names hold one of these
    filters: Vec<String>,
}

pub fn run(args: &Args) -> Result<()> {
    tools::install(&[tools::RIG.as_slice(), &TOOLS].concat())?;
    if !tools::exists("valkey-server") {
        tools::install(&[REDIS])?;
    }
    let built = workspace::build(&["--workspace", "--all-targets"])?;
    let (privileged, plain): (Vec<_>, Vec<_>) = built.iter().filter(|each| each.is_test).partition(|it| needs_root(it));
    ensure!(!privileged.is_empty() && !plain.is_empty(), "the build made no tests");

    // A failure does not stop the rest, so that one run shows all that is wrong.
    let mut failed = Vec::new();
    let mut step = |name: &str, command: &mut Command| {
        eprintln!("\n== {name}");
        if let Err(error) = workspace::run(command) {
            eprintln!("{error:#}");
            failed.push(name.to_owned());
        }
    };
    for test in plain {
        let mut command = Command::new(&test.path);
        command.current_dir(&test.package_dir).env("CARGO_MANIFEST_DIR", &test.package_dir);
        step(&format!("tests of {}", test.name), command.arg("--quiet").args(&args.filters));
    }
    let doc_tests = ["test", "--workspace", "--doc", "--quiet", "--"];
    step("examples in doc comments", workspace::cargo().args(doc_tests).args(&args.filters));

    privilege::check()?;
    for test in privileged {
        if needs_peers(test, &args.filters)? {
            peers::install()?;
            peers::build(&built, &["./authz", "./exchanges", "./gohttp", "./steady", "./tlsclient", "./traced"])?;
            peers::install_libraries(&built)?;
        }
        let mut command = privilege::as_root(&test.path, "testing on real eBPF")?;
        step("tests on real eBPF", command.current_dir(&test.package_dir).args(&args.filters));
    }
    if args.filters.is_empty() {
        step("the demo", demo::command(&built)?.stdout(Stdio::null()));
    }
    ensure!(failed.is_empty(), "failed: {}", failed.join("; "));
    eprintln!("\nAll tests passed.");
    Ok(())
}

/// Only some tests need Go, Node and the other peers.
fn needs_peers(test: &Executable, filters: &[String]) -> Result<bool> {
    let list = Command::new(&test.path).arg("--list").args(filters).output()?;
    Ok(String::from_utf8_lossy(&list.stdout).lines().any(|name| {
        ["differential::", "bypass::clients::", "edge::", "guards::grpc::", "lanes::"]
            .iter()
            .any(|start| name.starts_with(start))
    }))
}

fn needs_root(test: &Executable) -> bool {
    test.name == "main" && test.package_dir.ends_with("tests")
}

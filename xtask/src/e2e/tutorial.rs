//! Follows the manual's tutorial word for word, on a cluster without Nodeway.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::install::helm_uninstall;
use super::world::World;
use crate::cluster::{output, wait};
use crate::workspace;

/// `cargo xtask` runs this very program, so that nothing is built again.
const CARGO: &str = r#"cargo() { [ "$1" = xtask ] && shift && "$XTASK" "$@"; }"#;
/// A reader may have neither program, so only the page's own definitions may work.
const NOT_INSTALLED: &str = "kubectl() { false; }; helm() { false; }";

/// Each `sh` block is run, and each `console` block is commands with their output.
pub fn every_command_works_and_prints_what_it_says(world: &World) -> Result<()> {
    let name = world.cluster.name.as_deref().context("the tutorial is for kind and the local cluster")?;
    helm_uninstall(world)?;
    // A build of the workspace may have replaced this program's file since it started.
    let xtask = format!("/proc/{}/exe", std::process::id());
    let run = |functions: &str, commands: &str| {
        let mut sh = Command::new("sh");
        sh.current_dir(workspace::root()).env("XTASK", &xtask).env("NODEWAY_CLUSTER", name);
        output(sh.args(["-ec", &format!("{functions}\n{commands}")]))
    };
    let page = fs::read_to_string(workspace::root().join("docs/tutorial.md"))?;
    let blocks: Vec<_> = page.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n')).collect();
    ensure!(blocks.first() == Some(&("sh", "cargo xtask tutorial\n")), "the page starts with {:?}", blocks.first());

    let mut functions = format!("{CARGO}\n{NOT_INSTALLED}\n");
    let mut answers = 0;
    for (language, text) in blocks {
        if language == "console" {
            for (command, expected) in text.split("$ ").filter_map(|part| part.split_once('\n')) {
                // A reader is slower than a router, and this test may not be.
                wait::until(&format!("the answer of `{command}`"), wait::PATIENCE, || {
                    let printed = run(&functions, command)?;
                    ensure!(printed == expected.trim(), "it printed {printed:?}");
                    Ok(())
                })?;
                answers += 1;
            }
        } else if text.contains("() {") {
            functions += text;
        } else {
            run(&functions, text)?;
        }
    }
    ensure!(answers >= 3, "the tutorial shows only {answers} answers");
    Ok(())
}

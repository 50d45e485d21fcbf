//! Where the programs that act as the router's clients and servers are.

use std::path::PathBuf;

use crate::node::built;

/// The interpreter that sees the system's Python packages. The `python3` on PATH may be another.
pub const SYSTEM_PYTHON: &str = "/usr/bin/python3";

/// A program of the Go module in `tests/peers`, which xtask builds into a folder beside the workspace's programs.
#[track_caller]
pub fn go_peer(name: &str) -> PathBuf {
    built(&format!("peers/{name}")).unwrap_or_else(|_| panic!("{name} is not built: run this through `cargo xtask`"))
}

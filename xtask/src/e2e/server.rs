//! Runs another project's server beside the control plane, where it can reach the API server, pods and load balancers.

use std::fs::File;
use std::path::Path;
use std::process::{Child, Stdio};

use anyhow::Result;

use super::world::World;

/// A program that ends when this is dropped, even if it runs as root.
pub struct Server(Child);

impl Server {
    pub fn start(world: &World, program: &Path, args: &[&str], log: &Path) -> Result<Self> {
        let mut shell = world.cluster.command("sh")?;
        shell.args(["-c", r#""$0" "$@" >&2 & read -r _; kill $!"#]).arg(program).args(args);
        Ok(Self(shell.stdin(Stdio::piped()).stderr(File::create(log)?).spawn()?))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // This closes its input first.
        let _ = self.0.wait();
    }
}

//! `nodeway cleanup`: detaches the eBPF hooks and unpins the maps, which otherwise outlive the router.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::datapath::{self, DEFAULT_BPFFS, Removed};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo nodeway cleanup --bpffs /sys/fs/bpf")]
pub struct Args {
    /// The BPF file system that `nodeway run` was given
    #[arg(long, env = "NODEWAY_BPFFS", value_name = "DIR", default_value = DEFAULT_BPFFS)]
    bpffs: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match datapath::cleanup(&args.bpffs)? {
        Removed { links: 0, maps: 0 } => println!("nothing is pinned in {}", args.bpffs.display()),
        Removed { links, maps } => println!("detached {links} hooks and unpinned {maps} maps"),
    }
    Ok(ExitCode::SUCCESS)
}

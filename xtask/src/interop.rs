//! `cargo xtask interop`: builds h2spec and grpc-go's interop programs, or oauth2-proxy, and runs `tests/src/bin/interop`.

use anyhow::Result;

use crate::{peers, privilege, tools, workspace};

#[derive(clap::Args)]
pub struct Args {
    /// Instead, sign in through oauth2-proxy to routes that ExternalAuth guards
    #[arg(long)]
    sign_in: bool,
}

pub fn run(args: &Args) -> Result<()> {
    privilege::check()?;
    tools::install(&tools::RIG)?;
    // `--all-targets` selects the same features as `cargo xtask test`, so its build is reused.
    let built = workspace::build(&["--workspace", "--all-targets"])?;
    let mut interop = privilege::as_root(workspace::binary(&built, "interop")?, "running the suites")?;
    // To Go, `tool` means every tool that go.mod lists.
    if args.sign_in {
        peers::build_in("tests/signin", &built, &["tool", "./issuer"])?;
        interop.arg("sign-in");
    } else {
        peers::build(&built, &["tool"])?;
    }
    workspace::run(&mut interop)
}

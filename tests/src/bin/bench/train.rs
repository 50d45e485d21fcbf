//! Exercises an instrumented router, for a profile-guided build.
//!
//! What never runs here is optimised for size. So this covers each protocol, rules with and without sessions and filters,
//! and loading a large configuration.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::load::{Load, Target};
use crate::manifests::{self, FRONT, TCP};
use crate::peers::{self, NODEWAY};
use crate::stage::Stage;
use crate::turns;

const SECONDS: u32 = 2;
const SERVICES: usize = 2000;
const WITH_A_SESSION: [Load; 12] = [
    Load::Users,
    Load::Filtered,
    Load::Traced,
    Load::H2c,
    Load::H2,
    Load::NewConnections,
    Load::LargeBodies,
    Load::Uploads,
    Load::Https,
    Load::Handshakes,
    Load::Grpc,
    Load::WebSocket,
];

pub fn run(folder: &Path) -> Result<()> {
    let stage = Stage::new()?;
    let config = manifests::every_listener(&stage.certificate()?) + &manifests::tcp_gateway();
    let router = stage
        .router(&(config + &manifests::fleet(0..SERVICES)))
        .env("LLVM_PROFILE_FILE", folder.join("%p.profraw"))
        .start();
    let mut nodeway = peers::on_every_listener(&stage, NODEWAY, &router)?;
    nodeway.add_users(&stage)?;

    let mut loads = Vec::new();
    for load in WITH_A_SESSION {
        loads.push((nodeway.target(load.listener()).context("the router lacks a listener")?, load));
    }
    let without_session = Target::new(router.pid, &stage.pod, (manifests::app_ip(0), 80), &["X-Want: stable"]);
    let paths = Load::Rotating { count: 1000, path: "/items/#?page=2", header: "X-Request-Id: #" };
    loads.extend([paths, Load::NewConnections].map(|load| (without_session.clone(), load)));
    let new_users = Target::new(router.pid, &stage.pod, (FRONT, 80), &["X-Want: stable"]);
    loads.push((new_users, Load::KeepAlive));
    let tcp = Target::new(router.pid, &stage.pod, TCP, &["X-Want: canary"]);
    loads.extend([Load::KeepAlive, Load::NewConnections, Load::LargeBodies].map(|load| (tcp.clone(), load)));

    for (target, load) in &loads {
        turns::measure(&stage, &[(target, *load)], SECONDS)?;
    }
    // A process writes its profile as it exits.
    let proxy_profile = folder.join(format!("{}.profraw", router.proxy_pid()));
    let status = router.terminate();
    ensure!(status.success(), "the router ended with {status}:\n{}", router.log());
    let is_written = proxy_profile.metadata().is_ok_and(|file| file.len() > 0);
    ensure!(is_written, "the proxy process wrote no profile:\n{}", router.log());
    Ok(())
}

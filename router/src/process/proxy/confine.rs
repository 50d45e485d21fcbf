//! The first steps of the proxy process, before it has a second thread or has read anything.

use std::net::TcpListener;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::Context;
use nix::sys::resource::{Resource, getrlimit};

use crate::datapath::{ProxyMaps, clock};
use crate::ipc::Agent;
use crate::ipc::protocol::{Request, Startup};
use crate::process::sandbox::{self, MapAccess};

/// What the process has once it is confined.
pub struct Confined {
    pub(super) agent: Arc<Agent>,
    pub(super) startup: Startup,
    pub(super) admin: Option<TcpListener>,
    pub(super) maps: Option<ProxyMaps>,
    pub(super) descriptor_limit: usize,
    /// Why there is no seccomp filter, if there is none.
    pub(super) weakness: Option<seccompiler::Error>,
}

/// `use_maps` lets it keep the eBPF maps that it reads, where the kernel allows that.
pub fn confine(use_maps: bool) -> anyhow::Result<Confined> {
    rustix::thread::set_name(c"nodeway-proxy")?;
    clock::calibrate();
    crate::protocol::tls::prepare().context("cannot start the random number generator")?;
    let was_privileged = sandbox::drop_privileges().context("the proxy process cannot drop its privileges")?;
    let agent = Arc::new(Agent::new(std::io::stdin().as_fd().try_clone_to_owned()?.into())?);
    let (startup, mut admin) = agent.call::<Startup>(&Request::Startup, None).context("cannot reach the agent")?;
    let maps = (startup.has_datapath && use_maps).then(|| agent.call::<()>(&Request::Maps, None)).transpose()?;
    let maps = maps.and_then(|((), descriptors)| ProxyMaps::new(descriptors).ok());
    let descriptor_limit = getrlimit(Resource::RLIMIT_NOFILE)?.0.try_into().unwrap_or(usize::MAX);

    let access = if maps.is_some() { MapAccess::Allowed } else { MapAccess::Denied };
    // The build that `cargo xtask release` trains must open a file for its profile.
    let filtered = if cfg!(nodeway_training) { Ok(()) } else { sandbox::filter_system_calls(access) };
    // An ordinary user may run under an emulator that has no seccomp.
    let weakness = match filtered {
        Err(error) if was_privileged => return Err(error).context("the proxy process needs seccomp filters"),
        outcome => outcome.err(),
    };
    Ok(Confined { agent, startup, admin: admin.pop().map(TcpListener::from), maps, descriptor_limit, weakness })
}

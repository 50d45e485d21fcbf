//! Finds a pod's network namespace through the processes in its cgroups, and detects when the last one has exited.

use std::fs::{self, File};
use std::io;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use derive_more::Display;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

use super::cgroups;
use super::listener_ports::AppPorts;
use super::netns::{self, Netns};
use super::pod::PodIdentity;
use super::report::Reason;
use crate::routing::snapshot::DeclaredPorts;

#[derive(Clone)]
pub struct Sandbox {
    pub netns: Arc<Netns>,
    pub cookie: u64,
    /// The namespace's addresses when they were last read.
    pub addresses: Vec<IpAddr>,
    pub top_cgroups: Vec<PathBuf>,
    /// A process that was last seen in the namespace.
    last_seen_pid: u32,
}

#[derive(Display)]
#[display("pod {identity}")]
pub struct EnrolledPod {
    pub identity: Arc<PodIdentity>,
    pub sandbox: Sandbox,
    pub has_ipv6_listener: bool,
}

impl Sandbox {
    /// Looks for a namespace that holds one of `addresses`, or any address while the pod has none reported. The
    /// router's namespace, `home`, and the `node`'s never count.
    pub fn find(
        cgroups: Vec<PathBuf>,
        addresses: &[IpAddr],
        home: &Netns,
        node: Option<&Netns>,
    ) -> Result<Self, Reason> {
        let mut reason = if cgroups.is_empty() { Reason::NoCgroup } else { Reason::NoProcess };
        let mut seen = Vec::new();
        for cgroup in cgroups.iter().flat_map(|top| cgroups::subtree(top)) {
            for process in cgroups::processes(&cgroup)? {
                if process == 0 {
                    return Err(Reason::NoHostPid);
                }
                let Some(netns) = namespace_of(process, &cgroup)? else { continue };
                if seen.contains(&netns.inode) {
                    continue;
                }
                seen.push(netns.inode);
                // A container runtime's helper joins the pod's cgroup before it enters the pod's namespace.
                if netns.inode == home.inode || node.is_some_and(|node| node.inode == netns.inode) {
                    reason = Reason::NodeNamespace;
                    continue;
                }
                let (cookie, held) =
                    netns.enter(home, || Ok((netns::current_cookie()?, super::addresses::current()?)))?;
                let netns = Arc::new(netns);
                let top_cgroups = cgroups.clone();
                let sandbox = Self { netns, cookie, addresses: held, top_cgroups, last_seen_pid: process };
                if sandbox.holds(addresses) {
                    return Ok(sandbox);
                }
                reason = Reason::AddressNotFound;
            }
        }
        Err(reason)
    }

    /// Reads the namespace's addresses again if the pod reports a new one. Before Linux 6.9 that waits for the RTNL lock.
    pub fn refresh_addresses(&mut self, addresses: &[IpAddr], home: &Netns) {
        let are_known = !addresses.is_empty() && addresses.iter().all(|address| self.addresses.contains(address));
        if !are_known && let Ok(held) = self.netns.enter(home, super::addresses::current) {
            self.addresses = held;
        }
    }

    /// Whether this is the namespace of a pod that reports `addresses`.
    pub fn holds(&self, addresses: &[IpAddr]) -> bool {
        if addresses.is_empty() {
            !self.addresses.is_empty()
        } else {
            addresses.iter().any(|it| self.addresses.contains(it))
        }
    }

    /// None are reserved if the sysctl cannot be read, as where a policy hides `/proc/sys`.
    pub fn app_ports<'a>(&self, declared: &'a DeclaredPorts, home: &Netns) -> AppPorts<'a> {
        let reserved = self.netns.enter(home, || fs::read_to_string("/proc/sys/net/ipv4/ip_local_reserved_ports"));
        AppPorts::new(declared, &reserved.unwrap_or_default())
    }

    /// Whether any of the pod's processes is still in the namespace. True if that cannot be checked, as when
    /// descriptors run out.
    pub fn is_alive(&mut self) -> bool {
        if self.contains(self.last_seen_pid) {
            return true;
        }
        for cgroup in self.cgroups().collect::<Vec<_>>() {
            let Ok(processes) = cgroups::processes(&cgroup) else { return true };
            if let Some(process) = processes.into_iter().find(|&process| self.contains(process)) {
                self.last_seen_pid = process;
                return true;
            }
        }
        false
    }

    /// The pod's cgroups and all those below them.
    pub fn cgroups(&self) -> impl Iterator<Item = PathBuf> {
        self.top_cgroups.iter().flat_map(|top| cgroups::subtree(top))
    }

    fn contains(&self, process: u32) -> bool {
        fs::metadata(format!("/proc/{process}/ns/net")).is_ok_and(|netns| netns.ino() == self.netns.inode)
    }
}

/// `None` if the process has ended or left `cgroup`.
fn namespace_of(process: u32, cgroup: &Path) -> io::Result<Option<Netns>> {
    // The `/proc/PID` descriptor stays bound to one process even if the PID is reused. So the namespace opened through
    // it belongs to the process that was just seen in the cgroup.
    let open = || -> io::Result<_> {
        let handle = File::open(format!("/proc/{process}"))?;
        if !cgroups::processes(cgroup)?.contains(&process) {
            return Ok(None);
        }
        Netns::new(openat(&handle, "ns/net", OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty())?.into()).map(Some)
    };
    match open() {
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ESRCH)) => Ok(None),
        result => result,
    }
}

//! Duplicates the descriptor that a pod's process holds for a socket.
//!
//! It reads `/proc/PID/fdinfo`, which `CAP_SYS_PTRACE` opens. `/proc/PID/fd` is closed to all but the process's user.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use ahash::HashMap;
use rustix::net::sockopt::socket_cookie;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use crate::datapath::cgroups;
use crate::datapath::sandbox::Sandbox;

/// Listing a pod's descriptors takes system calls for each, so it is not repeated sooner than this.
const MIN_LIST_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Descriptors {
    /// A process and its descriptor, by the socket's inode.
    holders: HashMap<u64, (u32, RawFd)>,
    /// The id of the mount that all sockets are on.
    sockets_mount: u64,
    listed: Option<Instant>,
}

impl Descriptors {
    /// Fails with `NotFound` if no process of the pod is known to hold the socket.
    pub fn duplicate(&mut self, sandbox: &Sandbox, inode: u32, cookie: u64) -> io::Result<OwnedFd> {
        match self.duplicate_listed(inode.into(), cookie) {
            Err(_) if self.listed.is_none_or(|at| at.elapsed() >= MIN_LIST_INTERVAL) => {
                self.list(sandbox)?;
                self.duplicate_listed(inode.into(), cookie)
            }
            outcome => outcome,
        }
    }

    fn duplicate_listed(&self, inode: u64, cookie: u64) -> io::Result<OwnedFd> {
        let not_found = || io::Error::new(io::ErrorKind::NotFound, "no process of the pod is seen to hold its socket");
        let &(process, number) = self.holders.get(&inode).ok_or_else(not_found)?;
        if mount_and_inode(process, number) != Some((self.sockets_mount, inode)) {
            return Err(not_found());
        }
        let process = pidfd_open(Pid::from_raw(process.cast_signed()).ok_or_else(not_found)?, PidfdFlags::empty())?;
        let socket = pidfd_getfd(process, number, PidfdGetfdFlags::empty())?;
        // The process may have reused the number, and the kernel the inode. It never reuses a cookie.
        if socket_cookie(&socket) == Ok(cookie) { Ok(socket) } else { Err(not_found()) }
    }

    fn list(&mut self, sandbox: &Sandbox) -> io::Result<()> {
        self.listed = Some(Instant::now());
        self.holders.clear();
        let own_socket = UnixDatagram::unbound()?;
        let own = mount_and_inode("self", own_socket.as_raw_fd());
        self.sockets_mount = own.ok_or_else(|| io::Error::other("/proc/self/fdinfo shows no inode numbers"))?.0;
        for process in sandbox.cgroups().flat_map(|cgroup| cgroups::processes(&cgroup).unwrap_or_default()) {
            let entries = fs::read_dir(format!("/proc/{process}/fdinfo")).into_iter().flatten().flatten();
            for number in entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
                if let Some((mount, inode)) = mount_and_inode(process, number)
                    && mount == self.sockets_mount
                {
                    self.holders.insert(inode, (process, number));
                }
            }
        }
        Ok(())
    }
}

fn mount_and_inode(process: impl std::fmt::Display, number: RawFd) -> Option<(u64, u64)> {
    // Both are among the first four lines. What follows them can be long, as for an epoll descriptor.
    let mut start = [0; 128];
    let length = File::open(format!("/proc/{process}/fdinfo/{number}")).ok()?.read(&mut start).ok()?;
    let text = String::from_utf8_lossy(&start[..length]);
    let field = |name| text.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
    Some((field("mnt_id:")?, field("ino:")?))
}

//! The system calls that the proxy process may make. None takes a path or acts on another process, so it can open no
//! file, run no program and signal nobody, even as root.

use std::collections::BTreeMap;

use libc::c_long;
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

/// Whether the proxy may read and write entries of the eBPF maps that it holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MapAccess {
    Allowed,
    Denied,
}

/// Allowed with any arguments. The kernel then skips the filter, so all frequent calls belong here.
const ALLOWED: &[c_long] = &[
    libc::SYS_read,
    libc::SYS_readv,
    libc::SYS_write,
    libc::SYS_writev,
    libc::SYS_splice,
    libc::SYS_pipe2,
    libc::SYS_close,
    libc::SYS_accept4,
    libc::SYS_bind,
    libc::SYS_connect,
    libc::SYS_shutdown,
    libc::SYS_sendto,
    libc::SYS_sendmsg,
    libc::SYS_recvfrom,
    libc::SYS_recvmsg,
    libc::SYS_getsockname,
    libc::SYS_getpeername,
    libc::SYS_getsockopt,
    libc::SYS_setsockopt,
    libc::SYS_epoll_create1,
    libc::SYS_epoll_ctl,
    libc::SYS_epoll_pwait,
    libc::SYS_epoll_pwait2,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_epoll_wait,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_poll,
    libc::SYS_ppoll,
    libc::SYS_eventfd2,
    libc::SYS_futex,
    libc::SYS_sched_yield,
    libc::SYS_sched_getaffinity,
    libc::SYS_getcpu,
    libc::SYS_clock_gettime,
    libc::SYS_gettimeofday,
    libc::SYS_clock_nanosleep,
    libc::SYS_nanosleep,
    libc::SYS_getrandom,
    libc::SYS_brk,
    libc::SYS_munmap,
    libc::SYS_mremap,
    libc::SYS_madvise,
    libc::SYS_rseq,
    libc::SYS_set_robust_list,
    libc::SYS_sigaltstack,
    libc::SYS_rt_sigaction,
    libc::SYS_rt_sigprocmask,
    libc::SYS_rt_sigreturn,
    libc::SYS_restart_syscall,
    libc::SYS_getpid,
    libc::SYS_gettid,
    libc::SYS_exit,
    libc::SYS_exit_group,
];

/// Any other call fails with `ENOSYS`, on which the C library falls back on older calls, as from `clone3` to `clone`.
pub fn filter_system_calls(maps: MapAccess) -> Result<(), seccompiler::Error> {
    seccompiler::apply_filter(&program(maps)?)
}

fn program(maps: MapAccess) -> Result<BpfProgram, BackendError> {
    // `BPF_MAP_LOOKUP_ELEM`, `BPF_MAP_UPDATE_ELEM` and `BPF_MAP_LOOKUP_AND_DELETE_ELEM`.
    const MAP_COMMANDS: [i32; 3] = [1, 2, 21];
    const SOCKET_TYPE_MASK: i32 = 0xf;
    let stream = || masked(1, SOCKET_TYPE_MASK, libc::SOCK_STREAM);
    let tcp = |family, protocol| SeccompRule::new(vec![is(0, family)?, stream()?, is(2, protocol)?]);
    let not_executable = || only(masked(2, libc::PROT_EXEC, 0));
    let commands =
        [libc::F_GETFD, libc::F_SETFD, libc::F_GETFL, libc::F_SETFL, libc::F_DUPFD_CLOEXEC, libc::F_SETPIPE_SZ];

    let mut rules: BTreeMap<_, _> = ALLOWED.iter().map(|&call| (call, Vec::new())).collect();
    let sockets = [libc::AF_INET, libc::AF_INET6].map(|family| [tcp(family, 0), tcp(family, libc::IPPROTO_TCP)]);
    rules.extend([
        (libc::SYS_socket, sockets.into_iter().flatten().collect::<Result<_, _>>()?),
        // A datagram socket of a pair could send to any path.
        (libc::SYS_socketpair, vec![SeccompRule::new(vec![is(0, libc::AF_UNIX)?, stream()?])?]),
        (libc::SYS_clone, only(masked(0, libc::CLONE_THREAD, libc::CLONE_THREAD))?),
        (libc::SYS_mmap, not_executable()?),
        (libc::SYS_mprotect, not_executable()?),
        // `F_SETOWN` would send signals to another process.
        (libc::SYS_fcntl, one_of(1, &commands)?),
        (libc::SYS_ioctl, one_of(1, &[libc::FIONBIO as i32, libc::FIONREAD as i32, libc::TCGETS as i32])?),
        (libc::SYS_prctl, one_of(0, &[libc::PR_SET_NAME])?),
        // For `abort`.
        (libc::SYS_tgkill, one_of(0, &[std::process::id().cast_signed()])?),
    ]);
    if maps == MapAccess::Allowed {
        rules.insert(libc::SYS_bpf, one_of(0, &MAP_COMMANDS)?);
    }
    let refuse = SeccompAction::Errno(libc::ENOSYS.cast_unsigned());
    SeccompFilter::new(rules, refuse, SeccompAction::Allow, std::env::consts::ARCH.try_into()?)?.try_into()
}

fn masked(argument: u8, mask: i32, value: i32) -> Result<SeccompCondition, BackendError> {
    let operator = SeccompCmpOp::MaskedEq(mask.cast_unsigned().into());
    SeccompCondition::new(argument, SeccompCmpArgLen::Dword, operator, value.cast_unsigned().into())
}

fn is(argument: u8, value: i32) -> Result<SeccompCondition, BackendError> {
    masked(argument, !0, value)
}

fn only(condition: Result<SeccompCondition, BackendError>) -> Result<Vec<SeccompRule>, BackendError> {
    Ok(vec![SeccompRule::new(vec![condition?])?])
}

fn one_of(argument: u8, values: &[i32]) -> Result<Vec<SeccompRule>, BackendError> {
    values.iter().map(|&value| SeccompRule::new(vec![is(argument, value)?])).collect()
}

#[cfg(test)]
mod tests {
    use std::io;
    use std::net::{TcpListener, TcpStream, UdpSocket};
    use std::os::unix::net::{UnixDatagram, UnixStream};

    use nix::sched::{CloneFlags, setns, unshare};

    use super::*;

    #[test]
    fn a_filtered_thread_can_use_tcp_and_threads_and_cannot_reach_files_or_processes() {
        let folder = tempfile::tempdir().unwrap();
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let file = folder.path().join("file");
        let netns = std::fs::File::open("/proc/self/ns/net").unwrap();
        std::fs::write(&file, "").unwrap();
        let confined = || {
            filter_system_calls(MapAccess::Denied).unwrap();
            let address = server.local_addr().unwrap();
            std::thread::spawn(move || TcpStream::connect(address)).join().unwrap().unwrap();
            server.accept().unwrap();
            UnixStream::pair().unwrap();
            let attempts: [(&str, io::Result<()>); 12] = [
                ("read", std::fs::read(&file).map(drop)),
                ("stat", std::fs::metadata(&file).map(drop)),
                ("remove", std::fs::remove_file(&file)),
                ("run", std::process::Command::new("/bin/true").status().map(drop)),
                ("signal", nix::sys::signal::kill(nix::unistd::getpid(), None).map_err(Into::into)),
                ("setns", setns(&netns, CloneFlags::CLONE_NEWNET).map_err(Into::into)),
                ("unshare", unshare(CloneFlags::CLONE_FS).map_err(Into::into)),
                ("listen", TcpListener::bind("127.0.0.1:0").map(drop)),
                ("UDP", UdpSocket::bind("127.0.0.1:0").map(drop)),
                ("Unix socket", UnixStream::connect(&file).map(drop)),
                ("datagram pair", UnixDatagram::pair().map(drop)),
                (
                    "bpf",
                    crate::datapath::ProxyMaps::new([(); 3].map(|()| server.try_clone().unwrap().into()).into())
                        .map(drop),
                ),
            ];
            for (what, outcome) in attempts {
                assert_eq!(outcome.err().and_then(|error| error.raw_os_error()), Some(libc::ENOSYS), "{what}");
            }
        };
        std::thread::scope(|threads| threads.spawn(confined).join().unwrap());
    }
}

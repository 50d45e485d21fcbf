//! Why the datapath cannot start. Each message is one line, and says what to do.

use std::io;
use std::path::{Path, PathBuf};

use nodeway_ebpf::layout::SLOTS;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the eBPF datapath needs {0}: run as root, or add to the container's securityContext.capabilities")]
    MissingCapability(String),
    #[error("no cgroup2 file system is mounted: mount one, as with `mount -t cgroup2 none /sys/fs/cgroup/unified`")]
    NoCgroup2,
    #[error("{} is not a cgroup2 directory: give --cgroup the pods' cgroup, which is under {}", path.display(), mount.display())]
    NotCgroup2 { path: PathBuf, mount: PathBuf },
    #[error("no kubepods cgroup is under {}: mount the node's /sys/fs/cgroup into this container, or give --cgroup", .0.display())]
    NoPodCgroup(PathBuf),
    #[error("{path} is not a BPF file system, and {why}: run `mount -t bpf bpf {path}`, or give --bpffs another directory", path = path.display())]
    NotBpffs { path: PathBuf, why: String },
    #[error("a running router has attached the hooks pinned in {} to another cgroup: give the same --cgroup, or another --bpffs", .0.display())]
    OtherCgroup(PathBuf),
    #[error("{SLOTS} routers already share {}: stop one of them", .0.display())]
    NoFreeSlot(PathBuf),
    #[error("permission denied for {}: run as root", .0.display())]
    NotRoot(PathBuf),
    #[error("a router is using {}: stop it first", .0.display())]
    InUse(PathBuf),
    #[error("cannot use {} ({cause}): run `nodeway cleanup`, then start again", path.display())]
    BadPin { path: PathBuf, cause: io::Error },
    #[error(
        "the kernel refused {what} ({cause}): it needs the eBPF features of Linux 5.15 and CONFIG_CGROUP_BPF, and no seccomp, AppArmor or SELinux policy may deny bpf(2)"
    )]
    Refused { what: String, cause: String },
    #[error("cannot {action}: {cause}")]
    Io { action: String, cause: io::Error },
}

impl Error {
    /// Builds an I/O error about a path, for `map_err`.
    pub(super) fn at<'a>(verb: &'a str, path: &'a Path) -> impl FnOnce(io::Error) -> Self + 'a {
        move |cause| Self::Io { action: format!("{verb} {}", path.display()), cause }
    }

    pub(super) fn doing(action: &str) -> impl FnOnce(io::Error) -> Self + '_ {
        move |cause| Self::Io { action: action.to_owned(), cause }
    }

    /// Quotes the end of the verifier's log, which names the instruction and what is wrong with it.
    pub(super) fn rejected(program: &str, log: &str) -> Self {
        const STATISTICS: [&str; 3] = ["processed ", "verification time ", "stack depth "];
        tracing::debug!("the verifier's log of {program}:\n{log}");
        let is_finding = |line: &&str| !line.is_empty() && !STATISTICS.iter().any(|start| line.starts_with(start));
        let findings: Vec<_> = log.lines().map(str::trim).filter(is_finding).collect();
        let last = findings[findings.len().saturating_sub(3)..].join(" | ");
        let cause = format!(
            "the kernel's verifier says `{last}`. Use a kernel with the eBPF features of Linux 5.15; if this one has \
             them, report it with the output of --log-level debug"
        );
        Self::Io { action: format!("load the eBPF program {program}"), cause: io::Error::other(cause) }
    }

    /// The programs were loaded, so `EPERM` here does not come from a policy against `bpf()`.
    pub(super) fn not_attached(hook: &str, cgroup: &Path, cause: io::Error) -> Self {
        let cause = match cause.raw_os_error() {
            Some(libc::EPERM) => io::Error::other(
                "another program is attached there or above it without BPF_F_ALLOW_MULTI. Cilium before 1.14 did that, \
                 and the program stays after an upgrade: reboot the node, or find it with `bpftool cgroup tree`",
            ),
            _ => cause,
        };
        Self::Io { action: format!("attach the {hook} hook to {}", cgroup.display()), cause }
    }

    /// Keeps only the innermost cause. The whole error goes to the debug log.
    pub(super) fn refused(what: impl Into<String>, error: &dyn std::error::Error) -> Self {
        tracing::debug!("{error}");
        let innermost = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        Self::Refused { what: what.into(), cause: innermost.to_string().lines().next().unwrap_or_default().to_owned() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rejected_program_is_named_with_the_verifiers_last_lines() {
        let log = "0: (bf) r6 = r1\n1: (b7) r7 = 1\n2: (bf) r1 = r6\n3: (85) call bpf_get_netns_cookie#122\n\
                   unknown func bpf_get_netns_cookie#122\nverification time 40 usec\nstack depth 8\nprocessed 4 insns\n";
        let message = Error::rejected("nodeway_sockops", log).to_string();
        let start = "cannot load the eBPF program nodeway_sockops: the kernel's verifier says `2: (bf) r1 = r6 | \
                     3: (85) call bpf_get_netns_cookie#122 | unknown func bpf_get_netns_cookie#122`.";
        assert!(message.starts_with(start) && message.lines().count() == 1, "{message}");
    }
}

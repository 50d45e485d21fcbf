//! Why the datapath cannot start. Each message is one line, and says what to do.

use std::io;
use std::path::{Path, PathBuf};

use nodeway_ebpf::layout::SLOTS;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("Linux {0} is too old for the eBPF datapath: upgrade to 5.15 or newer")]
    OldKernel(String),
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
        "the kernel refused {what} ({cause}): it must be built with CONFIG_CGROUP_BPF, and no seccomp, AppArmor or SELinux policy may deny bpf(2)"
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

    /// Keeps only the innermost cause. The whole error goes to the debug log, because it may hold pages of verifier
    /// output.
    pub(super) fn refused(what: impl Into<String>, error: &dyn std::error::Error) -> Self {
        tracing::debug!("{error}");
        let innermost = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        Self::Refused { what: what.into(), cause: innermost.to_string().lines().next().unwrap_or_default().to_owned() }
    }
}

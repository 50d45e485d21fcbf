//! Checks capabilities and mounts before loading, so that a missing one gets a clear error.

use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::mount::{MsFlags, mount};
use nix::sys::statfs::{BPF_FS_MAGIC, CGROUP2_SUPER_MAGIC, FsType, statfs};
use rustix::thread::{CapabilitySet, capabilities};

use super::error::Error;

/// `SYS_ADMIN` loads programs and enters namespaces. `SYS_PTRACE` opens the namespaces of other users' processes.
pub fn check_capabilities() -> Result<(), Error> {
    let held = capabilities(None).map_err(io::Error::from).map_err(Error::doing("read the capabilities"))?;
    let missing = (CapabilitySet::SYS_ADMIN | CapabilitySet::SYS_PTRACE) - held.effective;
    let mut names: Vec<_> = missing.iter_names().map(|(name, _)| format!("CAP_{name}")).collect();
    names.sort();
    if names.is_empty() { Ok(()) } else { Err(Error::MissingCapability(names.join(" and "))) }
}

pub fn check_cgroup(path: &Path) -> Result<(), Error> {
    if is_on(path, CGROUP2_SUPER_MAGIC) && path.is_dir() {
        return Ok(());
    }
    let mount = cgroup2_mounts().into_iter().next().ok_or(Error::NoCgroup2)?;
    Err(Error::NotCgroup2 { path: path.to_owned(), mount })
}

/// The cgroup that holds all of this node's pods.
pub fn find_pod_cgroup() -> Result<PathBuf, Error> {
    let mounts = cgroup2_mounts();
    let found = mounts.iter().find_map(|mount| kubepods_under(mount));
    found.ok_or_else(|| mounts.into_iter().next().map_or(Error::NoCgroup2, Error::NoPodCgroup))
}

/// The shallowest `kubepods` cgroup under `root`. A deeper one belongs to a cluster that runs inside this node.
fn kubepods_under(root: &Path) -> Option<PathBuf> {
    const MAX_DEPTH: usize = 4;
    let mut level = vec![root.to_owned()];
    for _ in 0..MAX_DEPTH {
        level = level.iter().flat_map(|parent| super::cgroups::children(parent)).collect();
        // With systemd, a slice's name begins with those of its parents: kubelet-kubepods.slice.
        let is_kubepods = |path: &&PathBuf| {
            path.file_stem().and_then(|name| name.to_str()?.rsplit('-').next()).is_some_and(|last| last == "kubepods")
        };
        // Prefer a populated cgroup, because a change of cgroup driver leaves an empty tree behind.
        let in_use = |path: &&PathBuf| {
            fs::read_to_string(path.join("cgroup.events")).is_ok_and(|events| events.contains("populated 1"))
        };
        if let Some(found) = level.iter().filter(is_kubepods).max_by_key(in_use) {
            return Some(found.clone());
        }
    }
    None
}

fn cgroup2_mounts() -> Vec<PathBuf> {
    let table = fs::read("/proc/self/mounts").unwrap_or_default();
    let mount_point = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        [_, point, "cgroup2", ..] => Some(PathBuf::from(point.replace("\\040", " "))),
        _ => None,
    };
    // The mount table also lists mounts that later mounts hide, so check each path.
    String::from_utf8_lossy(&table)
        .lines()
        .filter_map(mount_point)
        .filter(|path| is_on(path, CGROUP2_SUPER_MAGIC))
        .collect()
}

pub fn is_bpffs(path: &Path) -> bool {
    is_on(path, BPF_FS_MAGIC)
}

pub fn ensure_bpffs(path: &Path) -> Result<(), Error> {
    let refuse = |why: String| Error::NotBpffs { path: path.to_owned(), why };
    fs::create_dir_all(path).map_err(|error| refuse(format!("cannot be made a directory ({error})")))?;
    if is_bpffs(path) {
        return Ok(());
    }
    if fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_some()) {
        return Err(refuse("mounting one would hide its files".to_owned()));
    }
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    mount(Some("bpf"), path, Some("bpf"), flags, Some("mode=0700"))
        .map_err(|error| refuse(format!("mounting one failed ({})", error.desc())))?;
    tracing::warn!(
        "mounted a BPF file system on {}; in a container it ends with the container, so mount it on the node to keep \
         source-IP affinity through restarts",
        path.display()
    );
    Ok(())
}

fn is_on(path: &Path, file_system: FsType) -> bool {
    statfs(path).is_ok_and(|found| found.filesystem_type() == file_system)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shallowest_kubepods_cgroup_is_the_nodes() {
        for (tree, wanted) in [
            (&["kubepods/burstable", "system.slice"][..], Some("kubepods")),
            (&["kubepods.slice/kubepods-burstable.slice"], Some("kubepods.slice")),
            (&["kubelet.slice/kubelet-kubepods.slice"], Some("kubelet.slice/kubelet-kubepods.slice")),
            (&["docker/abc/kubepods", "kubepods"], Some("kubepods")),
            (&["system.slice", "not-kubepods-at-all"], None),
        ] {
            let root = tempfile::tempdir().unwrap();
            for path in tree {
                fs::create_dir_all(root.path().join(path)).unwrap();
            }
            assert_eq!(kubepods_under(root.path()), wanted.map(|path| root.path().join(path)), "{tree:?}");
        }
    }
}

//! The cgroup tree: which directories belong to which pod, and which processes are in them.
//!
//! Only the tree itself is read, because inside a cgroup namespace `/proc/PID/cgroup` is relative to that namespace's
//! root.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

pub fn children(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())).map(|entry| entry.path())
}

/// A cgroup and all those below it.
pub fn subtree(root: &Path) -> Vec<PathBuf> {
    let mut found = vec![root.to_owned()];
    let mut next = 0;
    while let Some(directory) = found.get(next) {
        found.extend(children(directory));
        next += 1;
    }
    found
}

/// The processes in one cgroup. One that is outside the reader's PID namespace is listed as 0.
pub fn processes(cgroup: &Path) -> io::Result<Vec<u32>> {
    match fs::read_to_string(cgroup.join("cgroup.procs")) {
        Ok(list) => Ok(list.lines().filter_map(|line| line.parse().ok()).collect()),
        // It was removed, or it is threaded and its parent lists the processes.
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENODEV | libc::EOPNOTSUPP)) => {
            Ok(Vec::new())
        }
        Err(error) => Err(error),
    }
}

/// Normalises a uid for comparison. systemd's cgroup names have underscores in place of its dashes.
pub fn normalise(uid: &str) -> String {
    uid.replace('_', "-")
}

/// The uid, among the `known`, that follows `pod` in a cgroup's name.
pub fn uid_in(name: &str, known: impl Fn(&str) -> bool) -> Option<String> {
    let name = normalise(name);
    name.match_indices("pod").find_map(|(at, word)| {
        let rest = &name[at + word.len()..];
        let ends = std::iter::once(rest.len()).chain(rest.rmatch_indices(['.', '-', ':']).map(|(end, _)| end));
        ends.map(|end| &rest[..end]).find(|uid| known(uid)).map(str::to_owned)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cgroup_is_a_pods_when_its_name_holds_pod_and_the_whole_uid() {
        for (name, wanted) in [
            ("pod12-ab", Some("12-ab")),
            ("kubepods-burstable-pod12_ab.slice", Some("12-ab")),
            ("kubelet-kubepods-pod12_ab.slice:cri-containerd:77", Some("12-ab")),
            ("pod12", Some("12")),
            ("pod12-abc", Some("12")),
            ("pod123", None),
            ("kubepods", None),
            ("12-ab", None),
        ] {
            assert_eq!(uid_in(name, |uid| ["12-ab", "12"].contains(&uid)).as_deref(), wanted, "{name}");
        }
    }
}

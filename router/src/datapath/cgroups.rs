//! The cgroup tree: which directories belong to which pod, which processes are in them, and when that changes.
//!
//! Only the tree itself is read, because inside a cgroup namespace `/proc/PID/cgroup` is relative to that namespace's
//! root.

use std::fs;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::path::{Path, PathBuf};

use ahash::{HashMap, HashSet};
use inotify::{EventMask, Inotify, WatchDescriptor, WatchMask};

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
fn uid_in(name: &str, known: impl Fn(&str) -> bool) -> Option<String> {
    let name = normalise(name);
    name.match_indices("pod").find_map(|(at, word)| {
        let rest = &name[at + word.len()..];
        let ends = std::iter::once(rest.len()).chain(rest.rmatch_indices(['.', '-', ':']).map(|(end, _)| end));
        ends.map(|end| &rest[..end]).find(|uid| known(uid)).map(str::to_owned)
    })
}

pub struct CgroupTree {
    root: PathBuf,
    /// `None` if the node has run out of inotify instances. Pods are then found by polling alone.
    inotify: Option<Inotify>,
    watched: HashSet<WatchDescriptor>,
}

impl CgroupTree {
    pub fn new(root: PathBuf) -> Self {
        let warn = |error: &io::Error| tracing::warn!("cannot watch cgroups, so new pods are found later: {error}");
        Self { root, inotify: Inotify::init().inspect_err(warn).ok(), watched: HashSet::default() }
    }

    /// The top cgroups of each pending pod, by uid. `pending` returns `None` for a uid that belongs to no pod.
    ///
    /// Until the next call, it watches wherever such a pod may appear or gain a process.
    pub fn scan(&mut self, pending: impl Fn(&str) -> Option<bool>) -> HashMap<String, Vec<PathBuf>> {
        let previous = std::mem::take(&mut self.watched);
        let mut found: HashMap<_, Vec<_>> = HashMap::default();
        let mut to_visit = vec![self.root.clone()];
        while let Some(directory) = to_visit.pop() {
            let name = directory.file_name().unwrap_or_default().to_string_lossy();
            match uid_in(&name, |uid| pending(uid).is_some()) {
                Some(uid) if pending(&uid) == Some(true) => {
                    for cgroup in &subtree(&directory) {
                        self.watch(cgroup);
                    }
                    found.entry(uid).or_default().push(directory);
                }
                Some(_) => {}
                None => {
                    // Watch the directory before listing it, so that a child created in between is not missed.
                    self.watch(&directory);
                    to_visit.extend(children(&directory));
                }
            }
        }
        self.unwatch(previous);
        found
    }

    pub fn stop_watching(&mut self) {
        let previous = std::mem::take(&mut self.watched);
        self.unwatch(previous);
    }

    /// Whether a watched cgroup has gained a child or a process since the last call.
    pub fn changed(&mut self) -> bool {
        let mut buffer = [0; 4096];
        let mut changed = false;
        while let Some(Ok(mut events)) = self.inotify.as_mut().map(|inotify| inotify.read_events(&mut buffer)) {
            changed |= events.any(|event| {
                event.mask.intersects(EventMask::CREATE | EventMask::Q_OVERFLOW)
                    || event.name.is_some_and(|name| name == "cgroup.procs" || name == "cgroup.events")
            });
        }
        changed
    }

    /// Readable when [`Self::changed`] has something to read. `poll` ignores the -1.
    pub fn changes(&self) -> RawFd {
        self.inotify.as_ref().map_or(-1, Inotify::as_raw_fd)
    }

    fn watch(&mut self, directory: &Path) {
        let watch = |inotify: &Inotify| inotify.watches().add(directory, WatchMask::CREATE | WatchMask::MODIFY).ok();
        self.watched.extend(self.inotify.as_ref().and_then(watch));
    }

    /// Removes the watches that are no longer needed. The kernel does not remove one when its cgroup is deleted.
    fn unwatch(&mut self, previous: HashSet<WatchDescriptor>) {
        let Some(inotify) = &self.inotify else { return };
        for watch in previous.into_iter().filter(|watch| !self.watched.contains(watch)) {
            let _ = inotify.watches().remove(watch);
        }
    }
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

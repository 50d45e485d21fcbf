//! Directories stand in for cgroups, and the tests give the time.

use std::fs;

use super::*;

const PODS: [&str; 3] = ["a", "b", "c"];

/// Three pending pods that have just been looked at. `a` and `b` have a cgroup.
struct Node {
    root: tempfile::TempDir,
    discovery: Discovery,
    now: Instant,
}

impl Node {
    fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let mut node = Self { discovery: Discovery::new(root.path().into()), root, now: Instant::now() };
        node.make("burstable/poda");
        node.make("burstable/podb/pause");
        for uid in PODS {
            node.discovery.look_for(uid, node.now);
        }
        assert_eq!(node.due(), PODS);
        node
    }

    fn make(&self, cgroup: &str) {
        fs::create_dir_all(self.root.path().join(cgroup)).unwrap();
    }

    fn due(&mut self) -> Vec<String> {
        self.discovery.read_events(self.now);
        let due = self.discovery.take_due(self.now, |uid| PODS.contains(&uid));
        let mut uids: Vec<_> = due.into_iter().map(|(uid, _)| uid).collect();
        uids.sort();
        uids
    }
}

#[test]
fn an_event_makes_only_its_own_pod_due() {
    let mut node = Node::new();
    node.make("burstable/poda/pause");
    assert_eq!(node.due(), ["a"]);
    fs::write(node.root.path().join("burstable/poda/pause/cgroup.procs"), "1").unwrap();
    assert_eq!(node.due(), ["a"]);
    node.make("besteffort/podc");
    assert_eq!(node.due(), ["c"]);
    node.make("besteffort/podunknown");
    assert!(node.due().is_empty());
}

#[test]
fn a_cgroup_that_is_made_again_is_watched_again() {
    let mut node = Node::new();
    // Renaming keeps the old inode's number in use, and a cgroup's number is never reused either.
    let elsewhere = tempfile::tempdir().unwrap();
    fs::rename(node.root.path().join("burstable/poda"), elsewhere.path().join("old")).unwrap();
    node.make("burstable/poda");
    assert_eq!(node.due(), ["a"]);
    node.make("burstable/poda/pause");
    assert_eq!(node.due(), ["a"]);
}

#[test]
fn pauses_grow_for_each_pod_and_start_again_after_its_event() {
    let mut node = Node::new();
    for _ in 0..20 {
        node.now += LAST_PAUSE;
        assert_eq!(node.due(), PODS);
    }
    node.make("burstable/podb/app");
    assert_eq!(node.due(), ["b"]);
    assert_eq!(node.discovery.next_due(), Some(node.now + FIRST_PAUSE));
    node.now += LAST_PAUSE / 2;
    assert_eq!(node.due(), ["b"]);
}

#[test]
fn every_pod_is_due_after_events_were_lost() {
    let mut node = Node::new();
    let queue: usize = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap().trim().parse().unwrap();
    let files = ["one", "two"].map(|name| fs::File::create(node.root.path().join(name)).unwrap());
    // The kernel merges equal events that follow each other.
    for file in files.iter().cycle().take(queue + 1) {
        file.set_len(0).unwrap();
    }
    assert_eq!(node.due(), PODS);
}

#[test]
fn without_inotify_a_new_cgroup_is_found_at_the_pods_next_turn() {
    let mut node = Node::new();
    node.discovery.inotify = None;
    node.discovery.look_at_all(node.now);
    node.due();
    node.make("podc");
    node.now += 2 * FIRST_PAUSE;
    let due = node.discovery.take_due(node.now, |uid| PODS.contains(&uid));
    assert!(due.contains(&("c".into(), vec![node.root.path().join("podc")])), "{due:?}");
}

#[test]
fn nothing_is_watched_once_no_pod_is_pending() {
    let mut node = Node::new();
    for uid in PODS {
        node.discovery.forget(uid);
    }
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", node.discovery.events())).unwrap();
    assert!(!info.contains("inotify wd"), "{info}");
    assert_eq!(node.discovery.next_due(), None);
}

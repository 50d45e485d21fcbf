//! Reads the state of processes from `/proc`.

use std::fs;
use std::path::PathBuf;

/// A process and all below it, parents first.
pub fn process_tree(pid: u32) -> Vec<u32> {
    let lists = threads(pid).filter_map(|thread| fs::read_to_string(thread.join("children")).ok()).collect::<String>();
    let children = lists.split_whitespace().filter_map(|child| child.parse().ok());
    [pid].into_iter().chain(children.flat_map(process_tree)).collect()
}

/// The folder of each thread. None for a process that has ended.
pub fn threads(pid: u32) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten().map(|thread| thread.path())
}

/// A field of `/proc/PID/status`, such as `CapEff`.
pub fn status_field(pid: u32, name: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim().to_owned()))
}

/// Whether all of its threads have ended, and so its descriptors are closed.
pub fn has_ended(pid: u32) -> bool {
    status_field(pid, "State").is_none_or(|state| state.starts_with('Z') && threads(pid).count() <= 1)
}

/// Whether none of its threads can run, because they are stopped or have ended.
pub(crate) fn has_stopped(pid: u32) -> bool {
    let mut states = threads(pid).filter_map(|thread| fs::read_to_string(thread.join("stat")).ok());
    states.all(|stat| stat.contains(") T ") || stat.contains(") Z "))
}

/// Its descriptors, but for Unix sockets: a router's processes open those between them as their threads need.
pub(crate) fn descriptors(pid: u32) -> usize {
    let unix = fs::read_to_string(format!("/proc/{pid}/net/unix")).expect("the process is running");
    let unix: Vec<_> = unix.lines().filter_map(|line| line.split_whitespace().nth(6)).collect();
    let open = fs::read_dir(format!("/proc/{pid}/fd")).expect("the process is running").flatten();
    let targets = open.filter_map(|descriptor| fs::read_link(descriptor.path()).ok());
    targets.filter(|target| !unix.iter().any(|inode| *target == *format!("socket:[{inode}]"))).count()
}

/// A child that is ended when this is dropped.
pub struct Process(pub std::process::Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

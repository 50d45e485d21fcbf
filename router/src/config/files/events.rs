//! The kernel's events for the folders that hold the configuration.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use inotify::{EventMask, Inotify, WatchDescriptor, WatchMask, Watches};
use itertools::Itertools;

use super::scan::{Inode, Scan};

/// What an event tells of how a file is being written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writing {
    RenamedIn,
    Open,
    Closed,
    Unknown,
}

pub struct Events {
    /// `None` if inotify is unavailable, for example because its limit is reached.
    watches: Option<Watches>,
    received: Receiver<(OsString, Writing)>,
    folders: Vec<(PathBuf, Inode)>,
    added: Vec<WatchDescriptor>,
    complete: bool,
}

impl Events {
    pub fn new() -> Self {
        let (sender, received) = mpsc::channel();
        let watches = Inotify::init().and_then(|inotify| {
            let watches = inotify.watches();
            thread::Builder::new().name("config-events".to_owned()).spawn(|| forward(inotify, sender))?;
            Ok(watches)
        });
        if let Err(error) = &watches {
            tracing::warn!("cannot watch for file events ({error}); polling the configuration");
        }
        Self { watches: watches.ok(), received, folders: Vec::new(), added: Vec::new(), complete: false }
    }

    /// The events that have come, each with its file's name. It waits up to `pause` for the first.
    pub fn wait(&self, pause: Duration) -> impl Iterator<Item = (OsString, Writing)> {
        let first = self.received.recv_timeout(pause);
        if first == Err(RecvTimeoutError::Disconnected) {
            thread::sleep(pause);
        }
        first.into_iter().chain(self.received.try_iter())
    }

    /// Watches the scanned folders, and the parent folders of the files in `paths`. Returns true if every watch was
    /// added.
    pub fn follow(&mut self, paths: &[PathBuf], scan: &Scan) -> bool {
        let Some(watches) = &mut self.watches else { return false };
        if self.complete && self.folders == scan.folders {
            return true;
        }
        self.folders.clone_from(&scan.folders);
        let files = paths.iter().filter(|path| !path.is_dir()).filter_map(|path| path.parent());
        let around = files.map(|parent| if parent == Path::new("") { Path::new(".") } else { parent });
        let folders = around.chain(self.folders.iter().map(|(folder, _)| &**folder));
        let changes = WatchMask::ALL_EVENTS - WatchMask::ACCESS - WatchMask::OPEN - WatchMask::CLOSE_NOWRITE;
        // A folder that is watched already keeps its descriptor.
        let (added, errors): (Vec<_>, Vec<_>) = folders.map(|folder| watches.add(folder, changes)).partition_result();
        for gone in self.added.drain(..).filter(|old| !added.contains(old)) {
            watches.remove(gone).ok();
        }
        self.added = added;
        self.complete = errors.is_empty();
        self.complete
    }
}

/// Runs on a thread of its own, so that the kernel's queue does not overflow during a long scan.
fn forward(mut inotify: Inotify, sender: Sender<(OsString, Writing)>) {
    let mut buffer = [0; 4096];
    while let Ok(events) = inotify.read_events_blocking(&mut buffer) {
        for event in events {
            let writing = match event.mask {
                EventMask::MOVED_TO => Writing::RenamedIn,
                EventMask::MODIFY => Writing::Open,
                EventMask::CLOSE_WRITE => Writing::Closed,
                _ => Writing::Unknown,
            };
            sender.send((event.name.unwrap_or_default().to_owned(), writing)).ok();
        }
    }
}

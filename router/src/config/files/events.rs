//! The kernel's events for the folders that hold the configuration.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use ahash::HashSet;
use inotify::{EventMask, Inotify, WatchDescriptor, WatchMask, Watches};
use itertools::Itertools;

use super::scan::Scan;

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
    added: HashSet<WatchDescriptor>,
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
        Self { watches: watches.ok(), received, added: HashSet::default() }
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
        let files = paths.iter().filter(|path| !path.is_dir()).filter_map(|path| path.parent());
        let around = files.map(|parent| if parent == Path::new("") { Path::new(".") } else { parent });
        let folders = around.chain(scan.folders.iter().map(PathBuf::as_path));
        let changes = WatchMask::ALL_EVENTS - WatchMask::ACCESS - WatchMask::OPEN - WatchMask::CLOSE_NOWRITE;
        // With `MASK_ADD`, a folder that is watched already keeps its watch as it is.
        let results = folders.map(|folder| watches.add(folder, changes | WatchMask::MASK_ADD));
        let (added, errors): (HashSet<_>, Vec<_>) = results.partition_result();
        for gone in self.added.difference(&added) {
            watches.remove(gone.clone()).ok();
        }
        self.added = added;
        errors.is_empty()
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

//! The kernel's events for the folders that hold the configuration.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::mpsc::Sender;

use notify::event::{AccessKind, AccessMode, ModifyKind, RenameMode};
use notify::{EventKind, RecommendedWatcher, RecursiveMode, Watcher};

use super::scan::{Inode, Scan};

pub enum Signal {
    /// Something happened to the file of this name.
    Event(OsString, Writing),
    Stop,
}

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
    watcher: Option<RecommendedWatcher>,
    folders: Vec<(PathBuf, Inode)>,
    complete: bool,
}

impl Events {
    pub fn new(signals: Sender<Signal>) -> Self {
        let handler = move |event: notify::Result<notify::Event>| {
            let Ok(event) = event else { return };
            let writing = match event.kind {
                EventKind::Modify(ModifyKind::Name(RenameMode::To)) => Writing::RenamedIn,
                EventKind::Modify(ModifyKind::Name(RenameMode::Both)) => return,
                EventKind::Modify(ModifyKind::Data(_)) => Writing::Open,
                EventKind::Access(AccessKind::Close(AccessMode::Write)) => Writing::Closed,
                EventKind::Access(_) => return,
                _ => Writing::Unknown,
            };
            for name in event.paths.iter().filter_map(|path| path.file_name()) {
                signals.send(Signal::Event(name.to_owned(), writing)).ok();
            }
        };
        let watcher = notify::recommended_watcher(handler);
        if let Err(error) = &watcher {
            tracing::warn!("cannot watch for file events ({error}); polling the configuration");
        }
        Self { watcher: watcher.ok(), folders: Vec::new(), complete: false }
    }

    /// Watches the scanned folders, and the parent folders of the files in `paths`. Returns true if every watch was
    /// added.
    pub fn follow(&mut self, paths: &[PathBuf], scan: &Scan) -> bool {
        let Some(watcher) = &mut self.watcher else { return false };
        if self.complete && self.folders == scan.folders {
            return true;
        }
        for (gone, _) in self.folders.iter().filter(|folder| !scan.folders.contains(folder)) {
            watcher.unwatch(gone).ok();
        }
        self.folders.clone_from(&scan.folders);
        let files = paths.iter().filter(|path| !path.is_dir()).filter_map(|path| path.parent());
        let around = files.map(|parent| if parent == Path::new("") { Path::new(".") } else { parent });
        let folders = around.chain(self.folders.iter().map(|(folder, _)| &**folder));
        self.complete = true;
        for folder in folders {
            self.complete &= watcher.watch(folder, RecursiveMode::NonRecursive).is_ok();
        }
        self.complete
    }
}

//! Follows changes to the configured files.
//!
//! What has changed is always decided by comparing the files' stamps, which works through symlink swaps, replaced
//! folders and file systems that send no events. Events only make that happen sooner, and tell how a file was
//! written: one that is renamed into place is whole and applies at once, while any other must first stay still.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use ahash::HashMap;
use notify::event::{AccessKind, AccessMode, ModifyKind, RenameMode};
use notify::{EventKind, RecommendedWatcher, RecursiveMode, Watcher as _};

use super::Error;
use super::contents::{Contents, difference};
use super::scan::{Inode, Scan, Stamp};
use crate::source::Update;

const POLL: Duration = Duration::from_millis(400);
/// How long a file that was written in place, or removed, must stay as it is.
const SETTLE: Duration = Duration::from_millis(250);
/// The same while its writer has not closed it.
const SETTLE_WHILE_OPEN: Duration = Duration::from_millis(800);

/// Watching stops when this is dropped.
pub struct Watcher(Sender<Signal>);

impl Drop for Watcher {
    fn drop(&mut self) {
        self.0.send(Signal::Stop).ok();
    }
}

enum Signal {
    /// Something happened to the file of this name.
    Event(OsString, Writing),
    Stop,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Writing {
    RenamedIn,
    Open,
    Closed,
    Unknown,
}

/// Calls `sink` with every object before it returns, and from then on, on another thread, with what changes.
/// It fails if a file cannot be read or parsed now. One that breaks later is logged, and keeps its last good objects.
pub fn watch(paths: Vec<PathBuf>, mut sink: impl FnMut(Update) + Send + 'static) -> Result<Watcher, Error> {
    let (sender, signals) = mpsc::channel();
    let mut events = Events::new(sender.clone());
    let mut files = Files::default();
    let mut scan = Scan::of(&paths);
    if !scan.failures.is_empty() {
        let (path, cause) = scan.failures.remove(0);
        return Err(Error::Read { path, cause });
    }
    events.follow(&paths, &scan);
    for (order, (path, stamp)) in scan.files.into_iter().enumerate() {
        let contents = Contents::read(&path, &Contents::default())?;
        files.known.insert(path, File { order, read_at: Some(stamp), contents, ..File::default() });
    }
    sink(files.update());
    let run = move || {
        let mut pause = POLL;
        while files.wait(&signals, pause) {
            let started = Instant::now();
            let scan = Scan::of(&paths);
            // Polling is only the fallback, so with very many files it may be slower rather than busier.
            let poll = if events.follow(&paths, &scan) { POLL.max(started.elapsed() * 100) } else { POLL };
            if files.refresh(scan) {
                sink(files.update());
            }
            pause = files.next_due().map_or(poll, |due| due.saturating_duration_since(Instant::now()).min(poll));
        }
    };
    thread::Builder::new().name("config-files".to_owned()).spawn(run).map_err(Error::Thread)?;
    Ok(Watcher(sender))
}

#[derive(Default)]
struct Files {
    known: HashMap<PathBuf, File>,
    /// The paths that could not be looked into at the last scan.
    unreachable: Vec<PathBuf>,
    /// The latest event for each file name since the last scan.
    events: HashMap<OsString, Writing>,
    /// What the sink has been told.
    published: Vec<Contents>,
}

#[derive(Default)]
struct File {
    order: usize,
    /// The version last read, whether or not it parsed.
    read_at: Option<Stamp>,
    contents: Contents,
    broken: bool,
    pending: Option<Pending>,
}

/// A version that has been seen but not yet read. Without a stamp, the file is gone.
#[derive(Clone, Copy)]
struct Pending {
    stamp: Option<Stamp>,
    since: Instant,
    writing: Writing,
}

impl Pending {
    fn due(&self) -> Instant {
        self.since
            + match self.writing {
                Writing::RenamedIn if self.stamp.is_some() => Duration::ZERO,
                Writing::Open => SETTLE_WHILE_OPEN,
                _ => SETTLE,
            }
    }
}

impl Files {
    /// Waits for an event or for `pause` to pass. False once the watcher is dropped.
    fn wait(&mut self, signals: &Receiver<Signal>, pause: Duration) -> bool {
        let first = match signals.recv_timeout(pause) {
            Ok(signal) => signal,
            Err(error) => return error == RecvTimeoutError::Timeout,
        };
        for signal in std::iter::once(first).chain(signals.try_iter()) {
            let Signal::Event(name, writing) = signal else { return false };
            // Some writers close a file only after they have renamed it, and it was whole all the same.
            if writing != Writing::Closed || self.events.get(&name) != Some(&Writing::RenamedIn) {
                self.events.insert(name, writing);
            }
        }
        true
    }

    /// Reads the files that have changed and settled. True if there is something to tell.
    fn refresh(&mut self, scan: Scan) -> bool {
        let unreachable: Vec<_> = scan.failures.iter().map(|(path, _)| path.clone()).collect();
        for (path, cause) in scan.failures.iter().filter(|(path, _)| !self.unreachable.contains(path)) {
            tracing::error!("cannot read {}: {cause}; keeping its last good state", path.display());
        }
        let mut changed = unreachable.len() != self.unreachable.len();
        self.unreachable = unreachable;

        let mut stamps = HashMap::default();
        for (order, (path, stamp)) in scan.files.into_iter().enumerate() {
            self.known.entry(path.clone()).or_default().order = order;
            stamps.insert(path, stamp);
        }
        let (events, now) = (std::mem::take(&mut self.events), Instant::now());
        self.known.retain(|path, file| {
            let stamp = stamps.get(path).copied();
            let out_of_reach = stamp.is_none() && self.unreachable.iter().any(|above| path.starts_with(above));
            if out_of_reach || (stamp.is_some() && stamp == file.read_at) || stamp.is_some_and(|stamp| !stamp.regular) {
                file.pending = None;
                return true;
            }
            let writing = path.file_name().and_then(|name| events.get(name)).copied();
            if file.observe(stamp, writing, now) > now {
                return true;
            }
            changed |= stamp.is_none() || file.reread(path, stamp);
            stamp.is_some()
        });
        changed
    }

    fn next_due(&self) -> Option<Instant> {
        self.known.values().filter_map(|file| file.pending.as_ref()).map(Pending::due).min()
    }

    fn update(&mut self) -> Update {
        let mut files: Vec<_> = self.known.iter().collect();
        files.sort_unstable_by_key(|(path, file)| (file.order, *path));
        let current: Vec<_> = files.iter().map(|(_, file)| file.contents.clone()).collect();
        let changes = difference(&self.published, &current);
        self.published = current;
        Update { changes, broken_files: files.iter().filter(|(_, file)| file.broken).count() + self.unreachable.len() }
    }
}

impl File {
    /// Takes note of a version that differs from the one last read, and returns when it may be read.
    fn observe(&mut self, stamp: Option<Stamp>, event: Option<Writing>, now: Instant) -> Instant {
        let earlier = self.pending.filter(|pending| pending.stamp == stamp);
        let still_open = self.pending.map(|pending| pending.writing).filter(|writing| *writing == Writing::Open);
        let writing = event.or(still_open).unwrap_or(Writing::Unknown);
        self.pending.insert(Pending { stamp, since: earlier.map_or(now, |earlier| earlier.since), writing }).due()
    }

    /// False if the file changed while it was being read, in which case the next scan sees it again.
    fn reread(&mut self, path: &Path, stamp: Option<Stamp>) -> bool {
        let read = Contents::read(path, &self.contents);
        self.pending = None;
        if Stamp::of(path) != stamp {
            return false;
        }
        (self.read_at, self.broken) = (stamp, read.is_err());
        match read {
            Ok(contents) => self.contents = contents,
            Err(error) => tracing::error!("{error}; keeping the file's last good state"),
        }
        true
    }
}

/// The kernel's events for the folders that hold the files.
struct Events {
    /// `None` where the kernel has no more watches to give.
    watcher: Option<RecommendedWatcher>,
    folders: Vec<(PathBuf, Inode)>,
    complete: bool,
}

impl Events {
    fn new(signals: Sender<Signal>) -> Self {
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
        let watcher =
            watcher.inspect_err(|error| tracing::warn!("no file events ({error}); polling the configuration"));
        Self { watcher: watcher.ok(), folders: Vec::new(), complete: false }
    }

    /// Watches the scanned folders, and those around the `paths` given. True if none is left out.
    fn follow(&mut self, paths: &[PathBuf], scan: &Scan) -> bool {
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
        self.complete =
            folders.filter(|folder| watcher.watch(folder, RecursiveMode::NonRecursive).is_err()).count() == 0;
        self.complete
    }
}

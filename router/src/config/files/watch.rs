//! Follows changes to the configured files.
//!
//! Changes are always detected by comparing file metadata, which works through symlink swaps, replaced folders and file
//! systems without events. Events only trigger the scan sooner, and show how a file was written.

use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use super::Error;
use super::events::{Events, Signal};
use super::listing::Listing;
use super::scan::Scan;
use super::state::Files;

const POLL: Duration = Duration::from_millis(400);
const FILES_PER_POLL: usize = 1000;

/// Watching stops when this is dropped.
pub struct Watcher(Sender<Signal>);

impl Drop for Watcher {
    fn drop(&mut self) {
        self.0.send(Signal::Stop).ok();
    }
}

/// Calls `sink` with every file's bytes before it returns, and from then on, on another thread, with what changes.
/// It fails if a file cannot be read now.
pub(crate) fn watch_bytes(
    paths: Vec<PathBuf>,
    mut sink: impl FnMut(Listing) + Send + 'static,
) -> Result<Watcher, Error> {
    let (sender, signals) = mpsc::channel();
    let mut events = Events::new(sender.clone());
    let scan = Scan::of(&paths);
    events.follow(&paths, &scan);
    let mut files = Files::read(scan)?;
    sink(files.listing());
    let run = move || {
        let mut pause = POLL;
        while wait(&signals, pause, &mut files) {
            let scan = Scan::of(&paths);
            // With working events, polling is only a fallback, so its interval grows with the number of files.
            let relaxed = POLL * (1 + u32::try_from(scan.files.len() / FILES_PER_POLL).unwrap_or_default());
            let poll = if events.follow(&paths, &scan) { relaxed } else { POLL };
            if files.refresh(scan, Instant::now()) {
                sink(files.listing());
            }
            pause = files.next_due().map_or(poll, |due| due.saturating_duration_since(Instant::now()).min(poll));
        }
    };
    thread::Builder::new().name("config-files".to_owned()).spawn(run).map_err(Error::Thread)?;
    Ok(Watcher(sender))
}

/// Waits for an event or for `pause` to pass. False once the watcher is dropped.
fn wait(signals: &Receiver<Signal>, pause: Duration, files: &mut Files) -> bool {
    let first = match signals.recv_timeout(pause) {
        Ok(signal) => signal,
        Err(error) => return error == RecvTimeoutError::Timeout,
    };
    for signal in std::iter::once(first).chain(signals.try_iter()) {
        let Signal::Event(name, writing) = signal else { return false };
        files.note(name, writing);
    }
    true
}

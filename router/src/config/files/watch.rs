//! Follows changes to the configured files.
//!
//! Changes are always detected by comparing file metadata, which works through symlink swaps, replaced folders and file
//! systems without events. Events only trigger the scan sooner, and show how a file was written.

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use super::Error;
use super::events::Events;
use super::listing::Listing;
use super::scan::Scan;
use super::state::Files;

const POLL: Duration = Duration::from_millis(400);
const FILES_PER_POLL: usize = 1000;

/// Calls `sink` with every file's bytes before it returns, and from then on, on another thread, with what changes.
/// It fails if a file cannot be read now. The thread runs until the process ends.
pub(crate) fn watch_bytes(paths: Vec<PathBuf>, mut sink: impl FnMut(Listing) + Send + 'static) -> Result<(), Error> {
    let mut events = Events::new();
    let scan = Scan::of(&paths);
    events.follow(&paths, &scan);
    let mut files = Files::read(scan)?;
    sink(files.listing());
    let run = move || {
        let mut pause = POLL;
        loop {
            for (name, writing) in events.wait(pause) {
                files.note(name, writing);
            }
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
    Ok(())
}

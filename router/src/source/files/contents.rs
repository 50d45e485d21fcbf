//! The objects in one file, remembered so that reading it again parses only the documents that changed.

use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::thread;

use ahash::{HashMap, HashMapExt, RandomState};
use xxhash_rust::xxh3::xxh3_64;

use super::Error;
use crate::compile::Change;
use crate::resources::text::{Section, sections};
use crate::resources::{Object, Severity, read_documents};

const BYTES_PER_THREAD: usize = 1 << 20;

static MAX_THREADS: LazyLock<usize> = LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from).min(4));
static KEY_HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

#[derive(Clone, Default)]
pub struct Contents(Arc<[Entry]>);

/// Holds hashes beside the object, so that comparing thousands of unchanged entries follows no pointer.
#[derive(Clone)]
struct Entry {
    /// The hash of the source text. The items of a list share it.
    section: u64,
    key: u64,
    object: Object,
}

impl Entry {
    /// For entries of one key. An unchanged document keeps its object, which is then not read.
    fn is_same_version(&self, other: &Self) -> bool {
        let (own, other) = (self.object.meta(), other.object.meta());
        std::ptr::eq(own, other) || own.fingerprint == other.fingerprint
    }
}

impl Contents {
    /// A large file is parsed by several threads.
    pub fn parse(path: &Path, text: &str, before: &Self) -> Result<Self, Error> {
        let mut known = HashMap::with_capacity(before.0.len());
        known.extend(before.0.chunk_by(|a, b| a.section == b.section).map(|entries| (entries[0].section, entries)));
        let (file, sections) = (Arc::from(path), sections(text));
        let threads = (text.len() / BYTES_PER_THREAD).clamp(1, *MAX_THREADS);
        let mut entries: Vec<Entry> = Vec::with_capacity(before.0.len());
        for part in in_parallel(sections.chunks(sections.len().div_ceil(threads)), |part| read(part, &file, &known)) {
            let previous = entries.last().map(|entry| entry.section);
            entries.extend(part?.into_iter().skip_while(|entry| Some(entry.section) == previous));
        }
        Ok(Self(entries.into()))
    }

    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.0.iter().map(|entry| &entry.object)
    }
}

/// The objects of `sections`. A section that repeats the one before it counts once.
fn read(sections: &[Section<'_>], file: &Arc<Path>, known: &HashMap<u64, &[Entry]>) -> Result<Vec<Entry>, Error> {
    let mut entries: Vec<Entry> = Vec::with_capacity(sections.len());
    for section in sections {
        let hash = xxh3_64(section.text.as_bytes());
        if entries.last().is_some_and(|entry| entry.section == hash) {
            continue;
        }
        if let Some(unchanged) = known.get(&hash) {
            entries.extend_from_slice(unchanged);
            continue;
        }
        let read = read_documents(*section, file, |document| {
            if let Some(object) = document.object {
                return entries.push(Entry { section: hash, key: KEY_HASHER.hash_one(object.key()), object });
            }
            for error in document.findings.iter().filter(|finding| finding.severity == Severity::Error) {
                tracing::error!("{}:{}: an object is skipped: {error}", file.display(), error.line.unwrap_or(1));
            }
        });
        read.map_err(Error::syntax(file))?;
    }
    Ok(entries)
}

/// Maps the first item on this thread, and each other on a thread of its own if one can be started.
fn in_parallel<T: Copy + Send, R: Send>(items: impl Iterator<Item = T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
    let work = &work;
    thread::scope(|scope| {
        let spawn = |item| thread::Builder::new().spawn_scoped(scope, move || work(item)).ok();
        let started: Vec<_> = items.enumerate().map(|(nth, it)| (it, (nth > 0).then(|| spawn(it)).flatten())).collect();
        let join =
            |thread: thread::ScopedJoinHandle<R>| thread.join().unwrap_or_else(|it| std::panic::resume_unwind(it));
        started.into_iter().map(|(item, thread)| thread.map_or_else(|| work(item), join)).collect()
    })
}

/// The changes from `before` to `after`. If two objects have the same key, the later one wins.
pub fn difference(before: &[Contents], after: &[Contents]) -> Vec<Change> {
    let (old, new) = (winners(before), winners(after));
    let deleted = old.values().filter(|entry| !new.contains_key(&entry.key));
    let mut changes: Vec<_> = deleted.map(|entry| Change::Delete(entry.object.key().clone())).collect();
    for entry in after.iter().flat_map(|contents| &*contents.0) {
        let earlier = old.get(&entry.key);
        if earlier.is_some_and(|old| old.is_same_version(entry)) {
            continue;
        }
        match new.get(&entry.key) {
            Some(winner) if std::ptr::eq(*winner, entry) => changes.push(Change::Put(entry.object.clone())),
            Some(winner) if earlier.is_none_or(|old| !old.is_same_version(winner)) => {
                tracing::warn!("{} is defined more than once, and the last definition is used", entry.object.key());
            }
            _ => {}
        }
    }
    changes
}

fn winners(files: &[Contents]) -> HashMap<u64, &Entry> {
    let mut winners = HashMap::with_capacity(files.iter().map(|contents| contents.0.len()).sum());
    winners.extend(files.iter().flat_map(|contents| &*contents.0).map(|entry| (entry.key, entry)));
    winners
}

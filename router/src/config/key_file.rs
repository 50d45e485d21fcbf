//! Stores the key set in a state directory. Several routers and `nodeway keys` may use it concurrently.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use crate::routing::session::{KeyError, KeySet};

pub const KEY_FILE: &str = "session-keys";

/// Reads the key set. Errors name the file.
pub fn load_keys(state_dir: &Path) -> io::Result<KeySet> {
    let path = state_dir.join(KEY_FILE);
    let parse = |text: Vec<u8>| KeySet::parse(&text).map_err(|error| io::Error::new(ErrorKind::InvalidData, error));
    fs::read(&path).and_then(parse).map_err(|error| with_path(&path, error))
}

/// Reads the key set, and makes it on first start. A damaged file is an error: replacing it would end every session.
pub fn load_or_create_keys(state_dir: &Path) -> io::Result<KeySet> {
    let existing = || match load_keys(state_dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        other => Some(other),
    };
    // Try reading first, because the directory may be read-only.
    if let Some(keys) = existing() {
        return keys;
    }
    DirBuilder::new().recursive(true).mode(0o700).create(state_dir).map_err(|error| with_path(state_dir, error))?;
    let _lock = lock(state_dir)?;
    existing().unwrap_or_else(|| {
        let keys = KeySet::generate();
        store(state_dir, &keys).map(|()| keys)
    })
}

/// Changes the stored key set, and returns the new one.
pub fn update_keys(state_dir: &Path, change: impl FnOnce(&mut KeySet) -> Result<(), KeyError>) -> io::Result<KeySet> {
    let _lock = lock(state_dir)?;
    let mut keys = load_keys(state_dir)?;
    change(&mut keys).map_err(io::Error::other)?;
    store(state_dir, &keys).map(|()| keys)
}

/// Takes the writers' lock until the result is dropped. Readers need no lock, because the file is replaced atomically.
fn lock(state_dir: &Path) -> io::Result<File> {
    File::open(state_dir).and_then(|dir| dir.lock().map(|()| dir)).map_err(|error| with_path(state_dir, error))
}

fn store(state_dir: &Path, keys: &KeySet) -> io::Result<()> {
    let path = state_dir.join(KEY_FILE);
    // Write to a symlink's target, because other routers may share the file through it.
    let path = path.canonicalize().unwrap_or(path);
    let temporary = path.with_added_extension("new");
    // Remove a temporary file left by a crash, which would make `create_new` fail.
    let _ = fs::remove_file(&temporary);
    replace(&path, &temporary, &keys.to_text()).map_err(|error| {
        let _ = fs::remove_file(&temporary);
        with_path(&path, error)
    })
}

fn replace(path: &Path, temporary: &Path, text: &str) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(temporary)?;
    // When root rotates the keys of a router that runs as another user, that user must still be able to read them.
    if let Ok(old) = fs::metadata(path) {
        fchown(&file, Some(old.uid()), Some(old.gid()))?;
        file.set_permissions(old.permissions())?;
    }
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(temporary, path)?;
    path.parent().map_or(Ok(()), |dir| File::open(dir)?.sync_all())
}

fn with_path(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

//! Finds the files that the configured paths stand for, and reads them.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ahash::HashSet;

use super::Error;
use crate::config::resources::text::decode;

const MAX_FILE_BYTES: u64 = 256 << 20;

/// Changes whenever a file is written or replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FileVersion {
    inode: Inode,
    size: u64,
    changed: (i64, i64),
    /// A pipe can be read only once.
    pub regular: bool,
}

type Inode = (u64, u64);

impl FileVersion {
    fn new(metadata: &Metadata) -> Self {
        Self {
            inode: (metadata.dev(), metadata.ino()),
            size: metadata.len(),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
            regular: metadata.is_file(),
        }
    }

    pub fn of(path: &Path) -> Option<Self> {
        fs::metadata(path).ok().as_ref().map(Self::new)
    }
}

#[derive(Default)]
pub(super) struct Scan {
    /// In the order of the paths given, and within a folder by name.
    pub files: Vec<(PathBuf, FileVersion)>,
    pub folders: Vec<PathBuf>,
    /// The paths that could not be read.
    pub failures: Vec<(PathBuf, io::Error)>,
    /// A symlink may lead to a folder above it, and the paths given may overlap.
    seen_folders: HashSet<Inode>,
    seen_files: HashSet<PathBuf>,
}

impl Scan {
    pub fn of(paths: &[PathBuf]) -> Self {
        let mut scan = Self::default();
        for path in paths {
            match fs::metadata(path) {
                Ok(metadata) if metadata.is_dir() => scan.folder(path, &metadata),
                Ok(metadata) => scan.file(path.clone(), &metadata),
                Err(error) => scan.failures.push((path.clone(), error)),
            }
        }
        scan
    }

    fn file(&mut self, path: PathBuf, metadata: &Metadata) {
        if self.seen_files.insert(path.clone()) {
            self.files.push((path, FileVersion::new(metadata)));
        }
    }

    fn folder(&mut self, folder: &Path, metadata: &Metadata) {
        if !self.seen_folders.insert(FileVersion::new(metadata).inode) {
            return;
        }
        self.folders.push(folder.to_owned());
        let names = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
        let mut names: Vec<_> = match names {
            Ok(names) => names,
            Err(error) => return self.failures.push((folder.to_owned(), error)),
        };
        names.sort_unstable();
        for name in names.iter().filter(|name| !is_hidden(name)) {
            let path = folder.join(name);
            match fs::metadata(&path) {
                Ok(metadata) if metadata.is_dir() => self.folder(&path, &metadata),
                Ok(metadata) if metadata.is_file() && is_manifest(name) => self.file(path, &metadata),
                // Dangling symlinks are ignored: they appear briefly while a key is removed from a ConfigMap.
                Err(error) if is_manifest(name) && error.kind() != io::ErrorKind::NotFound => {
                    self.failures.push((path, error))
                }
                _ => {}
            }
        }
    }
}

/// Hidden names are skipped. Editors use them for temporary files, and ConfigMap volumes for their symlinks' targets.
fn is_hidden(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(b".")
}

fn is_manifest(name: &OsStr) -> bool {
    let extension = Path::new(name).extension().unwrap_or_default();
    ["yaml", "yml", "json"].iter().any(|known| extension.eq_ignore_ascii_case(known))
}

pub(super) fn read_bytes(path: &Path) -> Result<Vec<u8>, Error> {
    File::open(path).and_then(read_bounded).map_err(Error::read(path))
}

/// A file's text, in whichever encoding it was saved, with its name in messages.
pub(super) fn read_text(file: io::Result<File>, path: PathBuf) -> Result<(PathBuf, String), Error> {
    let bytes = file.and_then(read_bounded).map_err(Error::read(&path))?;
    let text = decode(&bytes).map_err(Error::syntax(&path))?;
    Ok((path, text))
}

fn read_bounded(file: File) -> io::Result<Vec<u8>> {
    let too_large = || io::Error::other(format!("it is larger than {} MiB; split it", MAX_FILE_BYTES >> 20));
    let size = file.metadata()?.len();
    if size > MAX_FILE_BYTES {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(size as usize);
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES { Err(too_large()) } else { Ok(bytes) }
}

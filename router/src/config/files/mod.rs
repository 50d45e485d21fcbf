//! Reads objects from files and folders, once or whenever they change.
//!
//! Watching and parsing are separate steps, joined by a `Listing`, because a router runs them in two processes.

mod contents;
mod error;
mod events;
mod listing;
mod parser;
mod retained;
mod scan;
mod state;
#[cfg(test)]
mod tests;
mod watch;

use std::path::PathBuf;

use contents::Contents;
pub use error::Error;
use itertools::Itertools;
pub(crate) use listing::Listing;
pub(crate) use parser::Parser;
pub(crate) use retained::{RetainedFiles, Sent};
pub use scan::{STDIN, list, read, read_stdin};
pub(crate) use watch::watch_bytes;

use crate::config::compile::Change;

/// The text of each file, with stdin last if a path is `-`, and an error for each that cannot be read.
pub(crate) fn read_all(paths: &[PathBuf]) -> (Vec<(PathBuf, String)>, Vec<Error>) {
    let (dashes, paths): (Vec<_>, Vec<_>) = paths.iter().cloned().partition(|path| path.as_os_str() == "-");
    let (files, mut errors) = list(&paths);
    let texts = files.into_iter().map(|path| read(&path).map(|text| (path, text)));
    let texts = texts.chain(dashes.first().map(|_| read_stdin().map(|text| (STDIN.into(), text))));
    let (texts, unreadable): (_, Vec<_>) = texts.partition_result();
    errors.extend(unreadable);
    (texts, errors)
}

/// Every object in `paths`. Of two with the same kind and name, the later counts.
pub fn load(paths: &[PathBuf]) -> Result<Vec<Change>, Error> {
    let (texts, errors) = read_all(paths);
    if let Some(error) = errors.into_iter().next() {
        return Err(error);
    }
    let contents = texts.iter().map(|(path, text)| Contents::parse(path, text, &Contents::default()));
    let contents = contents.collect::<Result<Vec<_>, _>>()?;
    Ok(contents.iter().flat_map(Contents::objects).cloned().map(Change::Put).collect())
}

//! Reads objects from files and folders, once or whenever they change.

mod contents;
mod events;
mod scan;
mod state;
#[cfg(test)]
mod tests;
mod watch;

use std::io;
use std::path::{Path, PathBuf};

use contents::Contents;
pub use scan::{STDIN, list, read, read_stdin};
pub use watch::{Watcher, watch};

use crate::compile::Change;
use crate::resources::text::SyntaxError;

/// Each message is whole, with its cause, so that it fits one line of a log.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("{}:{}: {cause}", path.display(), cause.line)]
    Syntax { path: PathBuf, cause: SyntaxError },
    #[error("cannot start the thread that watches the configuration: {0}")]
    Thread(io::Error),
}

impl Error {
    fn read(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Read { path: path.to_owned(), cause }
    }

    fn syntax(path: &Path) -> impl Fn(SyntaxError) -> Self {
        move |cause| Self::Syntax { path: path.to_owned(), cause }
    }
}

/// Every object in `paths`. Of two with the same kind and name, the later counts.
pub fn load(paths: &[PathBuf]) -> Result<Vec<Change>, Error> {
    let (files, errors) = list(paths);
    if let Some(error) = errors.into_iter().next() {
        return Err(error);
    }
    let contents = files.iter().map(|path| Contents::read(path, &Contents::default()));
    let contents = contents.collect::<Result<Vec<_>, _>>()?;
    Ok(contents.iter().flat_map(Contents::objects).cloned().map(Change::Put).collect())
}

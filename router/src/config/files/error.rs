//! Errors in reading configuration files.

use std::io;
use std::path::{Path, PathBuf};

use crate::config::resources::text::SyntaxError;

/// Each message includes its cause, so that it fits on one log line.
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
    pub(super) fn read(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Read { path: path.to_owned(), cause }
    }

    pub(super) fn syntax(path: &Path) -> impl Fn(SyntaxError) -> Self {
        move |cause| Self::Syntax { path: path.to_owned(), cause }
    }
}

//! The configured files as bytes, before they are parsed.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

#[derive(Default, Serialize, Deserialize)]
pub struct Listing {
    /// Every file. Where two define one object, the later counts.
    pub(super) files: Vec<Listed>,
    /// The number of paths that could not be listed.
    pub(super) unreachable: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Listed {
    pub path: OsString,
    /// The contents that the reader of the listing has not seen, oldest first. Empty for an unchanged file.
    pub versions: Vec<ByteBuf>,
    pub unreadable: bool,
}

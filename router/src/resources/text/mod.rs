//! From the bytes of a file to trees: decoding, splitting into documents, and parsing.

mod encoding;
mod split;
mod yaml;

pub use encoding::decode;
pub use split::{Section, sections};

/// Why a file as a whole cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct SyntaxError {
    pub line: u32,
    pub message: String,
}

fn count_lines(text: &[u8]) -> u32 {
    u32::try_from(memchr::memchr_iter(b'\n', text).count()).unwrap_or(u32::MAX)
}

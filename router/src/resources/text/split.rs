//! Cuts a file at its document boundaries without parsing it, so that an edit reparses only what it touched.

use memchr::memmem;
use serde::de::IgnoredAny;

use super::count_lines;

/// A part of a file that parses on its own.
#[derive(Clone, Copy, Debug)]
pub struct Section<'a> {
    pub text: &'a str,
    pub(super) lines_before: u32,
}

pub fn sections(text: &str) -> Vec<Section<'_>> {
    let mut cuts = json_cuts(text).unwrap_or_else(|| yaml_cuts(text));
    cuts.push(text.len());
    let (mut start, mut lines_before) = (0, 0u32);
    let cut = |end| {
        let section = Section { text: &text[start..end], lines_before };
        (start, lines_before) = (end, lines_before.saturating_add(count_lines(section.text.as_bytes())));
        section
    };
    cuts.into_iter().map(cut).collect()
}

/// JSON documents follow one another with no marker, which YAML does not allow.
fn json_cuts(text: &str) -> Option<Vec<usize>> {
    if !text.trim_start().starts_with(['{', '[']) {
        return None;
    }
    let mut stream = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    let mut cuts = Vec::new();
    while let Some(document) = stream.next() {
        document.ok()?;
        cuts.push(stream.byte_offset());
    }
    Some(cuts)
}

/// `---` at the start of a line begins a document wherever it stands, even within a scalar.
fn yaml_cuts(text: &str) -> Vec<usize> {
    let bytes = text.as_bytes();
    // A directive belongs to the document after the marker, so a file that may have one stays whole.
    if text.starts_with('%') || memmem::find(bytes, b"\n%").is_some() {
        return Vec::new();
    }
    let is_marker = |newline: &usize| bytes.get(newline + 4).is_none_or(u8::is_ascii_whitespace);
    memmem::find_iter(bytes, b"\n---").filter(is_marker).map(|newline| newline + 1).collect()
}

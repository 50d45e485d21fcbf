//! Estimates the memory that parsed fields take.

use http::HeaderMap;

/// What one field takes in addition to the text of its name and value.
pub(super) const PER_FIELD: usize = 128;

/// About how much memory a parsed head takes.
pub fn memory_of(fields: &HeaderMap) -> usize {
    fields.iter().map(|(name, value)| PER_FIELD + name.as_str().len() + value.len()).sum()
}

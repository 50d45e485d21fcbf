//! Sets, adds and removes header fields.

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::FilterError;

#[derive(Debug, Default)]
pub struct HeaderEdit {
    pub set: Vec<(HeaderName, HeaderValue)>,
    pub add: Vec<(HeaderName, HeaderValue)>,
    pub remove: Vec<HeaderName>,
}

impl HeaderEdit {
    /// Whether a header is a framing or hop-by-hop header. Edits to those are ignored, because they could make the two
    /// ends of a connection disagree on where a message ends.
    pub fn ignores(name: &HeaderName) -> bool {
        [CONTENT_LENGTH, TRANSFER_ENCODING, CONNECTION, UPGRADE, TE].contains(name)
            || matches!(name.as_str(), "keep-alive" | "proxy-connection")
    }

    /// A request keeps exactly one Host: adding one replaces it, and it cannot be removed.
    pub(super) fn apply(&self, headers: &mut HeaderMap) -> Result<(), FilterError> {
        for name in self.remove.iter().filter(|&name| !Self::ignores(name) && name != HOST) {
            headers.remove(name);
        }
        for (name, value) in self.set.iter().filter(|(name, _)| !Self::ignores(name)) {
            headers.try_insert(name, value.clone())?;
        }
        for (name, value) in self.add.iter().filter(|(name, _)| !Self::ignores(name)) {
            if name == HOST {
                headers.try_insert(name, value.clone())?;
            } else {
                headers.try_append(name, value.clone())?;
            }
        }
        Ok(())
    }
}

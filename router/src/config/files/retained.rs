//! Keeps the files' bytes, so that a parser that starts late reaches the same state as one that saw every listing.

use std::ffi::OsString;
use std::sync::Arc;

use ahash::HashMap;

use super::listing::{Listed, Listing};

#[derive(Default)]
pub struct RetainedFiles {
    files: Vec<Retained>,
    unreachable: usize,
    revision: u64,
}

#[derive(Default)]
struct Retained {
    path: OsString,
    unreadable: bool,
    latest: Option<Version>,
    /// The last version that parsed.
    valid: Option<Version>,
}

#[derive(Clone)]
struct Version {
    revision: u64,
    bytes: Arc<Vec<u8>>,
}

/// What one parser has been given.
#[derive(Default)]
pub struct Sent {
    revision: u64,
    /// The versions of which it has not yet said whether they parse.
    unconfirmed: HashMap<OsString, Version>,
}

impl RetainedFiles {
    pub fn record(&mut self, listing: Listing) {
        self.revision += 1;
        self.unreachable = listing.unreachable;
        let mut before: HashMap<_, _> = self.files.drain(..).map(|file| (file.path.clone(), file)).collect();
        for Listed { path, mut versions, unreadable } in listing.files {
            let Retained { latest, valid, .. } = before.remove(&path).unwrap_or_default();
            let new = versions.pop().map(|bytes| bytes.into_vec().into());
            let new = new.map(|bytes| Version { revision: self.revision, bytes });
            self.files.push(Retained { path, unreadable, latest: new.or(latest), valid });
        }
    }

    pub fn has_news(&self, sent: &Sent) -> bool {
        self.revision > sent.revision
    }

    /// The listing for a parser that has been given `sent`.
    pub fn listing(&self, sent: &mut Sent) -> Listing {
        let seen = std::mem::replace(&mut sent.revision, self.revision);
        let mut files = Vec::new();
        for file in &self.files {
            let latest = file.latest.as_ref().filter(|latest| latest.revision > seen);
            let older =
                |valid: &&Version| valid.revision > seen && latest.is_some_and(|it| it.revision > valid.revision);
            sent.unconfirmed.extend(latest.map(|latest| (file.path.clone(), latest.clone())));
            let versions = file.valid.as_ref().filter(older).into_iter().chain(latest);
            let versions = versions.map(|version| version.bytes.to_vec().into()).collect();
            files.push(Listed { path: file.path.clone(), versions, unreadable: file.unreadable });
        }
        Listing { files, unreachable: self.unreachable }
    }

    /// Records that the versions last sent parsed, except those of the `broken` files.
    pub fn confirm(&mut self, sent: &mut Sent, broken: &[OsString]) {
        let mut valid = std::mem::take(&mut sent.unconfirmed);
        for file in self.files.iter_mut().filter(|file| !broken.contains(&file.path)) {
            if let Some(version) = valid.remove(&file.path) {
                file.valid = Some(version);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(bytes: &[u8]) -> Listing {
        let file = Listed { path: "a".into(), versions: vec![bytes.to_vec().into()], unreadable: false };
        Listing { files: vec![file], unreachable: 0 }
    }

    #[test]
    fn a_late_parser_gets_the_last_valid_version_before_a_broken_one() {
        let text = *b"key: 1";
        let mut files = RetainedFiles::default();
        let mut sent = Sent::default();
        files.record(listing(&text));
        files.listing(&mut sent);
        files.confirm(&mut sent, &[]);

        files.record(listing(b"broken"));
        assert!(files.listing(&mut Sent::default()).files[0].versions == [&text[..], b"broken"]);
    }
}

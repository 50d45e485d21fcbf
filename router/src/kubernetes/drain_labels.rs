//! Reads the drain label of pods on all nodes. Only the pods that have the label are watched, and only their metadata.

use super::api::{Collection, RawObject};
use crate::config::resources::{DRAIN_LABEL, DrainLabel, Kind, ObjectKey};

pub fn collection() -> Collection {
    Collection::of(Kind::Pod).with_labels(DRAIN_LABEL).metadata_only()
}

/// `None` if the label's value asks for nothing.
pub fn read(raw: &RawObject) -> Option<(ObjectKey, DrainLabel)> {
    let key = raw.key(Kind::Pod);
    let pod = raw.json(Kind::Pod)?;
    let metadata = &pod["metadata"];
    match DrainLabel::parse(metadata["labels"][DRAIN_LABEL].as_str()?, metadata["uid"].as_str()) {
        Ok(label) => Some((key, label?)),
        Err(problem) => {
            tracing::warn!("{key}: {problem}");
            None
        }
    }
}

//! The parts of an object's metadata that converting its spec needs.

use super::ObjectKey;
use super::schema::Metadata;

pub(super) struct Head {
    pub key: ObjectKey,
    pub metadata: Metadata,
}

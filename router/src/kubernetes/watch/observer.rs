//! The receiver of a watch's events.

use kube::runtime::watcher::Event;

use crate::kubernetes::api::RawObject;

pub trait Observer {
    /// A list must take effect only at `InitDone`, because it may fail halfway and start again with `Init`.
    fn observe(&self, event: Event<RawObject>);

    /// Called when a list starts, and when it succeeds or fails.
    fn set_listing(&self, _in_progress: bool) {}

    /// Whether the router must not be ready while RBAC forbids it to read the collection.
    fn is_required(&self) -> bool;

    /// Whether objects would be dropped if the kind's CRD turned out to be missing.
    fn holds_custom_objects(&self) -> bool {
        false
    }
}

//! The receiver of a watch's objects.

use serde_json::Value;

pub trait Observer {
    type Item;
    /// Reduces an object to the fields that are needed. `None` is treated as if the object did not exist.
    fn read(&self, object: Value) -> Option<Self::Item>;
    /// Called when a list request starts, and when it succeeds or fails.
    fn listing(&self, _under_way: bool) {}
    /// Whether the router must not be ready while RBAC forbids it to read the collection.
    fn is_required(&self) -> bool {
        false
    }
    fn is_empty(&self) -> bool;
    /// Replaces all items with the result of a list, which was served under the API `version`.
    fn replace(&self, items: Vec<Self::Item>, version: &'static str);
    fn put(&self, item: Self::Item);
    fn delete(&self, namespace: &str, name: &str);
}

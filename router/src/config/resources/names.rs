//! Keeps one copy of each name that many objects repeat, such as a namespace, a Service's name or a label.
//!
//! That saves about an eighth of what a route takes with its Service and EndpointSlice.

use std::sync::LazyLock;

use ahash::HashSet;
use arcstr::ArcStr;
use parking_lot::Mutex;

pub(super) fn shared(text: &str) -> ArcStr {
    static NAMES: LazyLock<Mutex<Names>> = LazyLock::new(Mutex::default);
    NAMES.lock().get_or_add(text)
}

#[derive(Default)]
struct Names(HashSet<ArcStr>);

impl Names {
    fn get_or_add(&mut self, text: &str) -> ArcStr {
        if let Some(known) = self.0.get(text) {
            return known.clone();
        }
        if self.0.len() == self.0.capacity() {
            self.0.retain(|name| ArcStr::strong_count(name) != Some(1));
            // The spare room keeps a set that is nearly full of names in use from being swept for each new one.
            self.0.reserve(self.0.len() / 4);
        }
        let name = ArcStr::from(text);
        self.0.insert(name.clone());
        name
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_shared_while_it_is_in_use_and_then_forgotten() {
        let mut names = Names::default();
        let kept = names.get_or_add("shop");
        for number in 0..10_000 {
            names.get_or_add(&number.to_string());
        }
        assert!(ArcStr::ptr_eq(&kept, &names.get_or_add("shop")));
        assert!(names.0.capacity() < 100);
    }
}

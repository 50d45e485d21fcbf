//! Any bytes as an API server's list. If they are a list of objects, its pages hold the same objects and fields.
#![no_main]

#[path = "../../router/src/kubernetes/watch/splitter.rs"]
mod splitter;

use serde_json::Value;

libfuzzer_sys::fuzz_target!(|items: &[u8]| {
    let text = [br#"{"metadata":{},"items":["#, items, b"]}"].concat();
    let mut splitter = splitter::Splitter::default();
    let mut pages = Vec::new();
    for data in text.chunks(7) {
        splitter.push(data);
        pages.extend(splitter.take_page());
    }
    pages.push(splitter.into_last_page());

    let array = [b"[", items, b"]"].concat();
    let Ok(expected) = serde_json::from_slice::<Vec<serde_json::Map<String, Value>>>(&array) else { return };
    // A page is one level deeper than the array, and may pass serde_json's limit.
    if serde_json::from_slice::<Value>(&text).is_err() {
        return;
    }
    let pages: Vec<Value> = pages.iter().map(|page| serde_json::from_slice(page).unwrap()).collect();
    let found = pages.iter().flat_map(|page| page["items"].as_array().unwrap());
    assert!(found.map(|item| item.as_object().unwrap()).eq(&expected));
    assert_eq!(pages.last().unwrap()["metadata"], serde_json::json!({}));
});

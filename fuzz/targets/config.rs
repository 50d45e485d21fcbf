//! Any file is read and compiled without a panic, a hang or runaway memory.
#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let snapshot = nodeway_fuzz::compile(file);
    for port in snapshot.services.values() {
        assert!((port.endpoint_set.0 as usize) < snapshot.endpoint_sets.len());
    }
    let routes = snapshot.services.values().filter_map(|port| port.routes.as_ref()).chain(snapshot.children.values());
    routes.for_each(|table| drop(table.shadowed()));
});

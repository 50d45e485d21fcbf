//! The definitions against what is committed. How an API server takes them is tested by `cargo xtask e2e`.

use std::fs;
use std::path::Path;

use super::*;
use crate::config::resources::Object;

fn committed(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap()
}

#[test]
fn the_charts_definitions_are_those_of_the_types() {
    let fresh = committed("deploy/chart/templates/crds.yaml").ends_with(&definitions().unwrap());
    assert!(fresh, "the CRDs in deploy/ are stale: run `cargo xtask manifests`");
}

#[test]
fn objects_that_an_earlier_release_stored_are_still_valid() {
    let stored: Vec<Value> = serde_saphyr::from_multiple(&committed("tests/stored/v1alpha1.yaml")).unwrap();
    assert_eq!(stored.len(), 3);
    for value in stored {
        let object = Object::from_json(Kind::named(value["kind"].as_str().unwrap()).unwrap(), &value).unwrap();
        assert_eq!(object.meta().fault.as_ref().map(ToString::to_string), None);
    }
}

#[test]
fn rules_for_what_has_been_renamed_are_an_error() {
    for rules in [json!({"Gone": {}}), json!({"Kept": {"properties": {"gone": {}}}})] {
        let mut types = json!({"Kept": {"properties": {"kept": {}}}});
        assert!(structural::constrain(&mut types, &rules).is_err(), "{rules}");
    }
}

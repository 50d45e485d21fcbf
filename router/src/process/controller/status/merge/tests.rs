use super::*;

fn condition(r#type: &str, status: &str, generation: i64) -> Value {
    json!({"type": r#type, "status": status, "reason": "Why", "message": "", "observedGeneration": generation})
}

fn entry(controller: &str, parent: &str, conditions: &[Value]) -> Value {
    json!({"parentRef": {"kind": "Service", "name": parent}, "controllerName": controller, "conditions": conditions})
}

fn route(parents: &[&str], status: &str, generation: i64) -> Value {
    let conditions = [condition("Accepted", "True", generation), condition("ResolvedRefs", status, generation)];
    json!({"parents": Value::from_iter(parents.iter().map(|parent| entry(CONTROLLER_NAME, parent, &conditions)))})
}

fn times(holder: &Value) -> Vec<&str> {
    items(&holder["conditions"]).iter().map(|condition| condition["lastTransitionTime"].as_str().unwrap()).collect()
}

#[test]
fn other_controllers_entries_stay_and_our_stale_ones_go() {
    let theirs = entry("example.com/other", "a", &[condition("Accepted", "False", 1)]);
    let current = json!({"parents": [entry(CONTROLLER_NAME, "old", &[]), theirs]});
    let status = merged(Kind::HttpRoute, &current, &route(&["a"], "True", 2), "now");
    assert_eq!(items(&status["parents"]).len(), 2);
    assert_eq!(status["parents"][0], theirs);
    assert_eq!(status["parents"][1]["parentRef"]["name"], "a");
    let nothing = withdrawn(Kind::HttpRoute, 2);
    assert_eq!(merged(Kind::HttpRoute, &status, &nothing, "now"), json!({"parents": [theirs]}));
}

#[test]
fn a_transition_time_moves_only_when_its_condition_flips() {
    let first = merged(Kind::HttpRoute, &Value::Null, &route(&["a"], "True", 1), "then");
    let second = merged(Kind::HttpRoute, &first, &route(&["b", "a"], "False", 2), "now");
    assert_eq!(times(&second["parents"][0]), ["now", "now"]);
    assert_eq!(times(&second["parents"][1]), ["then", "now"]);
}

#[test]
fn a_digest_covers_our_part_and_nothing_else() {
    let digest = |status: &Value| Digest::of(Kind::HttpRoute, status);
    let ours = route(&["a"], "True", 1);
    let theirs = json!({"parents": [
        entry("example.com/other", "a", &[]),
        entry(CONTROLLER_NAME, "a", &[condition("example.com/Audited", "True", 1)]),
    ]});
    let written = merged(Kind::HttpRoute, &theirs, &ours, "now");
    assert_eq!(written["parents"][1]["conditions"][2]["type"], "example.com/Audited");
    assert_eq!(digest(&written), digest(&ours));
    for other in [route(&["b"], "True", 1), route(&["a"], "False", 1), route(&["a"], "True", 2), Value::Null] {
        assert_ne!(digest(&other), digest(&ours), "{other}");
    }
    assert_eq!(digest(&Value::Null), digest(&withdrawn(Kind::HttpRoute, 1)));
}

#[test]
fn a_gateway_keeps_foreign_conditions_and_its_listeners_times() {
    let gateway = |attached: u32| {
        let conditions = [condition("Accepted", "True", 1)];
        let listener = json!({"name": "web", "attachedRoutes": attached, "conditions": conditions});
        json!({"addresses": [], "conditions": conditions, "listeners": [listener]})
    };
    let current = json!({"conditions": [condition("example.com/Dns", "True", 1)], "listeners": [{"name": "gone"}]});
    let first = merged(Kind::Gateway, &current, &gateway(0), "then");
    let second = merged(Kind::Gateway, &first, &gateway(1), "now");
    assert_eq!(second["conditions"][1], current["conditions"][0]);
    assert_eq!(items(&second["listeners"]).iter().map(times).collect::<Vec<_>>(), [["then"]]);
    assert_eq!(Digest::of(Kind::Gateway, &second), Digest::of(Kind::Gateway, &gateway(1)));
    assert_ne!(Digest::of(Kind::Gateway, &second), Digest::of(Kind::Gateway, &gateway(0)));
}

#[test]
fn another_controllers_gateway_or_class_is_left_alone() {
    let theirs = json!({"conditions": [condition("Accepted", "True", 1), condition("Programmed", "True", 1)]});
    assert!(!has_our_word(Kind::Gateway, &theirs) && !has_our_word(Kind::GatewayClass, &theirs));
    assert!(!has_our_word(Kind::HttpRoute, &json!({"parents": [entry("example.com/other", "a", &[])]})));
}

#[test]
fn nothing_is_left_of_our_word_in_a_status_that_is_withdrawn() {
    let mut programmed = condition("Programmed", "True", 1);
    programmed["message"] = PROGRAMMED_MESSAGE.into();
    // A Gateway without an address is not programmed, though its listeners are.
    let listener = json!({"listeners": [{"name": "web", "conditions": [programmed]}]});
    for (kind, status) in [
        (Kind::Gateway, json!({"conditions": [programmed], "addresses": [{"value": "192.0.2.1"}]})),
        (Kind::Gateway, listener.clone()),
        (Kind::ListenerSet, listener),
        (Kind::HttpRoute, route(&["a"], "True", 1)),
        (Kind::ExtendedHttpRoute, json!({"conditions": [condition("Accepted", "True", 1)]})),
    ] {
        assert!(has_our_word(kind, &status), "{status}");
        let left = merged(kind, &status, &withdrawn(kind, 1), "now");
        assert!(!has_our_word(kind, &left) && !left.to_string().contains("True"), "{left}");
        assert!(items(&left["addresses"]).is_empty());
    }
}

#[test]
fn only_our_own_kinds_get_a_summary() {
    let mut wanted = route(&["a"], "True", 1);
    let without = Digest::of(Kind::ExtendedHttpRoute, &wanted);
    wanted["conditions"] = json!([condition("Accepted", "False", 1)]);
    let written = merged(Kind::ExtendedHttpRoute, &Value::Null, &wanted, "now");
    assert_eq!(times(&written), ["now"]);
    assert_eq!(Digest::of(Kind::ExtendedHttpRoute, &written), Digest::of(Kind::ExtendedHttpRoute, &wanted));
    assert_ne!(Digest::of(Kind::ExtendedHttpRoute, &written), without);
    assert_eq!(merged(Kind::HttpRoute, &Value::Null, &wanted, "now")["conditions"], Value::Null);
}

#[test]
fn an_xbackend_is_right_whichever_list_its_crd_keeps() {
    let conditions = [condition("Accepted", "True", 1)];
    let ours = json!({"ancestorRef": {"name": "a"}, "controllerName": CONTROLLER_NAME, "conditions": conditions});
    let ours = json!({"ancestors": [ours]});
    let sent = merged(Kind::XBackend, &Value::Null, &ours, "now");
    for list in ["ancestors", "parents"] {
        assert_eq!(Digest::of(Kind::XBackend, &json!({list: sent[list]})), Digest::of(Kind::XBackend, &ours));
    }
}

#[test]
fn features_are_sorted_and_few_enough_for_the_api() {
    for (minor, retries) in [(6, "HTTPRouteRetry"), (7, "HTTPRouteRetryCodes")] {
        let features = super::super::features::features(minor);
        assert!(features.is_sorted_by(|a, b| a < b) && features.len() <= 64 && features.contains(&retries));
    }
}

#[test]
fn partially_invalid_is_removed_with_its_cause() {
    let valid = route(&["a", "b"], "True", 3);
    let mut partial = valid.clone();
    partial["parents"][0]["conditions"].as_array_mut().unwrap().push(condition("PartiallyInvalid", "True", 3));
    let written = merged(Kind::HttpRoute, &Value::Null, &partial, "then");
    assert_ne!(Digest::of(Kind::HttpRoute, &written), Digest::of(Kind::HttpRoute, &valid));
    assert_eq!(times(&merged(Kind::HttpRoute, &written, &valid, "now")["parents"][0]), ["then", "then"]);
}

#[test]
fn a_condition_of_a_listener_goes_when_it_no_longer_holds() {
    let plain =
        json!({"conditions": [], "listeners": [{"name": "a", "conditions": []}, {"name": "b", "conditions": []}]});
    let mut overlapping = plain.clone();
    overlapping["listeners"][1]["conditions"] = json!([condition("OverlappingTLSConfig", "True", 3)]);
    assert_ne!(Digest::of(Kind::Gateway, &overlapping), Digest::of(Kind::Gateway, &plain));
    assert_eq!(merged(Kind::Gateway, &overlapping, &plain, "now"), plain);
}

/// What would be written, and how much of `wanted` it lacks. A second pass must find nothing to change.
fn fitted(kind: Kind, current: &Value, wanted: &Value) -> (Value, usize) {
    let (mut first, mut second) = (wanted.clone(), wanted.clone());
    let left_out = fit(kind, current, &mut first);
    let written = merged(kind, current, &first, "now");
    fit(kind, &written, &mut second);
    assert_eq!(Digest::of(kind, &written), Digest::of(kind, &second));
    (written, left_out)
}

#[test]
fn a_list_that_is_nearly_full_keeps_what_it_has_and_then_takes_our_faults() {
    for (kind, shared, limit) in [(Kind::HttpRoute, PARENTS, 32), (Kind::BackendTlsPolicy, ANCESTORS, 16)] {
        let entry = |controller: &str, name: &str, status: &str| {
            let conditions = [condition("Accepted", status, 1)];
            json!({shared.reference: {"name": name}, "controllerName": controller, "conditions": conditions})
        };
        let ours = [("fine", "True"), ("broken", "False"), ("old", "True")];
        let ours = ours.map(|(name, status)| entry(CONTROLLER_NAME, name, status));
        let mut entries = vec![entry("example.com/other", "theirs", "True"); limit - 2];
        entries.push(ours[2].clone());
        let (written, left_out) = fitted(kind, &json!({shared.list: entries}), &json!({shared.list: ours}));
        let names: Vec<_> = items(&written[shared.list]).iter().map(|it| &it[shared.reference]["name"]).collect();
        assert_eq!((names.len(), left_out), (limit, 1));
        assert_eq!(names[limit - 3..], ["theirs", "broken", "old"]);
    }
}

#[test]
fn our_last_conditions_give_way_to_those_of_others() {
    let theirs = Vec::from_iter((0..7).map(|number| condition(&format!("example.com/C{number}"), "True", 1)));
    let ours = [condition("Accepted", "True", 1), condition("ResolvedRefs", "True", 1)];
    let gateway = |it: &[Value]| json!({"conditions": it, "listeners": [{"name": "a", "conditions": it}]});
    let route = |it: &[Value]| json!({"parents": [entry(CONTROLLER_NAME, "a", it)]});
    let (gateway, _) = fitted(Kind::Gateway, &gateway(&theirs), &gateway(&ours));
    let (route, _) = fitted(Kind::HttpRoute, &route(&theirs), &route(&ours));
    for holder in [&gateway, &gateway["listeners"][0], &route["parents"][0]] {
        assert_eq!(holder["conditions"][0]["type"], "Accepted");
        assert_eq!(items(&holder["conditions"])[1..], theirs);
    }
}

#[test]
fn our_own_route_has_an_entry_for_each_parent_while_etcd_can_store_them() {
    for (message_bytes, are_all_kept) in [(0, true), (4096, false)] {
        let mut condition = condition("Accepted", "False", 1);
        condition["message"] = "a".repeat(message_bytes).into();
        let parents =
            (0..400).map(|number| entry(CONTROLLER_NAME, &number.to_string(), std::slice::from_ref(&condition)));
        let wanted = json!({"parents": Value::from_iter(parents)});
        let (written, left_out) = fitted(Kind::ExtendedHttpRoute, &Value::Null, &wanted);
        assert_eq!(left_out == 0, are_all_kept);
        assert!(written.to_string().len() < 1 << 20);
    }
}

use std::collections::BTreeMap;

use serde_json::json;

use super::*;
use crate::compile::Purpose;
use crate::compile::target_ports::{Claim, RANGE, TargetPorts};
use crate::resources::Labels;
use crate::source::cluster::json::{items, set};

fn labels(pairs: &[(&str, &str)]) -> Labels {
    Labels::from(&pairs.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect::<BTreeMap<_, _>>())
}

fn gateway(name: &str, ports: &[u16], metadata: &[(&str, &str)]) -> WantedService {
    let (labels, annotations) = (labels(metadata), labels(metadata));
    WantedService {
        owner: ObjectKey::new(Kind::Gateway, "shop", name),
        owner_uid: Some(format!("uid-{name}").into()),
        existing: None,
        purpose: Purpose::Gateway { ports: ports.to_vec(), addresses: Vec::new(), labels, annotations },
    }
}

fn made(wanted: &WantedService, existing: Option<&Value>) -> Value {
    let owned = existing.cloned().and_then(Owned::read);
    let mut ports = Ports::held_by(&Vec::from_iter(&owned), &TargetPorts::default());
    manifest::service(wanted, existing, &mut ports, ServiceType::LoadBalancer).unwrap()
}

#[test]
fn a_service_is_ours_only_with_both_our_label_and_an_owner() {
    let service = made(&gateway("edge", &[80], &[(MANAGED_BY, "someone")]), None);
    assert_eq!(Owned::read(service.clone()).unwrap().owner_uid, "uid-edge");
    for field in ["labels", "ownerReferences"] {
        let mut other = service.clone();
        set(&mut other, &["metadata", field], Value::Null);
        assert!(Owned::read(other).is_none(), "{field}");
    }
}

#[test]
fn an_edit_keeps_what_others_added_and_removes_what_the_gateway_dropped() {
    let mut service = made(&gateway("edge", &[80], &[("old", "1")]), None);
    service["spec"]["ports"][0]["nodePort"] = json!(31000);
    for field in ["labels", "annotations"] {
        service["metadata"][field]["cloud"] = json!("theirs");
    }
    let wanted = gateway("edge", &[80, 443], &[("new", "2")]);
    let edited = made(&wanted, Some(&service));
    assert_eq!(edited["spec"]["ports"][0], service["spec"]["ports"][0]);
    for field in ["labels", "annotations"] {
        let values = ["old", "new", "cloud"].map(|key| edited["metadata"][field][key].as_str());
        assert_eq!(values, [None, Some("2"), Some("theirs")]);
    }
    assert_eq!(made(&wanted, Some(&edited)), edited);
}

#[test]
fn a_gateway_may_choose_its_service_type() {
    let mut service = made(&gateway("edge", &[80], &[]), None);
    assert_eq!([&service["spec"]["type"], &service["spec"]["externalTrafficPolicy"]], ["LoadBalancer", "Local"]);
    service["spec"]["ports"][0]["nodePort"] = json!(31000);
    let spec = &made(&gateway("edge", &[80], &[("nodeway.dev/service-type", "ClusterIP")]), Some(&service))["spec"];
    assert_eq!(spec["type"], "ClusterIP");
    assert!(spec["externalTrafficPolicy"].is_null() && spec["ports"][0]["nodePort"].is_null());
    let wrong = gateway("edge", &[80], &[("nodeway.dev/service-type", "ExternalName")]);
    assert!(manifest::service(&wrong, None, &mut Ports::default(), ServiceType::NodePort).is_err());
}

#[test]
fn every_name_is_one_that_a_service_may_have() {
    assert_eq!(manifest::names(&gateway("edge", &[], &[]))[0], "edge-nodeway");
    let label = regex::Regex::new("^[a-z]([-a-z0-9]{0,61}[a-z0-9])?$").unwrap();
    for owner in ["edge", "1st", "a.b", &"a".repeat(55), &"a".repeat(56), &"a".repeat(253)] {
        let names = manifest::names(&gateway(owner, &[], &[]));
        assert!(!names.is_empty() && names.iter().all(|name| label.is_match(name)), "{names:?}");
    }
}

#[test]
fn no_port_is_given_twice_even_when_all_are_taken() {
    let mut allocator = Ports::default();
    let given: BTreeSet<_> = RANGE.map(|each| allocator.target(&each.to_string(), 80).unwrap()).collect();
    assert!(given.into_iter().eq(RANGE));
    assert_eq!(allocator.target("one-more", 80), None);
}

#[test]
fn the_holder_keeps_a_contested_port_and_none_keeps_one_out_of_range() {
    let holding = |name, target: u16| {
        let mut service = made(&gateway(name, &[80], &[]), None);
        service["spec"]["ports"][0]["targetPort"] = target.into();
        Owned::read(service).unwrap()
    };
    let services = [holding("old", 20_001), holding("new", 20_001), holding("admin", 9901)];
    let served = TargetPorts::default().settle([Claim { gateway_uid: "uid-new".into(), port: 80, target: 20_001 }]);
    let mut allocator = Ports::held_by(&services.each_ref(), &served);
    assert_eq!(services.each_ref().map(|it| items(&allocator.with_held_ports(it)["spec"]["ports"]).len()), [0, 1, 0]);
    assert_eq!(allocator.target("uid-new", 80), Some(20_001));
    for uid in ["uid-old", "uid-admin"] {
        assert!(allocator.target(uid, 80).is_some_and(|port| port != 20_001 && RANGE.contains(&port)));
    }
}

fn router(index: usize, ready: bool, terminating: bool) -> Rc<RouterPod> {
    let ips = [json!({"ip": format!("10.0.{}.{}", index / 256, index % 256)}), json!({"ip": format!("fd00::{index}")})];
    let pod = json!({
        "metadata": {"name": format!("router-{index}"), "deletionTimestamp": terminating.then_some("now")},
        "spec": {"nodeName": format!("node-{index}")},
        "status": {"podIPs": ips, "conditions": [{"type": "Ready", "status": if ready { "True" } else { "False" }}]},
    });
    Rc::new(RouterPod::read(pod).unwrap())
}

fn service_of(families: &[&str]) -> Value {
    let ports = [json!({"name": "port-80", "port": 80, "targetPort": 20_001})];
    json!({"metadata": {"name": "edge-nodeway", "uid": "s"}, "spec": {"ipFamilies": families, "ports": ports}})
}

fn take(step: Step, slices: &mut Vec<Rc<Value>>) {
    let (Step::Create(slice) | Step::Replace(slice) | Step::Delete(slice)) = &step;
    slices.retain(|other| json::name(other) != json::name(slice));
    slices.extend((!matches!(step, Step::Delete(_))).then(|| Rc::new(slice.clone())));
}

#[test]
fn slices_say_which_routers_are_ready_in_each_family() {
    let (service, mut slices) = (service_of(&["IPv4", "IPv6"]), Vec::new());
    let routers = [router(1, true, false), router(2, true, true), router(3, false, false)];
    slices::steps(&service, &[], &routers).into_iter().for_each(|step| take(step, &mut slices));
    assert_eq!(slices.len(), 2);
    for (slice, address) in slices.iter().zip(["10.0.0.1", "fd00::1"]) {
        let state = |it: &Value| ["ready", "serving", "terminating"].map(|name| it["conditions"][name] == true);
        let states: Vec<_> = items(&slice["endpoints"]).iter().map(state).collect();
        assert_eq!(states, [[true, true, false], [false, true, true], [false, false, false]]);
        assert_eq!([&slice["endpoints"][0]["addresses"][0], &slice["endpoints"][0]["nodeName"]], [address, "node-1"]);
        assert_eq!(slice["ports"], json!([{"name": "port-80", "protocol": "TCP", "port": 20_001}]));
    }
    assert_eq!(slices::steps(&service, &slices, &routers), []);
}

#[test]
fn no_router_is_missing_while_slices_split_and_join() {
    let (service, mut slices) = (service_of(&["IPv4"]), Vec::new());
    let routers: Vec<_> = (0..1300).map(|index| router(index, true, false)).collect();
    for (count, staying) in [(300, 0), (1300, 300), (300, 300)] {
        for step in slices::steps(&service, &slices.clone(), &routers[..count]) {
            take(step, &mut slices);
            let endpoints = slices.iter().flat_map(|slice| items(&slice["endpoints"]));
            let nodes: BTreeSet<_> = endpoints.map(|endpoint| json::text(&endpoint["nodeName"])).collect();
            assert!((0..staying).all(|index| nodes.contains(&*format!("node-{index}"))));
        }
        let sizes: Vec<_> = slices.iter().map(|slice| items(&slice["endpoints"]).len()).collect();
        assert!(sizes.iter().sum::<usize>() == count && sizes.iter().all(|size| *size <= 1000), "{sizes:?}");
    }
}

#[test]
fn a_slice_of_another_service_is_not_touched() {
    let other = Rc::new(json!({"metadata": {"name": "other", "ownerReferences": [{"uid": "t"}]}}));
    assert!(matches!(slices::steps(&service_of(&["IPv4"]), &[other], &[])[..], [Step::Create(_)]));
}

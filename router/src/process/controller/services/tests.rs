use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use k8s_openapi::api::core::v1::Service;
use serde_json::{Value, json};

use super::manifest::Builder;
use super::ports::Ports;
use super::routers::Group;
use super::slices::{Exposed, Step};
use super::*;
use crate::config::compile::target_ports::{Claim, MAX_PER_NAMESPACE, RANGE, TargetPorts};
use crate::config::compile::{Purpose, WantedService};
use crate::config::resources::{Kind, Labels, MANAGED_BY, ObjectKey};
use crate::kubernetes::api::tests::raw;
use crate::process::controller::options::{Owners, Process};

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn typed(service: &Value) -> Service {
    raw(service.clone()).typed().unwrap()
}

fn builder(options: &Options) -> Builder<'_> {
    Builder { options, ports: Ports::default(), warnings: Vec::new() }
}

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
    let existing = existing.map(typed);
    let owned = existing.as_ref().and_then(Owned::read);
    let ports = Ports::held_by(owned.as_slice(), &TargetPorts::default());
    json!(Builder { ports, ..builder(&Options::default()) }.service(wanted, "class", existing.as_ref()).unwrap())
}

#[test]
fn a_service_is_ours_only_with_both_our_label_and_an_owner() {
    let service = made(&gateway("edge", &[80], &[(MANAGED_BY, "someone")]), None);
    assert_eq!(Owned::read(&typed(&service)).unwrap().owner_uid, "uid-edge");
    for field in ["labels", "ownerReferences"] {
        let mut other = service.clone();
        other["metadata"][field] = Value::Null;
        assert!(Owned::read(&typed(&other)).is_none(), "{field}");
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
    assert!(builder(&Options::default()).service(&wrong, "class", None).is_err());
}

#[test]
fn traffic_stays_on_its_node_unless_the_gateway_or_an_nlbs_health_check_needs_otherwise() {
    const POLICY: &str = "nodeway.dev/external-traffic-policy";
    const CLASS: (&str, &str) = ("nodeway.dev/load-balancer-class", "service.k8s.aws/nlb");
    const EXTERNAL: (&str, &str) = ("service.beta.kubernetes.io/aws-load-balancer-type", "external");
    const HEADER: (&str, &str) = ("service.beta.kubernetes.io/aws-load-balancer-proxy-protocol", "*");
    const ATTRIBUTES: (&str, &str) = (
        "service.beta.kubernetes.io/aws-load-balancer-target-group-attributes",
        "preserve_client_ip.enabled=false, proxy_protocol_v2.enabled=true",
    );
    for (annotations, policy) in [
        (&[(POLICY, "Cluster")][..], "Cluster"),
        (&[CLASS, HEADER], "Cluster"),
        (&[EXTERNAL, ATTRIBUTES], "Cluster"),
        (&[CLASS, HEADER, (POLICY, "Local")], "Local"),
        (&[CLASS, HEADER, ("service.beta.kubernetes.io/aws-load-balancer-nlb-target-type", "ip")], "Local"),
        (&[CLASS, HEADER, ("service.beta.kubernetes.io/aws-load-balancer-healthcheck-protocol", "TCP")], "Local"),
        (&[CLASS], "Local"),
        (&[HEADER], "Local"),
    ] {
        let service = made(&gateway("edge", &[80], annotations), None);
        assert_eq!(service["spec"]["externalTrafficPolicy"], policy, "{annotations:?}");
        assert_eq!(made(&gateway("edge", &[80], &[]), Some(&service))["spec"]["externalTrafficPolicy"], "Local");
    }
    let wrong = gateway("edge", &[80], &[(POLICY, "Node")]);
    assert!(builder(&Options::default()).service(&wrong, "class", None).unwrap_err().contains("use Local or Cluster"));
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
    let given: BTreeSet<_> =
        RANGE.map(|each| allocator.target(&each.to_string().into(), &each.to_string(), 80).unwrap()).collect();
    assert!(given.into_iter().eq(RANGE));
    assert_eq!(allocator.target(&"shop".into(), "one-more", 80), None);
}

#[test]
fn the_holder_keeps_a_contested_port_and_none_keeps_one_out_of_range() {
    let holding = |name, target: u16| {
        let mut service = made(&gateway(name, &[80], &[]), None);
        service["spec"]["ports"][0]["targetPort"] = target.into();
        typed(&service)
    };
    let services = [holding("old", 20_001), holding("new", 20_001), holding("admin", 9901)];
    let services = services.each_ref().map(|service| Owned::read(service).unwrap());
    let served = TargetPorts::default().settle([Claim {
        namespace: "shop".into(),
        gateway_uid: "uid-new".into(),
        port: 80,
        target: 20_001,
    }]);
    let mut allocator = Ports::held_by(&services, &served);
    assert_eq!(services.each_ref().map(|it| allocator.held(it).len()), [0, 1, 0]);
    assert_eq!(allocator.target(&"shop".into(), "uid-new", 80), Some(20_001));
    for uid in ["uid-old", "uid-admin"] {
        assert!(allocator.target(&"shop".into(), uid, 80).is_some_and(|port| port != 20_001 && RANGE.contains(&port)));
    }
}

#[test]
fn one_namespace_gets_no_more_than_its_share_of_ports_by_asking_or_by_claiming() {
    let ports: Vec<_> = (1..=1500).collect();
    let options = Options::default();
    let mut builder = builder(&options);
    let mut service = json!(builder.service(&gateway("greedy", &ports, &[]), "class", None).unwrap());
    assert_eq!((items(&service["spec"]["ports"]).len(), builder.warnings.len()), (MAX_PER_NAMESPACE, 1));

    service["spec"]["ports"] = RANGE.map(|port| json!({"port": port, "targetPort": port})).collect();
    let service = typed(&service);
    let owned = [Owned::read(&service).unwrap()];
    let mut allocator = Ports::held_by(&owned, &TargetPorts::default());
    assert_eq!(allocator.held(&owned[0]).len(), MAX_PER_NAMESPACE);
    assert_eq!(
        ["shop", "blog"].map(|namespace| allocator.target(&namespace.into(), "uid", 80).is_some()),
        [false, true]
    );
}

#[test]
fn a_load_balancer_class_is_set_only_when_kubernetes_allows_it() {
    const CLASS: &str = "nodeway.dev/load-balancer-class";
    let node_port = [("nodeway.dev/service-type", "NodePort")];
    let options = Options { load_balancer_class: Some("default".into()), ..Options::default() };
    let mut builder = builder(&options);
    let mut service = None;
    for (annotations, class, warnings) in [
        (&[][..], Some("default"), 0),
        (&[(CLASS, "own")], Some("default"), 1),
        (&node_port, None, 1),
        (&[(CLASS, "own")], Some("own"), 1),
        (&[], Some("own"), 1),
    ] {
        let next = builder.service(&gateway("edge", &[80], annotations), "class", service.as_ref()).unwrap();
        assert_eq!((json!(next)["spec"]["loadBalancerClass"].as_str(), builder.warnings.len()), (class, warnings));
        service = Some(next);
    }
}

#[test]
fn an_orphan_is_recognized_by_its_name_and_keeps_its_other_owners() {
    for owner in ["edge", "a.b", &"a".repeat(253)] {
        let earlier = WantedService { owner_uid: Some("earlier".into()), ..gateway(owner, &[], &[]) };
        for name in manifest::names(&earlier) {
            let recognized = [owner, "other"].map(|it| manifest::was_named_for(&name, &gateway(it, &[], &[])));
            assert_eq!(recognized, [true, false], "{name}");
        }
    }
    let mut orphan = made(&gateway("edge", &[80], &[]), None);
    orphan["metadata"]["ownerReferences"] = json!([{"uid": "theirs"}]);
    let adopted = made(&gateway("edge", &[80], &[]), Some(&orphan));
    assert!(items(&adopted["metadata"]["ownerReferences"]).iter().map(|it| &it["uid"]).eq(["uid-edge", "theirs"]));
}

#[test]
fn only_the_controller_blocks_the_deletion_of_an_owner() {
    let wanted = gateway("edge", &[80], &[]);
    let by_router = made(&wanted, None);
    assert!(by_router["metadata"]["ownerReferences"][0]["blockOwnerDeletion"].is_null());
    let options = Options { process: Process::Controller(Owners::default()), ..Options::default() };
    let by_controller = json!(builder(&options).service(&wanted, "class", Some(&typed(&by_router))).unwrap());
    assert_eq!(by_controller["metadata"]["ownerReferences"][0]["blockOwnerDeletion"], true);
}

fn router(index: usize, ready: bool, terminating: bool) -> Rc<RouterPod> {
    let ips = [json!({"ip": format!("10.0.{}.{}", index / 256, index % 256)}), json!({"ip": format!("fd00::{index}")})];
    let pod = json!({
        "metadata": {"name": format!("router-{index}"), "deletionTimestamp": terminating.then_some("2026-01-01T00:00:00Z")},
        "spec": {"nodeName": format!("node-{index}")},
        "status": {"podIPs": ips, "conditions": [{"type": "Ready", "status": if ready { "True" } else { "False" }}]},
    });
    Rc::new(RouterPod::read(&raw(pod)).unwrap())
}

fn service_of(families: &[&str]) -> Value {
    let ports = [json!({"name": "port-80", "port": 80, "targetPort": 20_001})];
    json!({"metadata": {"name": "edge-nodeway", "uid": "s"}, "spec": {"ipFamilies": families, "ports": ports}})
}

fn steps(service: &Value, slices: &[Value], groups: &[Group]) -> Vec<Step> {
    let slices: Vec<_> = slices.iter().filter_map(|slice| Slice::read(&raw(slice.clone()))).collect();
    let service = typed(service);
    let owned = [Owned { owner: ObjectKey::new(Kind::Gateway, "shop", "edge"), owner_uid: "g", service: &service }];
    let ports = Ports::held_by(&owned, &TargetPorts::default()).held(&owned[0]);
    let exposed = Exposed { service: &service, ports, routed: false, block_owner_deletion: Some(true) };
    exposed.steps(&Vec::from_iter(&slices), groups)
}

fn take(step: Step, slices: &mut Vec<Value>) {
    let (Step::Create(slice) | Step::Update(slice) | Step::Delete(slice)) = &step;
    slices.retain(|other| other["metadata"]["name"].as_str() != slice.metadata.name.as_deref());
    if !matches!(step, Step::Delete(_)) {
        slices.push(json!(slice));
    }
}

fn settled(service: &Value, groups: &[Group]) -> Vec<Value> {
    let mut slices = Vec::new();
    for step in steps(service, &[], groups) {
        take(step, &mut slices);
    }
    assert_eq!(steps(service, &slices, groups), []);
    slices
}

#[test]
fn slices_say_which_routers_are_ready_in_each_family() {
    let routers = [router(1, true, false), router(2, true, true), router(3, false, false)];
    let slices = settled(&service_of(&["IPv4", "IPv6"]), &routers::groups(&routers, &[]));
    assert_eq!(slices.len(), 2);
    for (slice, address) in slices.iter().zip(["10.0.0.1", "fd00::1"]) {
        let state = |it: &Value| ["ready", "serving", "terminating"].map(|name| it["conditions"][name] == true);
        let states: Vec<_> = items(&slice["endpoints"]).iter().map(state).collect();
        assert_eq!(states, [[true, true, false], [false, true, true], [false, false, false]]);
        assert_eq!([&slice["endpoints"][0]["addresses"][0], &slice["endpoints"][0]["nodeName"]], [address, "node-1"]);
        assert_eq!(slice["ports"], json!([{"name": "port-80", "protocol": "TCP", "port": 20_001}]));
    }
}

#[test]
fn routers_that_drain_make_room_in_a_full_slice_for_those_that_are_ready() {
    let draining = (0..10).flat_map(|_| (0..100).map(|index| router(index, true, true)));
    let routers: Vec<_> = draining.chain((0..100).map(|index| router(index, true, false))).collect();
    let endpoints = &routers::groups(&routers, &[])[0].endpoints;
    let ready = endpoints.iter().filter(|it| it.conditions.as_ref().unwrap().ready == Some(true));
    assert_eq!((endpoints.len(), ready.count()), (1000, 100));
}

#[test]
fn no_router_is_missing_while_slices_split_and_join() {
    let (service, mut slices, mut groups) = (service_of(&["IPv4"]), Vec::new(), Vec::new());
    let routers: Vec<_> = (0..1300).map(|index| router(index, true, false)).collect();
    for (count, staying, slice_count) in [(300, 0, 4), (1300, 300, 16), (300, 300, 8)] {
        groups = routers::groups(&routers[..count], &groups);
        for step in steps(&service, &slices.clone(), &groups) {
            take(step, &mut slices);
            let endpoints = slices.iter().flat_map(|slice| items(&slice["endpoints"]));
            let nodes: BTreeSet<_> = endpoints.map(|endpoint| endpoint["nodeName"].as_str().unwrap()).collect();
            assert!((0..staying).all(|index| nodes.contains(&*format!("node-{index}"))));
        }
        let sizes: Vec<_> = slices.iter().map(|slice| items(&slice["endpoints"]).len()).collect();
        assert_eq!((sizes.iter().sum::<usize>(), sizes.len()), (count, slice_count));
    }
}

#[test]
fn a_router_that_comes_or_goes_rewrites_one_small_slice_at_any_size() {
    let service = service_of(&["IPv4"]);
    // Each size is at a point where the number of slices doubles.
    for nodes in [100, 101, 800, 801, 3200, 3201] {
        let routers: Vec<_> = (0..nodes).map(|index| router(index, true, false)).collect();
        let groups = routers::groups(&routers, &[]);
        let slices = settled(&service, &groups);
        for changed in [&[&routers[..], &[router(0, false, false)]].concat()[..], &routers[1..]] {
            let steps = steps(&service, &slices, &routers::groups(changed, &groups));
            assert!(matches!(&steps[..], [Step::Update(slice)] if slice.endpoints.len() < 150), "{nodes}");
        }
    }
}

#[test]
fn an_orphaned_slice_is_adopted_and_that_of_an_earlier_service_is_replaced() {
    let (mut service, groups) = (service_of(&["IPv4"]), routers::groups(&[router(1, true, false)], &[]));
    let owned = settled(&service, &groups);
    let mut orphans = owned.clone();
    orphans[0]["metadata"]["ownerReferences"] = Value::Null;
    assert_eq!(Slice::read(&raw(orphans[0].clone())).unwrap().service().1, "edge-nodeway");
    assert_eq!(steps(&service, &orphans, &groups), [Step::Update(raw(owned[0].clone()).typed().unwrap())]);
    service["metadata"]["uid"] = "later".into();
    assert!(matches!(steps(&service, &orphans, &groups)[..], [Step::Create(_), Step::Delete(_)]));
}

//! A running router builds the endpoint sets of only those Service ports that are used.

use super::endpoints::slice;
use super::*;

fn listed(snapshot: &Snapshot) -> Vec<SocketAddr> {
    let mut addresses: Vec<_> = snapshot.services.keys().copied().collect();
    addresses.sort();
    addresses
}

fn web_and_cart() -> Compiler {
    let mut compiler = Compiler::for_used_ports(Options::default());
    put(&mut compiler, &[service("web", 1), service("cart", 2), slice("s", "web", "{addresses: [10.0.0.1]}")].concat());
    compiler
}

#[test]
fn a_port_is_listed_once_a_route_names_it_and_until_it_is_gone() {
    let mut compiler = web_and_cart();
    assert_eq!((listed(&compiler.snapshot()), compiler.snapshot().endpoint_sets.len()), (vec![], 0));
    let both = [address(1, 80), address(2, 80)];
    assert_eq!(listed(&put(&mut compiler, &route("r", &WEB.replace('}', ", port: 80}"), &to("cart")))), both);

    compiler.apply([Change::Delete(key(Kind::ExtendedHttpRoute, "r"))]);
    let snapshot = put(&mut compiler, &slice("s", "web", "{addresses: [10.0.0.1]}, {addresses: [10.0.0.2]}"));
    assert_eq!(listed(&snapshot), both);
    assert_eq!(snapshot.endpoint_set(snapshot.services[&address(1, 80)].endpoint_set).endpoints.len(), 2);
    assert_eq!(listed(&compiler.apply([Change::Delete(key(Kind::Service, "web"))])), [address(2, 80)]);
}

#[test]
fn a_port_with_affinity_is_listed_without_a_route() {
    let snapshot = put(&mut web_and_cart(), &service("web", 1).replace("ports:", "sessionAffinity: ClientIP, ports:"));
    assert_eq!((listed(&snapshot), snapshot.plan.pinned.len()), (vec![address(1, 80), address(1, 5432)], 2));
}

#[test]
fn a_port_that_is_asked_for_is_listed_with_its_endpoints_as_soon_as_it_exists() {
    let mut compiler = web_and_cart();
    let asked = [address(1, 80), address(3, 80)];
    let snapshot = compiler.include(asked.into_iter());
    assert_eq!(listed(&snapshot), [address(1, 80)]);
    assert_eq!(snapshot.endpoint_set(snapshot.services[&address(1, 80)].endpoint_set).endpoints.len(), 1);
    assert!(Arc::ptr_eq(&snapshot, &compiler.include(asked.into_iter())), "asking again compiles nothing");

    put(&mut compiler, &service("late", 3));
    assert_eq!(listed(&compiler.include(asked.into_iter())), asked);
}

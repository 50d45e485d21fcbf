//! Where a URL leads.

use serde_json::json;

use super::*;

fn gateway(name: &str, address: &str, listener: &str) -> String {
    let spec = format!(
        "gatewayClassName: nodeway, addresses: [{{value: {address}}}], listeners: [{{name: http, protocol: HTTP, {listener}}}]"
    );
    object("gateway.networking.k8s.io/v1", "Gateway", name, &format!("spec: {{{spec}}}"))
}

fn cluster() -> Model {
    model(
        &[
            service("web"),
            service("shop/cart"),
            object(
                "v1",
                "Service",
                "dual",
                "spec: {clusterIPs: [10.96.0.9, 'fd00::9'], ports: [{name: http, port: 81}]}",
            ),
            gateway("one", "127.0.0.1", "port: 8080, hostname: '*.one.test'"),
            gateway("two", "127.0.0.2", "port: 8080"),
            gateway("three", "127.0.0.3", "port: 8080"),
        ]
        .concat(),
    )
}

#[test]
fn a_service_is_found_by_any_of_its_dns_names_or_its_cluster_ip() {
    let cluster = cluster();
    for (flags, url, service) in [
        (&[][..], "web", "default/web"),
        (&[], "HTTP://Web.Default:80?q#f", "default/web"),
        (&[], "cart.shop.svc/", "shop/cart"),
        (&[], "http://cart.shop.svc.cluster.local./", "shop/cart"),
        (&["--from", "shop"], "http://cart", "shop/cart"),
        (&["-H", "Host: cart.shop"], "http://web", "default/web"),
        (&[], "http://10.96.0.9:81", "default/dual"),
        (&[], "http://[fd00::9]:81", "default/dual"),
    ] {
        assert_eq!(json!(ask(&cluster, flags, url).unwrap().entry)["name"], service, "{url}");
    }
}

#[test]
fn a_gateway_is_found_by_hostname_address_or_name_and_a_guess_is_told() {
    let cluster = cluster();
    for (flags, url, listener, note) in [
        (&[][..], "http://a.one.test:8080", "default/one/http", ""),
        (&[], "http://a.one.test", "default/one/http", "port 8080 is shown"),
        (&["-H", "Host: a.one.test"], "localhost:8080", "default/one/http", ""),
        (&[], "http://127.0.0.3:8080", "default/three/http", ""),
        (&[], "http://other.test:8080", "default/two/http", "default/three/http; choose with --gateway"),
        (&["--gateway", "three"], "http://other.test:8080", "default/three/http", ""),
    ] {
        let report = ask(&cluster, flags, url).unwrap();
        assert_eq!(json!(report.entry)["listener"], listener, "{url}");
        assert!(
            report.notes.concat().contains(note) && report.notes.is_empty() == note.is_empty(),
            "{:?}",
            report.notes
        );
    }
}

#[test]
fn a_request_that_cannot_be_made_says_what_to_change() {
    let cluster = cluster();
    for (flags, url, message) in [
        (&[][..], "http://cart", "Services: cart.shop."),
        (&[], "http://web:81", "has no TCP port 81; it has 80"),
        (&[], "https://web:80", "only plain HTTP"),
        (&[], "https://a.one.test", "default/one/http at http://*.one.test:8080"),
        (&["--gateway", "four"], "http://other.test", "nothing is served"),
        (&[], "/path", "needs a host"),
        (&[], "ftp://web", "http or https"),
        (&[], "http://web:99999", "65535"),
        (&[], "http://web/a b", "percent-encode"),
        (&["-H", "no colon"], "web", "'Name: value'"),
        (&["-H", "a: b\r\nc: d"], "web", "cannot use the header"),
        (&["-b", "cookies.txt"], "web", "not a file"),
    ] {
        let error = format!("{:#}", ask(&cluster, flags, url).unwrap_err());
        assert!(error.contains(message), "{url}: {error}");
    }
}

#[test]
fn a_caller_gets_the_routes_of_its_own_namespace_and_a_port_with_none_is_not_proxied() {
    let cluster = model(
        &(service("web") + &service("shop/cart") + &route("shop/own", WEB, "{backendRefs: [{name: cart, port: 80}]}")),
    );
    assert_eq!(json!(ask(&cluster, &["--from", "shop"], "web.default").unwrap().outcome)["backend"], "shop/cart:80");
    let report = ask(&cluster, &[], "web").unwrap();
    assert_eq!(json!(report.outcome), json!({"action": "bypass"}));
    assert!(report.notes.concat().contains("--from shop"));
}

#[test]
fn a_listeners_secret_is_assumed_where_the_files_have_none() {
    let listener = "{name: https, port: 443, protocol: HTTPS, tls: {certificateRefs: [{name: shop-tls}]}}";
    let spec = format!("spec: {{gatewayClassName: nodeway, listeners: [{listener}]}}");
    let yaml = object("gateway.networking.k8s.io/v1", "Gateway", "edge", &spec)
        + &route("shop", "{name: edge}", "{backendRefs: [{name: web, port: 80}]}");
    let mut changes = Vec::new();
    let file = Arc::from(Path::new("test.yaml"));
    read_documents(&yaml, &file, |document| changes.extend(document.object.map(Change::Put))).unwrap();
    let question = Question { url: "https://shop.test/".into(), ..Question::default() };
    let model = Model::assuming(changes, &question, Default::default()).unwrap();
    let report = serde_json::to_string(&explain(&model, None, &question).unwrap()).unwrap();
    assert!(report.contains("Secret default/shop-tls") && report.contains("default/web:80"), "{report}");
}

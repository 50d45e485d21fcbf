//! An Istio Gateway and its VirtualServices, each imported alone.

use super::*;
use crate::protocol::hostname_matches;

const HTTP: &str = "port: {number: 80, name: http, protocol: HTTP}";
const REDIRECT: &str = "port: {number: 80, name: http, protocol: HTTP}, tls: {httpsRedirect: true}";
const HTTPS: &str = "port: {number: 443, name: https, protocol: HTTPS}, tls: {mode: SIMPLE, credentialName: app-tls}";

/// Each server as its host and its other fields.
fn gateway(servers: &[(String, &str)]) -> String {
    let servers: String = servers.iter().map(|(host, rest)| format!("{{hosts: ['{host}'], {rest}}}, ")).collect();
    istio("Gateway", "edge", &format!("{{selector: {{istio: ingressgateway}}, servers: [{servers}]}}"))
}

fn web(name: &str, host: &str) -> String {
    let route = to(name.rsplit('/').next().unwrap());
    istio("VirtualService", name, &format!("{{hosts: ['{host}'], gateways: [default/edge], http: [{{{route}}}]}}"))
}

/// Imports each text alone, with no `--gateway`, and applies all of the output.
fn apart(inputs: &[String]) -> Outcome {
    let options = Options { gateway: None, with_gateway: true, ..options() };
    let mut all = Imported { yaml: String::new(), has_routes: true, notes: BTreeSet::new() };
    for input in inputs {
        let imported = import(&[("in.yaml".into(), input.clone() + &surroundings())], &options).unwrap();
        all.yaml += &imported.yaml;
        all.notes.extend(imported.notes);
    }
    Outcome::new(all, String::new(), &secret("istio-system"))
}

#[test]
fn a_virtual_service_alone_opens_no_port() {
    let outcome = apart(&[web("team/a", "app.test")]);
    outcome.reports(&[]).mentions(&["no Gateway default/edge", "--with-gateway"]);
    outcome.writes(&["parentRefs:\n  - name: edge\n    namespace: default\n"]);
    assert!(!outcome.yaml.contains("listeners"), "{}", outcome.yaml);
}

#[test]
fn a_gateway_that_is_imported_with_its_routes_under_its_own_name_says_what_that_means_for_others() {
    let input = gateway(&[("app.test".to_owned(), REDIRECT), ("app.test".to_owned(), HTTPS)]) + &web("a", "app.test");
    for (name, is_noted) in [("edge", true), ("default/edge", true), ("other/edge", false), ("nodeway", false)] {
        let options = Options { gateway: Some(name.parse().unwrap()), with_gateway: true, ..options() };
        let notes = import(&[("in.yaml".into(), input.clone() + &surroundings())], &options).unwrap().notes;
        assert_eq!(notes.iter().any(|note| note.to_string().contains("imported apart")), is_noted, "{name}");
    }
}

#[test]
fn a_gateway_for_its_own_namespace_does_not_name_it() {
    let outcome = apart(&[gateway(&[("./*".to_owned(), HTTP)]).replace(", namespace: default", "")]);
    assert!(!outcome.reports(&[]).yaml.contains("default"), "{}", outcome.yaml);
}

#[test]
fn no_route_wins_over_a_redirect() {
    let servers = [("*".to_owned(), REDIRECT), ("*.test".to_owned(), HTTPS)];
    apart(&[gateway(&servers), web("a", "app.test"), web("team/b", "b.test")]).reports(&[]).routes(&[
        ("app.test/x?q", &[], "301 https://app.test/x?q"),
        ("b.test/", &[], "301 https://b.test/"),
        ("https://app.test/", &[], "a"),
        ("https://b.test/", &[], "team/b"),
    ]);
}

#[test]
fn a_server_that_checks_clients_admits_no_route() {
    let mutual = HTTPS.replace("SIMPLE", "MUTUAL");
    let servers = [("*.test".to_owned(), HTTPS), ("admin.test".to_owned(), &*mutual)];
    apart(&[gateway(&servers), web("a", "*")])
        .reports(&[&["ACCESS CONTROL", "tls.mode"], &["admit no routes"]])
        .routes(&[("https://app.test/", &[], "a"), ("https://admin.test/", &[], "404")]);
}

#[test]
fn the_hosts_of_one_https_server_share_their_routes() {
    let inputs = [gateway(&[("team/*.test', 'default/app.test".to_owned(), HTTPS)]), web("team/a", "app.test")];
    for outcome in [apart(&inputs), with_gateway(&[&inputs[..], &[secret("istio-system")]].concat())] {
        outcome.reports(&[]).routes(&[("https://app.test/", &[], "team/a")]);
    }
}

#[test]
fn what_needs_the_other_half_is_warned_of() {
    let sql = "port: {number: 5432, name: sql, protocol: TCP}";
    let one = gateway(&[("*".to_owned(), HTTP), ("*".to_owned(), sql)]);
    let two = gateway(&[("*".to_owned(), REDIRECT)]).replace("name: edge", "name: other");
    let redirect = web("a", "app.test").replace(&to("a"), "redirect: {authority: new.test}");
    apart(&[one + &two, redirect]).reports(&[
        &["servers[1]", "needs its VirtualServices"],
        &["default/other", "had the address of"],
        &["default/other", "no server takes HTTP routes"],
        &["redirect", "give `port`"],
    ]);
}

/// A namespace or `*`, a host that is empty for any, and one of the kinds of server.
type Server = (&'static str, &'static str, &'static str);
/// A namespace, a host and the Service that its requests go to.
type Service = (&'static str, &'static str, &'static str);

/// What Istio answers. SNI chooses one server. The servers of a plain port share their virtual hosts.
fn in_istio(servers: &[Server], services: &[Service], is_https: bool, name: &str) -> String {
    let covers = |host: &str| host.is_empty() || host == name || hostname_matches(host, name);
    let mut servers: Vec<_> = servers.iter().filter(|it| (it.2 == HTTPS) == is_https && covers(it.1)).collect();
    let longest = servers.iter().map(|it| it.1.len()).max();
    servers.retain(|it| !is_https || Some(it.1.len()) == longest);
    let mut virtual_hosts = Vec::new();
    for &(from, served, kind) in servers {
        if kind == REDIRECT && from == "*" {
            virtual_hosts.push((served.len(), true, String::new()));
        }
        for (namespace, host, to) in services.iter().filter(|it| covers(it.1) && ["*", it.0].contains(&from)) {
            let backend = format!("{namespace}/{to}").replace("default/", "");
            virtual_hosts.push((served.len().max(host.len()), kind == REDIRECT, backend));
        }
    }
    match virtual_hosts.into_iter().max() {
        Some((_, true, _)) => format!("301 https://{name}/"),
        Some((_, false, backend)) => backend,
        None => "404".to_owned(),
    }
}

#[test]
fn requests_go_where_they_did_in_istio_whether_imported_together_or_apart() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut compared = [0, 0];
    for _ in 0..150 {
        let mut servers: Vec<Server> = Vec::new();
        for _ in 0..random.usize(1..5) {
            let from = random.choice(["*", "*", "default", "team"]).unwrap();
            let host = random.choice(["", "*.test", "app.test", "shop.test"]).unwrap();
            let kind = random.choice([HTTP, HTTPS, HTTPS, REDIRECT]).unwrap();
            // Istio ignores a second HTTPS server for a host.
            if kind != HTTPS || !servers.iter().any(|it| (it.1, it.2) == (host, HTTPS)) {
                servers.push((from, host, kind));
            }
        }
        // Two routes that meet on one host are for the same import.
        let hosts = if random.bool() { &["app.test", "shop.test"][..] } else { &["*.test"] };
        let namespaces = std::iter::repeat_with(|| random.choice(["default", "team"]).unwrap());
        let services: Vec<Service> = itertools::izip!(namespaces, hosts.iter().copied(), ["a", "b"]).collect();

        let or_any = |host: &'static str| if host.is_empty() { "*" } else { host };
        let written: Vec<_> = servers.iter().map(|it| (format!("{}/{}", it.0, or_any(it.1)), it.2)).collect();
        let mut inputs = vec![gateway(&written)];
        inputs.extend(services.iter().map(|(namespace, host, to)| web(&format!("{namespace}/{to}"), host)));
        let together = with_gateway(&[&inputs[..], &[secret("istio-system")]].concat());
        for (count, outcome) in compared.iter_mut().zip([together, apart(&inputs)]) {
            if !outcome.notes.is_empty() {
                continue;
            }
            *count += 1;
            for (scheme, name) in itertools::iproduct!(["http", "https"], ["app.test", "shop.test", "other.test"]) {
                let url = format!("{scheme}://{name}/");
                let answer =
                    if outcome.try_report(&url, &[]).is_ok() { outcome.answer(&url, &[]) } else { "404".into() };
                let expected = in_istio(&servers, &services, scheme == "https", name);
                if expected == "404" && answer.starts_with("301") {
                    outcome.mentions(&["redirected even where no route has it"]);
                    continue;
                }
                assert_eq!(answer, expected, "{url}\n{}{}", inputs.concat(), outcome.yaml);
            }
        }
    }
    assert!(compared.iter().all(|count| *count > 50), "{compared:?}");
}

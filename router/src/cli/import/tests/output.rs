//! What holds for every product: the input's forms, and the shape of the output.

use super::*;
use crate::config::resources::Object;

#[test]
fn a_host_with_many_paths_is_split_within_httproutes_limits() {
    let paths: Vec<_> = (1..=40).map(|depth| "/d".repeat(depth)).collect();
    let listed: Vec<_> =
        paths.iter().zip(["a", "b", "c"].iter().cycle()).map(|(path, to)| ("Prefix", &**path, *to)).collect();
    for annotations in [&[][..], &[("use-regex", "true")]] {
        let outcome = imported(&[ingress("main", annotations, &listed)]);
        for (_, path, service) in &listed {
            outcome.routes(&[(&format!("app.test{path}/x"), &[], service)]);
        }
        let sizes = parse(&outcome.yaml).objects.into_iter().map(|object| match object {
            Object::Route(route) => route.spec.rules.len(),
            _ => 0,
        });
        assert_eq!(sizes.collect::<Vec<_>>(), [16, 16, 8]);
    }
}

#[test]
fn hosts_with_the_same_rules_share_a_route() {
    let rule = |host| format!("{{host: {host}, http: {{paths: [{{backend: {{serviceName: a, servicePort: 80}}}}]}}}}");
    let spec = format!("{{rules: [{}, {}]}}", rule("one.test"), rule("two.test"));
    let expected = "---\napiVersion: gateway.networking.k8s.io/v1\nkind: HTTPRoute\nmetadata:\n  name: old\n  \
        namespace: default\nspec:\n  parentRefs:\n  - name: edge\n    namespace: default\n  hostnames:\n  - one.test\n  \
        - two.test\n  rules:\n  - matches:\n    - path:\n        type: PathPrefix\n        value: /\n    \
        backendRefs:\n    - name: a\n      port: 80\n";
    assert_eq!(imported(&[object("extensions/v1beta1", "Ingress", "old", &spec)]).portable, expected);
}

#[test]
fn scalars_that_a_reader_could_change_are_quoted() {
    let numbers = ["007", "1e3", "1_000", "0x1F", "0o7", "0b1", "+1", ".5", "1.", "12:30", ".inf", "2026-01-31"];
    let others =
        ["No", "y", "On", "~", "null", "", "<<", "=", "it's: #1", "a\n\\", "a\u{85}b", "a\u{2028}b", "a\u{feff}"];
    for text in numbers.into_iter().chain(others) {
        let object = json!({"value": text});
        let written = document(&object).unwrap();
        let scalar = written.strip_prefix("---\nvalue: ").unwrap().trim_end();
        assert!(scalar.starts_with(['"', '\'']) && scalar.is_ascii(), "{written}");
        assert_eq!(serde_saphyr::from_str::<serde_json::Value>(&written).unwrap(), object);
    }
}

#[test]
fn input_that_gives_nothing_is_an_error() {
    for (text, message) in [(surroundings(), "found no Ingress"), ("a: [".to_owned(), "in.yaml:")] {
        let error = try_import(text).err().unwrap().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn mixed_classes_and_unread_kinds_are_reported() {
    let class = |name: &str| {
        ingress(name, &[], &[("Prefix", &format!("/{name}"), "a")])
            .replace("spec: {", &format!("spec: {{ingressClassName: {name}, "))
    };
    imported(&[class("public"), class("private"), object("k8s.nginx.org/v1", "TransportServer", "dns", "{}")]).reports(
        &[&["ACCESS CONTROL LOST", "\"private\" and \"public\""], &["TransportServer default/dns", "not imported"]],
    );
}

/// The priorities are only as many as are needed, which is right only if the router's own order is known.
#[test]
fn random_lists_of_matches_keep_their_order() {
    let mut random = fastrand::Rng::with_seed(7);
    let conditions = ["header: h", "header: g", "cookie: k", "argument: q"];
    for _ in 0..20 {
        let wanted: Vec<usize> = (0..20).map(|_| random.usize(1..16)).collect();
        let service = |index: usize| ["b", "c", "d", "e"][index % 4];
        let entry = |(index, bits): (usize, &usize)| {
            let listed =
                (0..4).filter(|bit| bits >> bit & 1 == 1).map(|bit| format!("{{{}, value: 1}}, ", conditions[bit]));
            format!("{{conditions: [{}], action: {{pass: {}}}}}, ", listed.collect::<String>(), service(index))
        };
        let matches: String = wanted.iter().enumerate().map(entry).collect();
        let outcome =
            imported(&[virtual_server::server(&format!("{{path: /, action: {{pass: a}}, matches: [{matches}]}}"))]);
        for has in 0..16_usize {
            let headers: Vec<_> =
                (0..3).filter(|bit| has >> bit & 1 == 1).map(|bit| ["h: 1", "g: 1", "cookie: k=1"][bit]).collect();
            let first = wanted.iter().position(|bits| bits & has == *bits);
            outcome.routes(&[(&format!("app.test/?q={}", has >> 3), &headers, first.map_or("a", service))]);
        }
    }
}

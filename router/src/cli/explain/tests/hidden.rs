//! A cluster of which the user may read only the namespace `shop`.

use super::*;
use crate::config::compile::{Mode, Options};
use crate::config::resources::Kind;
use crate::kubernetes::{Contents, Hidden};

fn explained(yaml: &str, url: &str) -> String {
    let read = |kind: Kind| (kind.is_namespaced() && kind != Kind::Secret).then(|| "shop".to_owned());
    let hidden = Hidden(Kind::ALL.into_iter().map(|kind| (kind, read(kind).into_iter().collect())).collect());
    let question = Question { url: url.into(), own_namespace: Some("shop".into()), ..Question::default() };
    let options = Options { mode: Mode::Cluster, ..Options::default() };
    let contents = Contents {
        changes: changes(yaml),
        drain_labels: Default::default(),
        keys: Err(String::new()),
        router_flags: None,
        hidden,
        warnings: Vec::new(),
    };
    let model = Model::of_cluster(&contents, &question, options).unwrap();
    explain(&model, None, &question).map_or_else(|error| error.to_string(), |report| report.to_string())
}

#[track_caller]
fn assert_says(text: &str, wanted: &[&str]) {
    assert!(wanted.iter().all(|each| text.contains(each)), "not all of {wanted:#?} in:\n{text}");
}

#[test]
fn a_route_on_a_gateway_that_cannot_be_read_is_explained_with_what_was_assumed() {
    let rules = "{backendRefs: [{name: cart, port: 80}]}, \
                 {matches: [{path: {value: /pay}}], backendRefs: [{name: pay, namespace: bank, port: 80}]}";
    let yaml = service("shop/cart") + &route("shop/site", "{name: edge, namespace: infra}", rules);
    for scheme in ["http", "https"] {
        assert_says(
            &explained(&yaml, &format!("{scheme}://shop.example.com/pay")),
            &[
                "Gateway listener infra/edge/",
                "Sent to bank/pay:80, whose pods could not be seen",
                &format!("x-forwarded-proto: {scheme}\n"),
                "were assumed: Service bank/pay, Gateway infra/edge, GatewayClass nodeway",
                "could not see these kinds outside shop",
            ],
        );
    }
    assert_says(&explained(&yaml, "http://shop.example.com/"), &["Answered 503 until shop/cart:80 has a ready pod"]);
}

#[test]
fn what_is_missing_from_a_namespace_that_can_be_read_is_not_assumed() {
    let parent = "{group: '', kind: Service, name: web}";
    let yaml = service("shop/web") + &route("shop/web", parent, "{backendRefs: [{name: typo, port: 80}]}");
    assert_says(&explained(&yaml, "http://web/"), &["called from namespace shop", "The router answers 500"]);
    assert_says(
        &explained(&yaml, "http://web.other/"),
        &["nothing is served", "could not see these kinds outside shop"],
    );
}

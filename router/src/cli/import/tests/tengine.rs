//! Ingress with Tengine's additions.

use super::*;

#[test]
fn canaries_are_tried_by_header_cookie_query_and_weight_whatever_their_order() {
    imported(&[
        main_ingress(&[]),
        canary("e", &[("canary-weight", "10")]),
        canary("f", &[("canary-weight", "30")]),
        canary("d", &[("canary-by-query", "q")]),
        canary("c", &[("canary-by-cookie", "user"), ("canary-by-cookie-value", "1||02")]),
        canary("b", &[("canary-by-header", "v"), ("canary-by-header-value", "x||y||")]),
    ])
    .reports(&[])
    .routes(&[
        ("app.test/?q=always", &["v: y", "cookie: user=1"], "b"),
        ("app.test/?q=always", &["v: x||y", "cookie: user=02"], "c"),
        ("app.test/?q=always", &["v: never", "cookie: user=2"], "d"),
        ("app.test/?q=never", &[], "a=60 e=10 f=30"),
    ]);
}

#[test]
fn only_the_canarys_requests_and_responses_are_marked() {
    let marks = [
        ("canary-by-query", "q"),
        ("canary-by-query-value", "a%20b||c"),
        ("canary-request-add-query", "lane=new&q=again"),
        ("canary-request-add-header", "x-lane:new||x-from:$host"),
        ("canary-response-add-header", "x-served:new"),
    ];
    let outcome = imported(&[main_ingress(&[]), canary("b", &marks)]);
    outcome
        .reports(&[&["canary-request-add-header", "x-from:$host"]])
        .routes(&[("app.test/?q=a%20b", &[], "b /?q=a%20b&lane=new&q=again"), ("app.test/?q=d", &[], "a")]);
    let sent = &outcome.report("app.test/?q=c", &[])["outcome"];
    assert_eq!(header(&sent["request"]["headers"], "x-lane"), Some("new"));
    assert_eq!(header(&sent["responseHeaders"], "x-served"), Some("new"));
}

#[test]
fn a_remainder_is_kept_if_its_divisor_divides_100() {
    let with = |divisor| {
        let modulo =
            [("canary-mod-divisor", divisor), ("canary-mod-relational-operator", "<="), ("canary-mod-remainder", "2")];
        imported(&[main_ingress(&[]), canary("b", &[&modulo[..], &[("canary-by-header", "id")]].concat())])
    };
    let outcome = with("20");
    for id in (0..25).chain(995..1025) {
        outcome.routes(&[("app.test/", &[&format!("id: {id}")], if id % 20 <= 2 { "b" } else { "a" })]);
    }
    with("7").reports(&[&["canary-mod-divisor", "now go to a:80"]]).routes(&[("app.test/", &["id: 7"], "a")]);
}

#[test]
fn a_canary_has_one_way_to_be_chosen() {
    imported(&[main_ingress(&[]), canary("b", &[("canary-by-query", "q"), ("canary-weight", "50")])])
        .reports(&[&["canary-weight", "Tengine ignores it"]])
        .routes(&[("app.test/", &[], "a")]);
}

#[test]
fn several_plain_canaries_count_only_with_the_flag() {
    let weighted = |service| canary(service, &[("canary-weight", "10")]);
    let files = [("in.yaml".into(), [main_ingress(&[]), weighted("b"), weighted("c")].concat())];
    for tengine in [false, true] {
        let imported = import(&files, &Options { tengine, ..options() }).unwrap();
        let has_warnings = imported.notes.iter().any(|note| note.impact != Impact::Harmless);
        assert_eq!((imported.yaml.contains("name: c\n"), has_warnings), (tengine, !tengine));
    }
}

use super::*;
use crate::protocol::hostname_matches;

/// Asserts that `first` beats `second` on a request that both match, whichever is listed first.
#[track_caller]
fn beats(first: RouteEntry, second: RouteEntry) {
    let head = get("/a/b?q=1&r=1", &["h: 1", "i: 1", "cookie: c=1; d=1"]);
    assert!(first.matcher.matches(&view(&head)) && second.matcher.matches(&view(&head)));
    for listed in [vec![first.clone(), second.clone()], vec![second.clone(), first.clone()]] {
        assert!(Arc::ptr_eq(&Table::new(listed).find(&view(&head)).unwrap().rule, &first.rule));
    }
}

/// The loser has every later tie-break on its side.
#[track_caller]
fn outranks(first: When, second: When) {
    beats(entry("z/z", 9, first.build()), RouteEntry { created: 0, ..entry("a/a", 0, second.build()) });
}

fn with_query(when: When) -> When {
    when.query("q", exact("1")).query("r", exact("1")).source("10.0.0.0/8")
}

fn with_cookies(when: When) -> When {
    with_query(when.cookie("c", exact("1")).cookie("d", exact("1")))
}

fn with_headers(when: When) -> When {
    with_cookies(when.header("h", exact("1")).header("i", exact("1")))
}

#[test]
fn an_exact_hostname_goes_before_longer_then_shorter_wildcards_then_any() {
    let mut hosts = HostTables::default();
    for (index, hostname) in (0..).zip([Some("a.b.test"), Some("*.b.test"), Some("*.test"), None]) {
        hosts.set(hostname, Some(Arc::new(Table::new(vec![entry("a/a", index, anywhere().build())]))));
    }
    let order = |hosts: &HostTables, host| hosts.tables(host).map(|it| it.entries()[0].rule.index).collect::<Vec<_>>();
    assert_eq!(order(&hosts, "a.b.test"), [0, 1, 2, 3]);
    assert_eq!(order(&hosts, "x.y.b.test"), [1, 2, 3]);
    assert_eq!(order(&hosts, "b.test"), [2, 3]);
    assert_eq!(order(&hosts, ".test"), [3]);

    let mut fewer = hosts.clone();
    fewer.set(Some("*.b.test"), None);
    fewer.set(None, None);
    assert_eq!((order(&fewer, "a.b.test"), order(&hosts, "a.b.test")), (vec![0, 2], vec![0, 1, 2, 3]));
}

#[test]
fn a_wildcard_hostname_stands_for_one_or_more_labels() {
    let taken =
        ["a.b.test", "x.a.b.test", "b.test", "ab.test", ".b.test"].map(|host| hostname_matches("*.b.test", host));
    assert_eq!(taken, [true, true, false, false, false]);
    assert!(hostname_matches("b.test", "b.test") && !hostname_matches("b.test", "a.b.test"));
}

#[test]
fn within_a_namespace_a_higher_priority_goes_before_any_path() {
    let vague = entry("a/z", 9, anywhere().build());
    let precise = entry("a/a", 0, exactly("/a/b").build());
    beats(RouteEntry { priority: 1, ..vague.clone() }, precise.clone());
    beats(vague, RouteEntry { priority: -1, ..precise });
}

#[test]
fn priority_never_decides_between_namespaces() {
    let rule = |route, priority, when: When| RouteEntry { priority, ..entry(route, 0, when.build()) };
    beats(rule("z/z", -5, under("/a")), rule("a/a", 5, anywhere()));
    beats(rule("a/a", 0, anywhere()), rule("z/z", 5, anywhere()));
}

#[test]
fn each_namespace_puts_forward_its_best_match_and_the_most_specific_of_those_wins() {
    let rules = [
        ("a/a", 9, anywhere().header("beta", exact("1"))),
        ("a/a", 0, under("/api/v2")),
        ("a/a", 0, under("/shop")),
        ("b/b", 0, under("/api")),
    ];
    let entry = |(index, (route, priority, when)): (u16, (_, _, When))| RouteEntry {
        priority,
        ..entry(route, index, when.build())
    };
    let table = Table::new((0..).zip(rules).map(entry).collect());
    for (path, headers, wanted) in [
        ("/api/v2", &[][..], 1),
        ("/api", &["beta: 1"], 3),
        ("/api/v2", &["beta: 1"], 3),
        ("/shop", &["beta: 1"], 0),
        ("/shop", &[], 2),
    ] {
        assert_eq!(winner(&table, &get(path, headers)), Some(wanted), "{path} {headers:?}");
    }
}

#[test]
fn an_exact_path_goes_before_a_regex_then_the_longest_prefix() {
    outranks(exactly("/a/b"), with_headers(like("/a/b").method("GET")));
    outranks(like(".*"), with_headers(under("/a/b").method("GET")));
    outranks(under("/a/b"), with_headers(under("/a").method("GET")));
    outranks(under("/a"), with_headers(under("/").method("GET")));
}

#[test]
fn a_method_goes_before_headers() {
    outranks(anywhere().method("GET"), with_headers(anywhere()));
}

#[test]
fn most_headers_go_before_cookies() {
    let one = anywhere().header("h", exact("1"));
    outranks(one.clone().header("!x", ValueTest::Present), with_cookies(one));
}

#[test]
fn most_cookies_go_before_query_parameters() {
    let one = anywhere().cookie("c", exact("1"));
    outranks(one.clone().cookie("d", exact("1")), with_query(one));
}

#[test]
fn most_query_parameters_go_before_a_source() {
    let one = anywhere().query("q", exact("1"));
    outranks(one.clone().query("r", exact("1")), one.source("10.0.0.0/8"));
}

#[test]
fn a_source_goes_before_age() {
    outranks(anywhere().source("10.0.0.0/8"), anywhere());
}

#[test]
fn entries_that_do_not_count_add_no_precedence() {
    let one = anywhere().cookie("c", exact("1"));
    let padded = one.clone().cookie("c", exact("2")).cookie("", exact("1"));
    beats(entry("a/a", 0, one.build()), entry("a/a", 1, padded.build()));
}

#[test]
fn the_oldest_route_goes_before_the_first_name() {
    let created = |route, created| RouteEntry { created, ..entry(route, 0, anywhere().build()) };
    beats(created("z/z", 1), created("a/a", 2));
}

#[test]
fn namespace_and_name_go_before_the_first_rule() {
    let rule = |route, index| entry(route, index, anywhere().build());
    beats(rule("a/z", 9), rule("b/a", 0));
    beats(rule("a/a", 9), rule("a/b", 0));
    beats(rule("a-b/a", 9), rule("a/a", 0));
    beats(rule("a/a", 0), rule("a/a", 1));
}

#[test]
fn grpc_ranks_by_service_then_method_then_headers() {
    let order = [
        exactly("/a/b").build().ranked_as_grpc(1, 1),
        under("/a").header("h", exact("1")).build().ranked_as_grpc(1, 0),
        under("/a").build().ranked_as_grpc(1, 0),
        like("/[^/]+/b").build().ranked_as_grpc(0, 1),
        anywhere().header("h", exact("1")).build().ranked_as_grpc(0, 0),
    ];
    for pair in order.windows(2) {
        beats(entry("z/z", 9, pair[0].clone()), entry("a/a", 0, pair[1].clone()));
    }
}

use http::{HeaderMap, StatusCode};

use super::*;

fn pairs(fields: &[(&str, &str)]) -> Vec<(HeaderName, Value<HeaderValue>)> {
    fields.iter().map(|(name, value)| (name.parse().unwrap(), Value::Literal(value.parse().unwrap()))).collect()
}

fn edit(set: &[(&str, &str)], add: &[(&str, &str)], remove: &[&str]) -> HeaderEdit {
    HeaderEdit { set: pairs(set), add: pairs(add), remove: remove.iter().map(|it| it.parse().unwrap()).collect() }
}

#[test]
fn headers_are_set_added_and_removed_in_their_own_direction() {
    let edit = || edit(&[("Set", "new"), ("fresh", "1")], &[("add", "2")], &["GONE"]);
    let before = ["add: 1", "gone: 1", "gone: 2", "other: 1", "set: a", "set: b"];
    let after = ["add: 1", "add: 2", "fresh: 1", "other: 1", "set: new"];
    for (filter, request, response) in [
        (Filter::Edit(Arc::new(RequestHeaders(edit()))), &after[..], &before[..]),
        (Filter::Edit(Arc::new(ResponseHeaders(edit()))), &before, &after),
    ] {
        let mut head = get("/", &before);
        let mut headers = get("/", &before).headers;
        run(&filter, "/", &mut head).unwrap();
        filter.edit_response(None, &mut headers);
        assert_eq!(fields(&head.headers), request);
        assert_eq!(fields(&headers), response);
    }
}

#[test]
fn a_header_filter_cannot_reframe_a_message_or_give_it_two_hosts() {
    let mut head = get("/", &["content-length: 5", "host: a"]);
    let add = edit(&[("content-length", "0")], &[("transfer-encoding", "chunked"), ("host", "b")], &[]);
    for edit in [add, edit(&[], &[], &["content-length", "host"])] {
        run(&Filter::Edit(Arc::new(RequestHeaders(edit))), "/", &mut head).unwrap();
        assert_eq!(fields(&head.headers), ["content-length: 5", "host: b"]);
    }
}

fn rewrite(path: PathEdit) -> Filter {
    Filter::Rewrite(Arc::new(Rewrite { hostname: None, path: Some(path) }))
}

fn rewritten(target: &str, prefix: &str, path: PathEdit) -> String {
    let mut head = get(target, &[]);
    run(&rewrite(path), prefix, &mut head).unwrap();
    head.uri.to_string()
}

#[test]
fn a_prefix_rewrite_replaces_whole_segments_and_keeps_the_rest() {
    for (target, prefix, replacement, expected) in [
        ("/old/x", "/old", "/new", "/new/x"),
        ("/old/x", "/old/", "/new/", "/new/x"),
        ("/old", "/old", "/new", "/new"),
        ("/old/", "/old", "/new", "/new/"),
        ("/old/x", "/old", "", "/x"),
        ("/old/", "/old", "/", "/"),
        ("/old", "/old", "", "/"),
        ("/x", "/", "/new", "/new/x"),
        ("/%6Fld/a//%7e%2f?q=%7e", "/old/a", "/new", "/new//%7e%2f?q=%7e"),
        ("/old?", "/old", "/new", "/new?"),
    ] {
        assert_eq!(rewritten(target, prefix, PathEdit::Prefix(replacement.into())), expected, "{target}");
    }
}

#[test]
fn a_full_rewrite_keeps_the_query() {
    assert_eq!(rewritten("/old/x?q=1", "/old", PathEdit::Full("/new".into())), "/new?q=1");
    assert_eq!(rewritten("/old", "/old", PathEdit::Full(String::new())), "/");
}

#[test]
fn a_configured_path_cannot_end_the_path() {
    assert_eq!(rewritten("/?q", "/", PathEdit::Full("/a b?c#d\r\né%20".into())), "/a%20b%3Fc%23d%0D%0A%C3%A9%20?q");
}

#[test]
fn a_second_prefix_rewrite_works_whether_or_not_the_first_kept_the_prefix() {
    for (first, second_prefix, expected) in [("/", "/team/a", "/b/x"), ("/v2", "/", "/b/v2/a/x")] {
        let mut head = get("/team/a/x", &[]);
        run(&rewrite(PathEdit::Prefix(first.into())), "/team", &mut head).unwrap();
        run(&rewrite(PathEdit::Prefix("/b".into())), second_prefix, &mut head).unwrap();
        assert_eq!(head.uri, expected);
    }
}

#[test]
fn a_rewrite_replaces_the_host_and_its_port() {
    let mut head = get("/a?b", &["host: old:8080"]);
    let filter = Filter::Rewrite(Arc::new(Rewrite { hostname: Some(HeaderValue::from_static("new")), path: None }));
    run(&filter, "/", &mut head).unwrap();
    assert_eq!((head.uri.to_string(), fields(&head.headers)), ("/a?b".into(), vec!["host: new".into()]));
}

fn redirect() -> Redirect {
    Redirect { scheme: None, hostname: None, path: None, query: None, port: None, status: StatusCode::FOUND }
}

fn answer(redirect: Redirect, host: &str, tls: bool, port: u16) -> Result<(StatusCode, HeaderMap), FilterError> {
    let cx = FilterContext { matched: &PathMatch::prefix("/a"), tls, port };
    let mut head = get("/a/b?q=%0A", &[&format!("host: {host}")]);
    let Flow::Answer(answer) = Filter::Redirect(Arc::new(redirect)).edit_request(&mut head, &cx)? else {
        panic!("a redirect must answer")
    };
    Ok((answer.status(), answer.headers().clone()))
}

#[test]
fn a_redirect_takes_its_own_port_else_that_of_its_scheme_else_the_listener() {
    for (scheme, port, tls, listener, expected) in [
        (None, None, false, 80, "http://shop"),
        (None, None, false, 8080, "http://shop:8080"),
        (None, None, true, 443, "https://shop"),
        (None, Some(80), false, 8080, "http://shop"),
        (None, Some(80), true, 443, "https://shop:80"),
        (Some("https"), None, false, 8080, "https://shop"),
        (Some("http"), None, true, 8443, "http://shop"),
        (Some("https"), Some(8443), false, 80, "https://shop:8443"),
    ] {
        let redirect = Redirect { scheme: scheme.map(|it| it.parse().unwrap()), port, ..redirect() };
        assert_eq!(
            answer(redirect, "shop:1234", tls, listener).unwrap().1["location"],
            format!("{expected}/a/b?q=%0A")
        );
    }
}

#[test]
fn a_redirect_changes_host_path_and_status_and_keeps_the_query() {
    let path = Some(PathEdit::Prefix("/new".into()));
    let moved = Redirect { hostname: Some("other".into()), path, status: StatusCode::PERMANENT_REDIRECT, ..redirect() };
    let (status, headers) = answer(moved, "shop", false, 80).unwrap();
    assert_eq!((status.as_u16(), fields(&headers)), (308, vec!["location: http://other/new/b?q=%0A".into()]));
    assert_eq!(answer(redirect(), "[::1]:81", false, 81).unwrap().1["location"], "http://[::1]:81/a/b?q=%0A");
}

#[test]
fn a_redirect_escapes_a_target_in_raw_utf8() {
    let flow = run(&Filter::Redirect(Arc::new(redirect())), "/", &mut get("/é?é", &["host: shop"]));
    assert!(matches!(flow, Ok(Flow::Answer(answer)) if answer.headers()["location"] == "http://shop/%C3%A9?%C3%A9"));
}

#[test]
fn a_redirect_refuses_a_host_that_is_more_than_a_host() {
    for host in ["", "shop@other", "shop/path", "shop?x", "shop\\x", "a b", "shop:x"] {
        assert_eq!(answer(redirect(), host, false, 80).unwrap_err(), FilterError::NoHost, "{host}");
    }
}

#[test]
fn a_mirror_copies_its_fraction() {
    fastrand::seed(1);
    for (numerator, denominator, expected) in [(0, 100, 0..=0), (100, 100, 4000..=4000), (1, 4, 880..=1120)] {
        let share = Share { numerator, denominator };
        assert!(expected.contains(&(0..4000).filter(|_| share.draw()).count()), "{numerator}/{denominator}");
    }
}

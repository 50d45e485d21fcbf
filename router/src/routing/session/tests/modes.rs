//! The modes in which the app sets the cookie: Prefix, Rewrite and Learn.

use super::*;

fn login(world: &World, line: &str) -> Exchange {
    world.send("GET /shop/login", &[], &[&format!("set-cookie: {line}")])
}

#[test]
fn no_session_begins_until_the_app_sets_its_cookie() {
    for mode in [Mode::Prefix, Mode::Rewrite, Mode::Learn] {
        let answer = login(&World::with(cookie(mode)), "other=1");
        assert_eq!(
            (answer.outcome, answer.set_cookies(), answer.response.len()),
            (SessionOutcome::None, vec!["other=1"], 1)
        );
    }
}

#[test]
fn prefix_keeps_the_apps_value_and_attributes_and_the_app_never_sees_the_token() {
    let world = World::with(cookie(Mode::Prefix));
    for own in ["abc", "\"a b\"", "a~b=c", "café"] {
        let first = login(&world, &format!("sid={own}; path=/shop;Priority=High"));
        assert_eq!((first.sid().1, first.fields("cache-control")), ("path=/shop;Priority=High", vec!["private"]));
        let next = world.get(&[&format!("cookie: a=1;sid={};  b=2", first.sid().0), "cookie: c=3"]);
        next.assert_stays_on(&first.pod);
        let seen: Vec<_> = next.request.headers.get_all("cookie").iter().collect();
        assert_eq!(seen, [&*format!("a=1;sid={own};  b=2"), "c=3"]);
    }
}

#[test]
fn prefix_strips_tokens_that_no_longer_count_and_nothing_that_is_not_a_token() {
    let stale = login(&World::with(cookie(Mode::Prefix)), "sid=abc");
    let stale = stale.sid().0;
    let answer =
        World::with(cookie(Mode::Prefix)).get(&[&format!("cookie: sid={stale}; x={stale}; sid=a~b; sid={stale}")]);
    assert_eq!(answer.request.headers["cookie"], format!("sid=abc; x={stale}; sid=a~b; sid=abc"));
    assert!(answer.response.is_empty());
}

#[test]
fn prefix_strips_its_token_from_urls_and_sets_no_cookie_from_one() {
    let mut world = World::with(Persistence { url_param: Some("s".into()), ..cookie(Mode::Prefix) });
    let first = login(&world, "sid=abc");
    let value = first.sid().0;
    for (sent, seen) in [
        (format!("/a;s={value}/b?x=%41"), "/a;s=abc/b?x=%41"),
        (format!("/?x&s={}&y=", value.replace('~', "%7E")), "/?x&s=abc&y="),
    ] {
        let answer = world.send(&format!("GET {sent}"), &[], &[]);
        answer.assert_stays_on(&first.pod);
        assert_eq!(answer.request.uri, seen);
    }
    world.remove(&first.pod);
    let moved = world.send(&format!("GET /?s={value}%3BDomain=example.com"), &[], &[]);
    assert_eq!((moved.outcome, moved.set_cookies()), (SessionOutcome::Moved, vec![]));
}

#[test]
fn rewrite_replaces_the_placeholder_and_keeps_the_attributes() {
    let world = World::with(cookie(Mode::Rewrite));
    for placeholder in ["PLACEHOLDER", ""] {
        let first = login(&world, &format!("sid={placeholder}; Max-Age=60; Secure"));
        assert_eq!(first.sid().1, "Max-Age=60; Secure");
        assert!(token::has_shape(first.sid().0.as_bytes()) && !first.sid().0.contains("PLACEHOLDER"));
        world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
    }
}

#[test]
fn a_cookie_that_the_app_clears_is_left_as_it_is() {
    for mode in [Mode::Prefix, Mode::Rewrite] {
        let mut world = World::with(cookie(mode));
        let first = login(&world, "sid=abc");
        world.remove(&first.pod);
        for line in [
            "sid=; Max-Age=0",
            "sid=x; max-age=-1; Expires=Fri, 01 Jan 2100 00:00:00 GMT",
            "sid=deleted; expires=Thu, 01-Jan-1970 00:00:01 GMT",
            "sid=x; Expires=Thursday, 01-Jan-70 00:00:00 GMT",
            "sid=x; Expires=Mon, 01 Jan 2029 00:00:00 GMT",
        ] {
            let answer = world.send("GET /", &[&first.cookie()], &[&format!("set-cookie: {line}")]);
            assert_eq!(answer.set_cookies(), [line]);
        }
    }
}

#[test]
fn a_move_sets_the_apps_cookie_again_as_the_app_set_it() {
    for mode in [Mode::Prefix, Mode::Rewrite] {
        for (set, again) in [
            ("sid=abc", "Path=/shop"),
            ("sid=café; Path=/é", "Path=/é"),
            ("sid=\"abc\"; Path=/; httponly; SameSite=strict", "Path=/; HttpOnly; SameSite=Strict"),
            ("sid=abc; Path=/a; Domain=example.com; Max-Age=3600", "Path=/a; Domain=example.com; Max-Age=3000"),
            ("sid=abc; Expires=Tue, 01 Jan 2030 02:00:00 GMT; Path=x", "Path=/shop; Max-Age=6600"),
            ("sid=abc; Path=/; Secure; SameSite=None; Partitioned", "Path=/; Secure; SameSite=None; Partitioned"),
        ] {
            let mut world = World::with(cookie(mode));
            let mut last = login(&world, set);
            let own = last.request_after(&world);
            world.wait(10 * MINUTE);
            for _ in 0..2 {
                world.refusing.push(last.pod.clone());
                last = world.get(&[&last.cookie()]);
                assert_eq!((last.outcome, last.sid().1), (SessionOutcome::Moved, again));
                assert!(mode == Mode::Rewrite || last.request_after(&world) == own);
            }
        }
    }
}

impl Exchange {
    /// The Cookie field that the app sees on the session's next request.
    fn request_after(&self, world: &World) -> http::HeaderValue {
        let next = world.get(&[&self.cookie()]);
        next.assert_stays_on(&self.pod);
        next.request.headers["cookie"].clone()
    }
}

#[test]
fn a_move_gives_one_token_when_the_new_pod_sets_the_cookie_too() {
    let mut world = World::with(cookie(Mode::Prefix));
    let first = login(&world, "sid=abc");
    world.remove(&first.pod);
    let moved = world.send("GET /", &[&first.cookie()], &["set-cookie: sid=new"]);
    assert_eq!(moved.request_after(&world), "sid=new");
}

#[test]
fn a_scope_too_long_for_a_token_gives_way_to_the_policys() {
    let mut world = World::with(cookie(Mode::Prefix));
    let first = login(&world, &format!("sid=abc; Path=/{}", "x".repeat(300)));
    world.remove(&first.pod);
    assert_eq!(world.get(&[&first.cookie()]).sid().1, "Path=/; HttpOnly; SameSite=Lax");
}

#[test]
fn prefix_extends_and_renews_its_token_without_the_apps_help() {
    let mut world = World::with(Persistence { idle_timeout: Some(HOUR), ..cookie(Mode::Prefix) });
    let mut last = login(&world, "sid=abc; Path=/");
    for (idle, outcome) in [(HOUR / 2, SessionOutcome::Honoured), (2 * HOUR, SessionOutcome::Rejected(Rejection::Idle))]
    {
        world.wait(idle);
        last = world.get(&[&last.cookie()]);
        assert_eq!(last.outcome, outcome);
        assert_eq!(last.request_after(&world), "sid=abc");
    }
}

#[test]
fn prefix_leaves_the_cookie_of_an_app_behind_another_rule_alone() {
    let mut world = World::with(cookie(Mode::Prefix));
    let first = login(&world, "sid=abc");
    *world.endpoint_set(0) = endpoint_set("images", 2);
    let answer = world.get(&[&first.cookie()]);
    assert_eq!((answer.outcome, answer.set_cookies()), (SessionOutcome::Rejected(Rejection::Foreign), vec![]));
}

#[test]
fn post_only_starts_no_prefix_session_on_get_and_ends_none() {
    let world = World::with(Persistence { post_only: true, ..cookie(Mode::Prefix) });
    assert_eq!(login(&world, "sid=abc").set_cookies(), ["sid=abc"]);
    let first = world.send("POST /", &[], &["set-cookie: sid=abc"]);
    let renamed = world.send("GET /", &[&first.cookie()], &["set-cookie: sid=def"]);
    assert_eq!(renamed.request_after(&world), "sid=def");
}

#[test]
fn every_mode_works_on_a_header() {
    for mode in [Mode::Prefix, Mode::Rewrite, Mode::Learn] {
        let world = World::with(header(mode));
        let first = world.send("GET /", &[], &["x-sid: a, b"]);
        let value = first.fields("x-sid")[0];
        let next = world.get(&[&format!("x-sid: {value}")]);
        next.assert_stays_on(&first.pod);
        assert_eq!(next.request.headers["x-sid"], if mode == Mode::Rewrite { value } else { "a, b" });
    }
}

#[test]
fn learn_remembers_the_pod_of_a_value_and_changes_no_byte() {
    let world = World::with(Persistence { url_param: Some("jsessionid".into()), ..cookie(Mode::Learn) });
    let app = ["set-cookie: sid=abc; Path=/", "cache-control: public"];
    let first = world.send("GET /", &[], &app);
    assert_eq!((first.outcome, &first.response), (SessionOutcome::Issued, &header_map(&app)));
    world.get(&["cookie: sid=zzz; sid=abc"]).assert_stays_on(&first.pod);
    world.send("GET /a;jsessionid=abc", &[], &[]).assert_stays_on(&first.pod);
    assert_eq!(world.get(&["cookie: sid=zzz"]).outcome, SessionOutcome::Rejected(Rejection::NotLearned));
    assert_eq!(world.sessions.table_sizes().learned, 1, "requests teach nothing");
}

#[test]
fn learn_follows_a_move_and_forgets_what_the_app_clears() {
    let mut world = World::with(cookie(Mode::Learn));
    let first = login(&world, "sid=abc");
    world.remove(&first.pod);
    let moved = world.get(&["cookie: sid=abc"]);
    assert_eq!((moved.outcome, moved.response.len()), (SessionOutcome::Moved, 0));
    world.scale(0, 30);
    world.get(&["cookie: sid=abc"]).assert_stays_on(&moved.pod);
    world.send("GET /logout", &["cookie: sid=abc"], &["set-cookie: sid=; Max-Age=0"]);
    assert_eq!(world.sessions.table_sizes().learned, 0);
}

#[test]
fn learn_obeys_both_timeouts() {
    let mut world = World::with(Persistence {
        absolute_timeout: Some(HOUR),
        idle_timeout: Some(30 * MINUTE),
        ..cookie(Mode::Learn)
    });
    let busy = login(&world, "sid=busy");
    let _ = login(&world, "sid=quiet");
    for _ in 0..2 {
        world.wait(20 * MINUTE);
        world.get(&["cookie: sid=busy"]).assert_stays_on(&busy.pod);
    }
    assert_eq!(world.get(&["cookie: sid=quiet"]).outcome, SessionOutcome::Rejected(Rejection::Idle));
    world.send("GET /", &["cookie: sid=busy"], &["set-cookie: sid=busy"]);
    world.wait(20 * MINUTE);
    assert_eq!(world.get(&["cookie: sid=busy"]).outcome, SessionOutcome::Rejected(Rejection::Expired));
}

#[test]
fn learn_keeps_apart_the_apps_that_give_out_the_same_id() {
    let mut world = World::with(cookie(Mode::Learn));
    let first = login(&world, "sid=1");
    let own = std::mem::replace(world.endpoint_set(0), endpoint_set("other", 2));
    login(&world, "sid=1");
    *world.endpoint_set(0) = own;
    world.get(&["cookie: sid=1"]).assert_stays_on(&first.pod);
}

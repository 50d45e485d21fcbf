//! Insert mode: when a token is issued, what it is sent with, and how long it counts.

use super::*;

#[test]
fn a_valid_token_picks_the_pod_and_is_not_sent_again() {
    let mut world = World::with(cookie(Mode::Insert));
    let first = world.get(&[]);
    assert_eq!(first.outcome, SessionOutcome::Issued);
    for _ in 0..20 {
        world.wait(24 * HOUR);
        world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
    }
}

#[test]
fn a_header_carries_a_token_too() {
    let world = World::with(header(Mode::Insert));
    let first = world.get(&[]);
    let token = first.fields("x-sid")[0];
    assert_eq!((first.set_cookies(), first.fields("cache-control")), (vec![], vec!["private"]));
    world.get(&[&format!("x-sid: {token}")]).assert_stays_on(&first.pod);
    world.get(&["x-sid: old", &format!("x-sid: older, {token}")]).assert_stays_on(&first.pod);
}

#[test]
fn the_cookie_has_the_attributes_asked_for_and_safe_defaults() {
    let all = CookieAttributes {
        path: "/shop".into(),
        domain: Some("example.com".into()),
        secure: Some(true),
        http_only: false,
        same_site: Some(SameSite::Strict),
        further: [].into(),
        partitioned: true,
        permanent: true,
    };
    for (attributes, tls, expected) in [
        (attributes(), false, "Path=/; HttpOnly; SameSite=Lax"),
        (attributes(), true, "Path=/; Secure; HttpOnly; SameSite=Lax"),
        (CookieAttributes { secure: Some(false), ..attributes() }, true, "Path=/; HttpOnly; SameSite=Lax"),
        (
            CookieAttributes { same_site: Some(SameSite::None), ..attributes() },
            false,
            "Path=/; Secure; HttpOnly; SameSite=None",
        ),
        (all, false, "Path=/shop; Domain=example.com; Max-Age=3600; Secure; SameSite=Strict; Partitioned"),
    ] {
        let carrier = Carrier::Cookie { name: "sid".into(), attributes };
        let mut world = World::with(Persistence { carrier, absolute_timeout: Some(HOUR), ..cookie(Mode::Insert) });
        world.caller.tls = tls;
        assert_eq!(world.get(&[]).sid().1, expected);
    }
}

#[test]
fn a_bad_token_is_no_error_and_starts_a_new_session() {
    let world = World::with(cookie(Mode::Insert));
    let other_keys = World::with(cookie(Mode::Insert)).get(&[]);
    let other_service = World::new(&[("other", 1, 1)]).persisting(cookie(Mode::Insert));
    let shared = KeySet::generate();
    world.sessions.set_keys(shared.clone());
    other_service.sessions.set_keys(shared.clone());
    let other_name = World::with(header(Mode::Insert));
    other_name.sessions.set_keys(shared);

    for (cookie, why) in [
        ("cookie: sid=hello".to_owned(), Rejection::Malformed),
        (other_keys.cookie(), Rejection::Forged),
        (format!("cookie: sid={}", other_name.get(&[]).fields("x-sid")[0]), Rejection::Forged),
        (other_service.get(&[]).cookie(), Rejection::Foreign),
    ] {
        let answer = world.get(&[&cookie]);
        assert_eq!(answer.outcome, SessionOutcome::Rejected(why));
        world.get(&[&answer.cookie()]).assert_stays_on(&answer.pod);
    }
}

#[test]
fn a_token_that_was_opened_for_one_name_does_not_count_for_another() {
    let world = World::with(cookie(Mode::Insert));
    let first = world.get(&[]);
    world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
    let answer = world.persisting(header(Mode::Insert)).get(&[&format!("x-sid: {}", first.sid().0)]);
    assert_eq!(answer.outcome, SessionOutcome::Rejected(Rejection::Forged));
}

#[test]
fn of_several_cookies_with_the_name_a_valid_one_wins() {
    let mut world = World::with(cookie(Mode::Insert));
    let gone = world.get(&[]);
    world.remove(&gone.pod);
    let live = world.get(&[]);
    let stale = gone.sid().0;
    let valid = live.sid().0;
    world.get(&[&format!("cookie: sid=junk; sid={stale}; sid=\"{valid}\"; sid=")]).assert_stays_on(&live.pod);
    world.get(&["cookie: sid=junk", &live.cookie(), &gone.cookie()]).assert_stays_on(&live.pod);
    assert_eq!(world.get(&[&format!("cookie: sid=junk; sid={stale}; sid=junk")]).outcome, SessionOutcome::Moved);
}

#[test]
fn the_absolute_timeout_ends_a_session_however_busy() {
    let carrier =
        Carrier::Cookie { name: "sid".into(), attributes: CookieAttributes { permanent: true, ..attributes() } };
    let absolute_timeout = Some(HOUR);
    let idle_timeout = Some(30 * MINUTE);
    let mut world = World::with(Persistence { carrier, absolute_timeout, idle_timeout, ..cookie(Mode::Insert) });
    let mut last = world.get(&[]);
    for left in [2400, 1200] {
        world.wait(20 * MINUTE);
        last = world.get(&[&last.cookie()]);
        assert_eq!(last.outcome, SessionOutcome::Honoured);
        assert!(last.sid().1.contains(&format!("Max-Age={left};")), "{}", last.sid().1);
    }
    world.wait(20 * MINUTE);
    assert_eq!(world.get(&[&last.cookie()]).outcome, SessionOutcome::Rejected(Rejection::Expired));
}

#[test]
fn use_extends_the_idle_timeout_and_it_never_strikes_early() {
    let mut world = World::with(Persistence { idle_timeout: Some(32 * MINUTE), ..cookie(Mode::Insert) });
    let first = world.get(&[]);
    world.wait(MINUTE - Duration::from_secs(1));
    world.get(&[&first.cookie()]).assert_stays_on(&first.pod);

    world.wait(32 * MINUTE - Duration::from_secs(1));
    let extended = world.get(&[&first.cookie()]);
    assert_eq!((&extended.pod, extended.outcome), (&first.pod, SessionOutcome::Honoured));
    assert_eq!(extended.fields("cache-control"), ["private"]);

    world.wait(32 * MINUTE);
    assert_eq!(world.get(&[&extended.cookie()]).outcome, SessionOutcome::Honoured);
    assert_eq!(world.get(&[&first.cookie()]).outcome, SessionOutcome::Rejected(Rejection::Idle));
    world.wait(MINUTE);
    assert_eq!(world.get(&[&extended.cookie()]).outcome, SessionOutcome::Rejected(Rejection::Idle));
}

#[test]
fn a_token_from_a_node_whose_clock_is_ahead_counts() {
    let mut world =
        World::with(Persistence { absolute_timeout: Some(HOUR), idle_timeout: Some(MINUTE), ..cookie(Mode::Insert) });
    let first = world.get(&[]);
    world.caller.now_ms -= 5_000;
    world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
}

#[test]
fn post_only_issues_in_answer_to_post_and_any_method_keeps_the_session_alive() {
    let mut world = World::with(Persistence { post_only: true, idle_timeout: Some(HOUR), ..cookie(Mode::Insert) });
    let get = world.get(&[]);
    assert_eq!((get.outcome, get.response.len()), (SessionOutcome::None, 0));
    let post = world.send("POST /", &[], &[]);
    world.get(&[&post.cookie()]).assert_stays_on(&post.pod);
    world.wait(30 * MINUTE);
    assert_ne!(world.get(&[&post.cookie()]).cookie(), post.cookie());
}

#[test]
fn preserve_leaves_the_cookie_alone_when_the_backend_sets_or_clears_it() {
    let world = World::with(Persistence { preserve: true, ..cookie(Mode::Insert) });
    let first = world.send("GET /", &[], &["set-cookie: other=1"]);
    for line in ["sid=mine; Path=/", "sid=; Max-Age=0"] {
        for headers in [&[][..], &[&*first.cookie()]] {
            let answer = world.send("GET /", headers, &[&format!("set-cookie: {line}")]);
            assert_eq!((answer.set_cookies(), answer.response.len()), (vec![line], 1));
        }
    }
}

#[test]
fn without_preserve_the_apps_cookies_stay_but_for_one_that_would_replace_the_token() {
    let world = World::with(cookie(Mode::Insert));
    let app = ["set-cookie: a=1", "set-cookie: sid=mine", "set-cookie: SID=2; Path=/x", "set-cookie: nameless"];
    let kept = ["a=1", "SID=2; Path=/x", "nameless"];
    let first = world.send("GET /", &[], &app);
    assert_eq!(first.set_cookies()[..3], kept);
    let second = world.send("GET /", &[&first.cookie()], &app);
    assert_eq!((second.outcome, second.set_cookies()), (SessionOutcome::Honoured, kept.to_vec()));
}

#[test]
fn a_response_that_issues_a_token_is_kept_out_of_shared_caches() {
    let world = World::with(cookie(Mode::Insert));
    for (app, expected) in [
        (&[][..], "private"),
        (&["cache-control: public, max-age=60, s-maxage=600"], "private, max-age=60"),
        (&["cache-control: PUBLIC", "cache-control: S-MaxAge=1,,no-transform"], "private, no-transform"),
        (&["cache-control: no-store, private"], "private, no-store"),
        (&[r#"cache-control: private="a, b", no-cache="x\", public""#], r#"private, no-cache="x\", public""#),
    ] {
        assert_eq!(world.send("GET /", &[], app).fields("cache-control"), [expected]);
    }
    let cdn = world.send("GET /", &[], &["cdn-cache-control: max-age=600"]);
    assert_eq!(cdn.fields("cdn-cache-control"), ["private, max-age=600"]);
    assert_eq!(world.send("GET /", &[&cdn.cookie()], &["cache-control: public"]).fields("cache-control"), ["public"]);
}

#[test]
fn url_param_finds_the_token_in_the_query_and_in_the_path() {
    let world = World::with(Persistence { url_param: Some("s".into()), ..cookie(Mode::Insert) });
    let first = world.get(&[]);
    let token = first.sid().0;
    for target in [format!("/?a=1&s={token}"), format!("/a;s={token}"), format!("/a;x=1;s={token};y/b?c")] {
        world.send(&format!("GET {target}"), &["cookie: sid=junk"], &[]).assert_stays_on(&first.pod);
    }
    for target in [format!("/?ss={token}"), format!("/s={token}"), format!("/;ss={token}"), format!("/?a=1;s={token}")]
    {
        assert_eq!(world.send(&format!("GET {target}"), &[], &[]).outcome, SessionOutcome::Issued, "{target}");
    }
}

#[test]
fn the_explanation_says_what_a_token_holds_and_why_it_counts_or_not() {
    let mut world =
        World::new(&[("app", 1, 1)]).persisting(Persistence { absolute_timeout: Some(HOUR), ..cookie(Mode::Insert) });
    let first = world.get(&[]);
    let holds = "it names pod app-0 of default/app:80, issued 2030-01-01T00:00:00Z, last used 2030-01-01T00:00:00Z";
    let honoured = world.get(&[&first.cookie()]).explanation.to_string();
    assert!(honoured.starts_with("cookie sid (Insert): honoured") && honoured.contains(holds), "{honoured}");

    world.wait(HOUR);
    let expired = world.get(&[&first.cookie()]).explanation;
    assert!(expired.to_string().contains(holds), "{expired}");
    let json = serde_json::to_value(&expired).unwrap();
    assert_eq!((&json["persistence"]["reason"], &json["chosenBy"]), (&"expired".into(), &"balancing".into()));
    assert!(!format!("{json} {expired:?} {:?}", first.response).contains(first.sid().0));
}

//! Cookies that a browser withholds or refuses.

use super::*;

fn at_gateway(attributes: CookieAttributes) -> World {
    let carrier = Carrier::Cookie { name: "sid".into(), attributes };
    let mut world = World::with(Persistence { carrier, ..cookie(Mode::Insert) });
    world.caller.entrance = Entrance::Gateway;
    world
}

fn issues(world: &World, line: &str, headers: &[&str]) -> bool {
    !world.send(line, &[&["host: www.shop.test:8000"], headers].concat(), &[]).set_cookies().is_empty()
}

#[test]
fn no_token_is_issued_where_same_site_withholds_the_cookie() {
    let policies = [Some(SameSite::Strict), Some(SameSite::Lax), None, Some(SameSite::None)];
    for (line, site, destination, wanted) in [
        ("POST /", "cross-site", "document", [false, false, false, true]),
        ("GET /", "cross-site", "document", [false, true, true, true]),
        ("GET /", "cross-site", "iframe", [false, false, true, true]),
        ("POST /", "same-site", "document", [true; 4]),
        ("POST /", "same-origin", "empty", [true; 4]),
        ("GET /", "none", "document", [true; 4]),
    ] {
        let headers = [format!("sec-fetch-site: {site}"), format!("sec-fetch-dest: {destination}")];
        let issued = policies.map(|same_site| {
            let world = at_gateway(CookieAttributes { same_site, ..attributes() });
            issues(&world, line, &[&headers[0], &headers[1], "origin: https://other.test"])
        });
        assert_eq!(issued, wanted, "{line} {headers:?}");
    }
}

#[test]
fn without_fetch_metadata_the_origin_or_the_referer_tells_the_site() {
    let world = at_gateway(attributes());
    for (headers, wanted) in [
        (&[][..], true),
        (&["origin: http://WWW.shop.test:8001", "accept: text/html"], true),
        (&["origin: http://app.shop.test"], true),
        (&["origin: http://app.shop.test", "accept: text/html,*/*"], false),
        (&["origin: https://login.test"], false),
        (&["origin: https://login.test", "x-forwarded-host: login.test:443"], true),
        (&["origin: null"], false),
        (&["origin: http://[::1]:80"], false),
        (&["origin: junk"], true),
        (&["referer: https://login.test/www.shop.test"], false),
        (&["referer: http://www.shop.test/a.b"], true),
    ] {
        assert_eq!(issues(&world, "POST /", headers), wanted, "{headers:?}");
        assert!(issues(&world, "GET /", headers), "{headers:?}");
    }
}

#[test]
fn a_cross_site_post_that_has_a_stale_cookie_or_uses_a_header_gets_a_token() {
    let cross_site = "sec-fetch-site: cross-site";
    assert!(issues(&at_gateway(attributes()), "POST /", &[cross_site, "cookie: sid=stale"]));
    let answer = World::with(header(Mode::Insert)).send("POST /", &[cross_site], &[]);
    assert_eq!(answer.outcome, SessionOutcome::Issued);
}

#[test]
fn a_value_that_the_app_sets_in_answer_to_a_cross_site_post_names_the_pod_that_set_it() {
    let world = World::with(cookie(Mode::Prefix));
    let signed_in = world.send("POST /", &["sec-fetch-site: cross-site"], &["set-cookie: sid=abc"]);
    world.get(&[&signed_in.cookie()]).assert_stays_on(&signed_in.pod);
}

#[test]
fn a_browsers_request_outside_the_cookies_path_gets_no_token() {
    let mut world = at_gateway(CookieAttributes { path: "/shop".into(), ..attributes() });
    let browser = ["sec-fetch-site: same-origin"];
    let issued = ["/", "/shopping", "/shop", "/shop/a"].map(|path| issues(&world, &format!("GET {path}"), &browser));
    assert_eq!(issued, [false, false, true, true]);
    world.caller.entrance = Entrance::Service;
    assert!(issues(&world, "GET /", &browser), "a proxy in front may have removed the prefix");
}

#[test]
fn plain_http_gets_a_copy_that_a_secure_cookie_cannot_block() {
    let mut world = World::with(Persistence { indirect: true, ..cookie(Mode::Insert) });
    world.caller.entrance = Entrance::TrustedProxy;
    let first = world.get(&[]);
    let (token, attributes) = first.sid();
    assert_eq!(first.set_cookies()[1..], [format!("sid-http={token}; {attributes}")]);
    let copy = format!("cookie: sid-http={token}; a=1");
    let next = world.get(&[&copy]);
    next.assert_stays_on(&first.pod);
    assert_eq!(next.request.headers["cookie"], "a=1");

    world.caller.tls = true;
    let secure = world.get(&[&copy]);
    assert_eq!((secure.outcome, secure.set_cookies().len()), (SessionOutcome::Issued, 1));
    assert!(secure.sid().1.contains("Secure"));
}

#[test]
fn there_is_no_copy_without_https_or_where_secure_is_configured() {
    assert_eq!(at_gateway(attributes()).get(&[]).set_cookies().len(), 1);
    for attributes in [
        CookieAttributes { secure: Some(true), ..attributes() },
        CookieAttributes { secure: Some(false), ..attributes() },
        CookieAttributes { same_site: Some(SameSite::None), ..attributes() },
    ] {
        let mut world = at_gateway(attributes);
        world.caller.entrance = Entrance::TrustedProxy;
        assert_eq!(world.get(&[]).set_cookies().len(), 1);
    }
}

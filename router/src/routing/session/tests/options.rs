//! `indirect`, further cookie attributes, and affinity by path.

use std::collections::BTreeSet;

use super::*;

fn hidden(settings: Persistence) -> World {
    World::new(&[("app", 8, 1)]).persisting(Persistence { indirect: true, ..settings })
}

fn fields<'a>(exchange: &'a Exchange, name: &str) -> Vec<&'a str> {
    exchange.request.headers.get_all(name).iter().map(|field| field.to_str().unwrap()).collect()
}

#[test]
fn indirect_takes_only_the_token_out_of_the_cookies() {
    let world = hidden(cookie(Mode::Insert));
    let first = world.get(&[]);
    for (sent, seen) in [
        (&["sid=T"][..], &[][..]),
        (&["sid=T; a=1"], &["a=1"]),
        (&["a=1;sid=\"T\";  b = 2; sid=junk"], &["a=1;  b = 2"]),
        (&["xsid=1", "sid=T", "sid2=2; flag"], &["xsid=1", "sid2=2; flag"]),
    ] {
        let lines: Vec<_> = sent.iter().map(|line| format!("cookie: {}", line.replace('T', first.sid().0))).collect();
        let next = world.get(&lines.iter().map(String::as_str).collect::<Vec<_>>());
        assert_eq!((&next.pod, fields(&next, "cookie")), (&first.pod, seen.to_vec()));
    }
}

#[test]
fn indirect_takes_it_out_of_a_header_and_a_url_and_leaves_a_preserved_value() {
    let world = hidden(Persistence { url_param: Some("s".into()), ..header(Mode::Insert) });
    let first = world.get(&[]);
    let token = first.fields("x-sid")[0];
    let next = world.get(&[&format!("x-sid: {token}")]);
    assert_eq!((&next.pod, fields(&next, "x-sid")), (&first.pod, vec![]));
    for (sent, seen) in [("/a;s=T;x=1/b?q=%41&s=T", "/a;x=1/b?q=%41"), ("/?s=T", "/"), ("/..;s=T/b", "/..;s=T/b")] {
        let next = world.send(&format!("GET {}", sent.replace('T', token)), &[], &[]);
        assert_eq!((&next.pod, next.request.uri.to_string()), (&first.pod, seen.replace('T', token)));
    }
    let preserving = hidden(Persistence { preserve: true, ..cookie(Mode::Insert) });
    assert_eq!(fields(&preserving.get(&["cookie: sid=own"]), "cookie"), ["sid=own"]);
}

#[test]
fn same_site_can_be_left_out_and_other_attributes_added() {
    let attributes = CookieAttributes { same_site: None, further: ["Priority=High".into()].into(), ..attributes() };
    let carrier = Carrier::Cookie { name: "sid".into(), attributes };
    let world = World::new(&[("app", 1, 1)]).persisting(Persistence { carrier, ..cookie(Mode::Insert) });
    assert_eq!(world.get(&[]).sid().1, "Path=/; HttpOnly; Priority=High");
}

#[test]
fn affinity_by_path_ignores_the_query_and_spreads_the_paths() {
    let mut world = World::new(&[("app", 8, 1)]);
    world.rule.affinity = Some(Arc::new(Affinity { by: AffinityKey::Path, picks_backend: false, max_load: None }));
    let pod = |target: String| world.send(&format!("GET {target}"), &[], &[]).pod;
    assert_eq!((0..20).map(|n| pod(format!("/a?{n}"))).chain([pod("/%61".into())]).collect::<BTreeSet<_>>().len(), 1);
    assert_eq!((0..100).map(|n| pod(format!("/{n}"))).collect::<BTreeSet<_>>().len(), 8);
}

//! A weight of 0 takes sticky users off a canary, unless a policy or the flag says otherwise.

use super::*;

#[test]
fn the_readmes_route_rolls_back_as_written() {
    let readme = include_str!("../../../README.md");
    let route = readme.split("```yaml\n").nth(1).and_then(|rest| rest.split("```").next()).unwrap();
    let rolled_back = route.replace("weight: 10}", "weight: 0}");
    assert_ne!(rolled_back, route);
    let rig = Rig::new();
    let (_stable, canary, pod) = (rig.service("stable", 2), rig.service("canary", 2), rig.pod());
    rig.start(&format!("---\n{route}"));
    let mut connection = pod.connect();
    let users: Vec<_> = (0..300).map(|_| connection.get("/")).collect();
    assert!(users.iter().any(|user| user.service() == "canary"));

    for backend in canary.backends() {
        backend.impose(&["x-status: 500"]);
    }
    rig.apply(&format!("---\n{rolled_back}"));
    for user in users {
        let next = connection.send(Request::get("/").headers(&[&user.cookie()]));
        assert_eq!((next.status, next.service()), (200, "stable"));
        assert!(user.service() == "canary" || next.pod() == user.pod());
    }
}

#[test]
fn new_sessions_comes_from_a_policy_or_for_upstreams_field_from_the_flag() {
    let rig = Rig::new();
    let _services = [rig.service("stable", 2), rig.service("canary", 2)];
    let (field, keeps) = ("sessionPersistence: {},", "persistence: {weights: NewSessions}");
    for (field, settings, flag, after) in [
        ("", keeps, "ZeroEvicts", "canary"),
        ("", "persistence: {}", "NewSessions", "stable"),
        (field, "", "NewSessions", "canary"),
        (field, keeps, "ZeroEvicts", "canary"),
        (field, "persistence: {weights: ZeroEvicts}", "NewSessions", "stable"),
        (field, "persistence: {indirect: true}", "NewSessions", "canary"),
    ] {
        let config = |stable: u32, canary: u32| {
            let backends =
                format!("[{{name: stable, port: 80, weight: {stable}}}, {{name: canary, port: 80, weight: {canary}}}]");
            let policy = if settings.is_empty() { String::new() } else { policy("p", ON_ROUTE, settings) };
            route(&format!("- {{{field} backendRefs: {backends}}}")) + &policy
        };
        rig.write(&config(0, 1));
        let router = rig.router().flag("--session-weights", flag).start();
        let first = rig.outsider().get("/");
        rig.apply(&config(1, 0));
        let next = rig.outsider().get_with("/", &[&first.cookie()]);
        assert_eq!(
            (first.service(), next.service(), next.set_cookies().len()),
            ("canary", after, (after == "stable").into()),
            "{field} {settings} {flag}"
        );
        router.kill();
    }
}

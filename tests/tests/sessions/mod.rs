//! Persistence and affinity, as clients and apps see them.

mod affinity;
mod browser;
mod draining;
mod failing;
mod gateways;
mod keys;
mod modes;
mod parents;
mod rollback;
mod sources;
mod stability;
mod store;
mod together;

use std::process::Command;

use nodeway_tests::{Client, Reply, Request, Rig, nodeway_binary, route, run};

const ON_ROUTE: &str = "{group: nodeway.dev, kind: ExtendedHTTPRoute, name: web}";
const ON_APP: &str = "{kind: Service, name: app}";

/// A SessionPolicy. `settings` is its `persistence:` or `affinity:` field, on one line.
fn policy(name: &str, target: &str, settings: &str) -> String {
    format!(
        "---\napiVersion: nodeway.dev/v1alpha1\nkind: SessionPolicy\nmetadata: {{name: {name}}}\n\
         spec: {{targetRefs: [{target}], {settings}}}\n"
    )
}

/// A route to the Service `app`, which has these settings for its persistence.
fn app_with(persistence: &str) -> String {
    nodeway_tests::route_to("app") + &policy("app", ON_APP, &format!("persistence: {{{persistence}}}"))
}

fn split(stable: u32, canary: u32) -> String {
    route(&format!(
        "- backendRefs: [{{name: stable, port: 80, weight: {stable}}}, {{name: canary, port: 80, weight: {canary}}}]"
    ))
}

fn sticky_split(stable: u32, canary: u32) -> String {
    split(stable, canary) + &policy("sticky", ON_ROUTE, "persistence: {name: sid}")
}

/// The name, the value and the attributes of the one cookie that a reply sets.
#[track_caller]
fn the_cookie(reply: &Reply) -> (&str, &str, &str) {
    let [line] = reply.set_cookies()[..] else { panic!("not one cookie: {reply:?}") };
    let (name, rest) = line.split_once('=').unwrap();
    let (value, attributes) = rest.split_once("; ").unwrap_or((rest, ""));
    (name, value, attributes)
}

/// The cookie that `first` set keeps the client on its pod, and is not set again.
#[track_caller]
fn assert_sticks(client: &Client, first: &Reply) {
    assert!(!first.pod().is_empty(), "{first:?}");
    for _ in 0..10 {
        let next = client.get_with("/", &[&first.cookie()]);
        assert_eq!((next.pod(), next.set_cookies()), (first.pod(), vec![]), "{client}");
    }
}

/// Runs `nodeway keys` on the rig's state directory.
#[track_caller]
fn keys(rig: &Rig, args: &[&str]) -> String {
    run(Command::new(nodeway_binary()).arg("keys").args(args).arg("--state-dir").arg(rig.state_dir()))
}

/// Waits until new tokens are sealed with the second key, whose id is in a token's first characters.
#[track_caller]
fn wait_for_second_key(client: &Client) {
    nodeway_tests::eventually("the new key seals", || the_cookie(&client.get("/")).1.starts_with("AQAC"));
}

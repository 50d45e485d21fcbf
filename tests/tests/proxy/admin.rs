//! The admin port: open to probes and scrapes, closed to changes, and discreet beyond loopback.

use std::net::Ipv4Addr;

use nodeway_tests::{Request, Rig, control, eventually, route_to};

use super::Proxied;

pub const PAGES: [&str; 4] = ["/livez", "/readyz", "/metrics", "/status"];

#[test]
fn it_serves_its_pages_and_nothing_else() {
    let proxied = Proxied::new();
    let admin = proxied.router.admin();
    for page in PAGES {
        assert_eq!([admin.get(page).status, admin.send(Request::new("HEAD", page)).status], [200; 2], "{page}");
    }
    assert_eq!(admin.get("/quitquitquit").status, 404);
}

#[test]
fn it_takes_no_method_that_could_change_anything() {
    let proxied = Proxied::new();
    for page in PAGES {
        for method in ["POST", "PUT", "PATCH", "DELETE"] {
            assert_eq!(
                proxied.router.admin().send(Request::new(method, page).body("{}")).status,
                405,
                "{method} {page}"
            );
        }
    }
}

#[test]
fn it_shows_configuration_only_on_loopback() {
    let rig = Rig::new();
    rig.service("app", 1);
    let pod = rig.pod();
    rig.write(&route_to("app"));
    let router = rig.router().flag("--admin", "0.0.0.0:9901").start();
    let local = rig.outsider().port(9901).host("localhost:9901");
    assert!(local.get("/status").text().contains(&pod.name));

    let remote = pod.to((Ipv4Addr::new(10, 244, 0, 1), router.admin.port()));
    for page in ["/livez", "/readyz", "/metrics"] {
        assert_eq!(remote.get(page).status, 200, "{page}");
    }
    let reply = remote.get_with("/status", &["Host: localhost", "X-Forwarded-For: 127.0.0.1"]);
    assert!(reply.status == 403 && !reply.text().contains(&pod.name), "{reply:?}");
}

#[test]
fn metrics_count_requests_by_status() {
    let proxied = Proxied::new();
    for way in proxied.ways() {
        way.send(Request::get("/").header(control::STATUS, 418));
    }
    eventually("all are counted", || proxied.router.metric("nodeway_requests_total", &["4xx"]) == 8.0);
}

#[test]
fn what_clients_send_makes_no_new_series() {
    let proxied = Proxied::new();
    let series_after = |requests: std::ops::Range<u32>| {
        for n in requests {
            let request = Request::new(&format!("M{n}"), &format!("/{n}")).header("Host", format!("{n}.example"));
            proxied.clients.iter().for_each(|client| assert_eq!(client.send(&request).status, 200));
        }
        proxied.router.metrics().lines().count()
    };
    let (few, many) = (series_after(0..10), series_after(10..110));
    assert!(many < few + 20, "{few} lines grew to {many}");
}

#[test]
fn idle_and_rude_clients_do_not_keep_a_probe_waiting() {
    let proxied = Proxied::new();
    let admin = proxied.router.admin();
    let _idle: Vec<_> = (0..300).map(|_| admin.connect()).collect();
    let _ = admin.connect().raw([0xff; 100]);
    assert_eq!(admin.get("/readyz").status, 200);
}

//! The rig itself, without a router: other tests mean something only if it tells the truth.

use std::io::ErrorKind;
use std::net::TcpStream;
use std::time::Duration;

use nodeway_tests::{Load, Request, Rig, Traffic, control, eventually, run};

#[test]
fn a_pod_reaches_a_cluster_ip_from_its_own_address_in_every_family() {
    let rig = Rig::new();
    let pod = rig.pod();
    let (v4, v6) = (pod.ip.to_string(), pod.ip6.to_string());
    for (target, source) in [(rig.web.port(80), &v4), (rig.web.mapped(80), &v4), (rig.web.port6(80), &v6)] {
        for reply in [pod.to(target).get("/"), pod.to(target).h2().get("/")] {
            assert_eq!((reply.service(), &reply.echo().client), ("bypass", source), "{target}");
        }
    }
}

#[test]
fn a_command_runs_in_the_cgroup_and_namespace_of_its_pod() {
    let rig = Rig::new();
    let pod = rig.pod();
    assert!(run(pod.command("cat").arg("/proc/self/cgroup")).contains(&format!("/kubepods/pod{}", pod.uid)));
    assert!(run(pod.command("curl").args(["-sS", &rig.web.ip.to_string()])).contains(&format!("\"{}\"", pod.ip)));
}

#[test]
fn a_rig_has_no_default_route() {
    let rig = Rig::new();
    for family in ["-4", "-6"] {
        assert_eq!(run(rig.command("ip").args([family, "route", "show", "default"])), "");
    }
}

#[test]
fn a_socket_keeps_the_namespace_of_a_stopped_pod_alive() {
    let rig = Rig::new();
    let pod = rig.pod();
    let socket = pod.socket().unwrap();
    pod.stop();
    assert!(pod.namespace_exists() && !pod.cgroup.exists());
    drop(socket);
    eventually("the namespace is gone", || !pod.namespace_exists());
}

#[test]
fn a_failing_test_leaves_nothing_behind() {
    let (send, receive) = std::sync::mpsc::channel();
    let test = std::thread::spawn(move || {
        let rig = Rig::new();
        let sleeper = rig.pod().command("sleep").arg("60").spawn().unwrap();
        send.send((rig.dir().to_owned(), rig.cgroup(), sleeper)).unwrap();
        panic!("on purpose");
    });
    assert!(test.join().is_err());
    let (dir, cgroup, mut sleeper) = receive.recv().unwrap();
    assert!(!dir.exists() && !cgroup.parent().unwrap().exists());
    assert!(!sleeper.wait().unwrap().success());
}

#[test]
fn a_backend_obeys_its_controls_on_both_protocols() {
    let rig = Rig::new();
    let client = rig.outsider().to((rig.service("app", 1).backends()[0].ip, 8080));
    let request = Request::post("/a?b", "hello")
        .trailer("sum", "1")
        .header(control::STATUS, 418)
        .header(control::RESPOND, "Set-Cookie: a=1; Path=/")
        .header(control::TRAILER, "done: yes");
    for reply in [client.send(&request), client.h2().send(&request)] {
        assert_eq!((reply.status, reply.cookie().as_str()), (418, "Cookie: a=1"));
        assert_eq!(reply.trailers.get("done"), Some("yes"));
        let echo = reply.echo();
        assert_eq!((&*echo.target, &*echo.body, echo.trailers.get("sum")), ("/a?b", "hello", Some("1")));
    }
    let big = Request::get("/").header(control::BODY_BYTES, 3_000_001);
    assert_eq!([client.send(&big).body.len(), client.h2().send(&big).body.len()], [3_000_001; 2]);
    let hang_up = Request::get("/").header(control::HANG_UP, 1);
    assert!(client.try_send(&hang_up).is_err() && client.h2().try_send(&hang_up).is_err());
}

#[test]
fn a_backend_refuses_or_drops_syns_until_it_resumes() {
    let rig = Rig::new();
    let backend = rig.service("app", 0).add_backend();
    let dial = || TcpStream::connect_timeout(&(backend.ip, 8080).into(), Duration::from_millis(200));
    backend.drop_syns();
    assert_eq!(dial().unwrap_err().kind(), ErrorKind::TimedOut);
    backend.stop();
    assert_eq!(dial().unwrap_err().kind(), ErrorKind::ConnectionRefused);
    backend.resume();
    assert_eq!(rig.outsider().to((backend.ip, 8080)).get("/").service(), "app");
}

#[test]
fn load_counts_answers_and_failures_of_every_kind_of_traffic() {
    let rig = Rig::new();
    let pod = rig.pod();
    for traffic in Traffic::ALL {
        rig.web.bypass.resume();
        let load = Load::start(&[pod.port(80)], &[traffic], "/");
        load.wait_for_more(5);
        load.tally().assert_only(&["bypass"]);
        rig.web.bypass.stop();
        eventually("the load fails", || !load.tally().failures.is_empty());
    }
}

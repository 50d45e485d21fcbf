//! Which connections the hooks hand to the proxy, and what either end can see of it.

use std::io::Write;
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use nodeway_tests::{Rig, Signal, eventually, route_on, route_to, run};

use super::*;

#[test]
fn a_routed_port_is_proxied_in_every_family_and_neither_end_can_tell() {
    let rig = Rig::new();
    rig.service_with("stable", 1, ServiceSpec { family: Family::Dual, ..ServiceSpec::default() });
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    let (ip, ip6) = (pod.ip.to_string(), pod.ip6.to_string());
    for (target, source) in [(rig.web.port(80), &ip), (rig.web.mapped(80), &ip), (rig.web.port6(80), &ip6)] {
        let mut connection = pod.to(target).connect();
        assert_eq!(connection.stream().peer_addr().unwrap(), target);
        let echo = connection.get("/").echo();
        assert_eq!((echo.service.as_str(), &echo.client), ("stable", source), "{target}");
    }
    assert_eq!((number(&router, "/redirected/proxied"), entries(&router, "flows")), (3, 0));
}

#[test]
fn other_ports_and_udp_are_left_alone() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    for target in [rig.web.port(5432), rig.web.mapped(81), rig.web.port6(5432)] {
        assert_eq!(pod.to(target).get("/").service(), "bypass", "{target}");
    }
    let server = std::net::UdpSocket::bind(rig.web.port(80)).unwrap();
    server.set_read_timeout(Some(nodeway_tests::PATIENCE)).unwrap();
    run(pod.command("bash").args(["-c", &format!("printf hello > /dev/udp/{}/80", rig.web.ip)]));
    assert_eq!(server.recv(&mut [0; 16]).unwrap(), 5);
    assert_eq!(number(&router, "/redirected/proxied"), 0);
}

#[test]
fn a_port_is_proxied_only_while_it_has_a_route() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let router = rig.start("");
    assert_eq!(pod.get("/").service(), "bypass");
    rig.write(&route_to("stable"));
    pod.wait_for("stable");
    rig.write("");
    wait_for_entries(&router, "services", 0);
    assert_eq!(pod.get("/").service(), "bypass");
}

#[test]
fn a_consumer_route_proxies_only_the_callers_in_its_namespace() {
    let rig = Rig::new();
    rig.service("shop/mock", 1);
    let (consumer, other) = (rig.pod_in("shop"), rig.pod());
    let parent = "[{group: '', kind: Service, name: web, namespace: default, port: 80}]";
    let router = rig.start(&route_on("shop/web", parent, "- backendRefs: [{name: mock, port: 80}]"));
    assert_eq!((consumer.get("/").service(), other.get("/").service()), ("mock", "bypass"));
    assert_eq!(number(&router, "/redirected/proxied"), 1);
    rig.write("");
    wait_for_entries(&router, "consumers", 0);
}

#[test]
fn a_client_that_writes_and_closes_before_it_is_accepted_is_served() {
    let rig = Rig::new();
    let backend = rig.service("stable", 0).add_backend();
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    freeze(&router);
    let mut client = pod.dial().unwrap();
    client.write_all(b"POST /parting HTTP/1.1\r\nHost: web\r\nContent-Length: 3\r\n\r\nbye").unwrap();
    drop(client);
    // Once its FIN is acknowledged, the kernel frees the client's socket.
    std::thread::sleep(Duration::from_millis(200));
    router.signal(Signal::SIGCONT);
    eventually("the backend has the request", || backend.seen().iter().any(|echo| echo.body == "bye"));
    assert_eq!(entries(&router, "flows"), 0);
}

#[test]
fn a_port_that_is_reset_and_used_again_before_an_accept_is_served() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    freeze(&router);
    let dial = || {
        let socket = pod.socket().unwrap();
        socket.bind(&SocketAddr::from((pod.ip, 20_000)).into()).unwrap();
        socket.set_linger(Some(Duration::ZERO)).unwrap();
        socket.connect(&pod.target().into()).unwrap();
        TcpStream::from(socket)
    };
    drop(dial());
    let mut second = dial();
    router.signal(Signal::SIGCONT);
    second.write_all(b"GET / HTTP/1.1\r\nHost: web\r\n\r\n").unwrap();
    second.shutdown(Shutdown::Write).unwrap();
    let reply = std::io::read_to_string(second).unwrap();
    assert!(reply.contains("stable"), "{reply}");
    assert_eq!(entries(&router, "flows"), 0);
}

#[test]
fn pods_that_use_the_same_loopback_ports_each_reach_what_they_dialled() {
    let rig = Rig::new();
    let (cart, _) = (rig.service("cart", 1), rig.service("stable", 1));
    let pods = [rig.pod(), rig.pod()];
    let own = route_on(
        "cart",
        "[{group: '', kind: Service, name: cart, port: 80}]",
        "- backendRefs: [{name: cart, port: 80}]",
    );
    let router = rig.start(&(route_to("stable") + &own));
    freeze(&router);
    let waiting =
        [(&pods[0], rig.web.port(80), "stable"), (&pods[1], cart.port(80), "cart")].map(|(pod, target, wanted)| {
            let socket = pod.socket().unwrap();
            socket.bind(&SocketAddr::from(([127, 0, 0, 1], 20_000)).into()).unwrap();
            socket.connect(&target.into()).unwrap();
            (TcpStream::from(socket), wanted)
        });
    router.signal(Signal::SIGCONT);
    for (mut stream, wanted) in waiting {
        stream.write_all(b"GET / HTTP/1.1\r\nHost: web\r\nConnection: close\r\n\r\n").unwrap();
        let reply = std::io::read_to_string(stream).unwrap();
        assert!(reply.contains(wanted), "{reply}");
    }
}

#[test]
fn a_pod_with_ipv6_off_is_routed() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    shell(&pod, "echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6");
    rig.start(&route_to("stable"));
    assert_eq!((pod.get("/").service(), pod.to(rig.web.mapped(80)).get("/").service()), ("stable", "stable"));
}

#[test]
fn a_socket_that_is_bound_to_a_device_takes_plain_routing() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    let reply = run(pod.command("curl").args(["--silent", "--interface", "eth0", &format!("http://{}/", rig.web.ip)]));
    assert!(reply.contains("bypass"), "{reply}");
    assert_eq!(number(&router, "/bypassed/bound_to_device"), 1);
}

#[test]
fn an_endpoint_that_is_a_routed_cluster_ip_makes_no_loop() {
    let rig = Rig::new();
    let pod = rig.pod();
    let back = format!(
        "---\n{{apiVersion: v1, kind: Service, metadata: {{name: back}}, spec: {{clusterIP: 10.96.1.1, ports: [{{port: 80}}]}}}}\n\
         ---\n{{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, addressType: IPv4, ports: [{{port: 80}}], \
         metadata: {{name: back, labels: {{kubernetes.io/service-name: back}}}}, endpoints: [{{addresses: [{}]}}]}}\n",
        rig.web.ip
    );
    rig.write(&(route_to("back") + &back));
    // In a cluster the router is itself a pod, under the hooks.
    let cgroup = rig.cgroup().join("router");
    std::fs::create_dir(&cgroup).unwrap();
    let join = format!("echo 0 > {}/cgroup.procs; exec \"$@\"", cgroup.display());
    let router = rig.router().under(&["sh", "-ec", &join, "sh"]).start();
    assert_eq!(pod.get("/").service(), "bypass");
    assert_eq!(number(&router, "/redirected/proxied"), 1);
}

#[test]
fn fifty_thousand_service_ports_fit() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let ports: Vec<_> = (1..=50).map(|port| json!({"name": format!("p{port}"), "port": port})).collect();
    let services = (0..1000).map(|n| {
        let spec = json!({"clusterIP": format!("10.96.{}.{}", 1 + n / 250, n % 250), "sessionAffinity": "ClientIP", "ports": ports});
        json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": format!("s{n}")}, "spec": spec})
    });
    let router = rig.start(&(route_to("stable") + &documents(services)));
    assert_eq!((entries(&router, "services"), pod.get("/").service()), (50_002, "stable"));
    rig.write(&route_to("stable"));
    wait_for_entries(&router, "services", 2);
}

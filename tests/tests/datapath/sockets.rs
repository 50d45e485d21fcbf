//! What an app can see of its own sockets and ports is the same as without a route.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};

use nodeway_tests::{PodSpec, route_to};

use super::*;

fn dual_stack_backend(rig: &Rig) {
    rig.service_with("stable", 1, ServiceSpec { family: Family::Dual, ..ServiceSpec::default() });
}

fn get(mut stream: &TcpStream) -> String {
    stream.write_all(b"GET / HTTP/1.1\r\nHost: web\r\nConnection: close\r\n\r\n").unwrap();
    std::io::read_to_string(stream).unwrap()
}

/// The ports that anything listens on in the pod, which in these tests is only the router.
fn listening_ports(pod: &Pod) -> Vec<u16> {
    let tables = ["tcp", "tcp6"].map(|name| std::fs::read_to_string(format!("/proc/{}/net/{name}", pod.pid)).unwrap());
    let port = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, _, "0A", ..] => u16::from_str_radix(local.rsplit(':').next()?, 16).ok(),
        _ => None,
    };
    tables.iter().flat_map(|table| table.lines()).filter_map(port).collect()
}

fn reserve(pod: &Pod, ports: &str) {
    shell(pod, &format!("echo {ports} > /proc/sys/net/ipv4/ip_local_reserved_ports"));
}

#[test]
fn getsockname_shows_the_pods_address_in_every_family() {
    let rig = Rig::new();
    dual_stack_backend(&rig);
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    let (any, any6) = (IpAddr::from([0; 4]), IpAddr::from([0; 16]));
    for (target, wildcard, wanted) in [
        (rig.web.port(80), any, IpAddr::from(pod.ip)),
        (rig.web.mapped(80), any6, pod.ip.to_ipv6_mapped().into()),
        (rig.web.port6(80), any6, pod.ip6.into()),
    ] {
        assert_eq!(pod.to(target).dial().unwrap().local_addr().unwrap().ip(), wanted, "{target}");

        let socket = pod.to(target).from(wildcard).socket().unwrap();
        let bound = socket.local_addr().unwrap().as_socket().unwrap();
        assert_eq!(bound.ip(), wildcard);
        socket.connect(&target.into()).unwrap();
        assert_eq!(TcpStream::from(socket).local_addr().unwrap(), SocketAddr::new(wanted, bound.port()), "{target}");
    }
    assert_eq!(number(&router, "/redirected/proxied"), 6);
}

#[test]
fn getsockname_is_unchanged_on_loopback_and_on_a_bound_address() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    shell(&pod, "ip address add 10.244.0.77/32 dev eth0");
    rig.start(&route_to("stable"));
    let second = Ipv4Addr::new(10, 244, 0, 77);
    assert_eq!(pod.from(second).dial().unwrap().local_addr().unwrap().ip(), second);

    let listener = pod.from(Ipv4Addr::LOCALHOST).socket().unwrap();
    listener.listen(1).unwrap();
    let address = listener.local_addr().unwrap().as_socket().unwrap();
    assert_eq!(address.ip(), Ipv4Addr::LOCALHOST);
    assert_eq!(pod.to(address).dial().unwrap().local_addr().unwrap().ip(), Ipv4Addr::LOCALHOST);
}

#[test]
fn an_mptcp_socket_is_routed_and_shows_the_addresses_of_a_direct_connection() {
    const CLIENT: &str = r#"
        use Socket;
        socket(S, AF_INET, SOCK_STREAM, 262) or die "this test needs a kernel with MPTCP: $!";
        connect(S, sockaddr_in(80, inet_aton($ARGV[0]))) or die $!;
        my ($port, $peer) = sockaddr_in(getpeername(S));
        print inet_ntoa((sockaddr_in(getsockname(S)))[1]), " to ", inet_ntoa($peer), ":$port\n";
        syswrite(S, "GET / HTTP/1.1\r\nHost: web\r\nConnection: close\r\n\r\n");
        print <S>;
    "#;
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    rig.start(&route_to("stable"));
    let output = run(pod.command("perl").args(["-e", CLIENT, &rig.web.ip.to_string()]));
    assert!(output.starts_with(&format!("{} to {}:80\n", pod.ip, rig.web.ip)) && output.contains("stable"), "{output}");
}

#[test]
fn a_second_connection_from_one_source_port_takes_plain_routing() {
    let rig = Rig::new();
    dual_stack_backend(&rig);
    let pod = rig.pod();
    let parents = "[{group: '', kind: Service, name: web, port: 80}, {group: '', kind: Service, name: web, port: 81}]";
    let router = rig.start(&nodeway_tests::route_on("web", parents, "- backendRefs: [{name: stable, port: 80}]"));
    let cases: [(SocketAddr, SocketAddr); 4] = [
        ((pod.ip, 20_000).into(), rig.web.port(80)),
        (([0; 4], 20_001).into(), rig.web.port(80)),
        (([0; 16], 20_002).into(), rig.web.mapped(80)),
        (([0; 16], 20_003).into(), rig.web.port6(80)),
    ];
    for (source, target) in cases {
        let [first, second] = [80, 81].map(|port| {
            let socket = pod.to(target).socket().unwrap();
            socket.set_reuse_address(true).unwrap();
            socket.bind(&source.into()).unwrap();
            socket.connect(&SocketAddr::new(target.ip(), port).into()).unwrap();
            TcpStream::from(socket)
        });
        assert!(get(&first).contains("stable") && get(&second).contains("bypass"), "{source}");
    }
    assert_eq!(number(&router, "/bypassed/no_listener"), 4);
}

#[test]
fn listeners_keep_off_the_ports_that_a_pod_declares_or_reserves() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let ports: Vec<_> = (61_000..63_000).map(|port| json!({"containerPort": port})).collect();
    let patch = json!({"spec": {"containers": [{"name": "app", "ports": ports}]}});
    let pod = rig.pod_with(PodSpec { patch, ..PodSpec::default() });
    reserve(&pod, "63000-65535");
    rig.start(&route_to("stable"));
    assert_eq!((listening_ports(&pod), pod.get("/").service()), (vec![60_999; 2], "stable"));
}

#[test]
fn a_listener_moves_when_its_port_is_declared_or_reserved_later() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    let declare = |port: u16| {
        let spec = json!({"clusterIP": "10.96.1.1", "ports": [{"port": 80, "targetPort": port}]});
        let service = json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": "late"}, "spec": spec});
        rig.write(&(route_to("stable") + &documents([service])));
    };
    let claims: [&dyn Fn(u16); 2] = [&declare, &|port| reserve(&pod, &port.to_string())];
    for claim in claims {
        let port = listening_ports(&pod)[0];
        let mut open = pod.connect();
        assert_eq!(open.get("/").service(), "stable");
        claim(port);
        eventually("the listener has moved", || {
            assert_eq!(pod.get("/").service(), "stable");
            let ports = listening_ports(&pod);
            ports.len() == 2 && !ports.contains(&port)
        });
        // Connections to the old listener are still open or in TIME_WAIT.
        let server = pod.socket().unwrap();
        server.set_reuse_address(true).unwrap();
        server.bind(&SocketAddr::from(([0; 4], port)).into()).unwrap();
    }
    assert_eq!(number(&router, "/bypassed/not_enrolled") + number(&router, "/bypassed/no_listener"), 0);
}

#[test]
fn a_pod_that_reserves_every_port_is_not_enrolled() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    let router = rig.start(&route_to("stable"));
    reserve(&pod, "1024-65535");
    eventually("the status says why", || enrolment_state(&router, &pod.name).contains("no port is free"));
    eventually("the listeners are closed", || listening_ports(&pod).is_empty());
    reserve(&pod, "8080");
    pod.wait_for("stable");
}

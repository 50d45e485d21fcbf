//! What an app can see of its own sockets and ports is the same as without a route.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpStream};

use nodeway_tests::{PodSpec, route_to};
use socket2::Socket;

use super::*;

fn dual_stack_backend(rig: &Rig) {
    rig.service_with("stable", 1, ServiceSpec { family: Family::Dual, ..ServiceSpec::default() });
}

fn get(mut stream: &TcpStream) -> String {
    stream.write_all(b"GET / HTTP/1.1\r\nHost: web\r\nConnection: close\r\n\r\n").unwrap();
    std::io::read_to_string(stream).unwrap()
}

const TIME_WAIT: u16 = 6;
const LISTEN: u16 = 10;

/// The local port and the state of each TCP socket in the pod.
fn sockets(pod: &Pod) -> Vec<(u16, u16)> {
    let tables = ["tcp", "tcp6"].map(|name| std::fs::read_to_string(format!("/proc/{}/net/{name}", pod.pid)).unwrap());
    let hex = |text: &str| u16::from_str_radix(text, 16).ok();
    let socket = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, _, state, ..] => hex(local.rsplit(':').next()?).zip(hex(state)),
        _ => None,
    };
    tables.iter().flat_map(|table| table.lines()).filter_map(socket).collect()
}

/// The ports that anything listens on in the pod, which in these tests is only the router.
fn listening_ports(pod: &Pod) -> Vec<u16> {
    sockets(pod).into_iter().filter(|(_, state)| *state == LISTEN).map(|(port, _)| port).collect()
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
fn a_socket_that_bound_a_source_address_is_routed_and_shows_that_address() {
    let rig = Rig::new();
    dual_stack_backend(&rig);
    let pod = rig.pod();
    let (second, second6) = (Ipv4Addr::new(10, 244, 0, 77), Ipv6Addr::new(0xfd00, 0x244, 0, 0, 0, 0, 0, 0x77));
    shell(&pod, &format!("ip address add {second}/32 dev eth0; ip address add {second6}/128 dev eth0 nodad"));
    for (address, via) in [(IpAddr::from(second), IpAddr::from(pod.ip)), (second6.into(), pod.ip6.into())] {
        run(rig.command("ip").args(format!("route add {address} via {via}").split(' ')));
    }
    rig.start(&route_to("stable"));
    for (target, source) in [
        (rig.web.port(80), IpAddr::from(second)),
        (rig.web.mapped(80), second.to_ipv6_mapped().into()),
        (rig.web.port6(80), second6.into()),
    ] {
        let stream = pod.to(target).from(source).dial().unwrap();
        assert_eq!((stream.local_addr().unwrap().ip(), stream.peer_addr().unwrap()), (source, target));
        assert!(get(&stream).contains("stable"), "{source}");
    }
}

#[test]
fn getsockname_is_unchanged_on_the_apps_own_loopback_connections() {
    let rig = Rig::new();
    rig.service("stable", 1);
    let pod = rig.pod();
    rig.start(&route_to("stable"));
    let listener = pod.from(Ipv4Addr::LOCALHOST).socket().unwrap();
    listener.listen(1).unwrap();
    let address = listener.local_addr().unwrap().as_socket().unwrap();
    assert_eq!(address.ip(), Ipv4Addr::LOCALHOST);
    assert_eq!(pod.to(address).dial().unwrap().local_addr().unwrap().ip(), Ipv4Addr::LOCALHOST);
}

#[test]
fn an_mptcp_socket_is_routed_and_shows_the_addresses_of_a_direct_connection() {
    const CLIENT: &str = r#"
        use Socket qw(:DEFAULT :addrinfo);
        my $target = (getaddrinfo($ARGV[0], 80, {flags => AI_NUMERICHOST}))[1];
        socket(S, $target->{family}, SOCK_STREAM, 262) or die "this test needs a kernel with MPTCP: $!";
        connect(S, $target->{addr}) or die $!;
        my (undef, $local) = getnameinfo(getsockname(S), NI_NUMERICHOST | NI_NUMERICSERV);
        my (undef, $peer, $port) = getnameinfo(getpeername(S), NI_NUMERICHOST | NI_NUMERICSERV);
        print "$local to $peer port $port\n";
        syswrite(S, "GET / HTTP/1.1\r\nHost: web\r\nConnection: close\r\n\r\n");
        print <S>;
    "#;
    let rig = Rig::new();
    dual_stack_backend(&rig);
    let pod = rig.pod();
    // Some kernels start a network namespace with MPTCP off.
    shell(&pod, "echo 1 > /proc/sys/net/mptcp/enabled");
    rig.start(&route_to("stable"));
    for (target, local) in [
        (rig.web.port(80).ip(), IpAddr::from(pod.ip)),
        (rig.web.mapped(80).ip(), pod.ip.to_ipv6_mapped().into()),
        (rig.web.port6(80).ip(), pod.ip6.into()),
    ] {
        let output = run(pod.command("perl").args(["-e", CLIENT, &target.to_string()]));
        assert!(output.starts_with(&format!("{local} to {target} port 80\n")) && output.contains("stable"), "{output}");
    }
}

/// Routes ports 80 and 81 of `web`, and returns a source with a fixed port and a target for each kind of socket.
fn fixed_source_ports(rig: &Rig, pod: &Pod) -> (Router, [(SocketAddr, SocketAddr); 5]) {
    dual_stack_backend(rig);
    let parents = "[{group: '', kind: Service, name: web, port: 80}, {group: '', kind: Service, name: web, port: 81}]";
    let router = rig.start(&nodeway_tests::route_on("web", parents, "- backendRefs: [{name: stable, port: 80}]"));
    let cases = [
        ((pod.ip, 20_000).into(), rig.web.port(80)),
        (([0; 4], 20_001).into(), rig.web.port(80)),
        (([0; 16], 20_002).into(), rig.web.mapped(80)),
        (([0; 16], 20_003).into(), rig.web.port6(80)),
        ((pod.ip6, 20_004).into(), rig.web.port6(80)),
    ];
    (router, cases)
}

type SocketOption = fn(&Socket, bool) -> std::io::Result<()>;

fn dial_from(pod: &Pod, source: SocketAddr, share: SocketOption, target: SocketAddr) -> TcpStream {
    let socket = pod.to(target).socket().unwrap();
    share(&socket, true).unwrap();
    socket.bind(&source.into()).unwrap();
    socket.connect(&target.into()).unwrap();
    socket.into()
}

#[test]
fn a_second_connection_from_one_source_port_takes_plain_routing() {
    let rig = Rig::new();
    let pod = rig.pod();
    let (router, cases) = fixed_source_ports(&rig, &pod);
    let options: [(u16, SocketOption); 2] = [(0, Socket::set_reuse_address), (100, Socket::set_reuse_port)];
    for (offset, share) in options {
        for (mut source, target) in cases {
            source.set_port(source.port() + offset);
            let [first, second] = [80, 81].map(|port| dial_from(&pod, source, share, (target.ip(), port).into()));
            assert!(get(&first).contains("stable") && get(&second).contains("bypass"), "{source}");
        }
    }
    assert_eq!(number(&router, "/bypassed/no_listener"), 10);
}

#[test]
fn a_source_port_in_time_wait_is_routed_again() {
    let rig = Rig::new();
    let pod = rig.pod();
    let (_router, cases) = fixed_source_ports(&rig, &pod);
    for (source, target) in cases {
        // The end that sends the first FIN keeps the four-tuple in TIME_WAIT.
        for (port, app_closes_first) in [(80, true), (81, false), (80, true)] {
            let mut stream = dial_from(&pod, source, Socket::set_reuse_address, (target.ip(), port).into());
            let reply = if app_closes_first {
                stream.write_all(b"GET / HTTP/1.1\r\nHost: web\r\n\r\n").unwrap();
                stream.shutdown(Shutdown::Write).unwrap();
                std::io::read_to_string(stream).unwrap()
            } else {
                get(&{ stream })
            };
            assert!(reply.contains("stable"), "{source} to port {port}: {reply}");
            eventually("the connection has closed", || {
                sockets(&pod).iter().all(|(port, state)| *port != source.port() || *state == TIME_WAIT)
            });
        }
    }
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

//! `nodeway import` against real nginx: a random set of Ingresses answers the same both ways, unless the import warned.

mod nginx;
mod sets;

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::process::Command;

use fastrand::Rng;
use nodeway_tests::{Client, Process, Reply, Rig, Wire, eventually, nodeway_binary};

use super::random::seeds;
use sets::{Call, Ingress, NAMESPACES, SERVICES};

const ROUTER: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 100));
const CALLS: usize = 60;
const COMPARED: [&str; 12] = [
    "host",
    "x-real-ip",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
    "x-forwarded-scheme",
    "x-forwarded-prefix",
    "x-original-forwarded-for",
    "x-scheme",
    "x-user",
    "proxy",
];

#[test]
fn imported_ingresses_answer_as_ingress_nginx_does() {
    let rig = Rig::new();
    let pods = start_backends(&rig);
    let nginx_at = |index: usize| IpAddr::from(Ipv4Addr::from_bits(0x7f01_0001 + u32::try_from(index).unwrap()));
    let all: Vec<_> = seeds(40).map(|seed| (seed, sets::ingresses(&mut Rng::with_seed(seed)))).collect();
    let servers: String =
        all.iter().enumerate().map(|(at, (_, set))| nginx::servers(set, nginx_at(at), &pods)).collect();
    let config = rig.dir().join("nginx.conf");
    fs::write(&config, nginx::config(&servers, &pods)).unwrap();
    let mut command = rig.command("nginx");
    let _nginx = Process(command.arg("-p").arg(rig.dir()).args(["-e", "stderr", "-c"]).arg(config).spawn().unwrap());
    eventually("nginx listens", || Client::on_node((nginx_at(0), 80).into()).try_send("/").is_ok());
    let _router = rig.start("");

    let mut compared = 0;
    let mut statuses = BTreeSet::new();
    let mut failures = Vec::new();
    for (index, (seed, set)) in all.iter().enumerate() {
        let Some(routes) = import(&rig, set) else { continue };
        rig.apply(&routes);
        eventually("the Gateway listens", || Client::on_node((ROUTER, 80).into()).dial().is_ok());
        let has_guards = routes.contains("sourceCIDRs") || routes.contains("ExternalAuth");
        compared += 1;
        let mut random = Rng::with_seed(!seed);
        for call in (0..CALLS).map(|_| sets::call(&mut random, set)) {
            let [theirs, ours] = [nginx_at(index), ROUTER].map(|address| send(address, &call));
            statuses.insert(theirs.status);
            // A note says so: a path that leads out of a guarded one, or into it, in some readings only is refused.
            if ours.status == 400 && call.target.contains("%2F..") && has_guards {
                continue;
            }
            let [theirs, ours] = [&theirs, &ours].map(facts);
            if theirs != ours {
                let manifests: String = set.iter().map(Ingress::manifest).collect();
                failures.push(format!("seed {seed}: {call:?}\nnginx:   {theirs}\nnodeway: {ours}\n{manifests}"));
                break;
            }
        }
    }
    assert!(failures.is_empty(), "{} sets differ:\n{}", failures.len(), failures[..failures.len().min(5)].join("\n"));
    println!("{compared} of {} sets were compared, with the statuses {statuses:?}", all.len());
    if all.len() >= 40 {
        assert!(compared * 4 >= all.len() * 3, "only {compared} sets were imported without a warning");
        assert_eq!(statuses, BTreeSet::from([200, 301, 302, 308, 401, 403, 404]));
    }
}

fn start_backends(rig: &Rig) -> nginx::Pods {
    let mut pods = nginx::Pods::new();
    for name in NAMESPACES.iter().flat_map(|namespace| SERVICES.map(|name| format!("{namespace}/{name}"))) {
        let address = SocketAddr::new(rig.service(&name, 1).backends()[0].ip, 8080);
        pods.insert(name, address);
    }
    let auth = rig.service("auth", 0).add_scripted(let_tokens_in);
    pods.insert("default/auth".to_owned(), SocketAddr::new(auth.ip, 8080));
    pods
}

fn let_tokens_in(wire: &mut Wire) -> io::Result<()> {
    let has_token = wire.read_head()?.fields.get("x-token").is_some();
    let status = if has_token { "202 Accepted\r\nX-User: ann" } else { "401 Unauthorized" };
    wire.stream().write_all(format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n").as_bytes())
}

/// The routes and their Gateway. `None` if the import warned.
fn import(rig: &Rig, set: &[Ingress]) -> Option<String> {
    let file = rig.dir().join("ingresses.yaml");
    fs::write(&file, set.iter().map(Ingress::manifest).collect::<String>()).unwrap();
    let mut command = Command::new(nodeway_binary());
    let output = command.args(["import", "--strict", "--with-gateway", "--gateway", "default/imported"]).arg(file);
    let output = output.output().unwrap();
    let has_warned = String::from_utf8_lossy(&output.stderr).to_lowercase().contains(": warning");
    assert_eq!(output.status.success(), !has_warned, "{output:?}");
    let class = "gatewayClassName: nodeway";
    let at_address = format!("{class}\n  addresses: [{{value: {ROUTER}}}]");
    (!has_warned).then(|| String::from_utf8(output.stdout).unwrap().replace(class, &at_address))
}

fn send(address: IpAddr, call: &Call) -> Reply {
    let client = Client::on_node((address, 80).into()).from(call.source.parse::<IpAddr>().unwrap()).host(call.host);
    client.get_with(&call.target, &call.headers)
}

/// The status, and where a redirect leads or what a backend got.
fn facts(reply: &Reply) -> String {
    if reply.pod().is_empty() {
        // Plain nginx cannot escape the URL that follows `rd=`, and it writes hosts in lower case.
        let location = reply.header("location").unwrap_or_default().split("rd=").next().unwrap_or_default();
        return format!("{} {}", reply.status, location.replace("SHOP", "shop"));
    }
    let echo = reply.echo();
    let headers = COMPARED.map(|name| format!("{name}={:?}", echo.headers.all(name))).join(" ");
    let id = echo.header("x-request-id").map(|id| if id == "given" { id.to_owned() } else { id.len().to_string() });
    format!("{} from {}: {} {headers} x-request-id={id:?}", reply.status, reply.pod(), echo.target)
}

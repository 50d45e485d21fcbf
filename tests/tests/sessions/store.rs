//! Learned sessions on two nodes, which share a real Valkey or Redis server.

use std::fs;
use std::net::{Ipv4Addr, TcpStream};

use nix::sys::signal::kill;
use nix::unistd::Pid;
use nodeway_tests::{Launch, Process, Router, Signal, eventually};

use super::*;

const URL: &str = "redis://127.0.0.1";
const PORTS: [u16; 2] = [8000, 8001];

/// The program `valkey-NAME` if the machine has it, and else Redis's.
fn program(rig: &Rig, name: &str) -> Command {
    let has_valkey = Command::new("valkey-server").arg("--version").output().is_ok();
    let mut command = rig.command(format!("{}-{name}", if has_valkey { "valkey" } else { "redis" }));
    command.current_dir(rig.dir());
    command
}

fn server(rig: &Rig, options: &str) -> Process {
    let mut command = program(rig, "server");
    command.args(["--bind", "127.0.0.1", "--save", "", "--logfile", "store.log"]).args(options.split_whitespace());
    let server = Process(command.spawn().expect("`cargo xtask test` installs it"));
    eventually("the store listens", || TcpStream::connect("127.0.0.1:6379").is_ok());
    server
}

fn cli(rig: &Rig, args: &[&str]) -> String {
    run(program(rig, "cli").args(args))
}

/// A rig whose Service has so many pods that a session seldom finds its own by chance.
fn learning() -> Rig {
    let rig = Rig::new();
    rig.service("app", 8);
    rig.write(&app_with("name: sid, mode: Learn"));
    rig
}

/// A router that shares neither its Gateway's port nor its keys with the other node's.
fn node(rig: &Rig, number: usize) -> Launch<'_> {
    let config = fs::read_to_string(rig.config_dir().join("cluster.yaml")).unwrap();
    let path = rig.dir().join(format!("node-{number}.yaml"));
    rig.put(&path, config.replace("\"port\":8000", &format!("\"port\":{}", PORTS[number])));
    rig.router().flag("--config", path).without("--state-dir")
}

/// Each request comes from another address, so that no router can go by that.
fn client(rig: &Rig, node: usize) -> Client {
    rig.outsider().port(PORTS[node]).from(Ipv4Addr::new(127, 1, fastrand::u8(..), fastrand::u8(1..255)))
}

fn sign_in(client: &Client, user: &str) -> Reply {
    let reply = client.get_with("/", &[&format!("x-respond: Set-Cookie: sid=secret-{user}")]);
    assert_eq!(reply.status, 200);
    reply
}

/// A busy machine can make any one wait for the store run out, so a user may need several requests.
#[track_caller]
fn assert_honoured(rig: &Rig, node: usize, users: &[Reply]) {
    for user in users {
        let is_honoured = |_| client(rig, node).get_with("/", &[&user.cookie()]).pod() == user.pod();
        eventually("the session is honoured", || (0..8).all(is_honoured));
    }
}

fn wait_until_up(router: &Router, up: bool) {
    eventually("the router notices", || router.metric("nodeway_session_store_up", &[]) == f64::from(up));
}

#[test]
fn without_a_store_nodes_agree_by_the_clients_address() {
    let rig = learning();
    let _routers = [0, 1].map(|number| node(&rig, number).start());
    for user in 0..20 {
        let client = client(&rig, 0);
        let first = sign_in(&client, &user.to_string());
        assert_eq!(client.port(PORTS[1]).get_with("/", &[&first.cookie()]).pod(), first.pod());
    }
}

#[test]
fn a_session_is_honoured_on_the_other_node_and_after_a_restart_and_its_id_is_not_stored() {
    let rig = learning();
    let _server = server(&rig, "");
    let start = |number| node(&rig, number).flag("--session-store", URL).start();
    let routers = [0, 1].map(start);
    let users: Vec<_> = (0..5).map(|user| sign_in(&client(&rig, 0), &user.to_string())).collect();
    assert_honoured(&rig, 1, &users);
    routers.iter().for_each(Router::kill);
    start(0);
    assert_honoured(&rig, 0, &users);

    let keys = cli(&rig, &["keys", "*"]);
    assert_eq!(keys.lines().count(), users.len());
    for key in keys.lines() {
        assert!(!key.contains("secret") && !cli(&rig, &["hgetall", key]).contains("secret"));
        assert!(cli(&rig, &["ttl", key]).trim().parse::<u32>().unwrap() > 86_000);
    }
}

#[test]
fn no_request_fails_while_the_store_is_absent_hung_or_stopped() {
    let rig = learning();
    let routers = [0, 1].map(|number| node(&rig, number).flag("--session-store", URL).start());
    let serve = |name: &str| {
        let user = sign_in(&client(&rig, 0), name);
        assert_eq!(client(&rig, 0).get_with("/", &[&user.cookie()]).pod(), user.pod(), "{name}");
        assert_eq!(client(&rig, 1).get_with("/", &[&user.cookie()]).status, 200, "{name}");
        user
    };
    let all_notice = |up| routers.iter().for_each(|router| wait_until_up(router, up));
    all_notice(false);
    let early = serve("absent");

    let server = server(&rig, "");
    all_notice(true);
    assert_honoured(&rig, 1, &[early]);

    let pid = Pid::from_raw(server.0.id().cast_signed());
    kill(pid, Signal::SIGSTOP).unwrap();
    serve("hung");
    all_notice(false);
    serve("known-to-hang");
    kill(pid, Signal::SIGCONT).unwrap();
    all_notice(true);
    assert_honoured(&rig, 1, &[serve("resumed")]);

    drop(server);
    serve("stopped");
    all_notice(false);
    routers[0].wait_for_log("requests go on without the session store at 127.0.0.1 port 6379");
}

#[test]
fn tls_a_client_certificate_and_a_password_are_read_again_for_each_connection() {
    let rig = learning();
    let file = |name: &str| rig.dir().join(name);
    let certify = |name: &str, more: &str| {
        let new = "req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256";
        let line = format!("{new} -subj /CN={name} -keyout {name}.key -out {name}.crt {more}");
        run(Command::new("openssl").args(line.split_whitespace()).current_dir(rig.dir()));
    };
    let issued = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost";
    for (name, more) in [("ca", ""), ("other", ""), ("store", issued), ("router", issued)] {
        certify(name, more);
    }
    // The rule that the manual gives.
    let user = "user nodeway on >hunter2 ~nodeway:* +ping +select +multi +exec +hvals +hset +hdel +pexpire";
    let tls = "--port 0 --tls-port 6379 --tls-cert-file store.crt --tls-key-file store.key --tls-ca-cert-file ca.crt";
    rig.put(&file("store.conf"), format!("{user}\nuser default off\n"));
    let _server = server(&rig, &format!("--include store.conf {tls}"));

    fs::copy(file("other.crt"), file("trusted.crt")).unwrap();
    rig.put(&file("password"), "wrong-guess\n");
    let routers = [0, 1].map(|number| {
        let mut router = node(&rig, number).env("NODEWAY_SESSION_STORE", "rediss://nodeway@localhost/3");
        for (flag, name) in
            [("password", "password"), ("ca", "trusted.crt"), ("cert", "router.crt"), ("key", "router.key")]
        {
            router = router.flag(&format!("--session-store-{flag}-file"), file(name));
        }
        router.start()
    });
    routers[0].wait_for_log("invalid peer certificate");
    rig.put(&file("trusted.crt"), fs::read(file("ca.crt")).unwrap());
    routers[0].wait_for_log("WRONGPASS");
    rig.put(&file("password"), "hunter2\n");
    routers.iter().for_each(|router| wait_until_up(router, true));
    assert_honoured(&rig, 1, &[sign_in(&client(&rig, 0), "ada")]);
    assert!(!routers[0].log().contains("hunter2") && !routers[0].log().contains("wrong-guess"));
}

//! TLS to backends, clients' certificates, and load balancers in front, with nginx, HAProxy, curl and Go as peers.

mod backend_tls;
mod balancers;
mod clients;
mod listeners;
mod streams;

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use nodeway_tests::{Echo, Process, Rig, eventually, route_on, run};
use serde_json::json;

/// Writes `NAME.crt` and `NAME.key`: an authority, or with an `issuer` a certificate for `NAME.test`.
fn certify(rig: &Rig, name: &str, issuer: Option<&str>) {
    let mut line = format!("req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN={name}");
    line += &format!(" -keyout {name}.key -out {name}.crt");
    if let Some(issuer) = issuer {
        line += &format!(" -CA {issuer}.crt -CAkey {issuer}.key -addext basicConstraints=CA:FALSE");
        line += &format!(" -addext subjectAltName=DNS:{name}.test");
    }
    run(Command::new("openssl").args(line.split(' ')).current_dir(rig.dir()));
}

/// Writes `NAME.crt` and `NAME.key` in X.509 v1, as `openssl x509 -req` did by default before version 3.2.
fn certify_v1(rig: &Rig, name: &str, issuer: &str) {
    let openssl = |line: String| run(Command::new("openssl").args(line.split(' ')).current_dir(rig.dir()));
    openssl(format!("req -new -nodes -newkey rsa:2048 -subj /CN={name}.test -keyout {name}.key -out {name}.csr"));
    let has_flag = Command::new("openssl").args(["req", "-help"]).output().unwrap();
    let has_flag = [has_flag.stdout, has_flag.stderr].iter().any(|it| String::from_utf8_lossy(it).contains("-x509v1"));
    let command = if has_flag { "req -config /dev/null -x509v1" } else { "x509 -req" };
    openssl(format!("{command} -in {name}.csr -CA {issuer}.crt -CAkey {issuer}.key -days 2 -out {name}.crt"));
    assert!(openssl(format!("x509 -in {name}.crt -noout -text")).contains("Version: 1 "));
}

/// A rig with the authorities `ca` and `other`, `stranger` from the second, and `shop` and `alice` from the first.
fn certified() -> Rig {
    let rig = Rig::new();
    ["ca", "other"].into_iter().for_each(|name| certify(&rig, name, None));
    for (name, issuer) in [("shop", "ca"), ("alice", "ca"), ("stranger", "other")] {
        certify(&rig, name, Some(issuer));
    }
    rig
}

fn pem(rig: &Rig, file: &str) -> String {
    fs::read_to_string(rig.dir().join(file)).unwrap()
}

fn secret(rig: &Rig, name: &str) -> String {
    let data = json!({"tls.crt": pem(rig, &format!("{name}.crt")), "tls.key": pem(rig, &format!("{name}.key"))});
    format!("---\n{}\n", json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": data}))
}

/// The ConfigMap `trusted`.
fn bundle(rig: &Rig, authority: &str) -> String {
    let data = json!({"ca.crt": pem(rig, &format!("{authority}.crt"))});
    format!(
        "---\n{}\n",
        json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "trusted"}, "data": data})
    )
}

/// The Gateway `front`, with HTTP on port 8001 and HTTPS on 8443, and one route on it. `rest` goes in its spec.
fn front(rig: &Rig, rest: &str, rules: &str) -> String {
    let gateway = format!(
        "---\n{{apiVersion: gateway.networking.k8s.io/v1, kind: Gateway, metadata: {{name: front}}, spec: {{\
         gatewayClassName: nodeway, listeners: [{{name: http, port: 8001, protocol: HTTP}}, \
         {{name: https, port: 8443, protocol: HTTPS, tls: {{certificateRefs: [{{name: shop}}]}}}}], {rest}}}}}\n"
    );
    gateway + &secret(rig, "shop") + &route_on("front", "[{name: front}]", rules)
}

const TO_APP: &str = "- backendRefs: [{name: app, port: 80}]";

/// What the backend saw, if the request got there.
fn curl_https(rig: &Rig, port: u16, args: &[&str]) -> Option<Echo> {
    let mut curl = rig.command("curl");
    curl.args(["-qsm30", "--cacert", "ca.crt", "--resolve", &format!("shop.test:{port}:127.0.0.1")]).args(args);
    let output = curl.arg(format!("https://shop.test:{port}/")).current_dir(rig.dir()).output().unwrap();
    serde_json::from_slice(&output.stdout).ok()
}

/// Runs a server in the rig's folder, with `config` in the file `server.conf`.
fn serve(rig: &Rig, command: &str, config: &str, address: &str) -> Process {
    rig.put(&rig.dir().join("server.conf"), config);
    let (program, args) = command.split_once(' ').unwrap();
    let server = rig.command(program).args(args.split(' ')).current_dir(rig.dir()).spawn();
    let server = Process(server.expect("`cargo xtask test` installs it"));
    eventually(&format!("{program} listens"), || TcpStream::connect(address).is_ok());
    server
}

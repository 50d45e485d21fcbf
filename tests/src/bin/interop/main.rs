//! Runs h2spec and grpc-go's interop cases from a pod through the router. `cargo xtask interop` builds and starts it.
//! With the argument `sign-in` it signs in through oauth2-proxy instead.

mod sign_in;

use std::net::TcpStream;

use anyhow::{Context, Result, ensure};
use nodeway_tests::{Rig, eventually, go_peer, route_on};

const H2SPEC_CASES: usize = 145;
const H2SPEC_FLOOR: usize = 144;

/// Every case that needs neither Google's credentials nor a load balancer's reports.
const GRPC_CASES: [&str; 14] = [
    "empty_unary",
    "large_unary",
    "client_streaming",
    "server_streaming",
    "ping_pong",
    "empty_stream",
    "timeout_on_sleeping_server",
    "cancel_after_begin",
    "cancel_after_first_response",
    "status_code_and_message",
    "special_status_message",
    "custom_metadata",
    "unimplemented_method",
    "unimplemented_service",
];

fn main() -> Result<()> {
    // A rig takes over the thread that makes it.
    let run = |suite: fn() -> Result<()>| std::thread::spawn(suite).join().expect("the suite ran");
    match std::env::args().nth(1).as_deref() {
        Some("sign-in") => run(sign_in::run),
        _ => run(h2spec).and(run(grpc)),
    }
}

/// Forwards the h2c port of `web` to the same port of `app`.
fn route() -> String {
    route_on("web", "[{group: '', kind: Service, name: web, port: 81}]", "- backendRefs: [{name: app, port: 81}]")
}

fn h2spec() -> Result<()> {
    let rig = Rig::new();
    let (app, pod) = (rig.service("app", 1), rig.pod());
    rig.start(&route());
    let mut command = pod.command(go_peer("h2spec"));
    let output = command.args(["--host", &rig.web.ip.to_string(), "--port", "81", "--timeout", "5"]).output()?;
    let text = String::from_utf8_lossy(&output.stdout);
    let summary = text.lines().last().unwrap_or("");
    let count = |label| summary.split(", ").find_map(|part| part.strip_suffix(label)?.parse::<usize>().ok());
    let passed = count(" passed").with_context(|| format!("h2spec printed no summary:\n{text}"))?;
    println!("{}", text.find("Failures:").map_or(summary, |at| &text[at..]));
    println!("h2spec: {passed} of {H2SPEC_CASES} passed");
    ensure!(app.backends()[0].requests() > 0, "h2spec's requests did not go through the route");
    ensure!(count(" tests") == Some(H2SPEC_CASES), "h2spec did not run {H2SPEC_CASES} cases");
    ensure!(passed >= H2SPEC_FLOOR, "fewer than {H2SPEC_FLOOR} of h2spec's cases passed");
    Ok(())
}

fn grpc() -> Result<()> {
    let rig = Rig::new();
    let (backend, pod) = (rig.service("app", 1).backends().remove(0), rig.pod());
    backend.stop();
    let mut server = rig.command(go_peer("server")).arg("--port=8080").spawn()?;
    eventually("the interop server listens", || TcpStream::connect((backend.ip, 8080)).is_ok());
    rig.start(&route());
    let mut passed = 0;
    for case in GRPC_CASES {
        let mut client = pod.command("timeout");
        client.arg("60").arg(go_peer("client")).arg(format!("--server_host={}", rig.web.ip));
        let output = client.args(["--server_port=81", "--test_case", case]).output()?;
        if output.status.success() {
            passed += 1;
        } else {
            println!("{case} failed ({}): {}", output.status, String::from_utf8_lossy(&output.stderr));
        }
    }
    server.kill()?;
    server.wait()?;
    println!("grpc-go interop: {passed} of {} passed", GRPC_CASES.len());
    ensure!(passed == GRPC_CASES.len(), "some of grpc-go's interop cases failed");
    Ok(())
}

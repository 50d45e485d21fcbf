//! Connections that bypass the router: closing them, refusing them, and restoring the hooks that prevent them.

mod clients;
mod goaway;
mod hooks;
mod reconnect;
mod refuse;

use std::net::TcpStream;
use std::os::fd::OwnedFd;

use nodeway_tests::{Pod, PodSpec, Process, Rig, Router, eventually};
use serde_json::json;

fn annotate(rig: &Rig, name: &str, value: &str) {
    rig.web.patch(json!({"metadata": {"annotations": {format!("nodeway.dev/{name}"): value}}}));
}

fn opted_out(rig: &Rig) -> Pod {
    let patch = json!({"metadata": {"labels": {"nodeway.dev/intercept": "false"}}});
    rig.pod_with(PodSpec { patch, ..PodSpec::default() })
}

#[track_caller]
fn wait_for_unrouted(router: &Router, count: u32) {
    let unrouted = || router.metric("nodeway_unrouted_connections", &[]);
    eventually(&format!("{count} connections are unrouted"), || unrouted() == f64::from(count));
}

fn closed(router: &Router) -> f64 {
    router.metric("nodeway_unrouted_closed_total", &[])
}

#[track_caller]
fn wait_for_closed(router: &Router, count: u32) {
    eventually(&format!("{count} connections were closed"), || closed(router) == f64::from(count));
}

/// Needs the router's log level to be `debug`.
#[track_caller]
fn wait_for_capture(router: &Router, count: usize) {
    let captured = || router.log().matches("capturing a connection of").count();
    eventually(&format!("{count} connections are captured"), || captured() >= count);
}

/// Gives a socket to a process of the pod that is not root. The rig's own sockets are held by the test alone.
fn hold_in(pod: &Pod, socket: &TcpStream) -> Process {
    let mut command = pod.command("setpriv");
    command.args(["--reuid=1234", "--regid=1234", "--clear-groups", "sleep", "600"]);
    let holder = Process(command.stdin(OwnedFd::from(socket.try_clone().unwrap())).spawn().unwrap());
    let name = || nodeway_tests::process::status_field(holder.0.id(), "Name");
    eventually("it has changed its user", || name().as_deref() == Some("sleep"));
    holder
}

//! The routing language, through the built router.

mod delegation;
mod examples;
mod explain;
mod faults;
mod filters;
mod grpc;
mod matching;
mod preflights;
mod references;
mod rollouts;
mod timeouts;

use std::ffi::OsStr;
use std::process::{Command, Output};

use nodeway_tests::{Client, Reply, Request, Rig, nodeway_binary};

/// A rig with a Service of one backend for each name, and a client for each way in.
fn rig_with(services: &[&str]) -> (Rig, [Client; 2]) {
    let rig = Rig::new();
    for name in services {
        rig.service(name, 1);
    }
    let clients = rig.both();
    (rig, clients)
}

/// Sends a request from each client, over HTTP/1.1 and over HTTP/2.
#[track_caller]
fn every_way(clients: &[Client], request: impl Into<Request>) -> Vec<Reply> {
    let request = request.into();
    clients.iter().flat_map(|client| [client.send(&request), client.h2().send(&request)]).collect()
}

/// Asserts who answers each GET: a Service by name, or the router by status.
#[track_caller]
fn assert_answers(clients: &[Client], cases: &[(&str, &[&str], &str)]) {
    for (target, headers, expected) in cases {
        for reply in every_way(clients, Request::get(target).headers(headers)) {
            assert_eq!(answerer(&reply), *expected, "{target} with {headers:?}: {reply:?}");
        }
    }
}

fn answerer(reply: &Reply) -> String {
    if reply.service().is_empty() { reply.status.to_string() } else { reply.service().to_owned() }
}

fn nodeway(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Output {
    Command::new(nodeway_binary()).args(args).output().unwrap()
}

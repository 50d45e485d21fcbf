//! Auth servers, direct responses, rate limits and guarded paths, through the built router.

mod auth;
mod grpc;
mod limits;

use nodeway_tests::{Backend, Reply, Request, Rig, control, route, route_on};

/// A rig with the Services `app` and `auth`, and the one backend of each.
fn two_services() -> (Rig, Backend, Backend) {
    let rig = Rig::new();
    let [app, auth] = ["app", "auth"].map(|name| rig.service(name, 1).backends().remove(0));
    (rig, app, auth)
}

/// An ExternalAuth filter that asks port 80 of `auth`.
fn ask(settings: &str) -> String {
    format!("{{type: ExternalAuth, externalAuth: {{backendRef: {{name: auth, port: 80}}, {settings}}}}}")
}

/// A route that sends everything through `filters` to `app`.
fn guarded(filters: &str) -> String {
    route(&format!("- {{filters: [{filters}], backendRefs: [{{name: app, port: 80}}]}}"))
}

/// Sends a request to the Gateway over HTTP/1.1 and over HTTP/2.
#[track_caller]
fn both_versions(rig: &Rig, request: impl Into<Request>) -> [Reply; 2] {
    let request = request.into();
    [rig.outsider().send(&request), rig.outsider().h2().send(&request)]
}

fn error(reply: &Reply) -> (u16, &str) {
    (reply.status, reply.header("nodeway-error").unwrap_or(""))
}

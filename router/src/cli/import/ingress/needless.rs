//! The annotations that ask for what the router does anyway.

use super::location::annotation;
use crate::cli::import::field::Manifest;

const PREFIX: &str = "nginx.ingress.kubernetes.io/";
/// Older releases of ingress-nginx read this one.
const OLD_PREFIX: &str = "ingress.kubernetes.io/";

/// Each with the values that need nothing.
const SATISFIED: [(&str, &[&str]); 13] = [
    ("backend-protocol", &["HTTP", "AUTO_HTTP", "GRPC"]),
    ("connection-proxy-header", &["keep-alive"]),
    ("http2-push-preload", &["false"]),
    ("load-balance", &["round_robin", "ewma"]),
    ("preserve-trailing-slash", &["true"]),
    ("proxy-buffering", &["off"]),
    ("proxy-http-version", &["1.1"]),
    ("proxy-redirect-from", &["off"]),
    ("proxy-request-buffering", &["off"]),
    ("service-upstream", &["true", "false"]),
    ("ssl-passthrough", &["false"]),
    ("auth-tls-verify-client", &["off"]),
    ("use-port-in-redirects", &["false"]),
];

/// The sizes of buffers that the router does not have, settings that ingress-nginx ignores, and the time for a
/// connect, after which the router tries another pod.
const IRRELEVANT: [&str; 9] = [
    "client-body-buffer-size",
    "proxy-buffer-size",
    "proxy-buffers-number",
    "proxy-busy-buffers-size",
    "proxy-max-temp-file-size",
    "enable-websocket",
    "session-cookie-hash",
    "websocket-services",
    "proxy-connect-timeout",
];

pub fn skip<'a>(ingress: &'a Manifest<'a>) {
    for (name, values) in SATISFIED {
        annotation(ingress, name).skip_if_any(values);
    }
    for name in IRRELEVANT {
        annotation(ingress, name).skip();
    }
    for (key, field) in ingress.annotations().entries() {
        match (key.strip_prefix(PREFIX), key.strip_prefix(OLD_PREFIX)) {
            (Some(name), _) if name.starts_with("enable-") && name != "enable-access-log" => {
                field.skip_if_any(&["false"])
            }
            // Without `enable-cors` these do nothing, and with it they are read.
            (Some(name), _) if name.starts_with("cors-") => field.skip(),
            (_, Some(name)) if annotation(ingress, name).peek() == field.peek() => field.skip(),
            (_, Some("ssl-redirect")) => field.skip_if_any(&["false"]),
            _ => {}
        }
    }
}

/// A canary has the settings of its main Ingress, so to repeat one changes nothing.
pub fn skip_repeated<'a>(canary: &'a Manifest<'a>, main: &'a Manifest<'a>) {
    for (key, field) in canary.annotations().entries() {
        if main.annotations().get(key).peek() == field.peek() {
            field.skip();
        }
    }
}

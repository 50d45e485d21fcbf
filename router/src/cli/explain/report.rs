//! What `explain` found. Its JSON form is public: fields are only ever added.

use serde::Serialize;

use super::lanes::Lane;
use crate::routing::{session, snapshot};

#[derive(Debug, Serialize)]
pub struct Report {
    pub entry: Entry,
    /// One for the Service or the listener, then one for each route that is delegated to.
    pub steps: Vec<Step>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lane: Option<Lane>,
    pub session: Option<session::Explanation>,
    pub outcome: Outcome,
    /// Guesses that were made, and faults of the configuration that may matter.
    pub notes: Vec<String>,
}

impl Report {
    pub fn note(&mut self, text: impl Into<String>) {
        self.notes.push(text.into());
    }
}

#[derive(Debug, Serialize)]
#[serde(tag = "kind")]
pub enum Entry {
    Service { name: String, port: u16, from: String },
    Gateway { listener: Option<String>, port: u16 },
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Step {
    pub delegated_to: Option<String>,
    /// The entries before the winner, in order, each with a condition that failed.
    pub lost: Vec<Loser>,
    pub winner: Option<Winner>,
    /// Those after the winner that match as well.
    pub outranked: Vec<Loser>,
}

/// One match of one rule.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Contender {
    pub kind: String,
    /// `namespace/name`.
    pub route: String,
    /// The index in the route's `rules`.
    pub rule: u16,
    pub rule_name: Option<String>,
    pub priority: i32,
    pub conditions: String,
}

#[derive(Debug, Serialize)]
pub struct Loser {
    #[serde(flatten)]
    pub contender: Contender,
    pub reason: String,
    #[serde(skip)]
    pub path_matches: bool,
}

#[derive(Debug, Serialize)]
pub struct Winner {
    #[serde(flatten)]
    pub contender: Contender,
    pub backends: Vec<Share>,
}

#[derive(Debug, Serialize)]
pub struct Share {
    #[serde(flatten)]
    pub target: ShareTarget,
    pub weight: u32,
    /// Of the rule's requests that have no session, from 0 to 1.
    pub share: f64,
    /// It is optional, and is missing or has no ready pod.
    #[serde(rename = "leftOut", skip_serializing_if = "std::ops::Not::not")]
    pub left_out: bool,
    /// The rest of the report follows this one.
    pub chosen: bool,
}

#[derive(Debug, Serialize)]
#[serde(tag = "type", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum ShareTarget {
    Pods { backend: String, ready_pods: usize },
    Route { route: String },
    Unresolved { reason: String },
}

#[derive(Debug, Serialize)]
#[serde(tag = "action", rename_all = "camelCase")]
pub enum Outcome {
    /// No route applies, so the request goes to the Service's own pods.
    Bypass,
    /// The router answers by itself.
    Answer {
        status: u16,
        reason: String,
        headers: Vec<Field>,
    },
    Forward(Box<Forward>),
    /// A TLS or TCP listener passes the connection on.
    #[serde(rename_all = "camelCase")]
    Stream {
        mode: &'static str,
        backend: String,
        /// `None` if the backend has no pod to take the connection, which is then closed.
        endpoint: Option<Endpoint>,
        has_unknown_pods: bool,
        tls: Option<String>,
    },
    /// Such a listener closes it.
    Close {
        reason: String,
    },
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Forward {
    pub backend: String,
    /// `None` if the backend has no pod to take the request, which is then answered with 503.
    pub endpoint: Option<Endpoint>,
    /// The resources list no endpoint at all, so a missing one says nothing of the backend.
    #[serde(skip)]
    pub has_unknown_pods: bool,
    /// The user may not read the backend's endpoints.
    #[serde(skip)]
    pub has_hidden_pods: bool,
    pub request: Sent,
    /// How the backend is checked, if it is reached over TLS.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<String>,
    pub mirrors: Vec<Mirrored>,
    /// What the filters put in the backend's response.
    pub response_headers: Vec<Field>,
    pub request_timeout_ms: Option<u128>,
    pub backend_timeout_ms: Option<u128>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_timeout_ms: Option<u128>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response_head_timeout_ms: Option<u128>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response_timeout_ms: Option<u128>,
    pub retry: Option<Retries>,
}

#[derive(Debug, Serialize)]
pub struct Endpoint {
    pub pod: Option<String>,
    pub address: std::net::SocketAddr,
}

impl Endpoint {
    pub fn of(endpoint: &snapshot::Endpoint) -> Self {
        Self { pod: endpoint.name.as_deref().map(str::to_owned), address: endpoint.address }
    }
}

/// The request as the backend sees it. In HTTP/2, `host` stands for `:authority`.
#[derive(Debug, Serialize)]
pub struct Sent {
    pub method: String,
    pub target: String,
    pub version: &'static str,
    pub headers: Vec<Field>,
}

#[derive(Debug, Serialize)]
pub struct Field {
    pub name: String,
    pub value: String,
}

#[derive(Debug, Serialize)]
pub struct Mirrored {
    pub backend: String,
    pub share: f64,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Retries {
    pub attempts: u32,
    pub codes: Vec<u16>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub grpc_codes: Vec<u8>,
    pub backoff_ms: u128,
    /// `Never` or `Always`, if it is not the default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resend: Option<&'static str>,
    pub budget: String,
}

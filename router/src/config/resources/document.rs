//! Identifies a document's kind, and parses it as that kind.

use std::cell::{Cell, RefCell};
use std::path::Path;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::de::{self, UnknownFields};
use super::finding::{At, Report, nearest};
use super::node::Value;
use super::schema::Envelope;
use super::text::{self, SyntaxError};
use super::{
    EXPERIMENTAL_GROUP, Finding, GATEWAY_GROUP, Head, Kind, Meta, NODEWAY_GROUP, Node, Object, Resource, Severity,
    ValidationErrors, backend, cluster, gateway, pod, policy, route, secret, service, stream_route,
};

/// One object in a file, with all that was found wrong with it.
pub struct Document<'a> {
    /// `None` for a kind that the router skips, or an object without a valid name.
    pub object: Option<Object>,
    pub findings: Vec<Finding>,
    pub node: Node<'a>,
}

/// Calls `each` with every object in the text of `file`, those within lists too.
pub fn read_documents<'a>(
    contents: &'a str,
    file: &Arc<Path>,
    mut each: impl FnMut(Document<'a>),
) -> Result<(), SyntaxError> {
    text::parse(contents, |node| unpack(node, file, &mut each)).map_err(|mut error| {
        // Text copied from a web page often has non-breaking spaces, which editors show as ordinary ones.
        if contents.contains('\u{a0}') {
            error.message.push_str("; this file has non-breaking spaces, which YAML does not treat as whitespace");
        }
        error
    })
}

fn unpack<'a>(node: Node<'a>, file: &Arc<Path>, each: &mut impl FnMut(Document<'a>)) -> Result<(), SyntaxError> {
    let is_list = node.get("kind").and_then(Node::text).is_some_and(|kind| kind.ends_with("List"));
    match node.value {
        Value::List(items) => items.into_iter().try_for_each(|item| unpack(item, file, each)),
        Value::Map(entries) if is_list => entries
            .into_iter()
            .filter(|entry| entry.key == "items")
            .try_for_each(|entry| unpack(entry.node, file, each)),
        Value::Map(_) => {
            let reader = ObjectReader::new(&node, Some(file));
            let object = identify(&node, At::root(&reader.report)).and_then(|kind| reader.object(kind));
            each(Document { object, findings: reader.findings(), node });
            Ok(())
        }
        _ if node.is_null() => Ok(()),
        _ => {
            let message = "expected an object with apiVersion and kind, but found plain text".to_owned();
            Err(SyntaxError { line: node.line, message })
        }
    }
}

impl Object {
    /// Reads an object from the API server, whose lists leave out `apiVersion` and `kind`.
    /// It fails only if the object has no name; anything else that is wrong becomes its [`Meta::fault`].
    pub fn from_json(kind: Kind, json: &serde_json::Value) -> Result<Self, ValidationErrors> {
        let node = Node::from_json(json);
        let reader = ObjectReader::new(&node, None);
        reader.object(kind).ok_or_else(|| ValidationErrors { file: None, errors: reader.findings() })
    }
}

/// The document's kind, if it is one that the router reads.
fn identify(node: &Node<'_>, at: At<'_>) -> Option<Kind> {
    let text = |field| node.get(field).and_then(Node::text);
    let kind_at = at.field("kind");
    let version_at = at.field("apiVersion");
    let Some(name) = text("kind") else {
        if text("apiVersion").is_some() || node.get("metadata").is_some() {
            kind_at.error("is required; add it");
        } else {
            at.warn("this document has no apiVersion or kind, and is skipped");
        }
        return None;
    };
    let api_version = text("apiVersion").unwrap_or_default();
    let (group, version) = api_version.split_once('/').unwrap_or(("", api_version));
    let Some(kind) = Kind::named(name) else {
        if let Some(meant) = misspelt_kind(name, group) {
            kind_at.error(format!("unknown kind {name:?}; did you mean `{meant}`?"));
        } else if group == NODEWAY_GROUP {
            kind_at.error(format!("unknown kind {name:?}; use ExtendedHTTPRoute or SessionPolicy"));
        } else if matches!(group, GATEWAY_GROUP | EXPERIMENTAL_GROUP) {
            kind_at.warn(format!("{name} is not served by Nodeway, and is skipped"));
        }
        return None;
    };
    if kind.group() == group && kind.versions().contains(&version) {
        return Some(kind);
    }
    // Other projects have kinds called Gateway, Service and HTTPRoute too.
    let ours = |known: Kind| strsim::damerau_levenshtein(group, known.group()) <= 2;
    let wanted = format!("{}/{}", kind.group(), kind.versions().first().unwrap_or(&""));
    if kind.group() == NODEWAY_GROUP || Kind::ALL.into_iter().any(ours) {
        version_at.error(format!("must be {} for kind {kind}", wanted.trim_start_matches('/')));
    } else if kind.is_route() || group.ends_with("k8s.io") {
        version_at.warn(format!("this {kind} is skipped; did you mean {}?", wanted.trim_start_matches('/')));
    }
    None
}

/// The kind of this group that `name` is a typo for. Other groups than ours have kinds that the router does not know.
fn misspelt_kind(name: &str, group: &str) -> Option<&'static str> {
    let names = || Kind::ALL.into_iter().filter(|kind| kind.group() == group).map(Kind::name);
    match names().find(|known| known.eq_ignore_ascii_case(name)) {
        Some(known) => Some(known),
        None if group == NODEWAY_GROUP => nearest(name, names()),
        None => names().find(|known| strsim::damerau_levenshtein(name, known) == 1),
    }
}

struct ObjectReader<'a> {
    node: &'a Node<'a>,
    file: Option<&'a Arc<Path>>,
    report: RefCell<Report>,
    fingerprint: Cell<u64>,
}

impl<'a> ObjectReader<'a> {
    fn new(node: &'a Node<'a>, file: Option<&'a Arc<Path>>) -> Self {
        Self { node, file, report: RefCell::default(), fingerprint: Cell::new(0) }
    }

    fn object(&self, kind: Kind) -> Option<Object> {
        use UnknownFields::{Ignore, Reject};
        // Ignore unknown fields from the API server, which has validated the object and may be newer than the router.
        // Routes and policies reject them anyway, because an unknown field might narrow a match.
        let reject_in_files = if self.file.is_some() { Reject } else { Ignore };
        self.report.borrow_mut().upstream_kind = kind.is_route() && kind.group() == GATEWAY_GROUP;
        let root = At::root(&self.report);
        let at = root.field("metadata");
        let metadata = de::read(self.node.get("metadata"), at, reject_in_files, &self.fingerprint)?;
        let head = Head::new(kind, metadata, at)?;
        if matches!(kind.group(), GATEWAY_GROUP | EXPERIMENTAL_GROUP | NODEWAY_GROUP) {
            de::read::<Envelope>(Some(self.node), root, reject_in_files, &self.fingerprint);
        }
        Some(match kind {
            Kind::HttpRoute | Kind::ExtendedHttpRoute => Object::Route(self.spec(head, Reject, route::http)?),
            Kind::GrpcRoute => Object::Route(self.spec(head, Reject, route::grpc)?),
            Kind::TlsRoute => Object::Route(self.spec(head, Reject, stream_route::tls)?),
            Kind::TcpRoute => Object::Route(self.spec(head, Reject, stream_route::tcp)?),
            Kind::SessionPolicy => Object::Policy(self.spec(head, Reject, policy::session)?),
            Kind::BackendTlsPolicy => Object::Policy(self.spec(head, Reject, policy::backend_tls)?),
            Kind::XBackendTrafficPolicy => Object::Policy(self.spec(head, Reject, policy::backend_traffic)?),
            Kind::XTelemetryPolicy => Object::Policy(self.spec(head, Reject, policy::telemetry)?),
            Kind::XBackend => Object::XBackend(self.spec(head, Reject, backend::convert)?),
            Kind::Gateway => Object::Gateway(self.spec(head, reject_in_files, gateway::convert)?),
            Kind::GatewayClass => Object::GatewayClass(self.spec(head, reject_in_files, gateway::class)?),
            Kind::ListenerSet => Object::ListenerSet(self.spec(head, reject_in_files, gateway::set)?),
            Kind::ReferenceGrant => Object::Grant(self.spec(head, reject_in_files, cluster::grant)?),
            Kind::Service => Object::Service(self.whole(head, service::convert)?),
            Kind::EndpointSlice => Object::EndpointSlice(self.whole(head, service::slice)?),
            Kind::Pod => Object::Pod(self.whole(head, pod::convert)?),
            Kind::Namespace => Object::Namespace(self.whole(head, cluster::labels)?),
            Kind::Node => Object::Node(self.whole(head, cluster::labels)?),
            Kind::ConfigMap => Object::ConfigMap(self.whole(head, secret::config_map)?),
            Kind::Secret => Object::Secret(self.whole(head, secret::secret)?),
        })
    }

    /// Reads a kind that has everything under `spec`.
    fn spec<S: DeserializeOwned, T>(
        &self,
        head: Head,
        unknown: UnknownFields,
        convert: fn(S, &Head, At<'_>) -> T,
    ) -> Option<Arc<Resource<T>>> {
        let root = At::root(&self.report);
        let at = root.field("spec");
        let spec = convert(de::read(self.node.get("spec"), at, unknown, &self.fingerprint)?, &head, at);
        Some(self.finish(head, spec))
    }

    /// Reads one of Kubernetes' own kinds.
    fn whole<S: DeserializeOwned, T>(
        &self,
        head: Head,
        convert: fn(S, &Head, At<'_>) -> T,
    ) -> Option<Arc<Resource<T>>> {
        let at = At::root(&self.report);
        let spec = convert(de::read(Some(self.node), at, UnknownFields::Ignore, &self.fingerprint)?, &head, at);
        Some(self.finish(head, spec))
    }

    fn finish<T>(&self, Head { key, metadata }: Head, spec: T) -> Arc<Resource<T>> {
        let created = metadata.creation_timestamp.and_then(|text| {
            let parsed = text.parse::<jiff::Timestamp>();
            let parsed = parsed.map_err(|_| format!("{text:?} is not a time; write one such as 2026-01-31T12:00:00Z"));
            At::root(&self.report).field("metadata").field("creationTimestamp").accept(parsed)
        });
        let mut errors = self.findings();
        errors.retain(|finding| finding.severity == Severity::Error);
        let meta = Meta {
            key,
            generation: metadata.generation.unwrap_or_default(),
            created: created.map_or(i64::MAX, |time| time.as_second()),
            fingerprint: self.fingerprint.get(),
            fault: (!errors.is_empty()).then(|| Box::new(ValidationErrors { file: self.file.cloned(), errors })),
        };
        Arc::new(Resource { meta, spec })
    }

    fn findings(&self) -> Vec<Finding> {
        let mut findings = self.report.borrow().findings.clone();
        for finding in &mut findings {
            finding.line = finding.line.or_else(|| self.node.line_of(&finding.field));
        }
        findings.sort_by_key(|finding| finding.line);
        findings
    }
}

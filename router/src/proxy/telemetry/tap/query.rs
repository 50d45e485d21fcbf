//! What a reader asks of the tap. It travels as the query of `/tap` on the admin port.

use serde::{Deserialize, Serialize};

use crate::proxy::telemetry::access::Access;

/// A request must meet every condition. A name is `name` or `namespace/name`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Query {
    /// Of the caller, the Service or Gateway, the route or the backend. It also completes the names below.
    pub namespace: Option<String>,
    /// The Service that was dialled, or the backend.
    pub service: Option<String>,
    pub route: Option<String>,
    /// The caller, or a pod that was tried.
    pub pod: Option<String>,
    pub status: Option<Statuses>,
    pub errors: bool,
    /// Of the request, the trace or the session.
    pub id: Option<String>,
    /// Asks for the failures of the past so many milliseconds, in place of what is to come.
    pub since_ms: Option<u64>,
    /// Asks for counts by backend, in place of a line for each request.
    pub summary: bool,
}

impl Query {
    pub(super) fn matches(&self, access: &Access<'_>, is_failure: bool) -> bool {
        let backend = Name::of(&access.backend);
        let service = access.service.as_deref().and_then(Name::of);
        let gateway = access.gateway.as_deref().and_then(Name::of);
        let caller = access.pod.as_deref().and_then(Name::of);
        let route = Name::of(&access.route);
        let tried = access.earlier_tries.iter().map(|it| &it.pod).chain([&access.endpoint_pod]);
        let tried = tried.map(|pod| Some(Name { name: pod.as_deref()?, ..backend? }));
        let ids = [access.request_id.as_deref(), access.trace_id.as_deref(), access.session_id.as_deref()];
        let involves = |namespace: &str| {
            [caller, service, gateway, route, backend].iter().flatten().any(|it| it.namespace == namespace)
        };
        (is_failure || !self.errors)
            && self.status.as_ref().is_none_or(|statuses| statuses.contains(access.status))
            && self.id.as_deref().is_none_or(|id| ids.contains(&Some(id)))
            && self.namespace.as_deref().is_none_or(involves)
            && self.is_among(self.service.as_deref(), [service, backend])
            && self.is_among(self.route.as_deref(), [route])
            && self.is_among(self.pod.as_deref(), tried.chain([caller]))
    }

    fn is_among<'a>(&self, wanted: Option<&str>, names: impl IntoIterator<Item = Option<Name<'a>>>) -> bool {
        let Some(wanted) = wanted else { return true };
        let (namespace, name) = match wanted.split_once('/') {
            Some((namespace, name)) => (Some(namespace), name),
            None => (self.namespace.as_deref(), wanted),
        };
        names.into_iter().flatten().any(|it| it.name == name && namespace.is_none_or(|wanted| wanted == it.namespace))
    }
}

#[derive(Clone, Copy)]
struct Name<'a> {
    namespace: &'a str,
    name: &'a str,
}

impl<'a> Name<'a> {
    /// From `namespace/name` or `namespace/name:port`.
    fn of(text: &'a str) -> Option<Self> {
        let (namespace, rest) = text.split_once('/')?;
        Some(Self { namespace, name: rest.split_once(':').map_or(rest, |(name, _)| name) })
    }
}

/// Status codes and classes, such as `429,5xx`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Statuses(String);

impl Statuses {
    fn contains(&self, status: u16) -> bool {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(status);
        self.0.split(',').any(|pattern| digits.starts_with(pattern.trim_end_matches('x')))
    }
}

impl TryFrom<String> for Statuses {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.to_ascii_lowercase();
        let is_valid = |pattern: &str| {
            matches!(pattern.as_bytes(), [b'1'..=b'9', b'x', b'x'] | [b'1'..=b'9', b'0'..=b'9', b'0'..=b'9'])
        };
        if text.split(',').all(is_valid) {
            Ok(Self(text))
        } else {
            Err("write codes or classes, such as 503 or 429,5xx")
        }
    }
}

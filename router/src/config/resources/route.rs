//! Routes of every kind, checked and in one form.

use std::sync::{Arc, OnceLock};

use arcstr::ArcStr;
use http::StatusCode;
use xxhash_rust::xxh3::xxh3_64;

use super::filter::{self, FilterSpec, FilterType, RuleContext};
use super::schema::{
    BackendRefSpec, GrpcRuleSpec, HttpMatchSpec, HttpRouteSpec, HttpRuleSpec, ObjectRefSpec, PathMatchSpec,
    PathMatchType, RetrySpec, RouteSpec, TimeoutsSpec,
};
use super::{
    At, Head, Kind, Labels, LaneSettings, ObjectKey, ParentRef, Reference, RouteFilter, SessionSettings, lanes,
    matching, persistence, reference, values,
};
use crate::routing::{Match, Pattern, Retry, Timeouts};

const MAX_WEIGHT: u32 = 1_000_000;
/// What upstream's CRDs allow, and ours. Files take as many as a rule's index can count.
const MAX_UPSTREAM_RULES: usize = 16;
const MAX_EXTENDED_RULES: usize = 256;

#[derive(Debug)]
pub struct Route {
    /// For `--route-selector`.
    pub labels: Labels,
    pub parents: Box<[ParentRef]>,
    /// In lower case.
    pub hostnames: Box<[ArcStr]>,
    /// A rule with validation errors is incomplete, and must not be served as it is.
    pub rules: Box<[RouteRule]>,
}

#[derive(Debug)]
pub struct RouteRule {
    pub name: Option<ArcStr>,
    pub matches: Box<[Arc<Match>]>,
    pub backends: Box<[BackendRef]>,
    pub options: Arc<RuleOptions>,
    /// Identifies the rule in a way that survives reordering. Default session names are derived from it.
    pub identity: u64,
}

/// The settings that most rules leave out.
#[derive(Debug)]
pub struct RuleOptions {
    pub priority: i32,
    pub filters: Box<[RouteFilter]>,
    pub lanes: Option<Box<LaneSettings>>,
    pub timeouts: Arc<Timeouts>,
    pub retry: Option<Arc<Retry>>,
    pub persistence: Option<SessionSettings>,
}

impl RuleOptions {
    /// All rules that set nothing share one value.
    fn shared(self) -> Arc<Self> {
        static UNSET: OnceLock<Arc<RuleOptions>> = OnceLock::new();
        match &self {
            Self { priority: 0, filters, lanes: None, timeouts, retry: None, persistence: None }
                if filters.is_empty() && **timeouts == Timeouts::default() =>
            {
                UNSET.get_or_init(|| Arc::new(self)).clone()
            }
            _ => Arc::new(self),
        }
    }
}

#[derive(Debug)]
pub struct BackendRef {
    pub reference: Reference,
    pub weight: u32,
    pub optional: bool,
    pub filters: Box<[RouteFilter]>,
}

impl RouteRule {
    /// Its own filters, and then those of its backends.
    pub fn all_filters(&self) -> impl Iterator<Item = &RouteFilter> {
        self.options.filters.iter().chain(self.backends.iter().flat_map(|backend| &backend.filters))
    }

    /// The backends that can have lanes: each one's index and Service, with the rule's settings.
    pub(crate) fn lane_baselines(&self) -> impl Iterator<Item = (usize, &ObjectKey, &LaneSettings)> {
        self.backends.iter().enumerate().filter_map(|(index, backend)| {
            let settings = self.options.lanes.as_deref()?;
            Some((index, backend.reference.to.key().filter(|key| key.kind == Kind::Service)?, settings))
        })
    }

    /// The regular expressions of its matches and then of its filters, which are not compiled.
    pub(crate) fn patterns(&self) -> impl Iterator<Item = Pattern> {
        let rewrites = self
            .all_filters()
            .filter_map(|filter| if let RouteFilter::Ready(it) = filter { it.pattern() } else { None });
        self.matches.iter().flat_map(|matcher| matcher.patterns()).cloned().chain(rewrites)
    }
}

impl Route {
    pub(crate) fn has_patterns(&self) -> bool {
        self.rules.iter().any(|rule| rule.patterns().next().is_some())
    }

    /// Every object that the route names: its parents, backends, mirrors and auth servers.
    pub fn references(&self) -> impl Iterator<Item = &ObjectKey> {
        self.references_with_ports().map(|(key, _)| key)
    }

    /// Each with its port number, where the route gives one.
    pub(crate) fn references_with_ports(&self) -> impl Iterator<Item = (&ObjectKey, Option<u16>)> {
        let parents = self.parents.iter().filter_map(|parent| Some((parent.to.key()?, parent.port)));
        parents.chain(self.destinations())
    }

    /// The same for its backends, mirrors and auth servers alone.
    pub(crate) fn destinations(&self) -> impl Iterator<Item = (&ObjectKey, Option<u16>)> {
        let backends = self.rules.iter().flat_map(|rule| &rule.backends).map(|backend| &backend.reference);
        let of_filters = self.rules.iter().flat_map(RouteRule::all_filters).filter_map(|it| Some(it.backend()?.1));
        backends.chain(of_filters).filter_map(|it| Some((it.to.key()?, it.port)))
    }
}

pub(super) fn http(spec: HttpRouteSpec, Head { key, metadata }: &Head, at: At<'_>) -> Route {
    // As the API server does, give a route that has no `rules` one that matches everything.
    let rules = spec.rules.unwrap_or_else(|| vec![HttpRuleSpec::default()]);
    let rules_at = at.field("rules");
    let most = if at.is_upstream_kind() { MAX_UPSTREAM_RULES } else { MAX_EXTENDED_RULES };
    if rules.len() > usize::from(u16::MAX) {
        rules_at.error(format!("a route takes up to {} rules; split it", u16::MAX));
    } else if rules.len() > most {
        rules_at.warn(format!("a cluster takes up to {most} rules on this kind; split the route"));
    }
    if spec.parent_refs.is_empty() {
        at.field("parentRefs").warn("the route has no parent and gets no traffic; name a Service or a Gateway");
    }
    let mut names = ahash::HashSet::default();
    for (index, rule) in rules.iter().enumerate() {
        let Some(name) = rule.name.as_ref().filter(|name| !name.is_empty()) else { continue };
        if !names.insert(name) {
            rules_at.item(index).field("name").error("another rule has this name; give each its own");
        }
    }
    let parents = at.field("parentRefs").each(spec.parent_refs, |spec, at| Some(reference::parent(spec, key, at)));
    let hostnames =
        at.field("hostnames").each(spec.hostnames, |name, at| at.accept(values::hostname(&name)).map(ArcStr::from));
    Route {
        labels: Labels::from(&metadata.labels),
        parents: parents.into(),
        hostnames: hostnames.into(),
        rules: rules_at.each(rules, |spec, at| Some(rule(spec, key, at))).into(),
    }
}

pub(super) fn grpc(spec: RouteSpec<GrpcRuleSpec>, head: &Head, at: At<'_>) -> Route {
    let rules = at.field("rules").each(spec.rules, |rule, at| {
        let matches = at.field("matches").each(rule.matches, |spec, at| Some(matching::from_grpc(spec, at)));
        let GrpcRuleSpec { name, filters, backend_refs, session_persistence, .. } = rule;
        Some(HttpRuleSpec { name, matches, filters, backend_refs, session_persistence, ..HttpRuleSpec::default() })
    });
    let RouteSpec { parent_refs, hostnames, .. } = spec;
    http(HttpRouteSpec { parent_refs, hostnames, rules: Some(rules), use_default_gateways: None }, head, at)
}

fn rule(mut spec: HttpRuleSpec, route: &ObjectKey, at: At<'_>) -> RouteRule {
    if spec.matches.is_empty() {
        spec.matches.push(HttpMatchSpec::default());
    }
    at.field("priority").extension_if(spec.priority.is_some());
    let redirects = |filter: &FilterSpec| filter.r#type == FilterType::RequestRedirect;
    if spec.filters.iter().any(redirects) && !spec.backend_refs.is_empty() {
        at.field("backendRefs").error("a rule that redirects cannot have backends; remove them, or the filter");
    }
    let name = spec.name.filter(|name| !name.is_empty());
    let identity = identity(route, name.as_deref(), &spec.matches);
    let is_prefix = |path: &PathMatchSpec| {
        matches!(path.r#type, None | Some(PathMatchType::PathPrefix)) && path.decoded != Some(true)
    };
    let by_prefix = spec.matches.iter().filter_map(|spec| spec.path.as_ref()).all(is_prefix);
    let context = RuleContext { route, by_prefix };
    let may_share = spec.matches.len() == 1;
    let matches = at.field("matches").each(spec.matches, |spec, at| {
        let mut matcher = matching::convert(spec, at)?;
        matcher.grpc = route.kind == Kind::GrpcRoute;
        Some(if may_share && matcher.has_no_condition() { Match::every_request() } else { Arc::new(matcher) })
    });
    let backends = at.field("backendRefs").each(spec.backend_refs, |spec, at| Some(backend(spec, context, at)));
    let is_service = |backend: &BackendRef| backend.reference.to.key().is_some_and(|key| key.kind == Kind::Service);
    if spec.lanes.is_some() && !backends.iter().any(is_service) {
        at.field("lanes").warn("only a backend that is a Service has lanes; put this on the rule that names one");
    }
    let session_at = at.field("sessionPersistence");
    let options = RuleOptions {
        priority: spec.priority.unwrap_or_default(),
        filters: filter::convert(spec.filters, context, at.field("filters")),
        lanes: spec.lanes.map(|spec| Box::new(lanes::convert(spec, at.field("lanes")))),
        timeouts: spec.timeouts.map_or_else(Timeouts::none, |spec| timeouts(spec, at.field("timeouts")).into()),
        retry: spec.retry.map(|spec| Arc::new(retry(spec, at.field("retry")))),
        persistence: spec.session_persistence.and_then(|spec| persistence::upstream(spec, session_at)),
    };
    RouteRule {
        name: name.map(Into::into),
        matches: matches.into(),
        backends: backends.into(),
        options: options.shared(),
        identity,
    }
}

/// A stored format. It is the same for both HTTP kinds, so that moving a route between them ends no session.
fn identity(route: &ObjectKey, name: Option<&str>, matches: &[HttpMatchSpec]) -> u64 {
    let family = match route.kind {
        Kind::GrpcRoute => "grpc",
        Kind::TlsRoute => "tls",
        Kind::TcpRoute => "tcp",
        _ => "http",
    };
    let rule = name.map_or_else(|| format!("matches/{:x}", matching::digest(matches)), |name| format!("name/{name}"));
    xxh3_64(format!("{family}/{}/{}/{rule}", route.namespace, route.name).as_bytes())
}

fn backend(spec: BackendRefSpec, context: RuleContext<'_>, at: At<'_>) -> BackendRef {
    let BackendRefSpec { group, kind, namespace, name, port, weight, optional, filters } = spec;
    at.field("optional").extension_if(optional.is_some());
    let weight = weight.unwrap_or(1);
    if weight > MAX_WEIGHT {
        at.field("weight").error(format!("must be from 0 to {MAX_WEIGHT}"));
    }
    BackendRef {
        reference: reference::backend(ObjectRefSpec { group, kind, namespace, name, port }, context.route, at),
        weight,
        optional: optional.unwrap_or_default(),
        filters: filter::convert(filters, context, at.field("filters")),
    }
}

fn timeouts(spec: TimeoutsSpec, at: At<'_>) -> Timeouts {
    for (field, text) in [("idle", &spec.idle), ("responseHead", &spec.response_head), ("response", &spec.response)] {
        at.field(field).extension_if(text.is_some());
    }
    let limit =
        |field, text: Option<String>| at.field(field).accept(values::duration(&text?)).filter(|limit| !limit.is_zero());
    let request = limit("request", spec.request);
    let backend_request = limit("backendRequest", spec.backend_request);
    let idle = limit("idle", spec.idle);
    let response_head = limit("responseHead", spec.response_head);
    let response = limit("response", spec.response);
    if request.is_some() && backend_request > request {
        at.field("backendRequest").error("cannot be longer than `request`; shorten it");
    }
    Timeouts { request, backend_request, idle, response_head, response }
}

fn retry(spec: RetrySpec, at: At<'_>) -> Retry {
    let codes = at.field("codes").each(spec.codes, |code, at| {
        let status = StatusCode::from_u16(code).ok().filter(|_| (400..600).contains(&code));
        at.accept(status.ok_or("must be a status from 400 to 599"))
    });
    at.field("grpcCodes").extension_if(!spec.grpc_codes.is_empty());
    let grpc_codes = at.field("grpcCodes").each(spec.grpc_codes, |code, at| at.accept(values::grpc_error(code)));
    let backoff = spec.backoff.and_then(|text| at.field("backoff").accept(values::duration(&text)));
    at.field("resend").extension_if(spec.resend.is_some());
    Retry {
        codes: codes.into(),
        grpc_codes: grpc_codes.into(),
        attempts: spec.attempts.unwrap_or(1),
        backoff: backoff.unwrap_or_default(),
        resend: spec.resend.unwrap_or_default(),
    }
}

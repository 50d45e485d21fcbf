//! Routes of every kind, checked and in one form.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use xxhash_rust::xxh3::xxh3_64;

use super::filter::{self, FilterSpec, FilterType, RuleContext};
use super::finding::{At, Report, SPEC};
use super::head::Head;
use super::schema::*;
use super::{
    Kind, Labels, LaneSettings, ObjectKey, ParentRef, Reference, RouteFilter, SessionSettings, lanes, matching,
    persistence, reference, values,
};
use crate::routing::{Match, Pattern, Retry, RouteId, RouteKind, Timeouts};

const MAX_WEIGHT: u32 = 1_000_000;
/// What upstream's CRDs allow, and ours. Files take as many as a rule's index can count.
const MAX_UPSTREAM_RULES: usize = 16;
const MAX_EXTENDED_RULES: usize = 256;

#[derive(Debug)]
pub struct Route {
    pub id: Arc<RouteId>,
    /// For `--route-selector`.
    pub labels: Labels,
    pub parents: Box<[ParentRef]>,
    /// In lower case.
    pub hostnames: Box<[Arc<str>]>,
    /// A rule with validation errors is incomplete, and must not be served as it is.
    pub rules: Box<[RouteRule]>,
}

#[derive(Debug)]
pub struct RouteRule {
    pub name: Option<Arc<str>>,
    pub priority: i32,
    pub matches: Box<[Arc<Match>]>,
    pub filters: Box<[RouteFilter]>,
    pub backends: Box<[BackendRef]>,
    pub lanes: Option<Box<LaneSettings>>,
    pub timeouts: Arc<Timeouts>,
    pub retry: Option<Arc<Retry>>,
    pub persistence: Option<SessionSettings>,
    /// Identifies the rule in a way that survives reordering. Default session names are derived from it.
    pub identity: u64,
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
        self.filters.iter().chain(self.backends.iter().flat_map(|backend| &backend.filters))
    }

    /// The backends that can have lanes: each one's index and Service, with the rule's settings.
    pub(crate) fn lane_baselines(&self) -> impl Iterator<Item = (usize, &ObjectKey, &LaneSettings)> {
        self.backends.iter().enumerate().filter_map(|(index, backend)| {
            let settings = self.lanes.as_deref()?;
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
        let backends = self.rules.iter().flat_map(|rule| &rule.backends);
        let of_filters = self.rules.iter().flat_map(RouteRule::all_filters).filter_map(|it| Some(it.backend()?.1));
        let parents = self.parents.iter().map(|parent| (&parent.to, parent.port));
        let others = backends.map(|backend| &backend.reference).chain(of_filters).map(|it| (&it.to, it.port));
        parents.chain(others).filter_map(|(to, port)| Some((to.key()?, port)))
    }
}

pub(super) fn http(spec: HttpRouteSpec, Head { key, metadata }: &Head, report: &mut Report) -> Route {
    // As the API server does, give a route that has no `rules` one that matches everything.
    let rules = spec.rules.unwrap_or_else(|| vec![HttpRuleSpec::default()]);
    let rules_at = SPEC.field("rules");
    let most = if report.upstream_kind { MAX_UPSTREAM_RULES } else { MAX_EXTENDED_RULES };
    if rules.len() > usize::from(u16::MAX) {
        report.error(rules_at, format!("a route takes up to {} rules; split it", u16::MAX));
    } else if rules.len() > most {
        report.warn(rules_at, format!("a cluster takes up to {most} rules on this kind; split the route"));
    }
    if spec.parent_refs.is_empty() {
        report
            .warn(SPEC.field("parentRefs"), "the route has no parent and gets no traffic; name a Service or a Gateway");
    }
    let mut names = ahash::HashSet::default();
    for (index, rule) in rules.iter().enumerate() {
        let Some(name) = rule.name.as_ref().filter(|name| !name.is_empty()) else { continue };
        if !names.insert(name) {
            report.error(rules_at.item(index).field("name"), "another rule has this name; give each its own");
        }
    }
    let parents = report.each(SPEC.field("parentRefs"), spec.parent_refs, |spec, at, report| {
        Some(reference::parent(spec, key, at, report))
    });
    let hostnames = report.each(SPEC.field("hostnames"), spec.hostnames, |name, at, report| {
        report.accept(at, values::hostname(&name)).map(Arc::from)
    });
    let kind = key.kind.route_kind().unwrap_or(RouteKind::Http);
    Route {
        id: Arc::new(RouteId { namespace: key.namespace.clone(), name: key.name.clone(), kind }),
        labels: Labels::from(&metadata.labels),
        parents: parents.into(),
        hostnames: hostnames.into(),
        rules: report.each(rules_at, rules, |spec, at, report| Some(rule(spec, key, at, report))).into(),
    }
}

pub(super) fn grpc(spec: GrpcRouteSpec, head: &Head, report: &mut Report) -> Route {
    let rules = report.each(SPEC.field("rules"), spec.rules, |rule, at, report| {
        let matches = report
            .each(at.field("matches"), rule.matches, |spec, at, report| Some(matching::from_grpc(spec, at, report)));
        let GrpcRuleSpec { name, filters, backend_refs, session_persistence, .. } = rule;
        Some(HttpRuleSpec { name, matches, filters, backend_refs, session_persistence, ..HttpRuleSpec::default() })
    });
    let GrpcRouteSpec { parent_refs, hostnames, .. } = spec;
    http(HttpRouteSpec { parent_refs, hostnames, rules: Some(rules), use_default_gateways: None }, head, report)
}

fn rule(mut spec: HttpRuleSpec, route: &ObjectKey, at: At<'_>, report: &mut Report) -> RouteRule {
    if spec.matches.is_empty() {
        spec.matches.push(HttpMatchSpec::default());
    }
    if spec.priority.is_some() {
        report.extension(at.field("priority"));
    }
    let redirects = |filter: &FilterSpec| filter.r#type == FilterType::RequestRedirect;
    if spec.filters.iter().any(redirects) && !spec.backend_refs.is_empty() {
        report.error(at.field("backendRefs"), "a rule that redirects cannot have backends; remove them, or the filter");
    }
    let name = spec.name.filter(|name| !name.is_empty());
    let identity = identity(route, name.as_deref(), &spec.matches);
    let is_prefix = |path: &PathMatchSpec| {
        matches!(path.r#type, None | Some(PathMatchType::PathPrefix)) && path.decoded != Some(true)
    };
    let by_prefix = spec.matches.iter().filter_map(|spec| spec.path.as_ref()).all(is_prefix);
    let context = RuleContext { route, by_prefix };
    let may_share = spec.matches.len() == 1;
    let matches = report.each(at.field("matches"), spec.matches, |spec, at, report| {
        let mut matcher = matching::convert(spec, at, report)?;
        matcher.grpc = route.kind == Kind::GrpcRoute;
        Some(if may_share && matcher.has_no_condition() { Match::every_request() } else { Arc::new(matcher) })
    });
    let backends = report
        .each(at.field("backendRefs"), spec.backend_refs, |spec, at, report| Some(backend(spec, context, at, report)));
    let is_service = |backend: &BackendRef| backend.reference.to.key().is_some_and(|key| key.kind == Kind::Service);
    if spec.lanes.is_some() && !backends.iter().any(is_service) {
        report
            .warn(at.field("lanes"), "only a backend that is a Service has lanes; put this on the rule that names one");
    }
    RouteRule {
        name: name.map(Into::into),
        priority: spec.priority.unwrap_or_default(),
        matches: matches.into(),
        filters: filter::convert(spec.filters, context, at.field("filters"), report),
        lanes: spec.lanes.map(|spec| Box::new(lanes::convert(spec, at.field("lanes"), report))),
        backends: backends.into(),
        timeouts: spec.timeouts.map_or_else(Timeouts::none, |spec| timeouts(spec, at.field("timeouts"), report).into()),
        retry: spec.retry.map(|spec| Arc::new(retry(spec, at.field("retry"), report))),
        persistence: spec
            .session_persistence
            .and_then(|spec| persistence::upstream(spec, at.field("sessionPersistence"), report)),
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

fn backend(spec: BackendRefSpec, context: RuleContext<'_>, at: At<'_>, report: &mut Report) -> BackendRef {
    let BackendRefSpec { group, kind, namespace, name, port, weight, optional, filters } = spec;
    if optional.is_some() {
        report.extension(at.field("optional"));
    }
    let weight = weight.unwrap_or(1);
    if weight > MAX_WEIGHT {
        report.error(at.field("weight"), format!("must be from 0 to {MAX_WEIGHT}"));
    }
    BackendRef {
        reference: reference::backend(ObjectRefSpec { group, kind, namespace, name, port }, context.route, at, report),
        weight,
        optional: optional.unwrap_or_default(),
        filters: filter::convert(filters, context, at.field("filters"), report),
    }
}

fn timeouts(spec: TimeoutsSpec, at: At<'_>, report: &mut Report) -> Timeouts {
    for (field, text) in [("idle", &spec.idle), ("responseHead", &spec.response_head), ("response", &spec.response)] {
        if text.is_some() {
            report.extension(at.field(field));
        }
    }
    let mut limit = |field, text: Option<String>| {
        report.accept(at.field(field), values::duration(&text?)).filter(|limit| !limit.is_zero())
    };
    let request = limit("request", spec.request);
    let backend_request = limit("backendRequest", spec.backend_request);
    let idle = limit("idle", spec.idle);
    let response_head = limit("responseHead", spec.response_head);
    let response = limit("response", spec.response);
    if request.is_some() && backend_request > request {
        report.error(at.field("backendRequest"), "cannot be longer than `request`; shorten it");
    }
    Timeouts { request, backend_request, idle, response_head, response }
}

fn retry(spec: RetrySpec, at: At<'_>, report: &mut Report) -> Retry {
    let codes = report.each(at.field("codes"), spec.codes, |code, at, report| {
        let status = StatusCode::from_u16(code).ok().filter(|_| (400..600).contains(&code));
        report.accept(at, status.ok_or_else(|| "must be a status from 400 to 599".to_owned()))
    });
    if !spec.grpc_codes.is_empty() {
        report.extension(at.field("grpcCodes"));
    }
    let grpc_codes = report
        .each(at.field("grpcCodes"), spec.grpc_codes, |code, at, report| report.accept(at, values::grpc_error(code)));
    let backoff = spec.backoff.and_then(|text| report.accept(at.field("backoff"), values::duration(&text)));
    if spec.resend.is_some() {
        report.extension(at.field("resend"));
    }
    let resend = spec.resend.unwrap_or_default();
    let attempts = spec.attempts.unwrap_or(1);
    Retry {
        codes: codes.into(),
        grpc_codes: grpc_codes.into(),
        attempts,
        backoff: backoff.unwrap_or(Duration::ZERO),
        resend,
    }
}

//! Checks and converts filters.

mod cookies;
mod edits;
mod url;

use std::sync::Arc;
use std::time::Duration;

use super::finding::{At, Report, advice};
use super::schema::*;
use super::{Kind, ObjectKey, Reference, reference, values};
use crate::routing::{Cors, Filter};

#[derive(Debug)]
pub enum RouteFilter {
    Ready(Filter),
    /// Becomes a [`Filter`] once its backend is resolved.
    Mirror {
        backend: Box<Reference>,
        numerator: u32,
        denominator: u32,
    },
}

/// The properties of the enclosing rule that a filter is validated against.
#[derive(Clone, Copy)]
pub(super) struct RuleContext<'a> {
    pub route: &'a ObjectKey,
    /// Every match of the rule is by path prefix.
    pub by_prefix: bool,
}

pub(super) fn convert(
    specs: Vec<FilterSpec>,
    context: RuleContext<'_>,
    at: At<'_>,
    report: &mut Report,
) -> Box<[RouteFilter]> {
    let mut seen = Vec::new();
    let filters = report.each(at, specs, |spec, at, report| {
        let kind = spec.r#type;
        let both = |one, other| kind == one && seen.contains(&other);
        if kind != FilterType::RequestMirror && seen.contains(&kind) {
            report.error(at.field("type"), "this filter may be given once; merge the two");
        } else if both(FilterType::RequestRedirect, FilterType::URLRewrite)
            || both(FilterType::URLRewrite, FilterType::RequestRedirect)
        {
            report.error(at.field("type"), "RequestRedirect and URLRewrite exclude each other; keep one");
        }
        if fields(&spec).iter().any(|(owner, _, given)| *owner == kind && *given) {
            seen.push(kind);
        }
        filter(spec, context, at, report)
    });
    filters.into()
}

/// Each type of filter, the field that holds its settings, and whether that is given.
fn fields(spec: &FilterSpec) -> [(FilterType, &'static str, bool); 12] {
    [
        (FilterType::RequestHeaderModifier, "requestHeaderModifier", spec.request_header_modifier.is_some()),
        (FilterType::ResponseHeaderModifier, "responseHeaderModifier", spec.response_header_modifier.is_some()),
        (FilterType::QueryParamModifier, "queryParamModifier", spec.query_param_modifier.is_some()),
        (FilterType::BaggageModifier, "baggageModifier", spec.baggage_modifier.is_some()),
        (FilterType::ResponseCookieModifier, "responseCookieModifier", spec.response_cookie_modifier.is_some()),
        (FilterType::RequestBodyLimit, "requestBodyLimit", spec.request_body_limit.is_some()),
        (FilterType::RequestRedirect, "requestRedirect", spec.request_redirect.is_some()),
        (FilterType::URLRewrite, "urlRewrite", spec.url_rewrite.is_some()),
        (FilterType::RequestMirror, "requestMirror", spec.request_mirror.is_some()),
        (FilterType::Cors, "cors", spec.cors.is_some()),
        (FilterType::ExtensionRef, "extensionRef", spec.extension_ref.is_some()),
        (FilterType::ExternalAuth, "externalAuth", spec.external_auth.is_some()),
    ]
}

fn filter(spec: FilterSpec, context: RuleContext<'_>, at: At<'_>, report: &mut Report) -> Option<RouteFilter> {
    use FilterType as Type;
    let (kind, type_at) = (spec.r#type, at.field("type"));
    let mut field = "";
    for (owner, name, given) in fields(&spec) {
        if owner == kind {
            field = name;
        }
        if owner == kind && !given {
            report.error(at.field(name), "is required for this type of filter; add it");
        } else if owner != kind && given {
            report.error(at.field(name), "belongs to another type of filter; give it an entry of its own");
        }
    }
    let fits_grpc = matches!(kind, Type::RequestHeaderModifier | Type::ResponseHeaderModifier | Type::RequestMirror);
    if context.route.kind == Kind::GrpcRoute && !fits_grpc {
        report.error(type_at, "a GRPCRoute takes RequestHeaderModifier, ResponseHeaderModifier and RequestMirror");
        return None;
    }
    let at = at.field(field);
    Some(RouteFilter::Ready(match kind {
        Type::RequestHeaderModifier => {
            Filter::RequestHeaders(edits::headers(spec.request_header_modifier?, true, at, report))
        }
        Type::ResponseHeaderModifier => {
            Filter::ResponseHeaders(edits::headers(spec.response_header_modifier?, false, at, report))
        }
        Type::QueryParamModifier => Filter::Query(edits::query(spec.query_param_modifier?, at, report)),
        Type::BaggageModifier => Filter::Baggage(edits::baggage(spec.baggage_modifier?, at, report)),
        Type::ResponseCookieModifier => {
            Filter::ResponseCookies(cookies::convert(spec.response_cookie_modifier?, at, report))
        }
        Type::RequestBodyLimit => {
            report.extension(at);
            Filter::BodyLimit(spec.request_body_limit?.max_bytes)
        }
        Type::RequestRedirect => Filter::Redirect(url::redirect(spec.request_redirect?, context.by_prefix, at, report)),
        Type::URLRewrite => Filter::Rewrite(url::rewrite(spec.url_rewrite?, context.by_prefix, at, report)),
        Type::Cors => Filter::Cors(cors(spec.cors?, at, report)),
        Type::RequestMirror => return Some(mirror(spec.request_mirror?, context, at, report)),
        Type::ExtensionRef | Type::ExternalAuth => {
            report.error(type_at, format!("{kind:?} filters are not supported; remove this one"));
            return None;
        }
    }))
}

fn mirror(spec: MirrorSpec, context: RuleContext<'_>, at: At<'_>, report: &mut Report) -> RouteFilter {
    if spec.percent.is_some() && spec.fraction.is_some() {
        report.error(at.field("fraction"), "cannot be given with `percent`; keep one");
    }
    let (field, numerator, denominator) = match spec.fraction {
        Some(fraction) => ("fraction", fraction.numerator, fraction.denominator.unwrap_or(100)),
        None => ("percent", spec.percent.unwrap_or(100), 100),
    };
    if denominator == 0 || numerator > denominator {
        report.error(at.field(field), format!("{numerator} in {denominator} is not a fraction from 0 to 1"));
    }
    let backend = Box::new(reference::backend(spec.backend_ref, context.route, at.field("backendRef"), report));
    RouteFilter::Mirror { backend, numerator, denominator }
}

fn cors(spec: CorsSpec, at: At<'_>, report: &mut Report) -> Arc<Cors> {
    if spec.max_age == Some(0) {
        report.error(at.field("maxAge"), "must be at least 1 second");
    }
    let mut list = |field, items: Vec<String>, check: fn(&str) -> Result<(), String>| {
        report.each(at.field(field), items, |item, at, report| report.accept(at, check(&item)).map(|()| item))
    };
    let header = |name: &str| values::header_name(name).map(drop);
    Arc::new(Cors {
        allow_origins: list("allowOrigins", spec.allow_origins, origin),
        allow_methods: list("allowMethods", spec.allow_methods, method),
        allow_headers: list("allowHeaders", spec.allow_headers, header),
        expose_headers: list("exposeHeaders", spec.expose_headers, header),
        allow_credentials: spec.allow_credentials.unwrap_or_default(),
        max_age: Duration::from_secs(spec.max_age.unwrap_or(5).into()),
    })
}

fn method(name: &str) -> Result<(), String> {
    let known = ["GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH", "*"];
    if known.contains(&name) { Ok(()) } else { Err(format!("unknown method {name:?}; {}", advice(name, &known))) }
}

fn origin(text: &str) -> Result<(), String> {
    let valid = text.strip_prefix("https://").or_else(|| text.strip_prefix("http://")).is_some_and(|authority| {
        let (host, port) = authority.split_once(':').unwrap_or((authority, "1"));
        (host == "*" || values::hostname(host).is_ok()) && port.parse::<std::num::NonZeroU16>().is_ok()
    });
    if valid || text == "*" {
        return Ok(());
    }
    Err(format!("{text:?} is not an origin; write one such as https://app.example.com, with no path, or `*`"))
}

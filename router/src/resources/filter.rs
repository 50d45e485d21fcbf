//! Checks and converts filters.

use std::sync::Arc;
use std::time::Duration;

use http::uri::Scheme;
use http::{HeaderName, StatusCode};

use super::finding::{At, Report, advice};
use super::spec::*;
use super::{Kind, ObjectKey, Reference, reference, values};
use crate::routing::{Cors, Filter, HeaderEdit, PathEdit, QueryEdit, Redirect, Rewrite};

const MAX_QUERY_ACTIONS: usize = 16;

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
fn fields(spec: &FilterSpec) -> [(FilterType, &'static str, bool); 9] {
    [
        (FilterType::RequestHeaderModifier, "requestHeaderModifier", spec.request_header_modifier.is_some()),
        (FilterType::ResponseHeaderModifier, "responseHeaderModifier", spec.response_header_modifier.is_some()),
        (FilterType::QueryParamModifier, "queryParamModifier", spec.query_param_modifier.is_some()),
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
        Type::RequestHeaderModifier => Filter::RequestHeaders(headers(spec.request_header_modifier?, at, report)),
        Type::ResponseHeaderModifier => Filter::ResponseHeaders(headers(spec.response_header_modifier?, at, report)),
        Type::QueryParamModifier => Filter::Query(query(spec.query_param_modifier?, at, report)),
        Type::RequestRedirect => Filter::Redirect(redirect(spec.request_redirect?, context, at, report)),
        Type::URLRewrite => Filter::Rewrite(rewrite(spec.url_rewrite?, context, at, report)),
        Type::Cors => Filter::Cors(cors(spec.cors?, at, report)),
        Type::RequestMirror => return Some(mirror(spec.request_mirror?, context, at, report)),
        Type::ExtensionRef | Type::ExternalAuth => {
            report.error(type_at, format!("{kind:?} filters are not supported; remove this one"));
            return None;
        }
    }))
}

fn headers(spec: HeaderModifierSpec, at: At<'_>, report: &mut Report) -> Arc<HeaderEdit> {
    let pair = |spec: NameValueSpec, at: At<'_>, report: &mut Report| {
        let name = header_name(&spec.name, at.field("name"), report);
        let value = report.accept(at.field("value"), values::header_value(&spec.value.0));
        name.zip(value)
    };
    let mut edit = HeaderEdit {
        set: report.each(at.field("set"), spec.set, pair),
        add: report.each(at.field("add"), spec.add, pair),
        remove: report.each(at.field("remove"), spec.remove, |name, at, report| header_name(&name, at, report)),
    };
    // Gateway API: of entries with equivalent names, only the first counts.
    for (field, pairs) in [("set", &mut edit.set), ("add", &mut edit.add)] {
        let (mut seen, given) = (ahash::HashSet::default(), pairs.len());
        pairs.retain(|(name, _)| seen.insert(name.clone()));
        if pairs.len() < given {
            report
                .warn(at.field(field), "names a header twice, and only the first counts; join the values with a comma");
        }
    }
    Arc::new(edit)
}

fn header_name(name: &str, at: At<'_>, report: &mut Report) -> Option<HeaderName> {
    let name = report.accept(at, values::header_name(name))?;
    if HeaderEdit::ignores(&name) {
        report.warn(
            at,
            format!("{name} is a framing or hop-by-hop header, which filters cannot edit; remove this entry"),
        );
    }
    Some(name)
}

fn query(spec: QueryModifierSpec, at: At<'_>, report: &mut Report) -> Arc<QueryEdit> {
    report.extension(at);
    let pairs = |specs: Vec<NameValueSpec>| specs.into_iter().map(|spec| (spec.name, spec.value.0)).collect();
    let edit = QueryEdit {
        set: pairs(spec.set),
        add: pairs(spec.add),
        add_if_absent: pairs(spec.add_if_absent),
        rename: spec.rename.into_iter().map(|spec| (spec.name, spec.to)).collect(),
        remove: spec.remove,
    };
    fn names(pairs: &[(String, String)]) -> Vec<&String> {
        pairs.iter().map(|(name, _)| name).collect()
    }
    let actions = [
        ("set", names(&edit.set)),
        ("add", names(&edit.add)),
        ("addIfAbsent", names(&edit.add_if_absent)),
        ("rename", names(&edit.rename)),
        ("remove", edit.remove.iter().collect()),
    ];
    let mut taken = ahash::HashMap::default();
    for (action, names) in actions {
        let at = at.field(action);
        if names.len() > MAX_QUERY_ACTIONS {
            report.error(at, format!("takes up to {MAX_QUERY_ACTIONS} entries, and has {}", names.len()));
        }
        for (index, name) in names.into_iter().enumerate() {
            if name.is_empty() {
                report.error(at.item(index), "needs the name of a parameter");
            } else if let Some(earlier) = taken.insert(name, action) {
                report
                    .error(at.item(index), format!("{name:?} is already under `{earlier}`; give each name one action"));
            }
        }
    }
    for (index, _) in edit.rename.iter().enumerate().filter(|(_, (_, to))| to.is_empty()) {
        report.error(at.field("rename").item(index).field("to"), "needs the parameter's new name");
    }
    Arc::new(edit)
}

fn redirect(spec: RedirectSpec, context: RuleContext<'_>, at: At<'_>, report: &mut Report) -> Arc<Redirect> {
    let status = StatusCode::from_u16(spec.status_code.unwrap_or(302)).ok();
    let status = status.filter(|status| matches!(status.as_u16(), 301..=303 | 307 | 308));
    let status = status.ok_or_else(|| "must be 301, 302, 303, 307 or 308".to_owned());
    Arc::new(Redirect {
        scheme: spec.scheme.map(|scheme| match scheme {
            SchemeSpec::Http => Scheme::HTTP,
            SchemeSpec::Https => Scheme::HTTPS,
        }),
        hostname: spec.hostname.and_then(|name| report.accept(at.field("hostname"), values::precise_hostname(&name))),
        path: spec.path.and_then(|spec| path(spec, context, at.field("path"), report)),
        port: spec.port.and_then(|port| report.accept(at.field("port"), values::port(port))),
        status: report.accept(at.field("statusCode"), status).unwrap_or(StatusCode::FOUND),
    })
}

fn rewrite(spec: RewriteSpec, context: RuleContext<'_>, at: At<'_>, report: &mut Report) -> Arc<Rewrite> {
    let host = |name: String| values::header_value(&values::precise_hostname(&name)?);
    Arc::new(Rewrite {
        hostname: spec.hostname.and_then(|name| report.accept(at.field("hostname"), host(name))),
        path: spec.path.and_then(|spec| path(spec, context, at.field("path"), report)),
    })
}

fn path(spec: PathModifierSpec, context: RuleContext<'_>, at: At<'_>, report: &mut Report) -> Option<PathEdit> {
    let (full, prefix) =
        (("replaceFullPath", spec.replace_full_path), ("replacePrefixMatch", spec.replace_prefix_match));
    let ((field, value), (other_field, other), edit): (_, _, fn(String) -> PathEdit) = match spec.r#type {
        PathModifierType::ReplaceFullPath => (full, prefix, PathEdit::Full),
        PathModifierType::ReplacePrefixMatch => (prefix, full, PathEdit::Prefix),
    };
    if other.is_some() {
        report.error(at.field(other_field), format!("does not go with type {:?}; use `{field}`", spec.r#type));
        return None;
    }
    let checked = match value {
        None => Err(format!("is required for type {:?}; add it", spec.r#type)),
        Some(value) if value.is_empty() => Ok("/".to_owned()),
        Some(value) => values::path(&value).map(str::to_owned),
    };
    let edit = edit(report.accept(at.field(field), checked)?);
    if matches!(edit, PathEdit::Prefix(_)) && !context.by_prefix {
        report.error(at.field(field), "needs the rule to match by PathPrefix; do that, or use ReplaceFullPath");
    }
    Some(edit)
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

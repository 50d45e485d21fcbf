//! Checks and converts the matches of a rule.

use ipnet::IpNet;
use xxhash_rust::xxh3::xxh3_64;

use super::schema::{
    ConditionSpec, ConditionType, GrpcMatchSpec, GrpcMethodSpec, GrpcMethodType, HttpMatchSpec, PathMatchSpec,
    PathMatchType,
};
use super::{At, values};
use crate::routing::{Condition, Match, Number, PathMatch, Pattern, Source, ValueTest};

const MAX_LIST_VALUES: usize = 1024;

pub(super) fn convert(spec: HttpMatchSpec, at: At<'_>) -> Option<Match> {
    at.field("cookies").extension_if(!spec.cookies.is_empty());
    at.field("baggage").extension_if(!spec.baggage.is_empty());
    at.field("sourceCIDRs").extension_if(!spec.source_cidrs.is_empty());
    let grpc = spec.path.as_ref().and_then(|path| path.grpc);
    let decoded = spec.path.as_ref().is_some_and(|path| path.decoded == Some(true));
    at.field("path").field("decoded").extension_if(decoded);
    let path = at.field("path").field("value").accept(path(spec.path.unwrap_or_default()));
    let mut all = conditions(spec.headers, |name| values::header_name(name).map(Source::Header), at.field("headers"));
    all.extend(conditions(spec.cookies, |name| values::any_cookie_name(name).map(Source::Cookie), at.field("cookies")));
    all.extend(conditions(spec.query_params, |name| Ok(Source::QueryParam(name.into())), at.field("queryParams")));
    all.extend(conditions(spec.baggage, |name| values::baggage_name(name).map(Source::Baggage), at.field("baggage")));
    let sources = at.field("sourceCIDRs").each(spec.source_cidrs, |text, at| at.accept(range(&text)));
    let method = spec.method.map(|known| known.to_string().parse()).transpose().ok()?;
    let mut matcher = Match::new(path?, method, all, sources);
    matcher.decoded = decoded;
    Some(match grpc {
        Some((service, method)) => matcher.ranked_as_grpc(service, method),
        None => matcher,
    })
}

/// The same match in HTTP's terms, where a call is a request for `/service/method`.
pub(super) fn from_grpc(spec: GrpcMatchSpec, at: At<'_>) -> HttpMatchSpec {
    let path = spec.method.and_then(|method| at.field("method").accept(grpc_path(method)));
    HttpMatchSpec { path, headers: spec.headers, ..HttpMatchSpec::default() }
}

fn grpc_path(spec: GrpcMethodSpec) -> Result<PathMatchSpec, String> {
    let service = spec.service.filter(|name| !name.is_empty());
    let method = spec.method.filter(|name| !name.is_empty());
    let is_regex = spec.r#type == Some(GrpcMethodType::RegularExpression);
    for name in service.iter().chain(&method) {
        if is_regex {
            Pattern::deferred(name)?;
        } else if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte)) {
            return Err(format!("{name:?} is not a gRPC name; use letters, digits, underscores and dots"));
        }
    }
    let (r#type, value) = match (service.as_deref(), method.as_deref()) {
        (None, None) => return Err("needs `service`, `method` or both".to_owned()),
        (service, method) if is_regex => {
            let [service, method] = [service, method].map(|pattern| unanchored(pattern.unwrap_or("[^/]+")));
            (PathMatchType::RegularExpression, format!("/(?:{service})/(?:{method})"))
        }
        (Some(service), Some(method)) => {
            (PathMatchType::Exact, format!("/{}/{method}", service.trim_start_matches('.')))
        }
        (Some(service), None) => (PathMatchType::PathPrefix, format!("/{}", service.trim_start_matches('.'))),
        (None, Some(method)) => (PathMatchType::RegularExpression, format!("/[^/]+/{}", regex::escape(method))),
    };
    let length = |name: Option<String>| name.map_or(0, |name| name.len());
    let grpc = Some((length(service), length(method)));
    Ok(PathMatchSpec { r#type: Some(r#type), value: Some(value), decoded: None, grpc })
}

/// Removes `^` and `$`. The pattern must match a whole name anyway, and anchors cannot match in the middle of a path.
fn unanchored(pattern: &str) -> &str {
    let pattern = pattern.strip_prefix('^').unwrap_or(pattern);
    pattern.strip_suffix('$').filter(|rest| !rest.ends_with('\\')).unwrap_or(pattern)
}

fn path(spec: PathMatchSpec) -> Result<PathMatch, String> {
    let value = spec.value.as_deref().unwrap_or("/");
    let literal = || {
        let dots = |segment: &str| matches!(&*segment.to_ascii_lowercase().replace("%2e", "."), "." | "..");
        if value.split('/').any(dots) {
            return Err("requests have `.` and `..` resolved before matching; write the path without them".to_owned());
        }
        values::path(value)
    };
    Ok(match spec.r#type.unwrap_or_default() {
        PathMatchType::PathPrefix => PathMatch::prefix(literal()?),
        PathMatchType::Exact => PathMatch::exact(literal()?),
        PathMatchType::RegularExpression => PathMatch::Regex(Pattern::deferred(value)?),
    })
}

fn range(text: &str) -> Result<IpNet, String> {
    let range = values::network(text).map(|range| range.trunc());
    range.ok_or_else(|| format!("{text:?} is not an address range; write one such as 10.0.0.0/8"))
}

fn conditions(specs: Vec<ConditionSpec>, parse_name: fn(&str) -> Result<Source, String>, at: At<'_>) -> Vec<Condition> {
    let mut decided = ahash::HashSet::default();
    at.each(specs, |spec, at| {
        if spec.name.is_empty() {
            at.warn("has no name, and is ignored");
            return None;
        }
        let kind = spec.r#type.unwrap_or_default();
        let invert = spec.invert.unwrap_or_default();
        at.field("type").extension_if(!matches!(kind, ConditionType::Exact | ConditionType::RegularExpression));
        at.field("invert").extension_if(invert);
        let name = at.field("name").accept(parse_name(&spec.name));
        let test = test(spec, at);
        let name = name?;
        if !invert && matches!(kind, ConditionType::Exact | ConditionType::List | ConditionType::RegularExpression) {
            // A clone of a header's name would add an allocation to the original, for as long as that lives.
            let is_first = decided.insert(name.to_string());
            if !is_first {
                at.warn("is ignored, as only the first entry for a name counts; for either value, use a List");
            }
        }
        Some(Condition { name, test: test?, invert })
    })
}

fn test(spec: ConditionSpec, at: At<'_>) -> Option<ValueTest> {
    let kind = spec.r#type.unwrap_or_default();
    if kind != ConditionType::List && !spec.values.is_empty() {
        return at.field("values").reject("is only for `type: List`; set that type, or use `value`");
    }
    let number = |text: &str| {
        Number::parse(text).ok_or_else(|| format!("{text:?} is not a number; write one such as 18 or -0.5"))
    };
    let test = match (kind, spec.value.map(|value| value.0)) {
        (ConditionType::List, None) if (1..=MAX_LIST_VALUES).contains(&spec.values.len()) => {
            Ok(ValueTest::list(spec.values.into_iter().map(|value| value.0.into()).collect()))
        }
        (ConditionType::List, None) => {
            let message = format!("a List takes 1 to {MAX_LIST_VALUES} values, and this has {}", spec.values.len());
            return at.field("values").reject(message);
        }
        (ConditionType::List, Some(_)) => Err("a List takes `values`; move this there".to_owned()),
        (ConditionType::Present, None) => Ok(ValueTest::Present),
        (ConditionType::Present, Some(_)) => Err("Present takes no value; remove it, or use `type: Exact`".to_owned()),
        (_, None) => Err(format!("is required for type {kind:?}; add it, or use `type: Present`")),
        (ConditionType::Exact, Some(value)) => Ok(ValueTest::Exact(value.into())),
        (ConditionType::Prefix, Some(value)) => Ok(ValueTest::Prefix(value.into())),
        (ConditionType::Suffix, Some(value)) => Ok(ValueTest::Suffix(value.into())),
        (ConditionType::Contains, Some(value)) => Ok(ValueTest::Contains(value.into())),
        (ConditionType::RegularExpression, Some(value)) => Pattern::deferred(&value).map(ValueTest::Regex),
        (ConditionType::GreaterThan, Some(value)) => number(&value).map(ValueTest::GreaterThan),
        (ConditionType::LessThan, Some(value)) => number(&value).map(ValueTest::LessThan),
    };
    at.field("value").accept(test)
}

/// Identifies a rule by its matches, whatever their order and whether or not defaults are written out.
///
/// Default session names come from this, so it is a stored format: a change would end users' sessions.
pub(super) fn digest(matches: &[HttpMatchSpec]) -> u64 {
    let text = |text: &str| xxh3_64(text.as_bytes());
    let condition = |source: &str, spec: &ConditionSpec| {
        let name = if source == "header" { spec.name.to_ascii_lowercase() } else { spec.name.clone() };
        let values = unordered(spec.value.iter().chain(&spec.values).map(|value| text(&value.0)));
        let kind = spec.r#type.unwrap_or_default();
        let invert = spec.invert.unwrap_or_default();
        text(&format!("{source} {name} {kind:?} {invert} {values}"))
    };
    unordered(matches.iter().map(|spec| {
        let kind = spec.path.as_ref().and_then(|path| path.r#type).unwrap_or_default();
        let path = spec.path.as_ref().and_then(|path| path.value.as_deref()).unwrap_or("/");
        let parts = [text(&format!("path {kind:?} {path}"))].into_iter();
        unordered(
            parts
                .chain(spec.method.map(|spec| text(&spec.to_string())))
                .chain(spec.headers.iter().map(|spec| condition("header", spec)))
                .chain(spec.cookies.iter().map(|spec| condition("cookie", spec)))
                .chain(spec.query_params.iter().map(|spec| condition("query", spec)))
                .chain(spec.baggage.iter().map(|spec| condition("baggage", spec)))
                .chain(spec.source_cidrs.iter().map(|range| text(range))),
        )
    }))
}

fn unordered(hashes: impl Iterator<Item = u64>) -> u64 {
    xxh3_64(&hashes.fold(0, u64::wrapping_add).to_le_bytes())
}

//! Checks and converts redirects and rewrites.

use std::sync::Arc;

use http::StatusCode;
use http::uri::Scheme;

use crate::config::resources::finding::{At, Report};
use crate::config::resources::schema::*;
use crate::config::resources::values;
use crate::routing::{PathEdit, Pattern, Redirect, RegexRewrite, Rewrite};

/// `by_prefix` is whether every match of the rule is by path prefix.
pub fn redirect(spec: RedirectSpec, by_prefix: bool, at: At<'_>, report: &mut Report) -> Arc<Redirect> {
    let status = StatusCode::from_u16(spec.status_code.unwrap_or(302)).ok();
    let status = status.filter(|status| matches!(status.as_u16(), 301..=303 | 307 | 308));
    let status = status.ok_or_else(|| "must be 301, 302, 303, 307 or 308".to_owned());
    let path = spec.path.and_then(|spec| path(spec, by_prefix, at.field("path"), report));
    Arc::new(Redirect {
        scheme: spec.scheme.map(|scheme| match scheme {
            SchemeSpec::Http => Scheme::HTTP,
            SchemeSpec::Https => Scheme::HTTPS,
        }),
        hostname: spec.hostname.and_then(|name| report.accept(at.field("hostname"), values::precise_hostname(&name))),
        path,
        port: spec.port.and_then(|port| report.accept(at.field("port"), values::port(port))),
        status: report.accept(at.field("statusCode"), status).unwrap_or(StatusCode::FOUND),
    })
}

pub fn rewrite(spec: RewriteSpec, by_prefix: bool, at: At<'_>, report: &mut Report) -> Arc<Rewrite> {
    let host = |name: String| values::header_value(&values::precise_hostname(&name)?);
    let hostname = spec.hostname.and_then(|name| report.accept(at.field("hostname"), host(name)));
    let path = spec.path.and_then(|spec| path(spec, by_prefix, at.field("path"), report));
    Arc::new(Rewrite { hostname, path })
}

fn path(spec: PathModifierSpec, by_prefix: bool, at: At<'_>, report: &mut Report) -> Option<PathEdit> {
    let kind = spec.r#type;
    let fields = [
        (PathModifierType::ReplaceFullPath, "replaceFullPath", spec.replace_full_path.is_some()),
        (PathModifierType::ReplacePrefixMatch, "replacePrefixMatch", spec.replace_prefix_match.is_some()),
        (PathModifierType::ReplaceRegex, "replaceRegex", spec.replace_regex.is_some()),
    ];
    let (_, field, is_given) = *fields.iter().find(|(owner, ..)| *owner == kind)?;
    if let Some((_, other, _)) = fields.iter().find(|(owner, _, given)| *owner != kind && *given) {
        return report.accept(at.field(other), Err(format!("does not go with type {kind:?}; use `{field}`")));
    }
    let at = at.field(field);
    if !is_given {
        return report.accept(at, Err(format!("is required for type {kind:?}; add it")));
    }
    let mut literal =
        |text: String| report.accept(at, values::path(if text.is_empty() { "/" } else { &text }).map(str::to_owned));
    let edit = match kind {
        PathModifierType::ReplaceFullPath => PathEdit::Full(literal(spec.replace_full_path?)?),
        PathModifierType::ReplacePrefixMatch => PathEdit::Prefix(literal(spec.replace_prefix_match?)?),
        PathModifierType::ReplaceRegex => PathEdit::Regex(regex(spec.replace_regex?, at, report)?),
    };
    if matches!(edit, PathEdit::Prefix(_)) && !by_prefix {
        report.error(at, "needs the rule to match by PathPrefix; do that, or use ReplaceFullPath");
    }
    Some(edit)
}

fn regex(spec: RegexRewriteSpec, at: At<'_>, report: &mut Report) -> Option<RegexRewrite> {
    report.extension(at);
    let (pattern, groups) = report.accept(at.field("pattern"), Pattern::deferred_search(&spec.pattern))?;
    report.accept(at.field("substitution"), RegexRewrite::new(pattern, &groups, &spec.substitution))
}

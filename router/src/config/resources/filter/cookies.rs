//! Checks and converts the filter that edits the attributes of a backend's cookies.

use std::sync::Arc;

use crate::config::resources::finding::{At, Report};
use crate::config::resources::schema::{CookieEditSpec, CookieModifierSpec, SameSiteSpec};
use crate::config::resources::values;
use crate::routing::CookieEdit;

const MAX_COOKIES: usize = 16;

pub fn convert(spec: CookieModifierSpec, at: At<'_>, report: &mut Report) -> Arc<[CookieEdit]> {
    report.extension(at);
    let at = at.field("cookies");
    if !(1..=MAX_COOKIES).contains(&spec.cookies.len()) {
        report.error(at, format!("takes 1 to {MAX_COOKIES} entries, and has {}", spec.cookies.len()));
    }
    let mut seen = ahash::HashSet::default();
    let edits = report.each(at, spec.cookies, |spec, at, report| {
        if !seen.insert(spec.name.clone()) {
            report.error(at.field("name"), "is listed twice; merge the two entries");
        }
        cookie(spec, at, report)
    });
    edits.into()
}

fn cookie(spec: CookieEditSpec, at: At<'_>, report: &mut Report) -> Option<CookieEdit> {
    let mut attributes = Vec::new();
    if let Some(path) = &spec.path {
        report.accept(at.field("path"), values::cookie_path(path));
        attributes.push(("Path", Some(format!("Path={path}"))));
    }
    if let Some(domain) = &spec.domain {
        let kept = (!domain.is_empty()).then(|| report.accept(at.field("domain"), values::cookie_domain(domain)));
        attributes.push(("Domain", kept.map(|_| format!("Domain={domain}"))));
    }
    for (name, wanted) in [("Secure", spec.secure), ("HttpOnly", spec.http_only)] {
        attributes.extend(wanted.map(|wanted| (name, wanted.then(|| name.to_owned()))));
    }
    if let Some(value) = spec.same_site {
        attributes.push(("SameSite", (value != SameSiteSpec::Unset).then(|| format!("SameSite={value:?}"))));
    }
    if spec.same_site == Some(SameSiteSpec::None) && spec.secure == Some(false) {
        report.error(at.field("secure"), "browsers reject SameSite=None without Secure; set `secure: true`");
    } else if attributes.is_empty() {
        report.warn(at, "changes nothing; add `path`, `domain`, `secure`, `httpOnly` or `sameSite`");
    }
    Some(CookieEdit { name: report.accept(at.field("name"), values::any_cookie_name(&spec.name))?, attributes })
}

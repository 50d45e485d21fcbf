//! Which paths a location takes.

use serde_json::json;

use super::location::Location;
use crate::cli::import::field::{Field, Manifest};
use crate::cli::import::filters;
use crate::cli::import::pattern::Case;
use crate::cli::import::plan::{Action, Rule};
use crate::cli::import::selector::{Path, Selector};

/// Words in the usual class names of other controllers.
const OTHER_CLASSES: [&str; 13] = [
    "alb",
    "gce",
    "traefik",
    "haproxy",
    "kong",
    "istio",
    "contour",
    "azure",
    "apisix",
    "cilium",
    "ambassador",
    "openshift",
    "tailscale",
];

fn other_class<'a>(ingress: &'a Manifest<'a>) -> Option<(Field<'a>, &'a str)> {
    let fields =
        [ingress.get("spec").get("ingressClassName"), ingress.annotations().get("kubernetes.io/ingress.class")];
    let (field, class) = fields.into_iter().find_map(|field| field.peek().map(|class| (field, class)))?;
    let is_other = class.split(['-', '/', '.']).any(|word| OTHER_CLASSES.contains(&word)) && !class.contains("nginx");
    is_other.then_some((field, class))
}

pub fn report_other_class<'a>(ingress: &'a Manifest<'a>) {
    if let Some((field, class)) = other_class(ingress) {
        field.note(format!(
            "the rules of class {class:?} are not known, so its paths are read as ingress-nginx reads them"
        ));
    }
}

pub fn selector<'a>(location: &Location<'a>, server: &[Location<'a>], by_regex: bool) -> Selector<'a> {
    let field = location.origin.get("path");
    Selector::new(match location.path {
        "/" if by_regex || !location.exact => Path::any(),
        path if by_regex => return Selector::searching(&format!("^{path}"), Case::Ignored, &field),
        path if location.exact => Path::Exact(path.to_owned()),
        path if path.ends_with("/*") => {
            if other_class(location.ingress()).is_none() {
                field.note("its `*` now takes any path, as with most controllers; ingress-nginx took it literally");
            }
            Path::starts(path.trim_end_matches('*'))
        }
        path if path.ends_with('/') && has_bare_twin(location, server) => Path::starts(path),
        path => Path::Segments(path.to_owned()),
    })
}

/// Whether another location has this one's path without its final slash.
fn has_bare_twin(location: &Location<'_>, server: &[Location<'_>]) -> bool {
    server.iter().any(|other| Some(other.path) == location.path.strip_suffix('/'))
}

/// NGINX redirects `/docs` to a proxied location `/docs/`.
pub fn slash_redirect<'a>(location: &Location<'a>, server: &[Location<'a>]) -> Option<Rule<'a>> {
    let bare = location.path.strip_suffix('/').filter(|bare| !bare.is_empty() && !has_bare_twin(location, server))?;
    let filter = filters::redirect(json!({"path": filters::full_path(location.path), "statusCode": 301}));
    let selector = Selector::new(Path::Exact(bare.to_owned()));
    let action = Action::redirect(Some(filter));
    let rule = Rule { owner: location.ingress(), origin: location.origin.clone(), selector, action };
    other_class(location.ingress()).is_none().then_some(rule)
}

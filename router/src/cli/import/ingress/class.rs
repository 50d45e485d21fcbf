//! Which controller an Ingress was written for.

use super::location::PREFIX;
use crate::cli::import::field::{Field, Manifest};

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

fn class<'a>(ingress: &'a Manifest<'a>) -> Option<(Field<'a>, &'a str)> {
    let fields =
        [ingress.get("spec").get("ingressClassName"), ingress.annotations().get("kubernetes.io/ingress.class")];
    fields.into_iter().find_map(|field| field.peek().map(|class| (field, class)))
}

pub fn is_other<'a>(ingress: &'a Manifest<'a>) -> bool {
    class(ingress).is_some_and(|(_, class)| {
        class.split(['-', '/', '.']).any(|word| OTHER_CLASSES.contains(&word)) && !class.contains("nginx")
    })
}

/// Whether its class or its annotations say so. Many Ingresses name no controller at all.
pub fn is_nginx<'a>(ingress: &'a Manifest<'a>) -> bool {
    class(ingress).is_some_and(|(_, class)| class.contains("nginx")) || has_annotations(ingress) && !is_other(ingress)
}

pub fn has_annotations<'a>(ingress: &'a Manifest<'a>) -> bool {
    ingress.annotations().entries().iter().any(|(key, _)| key.starts_with(PREFIX))
}

pub fn report_other<'a>(ingress: &'a Manifest<'a>) {
    if let Some((field, class)) = class(ingress).filter(|_| is_other(ingress)) {
        field.warn(format!(
            "the rules of class {class:?} are not known, so its paths are read as ingress-nginx reads them"
        ));
    }
}

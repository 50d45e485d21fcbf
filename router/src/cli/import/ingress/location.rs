//! An NGINX location made from an Ingress, and the annotations that apply to it.

use std::collections::BTreeMap;

use crate::cli::import::field::{Field, Manifest};
use crate::cli::import::plan::Backend;

pub const PREFIX: &str = "nginx.ingress.kubernetes.io/";

/// The locations of each host, those of the oldest Ingress first.
pub type Servers<'a> = BTreeMap<String, Vec<Location<'a>>>;

#[derive(Clone)]
pub struct Location<'a> {
    pub host: String,
    pub origin: Field<'a>,
    pub path: &'a str,
    /// ingress-nginx takes ImplementationSpecific for Prefix.
    pub exact: bool,
    pub role: Role,
    pub backend: Option<Backend>,
}

/// A host with no path `/` gets a location for it, with the annotations of the host's oldest Ingress.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Path,
    DefaultBackend,
    NotFound,
}

impl<'a> Location<'a> {
    pub fn ingress(&self) -> &'a Manifest<'a> {
        self.origin.manifest
    }

    pub fn annotation(&self, name: &str) -> Field<'a> {
        annotation(self.ingress(), name)
    }

    pub fn has_same_path(&self, other: &Self) -> bool {
        (&self.host, self.path, self.exact) == (&other.host, other.path, other.exact)
    }

    /// The default backend of an Ingress with no rules, to which no rewrite or redirect applies.
    pub fn is_catch_all(&self) -> bool {
        self.role == Role::DefaultBackend && self.host.is_empty()
    }

    /// ingress-nginx asks for no authentication here, and does not redirect to HTTPS.
    pub fn is_acme_challenge(&self) -> bool {
        self.path.starts_with("/.well-known/acme-challenge")
    }
}

pub fn annotation<'a>(ingress: &'a Manifest<'a>, name: &str) -> Field<'a> {
    ingress.annotations().get(&format!("{PREFIX}{name}"))
}

//! An NGINX location made from an Ingress, and the annotations that apply to it.

use crate::cli::import::field::{Field, Manifest};
use crate::cli::import::plan::Backend;

/// One path of one Ingress, or its default backend.
#[derive(Clone)]
pub struct Location<'a> {
    pub host: String,
    pub origin: Field<'a>,
    pub path: &'a str,
    /// ingress-nginx takes ImplementationSpecific for Prefix.
    pub exact: bool,
    pub is_default: bool,
    pub backend: Option<Backend>,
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
}

pub fn annotation<'a>(ingress: &'a Manifest<'a>, name: &str) -> Field<'a> {
    ingress.annotations().get(&format!("nginx.ingress.kubernetes.io/{name}"))
}

//! Names a set of objects, and builds the paths of requests for it.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::resources::Kind;

/// The objects of one kind, optionally limited by namespace and by a selector.
#[derive(Clone, Debug)]
pub struct Collection {
    group: &'static str,
    pub version: &'static str,
    pub kind: &'static str,
    namespace: String,
    selector: String,
    metadata_only: bool,
}

impl Collection {
    pub fn of(kind: Kind) -> Self {
        Self::new(kind.group(), kind.versions().first().unwrap_or(&"v1"), kind.name())
    }

    pub fn new(group: &'static str, version: &'static str, kind: &'static str) -> Self {
        Self { group, version, kind, namespace: String::new(), selector: String::new(), metadata_only: false }
    }

    /// The empty namespace stands for all of them.
    pub fn within(self, namespace: &str) -> Self {
        Self { namespace: namespace.to_owned(), ..self }
    }

    pub fn with_field(self, field: &str, value: &str) -> Self {
        Self { selector: format!("&fieldSelector={field}%3D{}", escaped(value)), ..self }
    }

    pub fn with_labels(self, selector: &str) -> Self {
        Self { selector: format!("&labelSelector={}", escaped(selector)), ..self }
    }

    /// Lists and watches then return only each object's `metadata`.
    pub fn metadata_only(self) -> Self {
        Self { metadata_only: true, ..self }
    }

    /// The versions to try, the preferred one first. Empty for a kind that every cluster has.
    pub fn optional_versions(&self) -> &'static [&'static str] {
        let kind = Kind::named(self.kind).filter(|kind| !matches!(kind.group(), "" | "discovery.k8s.io"));
        kind.map_or(&[], Kind::versions)
    }

    /// The CRD that defines this kind.
    pub fn definition(&self) -> Self {
        let definitions = Self::new("apiextensions.k8s.io", "v1", "CustomResourceDefinition");
        definitions.with_field("metadata.name", &format!("{}.{}", self.plural(), self.group)).metadata_only()
    }

    fn plural(&self) -> String {
        match self.kind.to_ascii_lowercase() {
            kind if kind.ends_with("policy") => kind.replace("policy", "policies"),
            kind if kind.ends_with('s') => kind + "es",
            kind => kind + "s",
        }
    }

    pub(super) fn path(&self) -> String {
        let root = if self.group.is_empty() { "/api".to_owned() } else { format!("/apis/{}", self.group) };
        let scope = if self.namespace.is_empty() { "" } else { "/namespaces/" };
        format!("{root}/{}{scope}{}/{}", self.version, escaped(&self.namespace), self.plural())
    }

    pub(super) fn path_of(&self, name: &str) -> String {
        format!("{}/{}", self.path(), escaped(name))
    }

    /// The path of a list or a watch.
    pub(super) fn path_with(&self, query: &str) -> String {
        format!("{}?{query}{}", self.path(), self.selector)
    }

    /// The `Accept` header of a list, or of a watch.
    pub(super) fn accept(&self, list: bool) -> &'static str {
        match (self.metadata_only, list) {
            (false, _) => "application/json",
            (true, false) => "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1",
            (true, true) => "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1",
        }
    }
}

pub fn escaped(text: &str) -> impl std::fmt::Display {
    const RESERVED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.');
    utf8_percent_encode(text, RESERVED)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resources::Kind;

    #[test]
    fn paths_are_those_that_kubernetes_serves() {
        for (kind, namespace, path) in [
            (Kind::Pod, "", "/api/v1/pods"),
            (Kind::EndpointSlice, "shop", "/apis/discovery.k8s.io/v1/namespaces/shop/endpointslices"),
            (Kind::Gateway, "", "/apis/gateway.networking.k8s.io/v1/gateways"),
            (Kind::GatewayClass, "", "/apis/gateway.networking.k8s.io/v1/gatewayclasses"),
            (Kind::SessionPolicy, "", "/apis/nodeway.dev/v1alpha1/sessionpolicies"),
            (Kind::Secret, "a/../b", "/api/v1/namespaces/a%2F..%2Fb/secrets"),
        ] {
            assert_eq!(Collection::of(kind).within(namespace).path(), path);
        }
    }
}

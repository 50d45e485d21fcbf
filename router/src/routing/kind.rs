//! The kinds of object that the router reads, and the key that identifies an object.

use std::fmt;

use arcstr::ArcStr;
use derive_more::Display;

pub const GATEWAY_GROUP: &str = "gateway.networking.k8s.io";
pub const EXPERIMENTAL_GROUP: &str = "gateway.networking.x-k8s.io";
pub const NODEWAY_GROUP: &str = "nodeway.dev";

/// Makes [`Kind`] from one list. An entry reads `Variant("the name in manifests", its group)`.
macro_rules! kinds {
    ($($kind:ident($name:literal, $group:expr),)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Display)]
        #[display("{}", self.name())]
        pub enum Kind {
            $($kind,)*
        }

        impl Kind {
            pub const ALL: [Self; [$($name,)*].len()] = [$(Self::$kind,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$kind => $name,)* }
            }

            pub fn group(self) -> &'static str {
                match self { $(Self::$kind => $group,)* }
            }
        }
    };
}

kinds! {
    HttpRoute("HTTPRoute", GATEWAY_GROUP),
    ExtendedHttpRoute("ExtendedHTTPRoute", NODEWAY_GROUP),
    GrpcRoute("GRPCRoute", GATEWAY_GROUP),
    TlsRoute("TLSRoute", GATEWAY_GROUP),
    TcpRoute("TCPRoute", GATEWAY_GROUP),
    Gateway("Gateway", GATEWAY_GROUP),
    GatewayClass("GatewayClass", GATEWAY_GROUP),
    ListenerSet("ListenerSet", GATEWAY_GROUP),
    ReferenceGrant("ReferenceGrant", GATEWAY_GROUP),
    SessionPolicy("SessionPolicy", NODEWAY_GROUP),
    XBackend("XBackend", EXPERIMENTAL_GROUP),
    XBackendTrafficPolicy("XBackendTrafficPolicy", EXPERIMENTAL_GROUP),
    XTelemetryPolicy("XTelemetryPolicy", EXPERIMENTAL_GROUP),
    BackendTlsPolicy("BackendTLSPolicy", GATEWAY_GROUP),
    Service("Service", ""),
    EndpointSlice("EndpointSlice", "discovery.k8s.io"),
    Pod("Pod", ""),
    Namespace("Namespace", ""),
    Node("Node", ""),
    Secret("Secret", ""),
    ConfigMap("ConfigMap", ""),
}

impl Kind {
    /// The versions that are read, the preferred one first.
    pub fn versions(self) -> &'static [&'static str] {
        match self.group() {
            GATEWAY_GROUP if self == Self::BackendTlsPolicy => &["v1", "v1alpha3"],
            GATEWAY_GROUP if self == Self::TlsRoute => &["v1", "v1alpha3", "v1alpha2"],
            GATEWAY_GROUP if self == Self::TcpRoute => &["v1", "v1alpha2"],
            GATEWAY_GROUP => &["v1", "v1beta1"],
            NODEWAY_GROUP | EXPERIMENTAL_GROUP => &["v1alpha1"],
            _ => &["v1"],
        }
    }

    pub fn is_namespaced(self) -> bool {
        !matches!(self, Self::GatewayClass | Self::Namespace | Self::Node)
    }

    pub fn is_route(self) -> bool {
        matches!(self, Self::HttpRoute | Self::ExtendedHttpRoute | Self::GrpcRoute) || self.is_stream()
    }

    /// Whether it is a kind of route that takes whole connections, and reads no request.
    pub fn is_stream(self) -> bool {
        matches!(self, Self::TlsRoute | Self::TcpRoute)
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    /// The kind that a reference names. Some manifests spell the core group as `core`.
    pub fn find(group: &str, name: &str) -> Option<Self> {
        Self::named(name).filter(|kind| kind.group() == if group == "core" { "" } else { group })
    }
}

/// The field order is the last tie-break between objects.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ObjectKey {
    /// Empty for a kind that has none.
    pub namespace: ArcStr,
    pub name: ArcStr,
    pub kind: Kind,
}

impl ObjectKey {
    pub fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        Self { namespace: namespace.into(), name: name.into(), kind }
    }

    /// Another object in the same namespace.
    pub fn sibling(&self, kind: Kind, name: impl Into<ArcStr>) -> Self {
        Self { namespace: self.namespace.clone(), name: name.into(), kind }
    }
}

impl fmt::Display for ObjectKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.namespace {
            "" => write!(f, "{} {}", self.kind, self.name),
            namespace => write!(f, "{} {namespace}/{}", self.kind, self.name),
        }
    }
}

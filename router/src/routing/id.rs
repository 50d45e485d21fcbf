//! Identifiers of routes and endpoint sets.

use std::fmt;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum RouteKind {
    Http,
    ExtendedHttp,
    Grpc,
    Tls,
    Tcp,
}

impl RouteKind {
    /// Whether its routes take whole connections, and read no request.
    pub fn is_stream(self) -> bool {
        matches!(self, Self::Tls | Self::Tcp)
    }
}

/// Identifies a route. The field order is the last tie-break between routes.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RouteId {
    pub namespace: Arc<str>,
    pub name: Arc<str>,
    pub kind: RouteKind,
}

impl fmt::Display for RouteKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Http => "HTTPRoute",
            Self::ExtendedHttp => "ExtendedHTTPRoute",
            Self::Grpc => "GRPCRoute",
            Self::Tls => "TLSRoute",
            Self::Tcp => "TCPRoute",
        })
    }
}

impl fmt::Display for RouteId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}/{}", self.kind, self.namespace, self.name)
    }
}

/// An index into the snapshot's endpoint sets. Rules hold only the index, so endpoint changes do not rebuild them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EndpointSetId(pub u32);

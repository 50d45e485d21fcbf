//! Why an object, or a part of one, is not in effect.

use std::fmt;

use derive_more::Display;
use itertools::Itertools;
use serde::Serialize;

use crate::config::resources::{Kind, Meta, ObjectKey, Severity, with_field};

/// The reasons that Gateway API defines for conditions, spelled as it does, and our own `NoEffect` and
/// `PartiallyInvalid`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
pub enum Reason {
    Accepted,
    ResolvedRefs,
    Programmed,
    NoConflicts,
    AddressesAssigned,
    AddressNotAssigned,
    AddressNotUsable,
    BackendNotFound,
    ConfigurationChanged,
    Conflicted,
    HostnameConflict,
    Invalid,
    InvalidCACertificateKind,
    InvalidCACertificateRef,
    InvalidCertificateRef,
    InvalidClientCertificateRef,
    InvalidKind,
    InvalidParameters,
    InvalidRouteKinds,
    ListenersNotResolved,
    ListenersNotValid,
    NoEffect,
    NoMatchingListenerHostname,
    NoMatchingParent,
    NotAllowed,
    NotAllowedByListeners,
    NotAssigned,
    NoValidCACertificate,
    OverlappingHostnames,
    ParentNotAccepted,
    PartiallyAssigned,
    PartiallyInvalid,
    Pending,
    PortUnavailable,
    ProtocolConflict,
    RefNotPermitted,
    SupportedVersion,
    TargetNotFound,
    UnsupportedAddress,
    UnsupportedProtocol,
    UnsupportedValue,
    UnsupportedVersion,
}

impl Reason {
    /// Why an invalid object of this kind is not accepted, if the kind has a status to say so.
    pub fn for_fault(kind: Kind) -> Option<Self> {
        match kind {
            Kind::HttpRoute
            | Kind::ExtendedHttpRoute
            | Kind::GrpcRoute
            | Kind::TlsRoute
            | Kind::TcpRoute
            | Kind::XBackend => Some(Self::UnsupportedValue),
            Kind::Gateway
            | Kind::ListenerSet
            | Kind::SessionPolicy
            | Kind::XBackendTrafficPolicy
            | Kind::XTelemetryPolicy
            | Kind::BackendTlsPolicy => Some(Self::Invalid),
            Kind::GatewayClass => Some(Self::InvalidParameters),
            Kind::ReferenceGrant
            | Kind::Service
            | Kind::EndpointSlice
            | Kind::Pod
            | Kind::Namespace
            | Kind::Node
            | Kind::Secret
            | Kind::ConfigMap => None,
        }
    }
}

#[derive(Clone, Debug, Display, PartialEq, Eq, Hash)]
#[display("{}", with_field(field, message))]
pub struct Problem {
    /// A warning if adding another object could fix the problem.
    pub severity: Severity,
    pub reason: Reason,
    /// Such as `spec.parentRefs[0]`.
    pub field: String,
    pub message: String,
    /// The object that was looked for, if the problem is that there is none.
    pub missing: Option<ObjectKey>,
}

impl Problem {
    pub(super) fn error(reason: Reason, message: impl Into<String>) -> Self {
        Self { severity: Severity::Error, reason, field: String::new(), message: message.into(), missing: None }
    }

    pub(super) fn warning(reason: Reason, message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::error(reason, message) }
    }

    pub(super) fn missing(reason: Reason, key: &ObjectKey) -> Self {
        Self { missing: Some(key.clone()), ..Self::warning(reason, format!("{key} is not found")) }
    }

    pub(super) fn invalid(reason: Reason, key: &ObjectKey) -> Self {
        Self::error(reason, format!("{key} is invalid; fix it first"))
    }

    /// The object's own validation errors, if it has any, as the reason that it is not accepted.
    pub(super) fn from_validation(meta: &Meta) -> Option<Self> {
        Some(Self::error(Reason::for_fault(meta.key.kind)?, meta.fault.as_ref()?.to_string()))
    }

    pub(super) fn at(self, field: impl Into<String>) -> Self {
        Self { field: field.into(), ..self }
    }
}

/// More than a Gateway in a cluster has listeners.
const MAX_LISTED: usize = 100;

/// Formats a list of valid choices for a message.
pub(super) fn listing(items: impl IntoIterator<Item: fmt::Display>) -> String {
    let mut items = items.into_iter();
    let listed = items.by_ref().take(MAX_LISTED).join(", ");
    match items.next() {
        Some(_) => listed + " and more",
        None if listed.is_empty() => "none".to_owned(),
        None => listed,
    }
}

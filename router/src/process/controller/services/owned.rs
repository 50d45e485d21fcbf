//! Recognizes the Services that Nodeway created.

use k8s_openapi::api::core::v1::{Service, ServicePort};

use crate::config::resources::{Kind, MANAGED_BY, MANAGER, ObjectKey};
use crate::kubernetes::api::Collection;
use crate::process::controller::metadata;

/// The Services with our label. Those that have lost their owner are among them.
pub fn our_services() -> Collection {
    Collection::of(Kind::Service).with_labels(&format!("{MANAGED_BY}={MANAGER}"))
}

/// A Service that we made: it has our label, and a Gateway or an XBackend as its controller.
pub struct Owned<'a> {
    pub owner: ObjectKey,
    pub owner_uid: &'a str,
    pub service: &'a Service,
}

impl<'a> Owned<'a> {
    pub fn read(service: &'a Service) -> Option<Self> {
        let reference = metadata::controller(service).filter(|_| metadata::is_ours(service))?;
        let kind = Kind::find(reference.api_version.split('/').next()?, &reference.kind)?;
        let owner = ObjectKey::new(kind, metadata::namespace(service), &reference.name);
        matches!(kind, Kind::Gateway | Kind::XBackend).then_some(Self { owner, owner_uid: &reference.uid, service })
    }

    pub fn ports(&self) -> &'a [ServicePort] {
        self.service.spec.as_ref().and_then(|spec| spec.ports.as_deref()).unwrap_or_default()
    }
}

//! What an update of the Gateways leaves for the rest of the compiler to do.

use ahash::HashSet;
use arcstr::ArcStr;

use crate::config::resources::ObjectKey;

#[derive(Default)]
pub struct Changes {
    /// Which listener has which socket and hostname may have changed, so every port must be published again.
    pub placement: bool,
    /// The ids of the listeners that have other certificates.
    pub listeners: HashSet<ArcStr>,
    /// The Gateways and ListenerSets whose status or problems may have changed.
    pub statuses: HashSet<ObjectKey>,
    /// Those that have begun or ceased to take routes.
    pub parents: HashSet<ObjectKey>,
}

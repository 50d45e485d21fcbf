//! The settings of the controller's tasks.

pub const DEFAULT_ROUTERS: &str = "app.kubernetes.io/name=nodeway";

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub process: Process,
    /// This process's `holderIdentity` in the Lease.
    pub identity: String,
    /// The label selector of the routers' pods.
    pub routers: String,
    /// The type of Gateways' Services, unless a Gateway chooses one.
    pub service_type: ServiceType,
    /// The `loadBalancerClass` of Gateways' Services, unless a Gateway chooses one.
    pub load_balancer_class: Option<String>,
}

/// The process that runs the tasks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Process {
    /// A router in a cluster without a controller. It publishes no copies, since all routers read the originals. It
    /// needs no right to list all CRDs or to update owners' finalizers.
    #[default]
    Router,
    Controller(Owners),
}

/// The ServiceAccounts that own what the controller makes in its namespace, so that it is deleted with them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Owners {
    pub of_keys: Option<String>,
    /// It owns the Lease too.
    pub of_records: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[value(rename_all = "verbatim")]
pub enum ServiceType {
    #[default]
    LoadBalancer,
    NodePort,
    ClusterIP,
}

impl Options {
    /// The `blockOwnerDeletion` of our owner references, which makes foreground deletion of the owner wait. Some
    /// clusters require the right to update the owner's finalizers for that.
    pub fn block_owner_deletion(&self) -> Option<bool> {
        (self.process != Process::Router).then_some(true)
    }
}

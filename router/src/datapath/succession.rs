//! Tells a stopping router whether another one serves its pods.
//!
//! The leases cannot tell, because on a node without a BPF file system each router has maps of its own. So each router
//! also announces its presence at the pods' cgroup.

use std::path::{Path, PathBuf};

use nodeway_ebpf::address::Address;
use parking_lot::Mutex;

use super::bpf_map::BpfMap;
use super::error::Error;
use super::lease::Lease;
use super::pins::Pins;
use super::presence::Presence;

pub struct Succession {
    cgroup: PathBuf,
    presence: Mutex<Option<Presence>>,
    refusals: BpfMap<Address, u32>,
}

impl Succession {
    /// Call it once the router has a slot.
    pub fn join(pins: &Pins, cgroup: &Path) -> Result<Self, Error> {
        let presence = Presence::announce(cgroup).map_err(Error::at("lock", cgroup))?;
        Ok(Self {
            cgroup: cgroup.to_owned(),
            presence: Mutex::new(Some(presence)),
            refusals: pins.open_map("REFUSALS")?,
        })
    }

    /// Stops counting as a successor for other routers, and returns whether this router has one.
    ///
    /// If the successor has hooks of its own, this router's hooks run before them and find no lease. They must then
    /// refuse no connection.
    pub fn yield_to_successor(&self, lease: &Lease) -> bool {
        *self.presence.lock() = None;
        // A router is present only while it has a slot. So the slots are read first, in case the successor exits now.
        let shares_maps = lease.has_other_routers();
        let has_successor = Presence::any_at(&self.cgroup);
        if has_successor
            && !shares_maps
            && let Err(error) = self.refusals.remove_where(|_, _| true)
        {
            tracing::warn!("cannot empty the eBPF map of ports that refuse connections: {error}");
        }
        has_successor
    }
}

//! Finds the listener that another conflicts with, in constant time.

use std::hash::Hash;

use ahash::{HashMap, HashMapExt};

use crate::config::compile::{Problem, Reason};
use crate::config::resources::GatewayListener;
use crate::routing::snapshot::ListenerProtocol;

/// The listeners that have come to each port or socket so far. Each protocol stands for its family.
pub struct Occupants<'a, Place> {
    by_protocol: HashMap<(Place, &'a ListenerProtocol), Earliest<'a>>,
    by_hostname: HashMap<(Place, &'a ListenerProtocol, &'a str), Earliest<'a>>,
    /// Those that are not served. Each keeps only its own protocol and hostname from later ones.
    reserved: HashMap<(Place, &'a ListenerProtocol, &'a str), &'a GatewayListener>,
    count: usize,
}

/// The first two listeners with different ids, each with its place in the order of coming. With two, a listener can
/// leave itself out.
type Earliest<'a> = [Option<(usize, &'a GatewayListener)>; 2];

impl<'a, Place: Copy + Eq + Hash> Occupants<'a, Place> {
    pub fn new() -> Self {
        Self { by_protocol: HashMap::new(), by_hostname: HashMap::new(), reserved: HashMap::new(), count: 0 }
    }

    pub fn add(&mut self, place: Place, listener: &'a GatewayListener) {
        self.count += 1;
        let by_protocol = self.by_protocol.entry((place, listener.protocol.family())).or_default();
        let by_hostname = self.by_hostname.entry((place, listener.protocol.family(), listener.suffix())).or_default();
        for earliest in [by_protocol, by_hostname] {
            match earliest {
                [None, _] => earliest[0] = Some((self.count, listener)),
                [Some((_, first)), None] if first.id != listener.id => earliest[1] = Some((self.count, listener)),
                _ => {}
            }
        }
    }

    pub fn reserve(&mut self, place: Place, listener: &'a GatewayListener) {
        self.reserved.entry((place, listener.protocol.family(), listener.suffix())).or_insert(listener);
    }

    /// The conflict with the earliest listener at `place` that has one, for a listener that has not been added.
    pub fn conflict(&self, place: Place, listener: &'a GatewayListener) -> Option<Problem> {
        let reserved = || self.reserved.get(&(place, listener.protocol.family(), listener.suffix())).copied();
        conflict(listener, self.rival(place, listener, |_| true).or_else(reserved)?)
    }

    /// The same for a listener that has been added, together with the others of its Gateway or ListenerSet.
    pub fn conflict_with_sibling(&self, place: Place, listener: &'a GatewayListener) -> Option<Problem> {
        conflict(listener, self.rival(place, listener, |other| other.id != listener.id)?)
    }

    /// A listener of a protocol that is not supported is nobody's rival.
    fn rival(
        &self,
        place: Place,
        listener: &'a GatewayListener,
        counts: impl Fn(&GatewayListener) -> bool,
    ) -> Option<&'a GatewayListener> {
        let families = [&ListenerProtocol::Http, &ListenerProtocol::Https, &ListenerProtocol::Tcp];
        let rivals = families.into_iter().filter_map(|protocol| match protocol == listener.protocol.family() {
            true => self.by_hostname.get(&(place, protocol, listener.suffix())),
            false => self.by_protocol.get(&(place, protocol)),
        });
        let rivals = rivals.flatten().flatten().filter(|(_, other)| counts(other));
        rivals.min_by_key(|(order, _)| *order).map(|(_, other)| *other)
    }
}

/// Why two listeners cannot share a socket.
pub fn conflict(listener: &GatewayListener, other: &GatewayListener) -> Option<Problem> {
    let (reason, what, fix) = if listener.protocol.family() != other.protocol.family() {
        (Reason::ProtocolConflict, "another protocol", "port")
    } else if listener.protocol == ListenerProtocol::Tcp {
        (Reason::ProtocolConflict, "protocol", "port")
    } else if listener.hostname == other.hostname {
        (Reason::HostnameConflict, "hostname", "hostname or port")
    } else {
        return None;
    };
    let message = format!("listener {} has the same port and {what}; give one of them another {fix}", other.id);
    Some(Problem::error(reason, message))
}

//! Chooses ports for the router's listeners in a pod, avoiding those that the pod declares or reserves.

use std::ops::{Range, RangeInclusive};
use std::{fs, io};

use crate::routing::snapshot::DeclaredPorts;

/// Above Linux's default ephemeral range, and above the ports that most apps listen on.
const PREFERRED: Range<u16> = 61_000..65_000;
const UNPRIVILEGED: RangeInclusive<u16> = 1024..=u16::MAX;

/// The sysctl `net.ipv4.ip_local_reserved_ports`, which applies to IPv6 too.
#[derive(Debug, Default)]
pub struct ReservedPorts(Vec<RangeInclusive<u16>>);

impl ReservedPorts {
    /// Reads it for this thread's network namespace.
    pub fn current() -> io::Result<Self> {
        fs::read_to_string("/proc/sys/net/ipv4/ip_local_reserved_ports").map(|text| Self::parse(&text))
    }

    /// The kernel prints sorted ports and ranges, such as `8080,9000-9010`.
    fn parse(text: &str) -> Self {
        let range = |item: &str| {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            Some(first.parse().ok()?..=last.parse().ok()?)
        };
        Self(text.trim().split(',').filter_map(range).collect())
    }

    fn contains(&self, port: u16) -> bool {
        self.0.get(self.0.partition_point(|range| *range.end() < port)).is_some_and(|range| range.contains(&port))
    }
}

/// The ports that belong to a pod's apps, whether or not they are bound yet.
pub struct AppPorts<'a> {
    pub declared: &'a DeclaredPorts,
    pub reserved: ReservedPorts,
}

impl AppPorts<'_> {
    pub fn contains(&self, port: u16) -> bool {
        self.declared.contains(port) || self.reserved.contains(port)
    }

    /// All other unprivileged ports: the preferred range from a random start, then the rest from the top down.
    pub fn listener_candidates(&self) -> impl Iterator<Item = u16> {
        let start = fastrand::u16(PREFERRED);
        let rest = UNPRIVILEGED.rev().filter(|port| !PREFERRED.contains(port));
        (start..PREFERRED.end).chain(PREFERRED.start..start).chain(rest).filter(|port| !self.contains(*port))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn candidates_are_all_the_ports_that_are_neither_declared_nor_reserved() {
        for (reserved, wanted) in [
            ("1024-61000,61003,61006-65534\n", &[61_004, 61_005, 65_535][..]),
            ("1-1024,1027-65535\n", &[1025, 1026]),
            ("0-65535\n", &[]),
        ] {
            let declared = DeclaredPorts { own: [80, 61_001].into(), service_targets: [61_002].into() };
            let ports = AppPorts { declared: &declared, reserved: ReservedPorts::parse(reserved) };
            let mut candidates: Vec<_> = ports.listener_candidates().collect();
            candidates.sort_unstable();
            assert_eq!(candidates, wanted, "{reserved}");
        }
    }

    #[test]
    fn the_preferred_range_comes_first() {
        let ports = AppPorts { declared: &DeclaredPorts::default(), reserved: ReservedPorts::parse("\n") };
        assert!(ports.listener_candidates().take(PREFERRED.len()).all(|port| PREFERRED.contains(&port)));
        assert_eq!(ports.listener_candidates().count(), UNPRIVILEGED.len());
    }
}

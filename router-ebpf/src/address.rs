//! One form for the addresses of both families: IPv4 is held in its IPv6-mapped form.

use core::net::{IpAddr, Ipv6Addr, SocketAddr};

/// In network byte order, as the words that a hook reads from its context.
#[derive(Clone, Copy, Debug, Default, Eq)]
#[repr(C)]
pub struct Ip(pub [u32; 4]);

impl Ip {
    pub const NONE: Self = Self([0; 4]);
    pub const LOOPBACK_V4: Self = Self::v4(0x7f00_0001_u32.to_be());
    pub const LOOPBACK_V6: Self = Self([0, 0, 0, 1_u32.to_be()]);
    const MAPPED: u32 = 0xffff_u32.to_be();

    #[inline(always)]
    pub const fn v4(word: u32) -> Self {
        Self([0, 0, Self::MAPPED, word])
    }

    #[inline(always)]
    pub const fn is_v4(&self) -> bool {
        self.0[0] | self.0[1] | (self.0[2] ^ Self::MAPPED) == 0
    }

    #[inline(always)]
    pub const fn octets(&self) -> [u8; 16] {
        let [a, b, c, d] = self.0;
        (a as u128 | (b as u128) << 32 | (c as u128) << 64 | (d as u128) << 96).to_le_bytes()
    }
}

/// Compares word by word, because comparing arrays calls `memcmp`, which is a byte loop in a BPF program.
impl PartialEq for Ip {
    #[inline(always)]
    fn eq(&self, Self(other): &Self) -> bool {
        (self.0[0] ^ other[0]) | (self.0[1] ^ other[1]) | (self.0[2] ^ other[2]) | (self.0[3] ^ other[3]) == 0
    }
}

impl core::hash::Hash for Ip {
    fn hash<H: core::hash::Hasher>(&self, state: &mut H) {
        state.write_u128(u128::from_le_bytes(self.octets()));
    }
}

impl From<IpAddr> for Ip {
    fn from(address: IpAddr) -> Self {
        let address = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        let bits = u128::from_le_bytes(address.octets());
        Self([bits as u32, (bits >> 32) as u32, (bits >> 64) as u32, (bits >> 96) as u32])
    }
}

impl From<Ip> for IpAddr {
    fn from(ip: Ip) -> Self {
        Ipv6Addr::from(ip.octets()).to_canonical()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Address {
    pub ip: Ip,
    /// In host byte order, and wide enough to leave no padding.
    pub port: u32,
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self { ip: address.ip().into(), port: address.port().into() }
    }
}

impl From<Address> for SocketAddr {
    fn from(address: Address) -> Self {
        Self::new(address.ip.into(), address.port as u16)
    }
}

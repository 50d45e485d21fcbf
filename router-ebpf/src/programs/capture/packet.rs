//! Finds the TCP payload in a packet, which starts with its IP header.

use aya_ebpf::programs::SkBuffContext;

const IPPROTO_HOPOPTS: u8 = 0;
const IPPROTO_TCP: u8 = 6;
const IPV6_HEADER_BYTES: u32 = 40;
const SYN: u8 = 2;

#[derive(Clone, Copy)]
pub struct Payload {
    /// Where it starts in the packet.
    pub offset: u32,
    pub length: u32,
    /// Where it starts in its stream.
    pub position: u32,
}

impl Payload {
    /// `None` if the TCP header does not follow the IP header, as under IPsec.
    #[inline(always)]
    pub fn of(context: &SkBuffContext) -> Option<Self> {
        let start = tcp_offset(context)?;
        let header: [u8; 14] = context.load(start as usize).ok()?;
        let offset = start + u32::from(header[12] >> 4) * 4;
        let sequence = u32::from_be_bytes([header[4], header[5], header[6], header[7]]);
        let position = sequence.wrapping_add(u32::from(header[13] & SYN != 0));
        // The IP header's length is zero in a packet of more than 64 KiB, so the packet's own length is used.
        Some(Self { offset, length: context.len().checked_sub(offset)?, position })
    }

    /// The rest after so many bytes, which must not exceed the length.
    #[inline(always)]
    pub fn after(self, bytes: u32) -> Self {
        Self { offset: self.offset + bytes, length: self.length - bytes, position: self.position.wrapping_add(bytes) }
    }
}

#[inline(always)]
fn tcp_offset(context: &SkBuffContext) -> Option<u32> {
    let header: [u8; 10] = context.load(0).ok()?;
    let (protocol, offset) = if header[0] >> 4 == 4 {
        (header[9], u32::from(header[0] & 0xf) * 4)
    } else if header[6] == IPPROTO_HOPOPTS {
        // IPv6 puts the length of a packet of more than 64 KiB in this header.
        let options: [u8; 2] = context.load(IPV6_HEADER_BYTES as usize).ok()?;
        (options[0], IPV6_HEADER_BYTES + (u32::from(options[1]) + 1) * 8)
    } else {
        (header[6], IPV6_HEADER_BYTES)
    };
    (protocol == IPPROTO_TCP).then_some(offset)
}

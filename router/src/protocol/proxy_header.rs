//! Parses the header of the PROXY protocol, versions 1 and 2.

use std::net::IpAddr;

use ppp::{v1, v2};

/// Version 2 allows 64 KiB, but what load balancers add to the addresses takes a few hundred bytes.
pub const MAX_BYTES: usize = 4096;
const MAX_V1_BYTES: usize = 107;
const V2_FIXED_BYTES: usize = 16;

#[derive(Debug, PartialEq, Eq)]
pub struct Header {
    pub length: usize,
    /// `None` for the load balancer's own connection, such as a health check, or a client that has no IP address.
    pub client: Option<IpAddr>,
}

/// `None` if more bytes are needed. Any that follow the header are ignored.
pub fn parse(bytes: &[u8]) -> Result<Option<Header>, &'static str> {
    let may_start_with = |prefix: &[u8]| bytes.iter().zip(prefix).all(|(given, wanted)| given == wanted);
    if may_start_with(v2::PROTOCOL_PREFIX) {
        parse_v2(bytes)
    } else if may_start_with(b"PROXY ") {
        parse_v1(&bytes[..bytes.len().min(MAX_V1_BYTES)])
    } else {
        Err("the connection does not start with one")
    }
}

fn parse_v1(bytes: &[u8]) -> Result<Option<Header>, &'static str> {
    let Some(end) = memchr::memchr(b'\n', bytes) else {
        return if bytes.len() < MAX_V1_BYTES { Ok(None) } else { Err("it is too long") };
    };
    let line = Some(&bytes[..=end]).filter(|line| line.is_ascii());
    let header = line.and_then(|line| v1::Header::try_from(line).ok()).filter(|it| it.header.len() == end + 1);
    let client = match header.ok_or("it is malformed")?.addresses {
        v1::Addresses::Tcp4(addresses) => Some(addresses.source_address.into()),
        v1::Addresses::Tcp6(addresses) => Some(addresses.source_address.to_canonical()),
        v1::Addresses::Unknown => None,
    };
    Ok(Some(Header { length: end + 1, client }))
}

fn parse_v2(bytes: &[u8]) -> Result<Option<Header>, &'static str> {
    let Some(&[.., high, low]) = bytes.first_chunk::<V2_FIXED_BYTES>() else { return Ok(None) };
    let length = V2_FIXED_BYTES + usize::from(u16::from_be_bytes([high, low]));
    if length > MAX_BYTES {
        return Err("it is too long");
    }
    let Some(whole) = bytes.get(..length) else { return Ok(None) };
    let header = v2::Header::try_from(whole).map_err(|_| "it is malformed")?;
    let client = match header.addresses {
        _ if header.command == v2::Command::Local => None,
        v2::Addresses::IPv4(addresses) => Some(addresses.source_address.into()),
        v2::Addresses::IPv6(addresses) => Some(addresses.source_address.to_canonical()),
        v2::Addresses::Unspecified | v2::Addresses::Unix(_) => None,
    };
    Ok(Some(Header { length, client }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn v2(rest: &[u8]) -> Vec<u8> {
        [b"\r\n\r\n\0\r\nQUIT\n", rest].concat()
    }

    #[test]
    fn a_header_is_read_only_once_it_is_whole() {
        let addresses = b"\xcb\x00\x71\x05\x0a\x00\x00\x01\x30\x39\x00\x50";
        for (header, client) in [
            (b"PROXY TCP4 203.0.113.5 10.0.0.1 12345 80\r\n".to_vec(), Some("203.0.113.5")),
            (b"PROXY TCP6 2001:db8::5 ::1 12345 80\r\n".to_vec(), Some("2001:db8::5")),
            (b"PROXY TCP6 ::ffff:203.0.113.5 ::1 12345 80\r\n".to_vec(), Some("203.0.113.5")),
            (b"PROXY UNKNOWN\r\n".to_vec(), None),
            (v2(&[b"\x21\x11\x00\x0c", &addresses[..]].concat()), Some("203.0.113.5")),
            (v2(&[b"\x21\x11\x00\x10", &addresses[..], b"\xea\x00\x01x"].concat()), Some("203.0.113.5")),
            (v2(&[b"\x20\x11\x00\x0c", &addresses[..]].concat()), None),
            (v2(b"\x20\x00\x00\x00"), None),
        ] {
            let expected = Header { length: header.len(), client: client.map(|it| it.parse().unwrap()) };
            assert_eq!(parse(&[&header[..], b"GET / HTTP/1.1\r\n"].concat()), Ok(Some(expected)));
            for length in 0..header.len() {
                assert_eq!(parse(&header[..length]), Ok(None));
            }
        }
    }

    #[test]
    fn anything_else_is_refused_as_soon_as_it_shows() {
        for bytes in [
            b"G".to_vec(),
            b"\x16\x03".to_vec(),
            b"PROXY TCP4 203.0.113.5 10.0.0.1 12345 80\n".to_vec(),
            b"PROXY TCP4 203.0.113.256 10.0.0.1 12345 80\r\n".to_vec(),
            b"PROXY TCP4 203.0.113.5 10.0.0.1 12345\r\n".to_vec(),
            b"PROXY UNKNOWN \xc3\xa9\r\n".to_vec(),
            [&b"PROXY UNKNOWN "[..], &[b'x'; 100]].concat(),
            v2(b"\x21\x11\xff\xff"),
            v2(b"\x21\x11\x00\x01x"),
            v2(b"\x31\x00\x00\x00"),
        ] {
            assert!(parse(&bytes).is_err(), "{:?}", bytes.escape_ascii().to_string());
        }
    }
}

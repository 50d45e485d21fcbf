//! HTTP/2 frames by hand, for peers that must do what a library would not.

use std::io::{self, Read, Write};

use h2::Reason;
use nodeway_tests::Wire;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const END_STREAM: u8 = 1;
pub const ACK: u8 = 1;
pub const MAX_STREAMS: u16 = 3;
pub const STREAM_WINDOW: u16 = 4;
pub const END_HEADERS: u8 = 4;
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

impl Frame {
    pub fn ends_stream(&self) -> bool {
        matches!(self.kind, DATA | HEADERS) && self.flags & END_STREAM != 0
    }
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

fn settings(values: &[(u16, u32)]) -> Vec<u8> {
    let pairs = values.iter().flat_map(|(id, value)| [&id.to_be_bytes()[..], &value.to_be_bytes()].concat());
    frame(SETTINGS, 0, 0, &pairs.collect::<Vec<_>>())
}

pub fn client_preface(values: &[(u16, u32)]) -> Vec<u8> {
    [PREFACE, &settings(values)].concat()
}

/// `start` is HPACK's indexed fields. Names and values must be shorter than 127 bytes.
fn headers(stream: u32, start: &[u8], fields: &[(&str, &str)], end: bool) -> Vec<u8> {
    let text = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
    let fields = fields.iter().flat_map(|(name, value)| [vec![0], text(name), text(value)].concat());
    let block: Vec<u8> = start.iter().copied().chain(fields).collect();
    frame(HEADERS, END_HEADERS | u8::from(end), stream, &block)
}

/// `GET http://web/`.
pub fn request(stream: u32, fields: &[(&str, &str)], end: bool) -> Vec<u8> {
    headers(stream, b"\x82\x86\x84\x01\x03web", fields, end)
}

pub fn ok(stream: u32, end: bool) -> Vec<u8> {
    headers(stream, b"\x88", &[], end)
}

pub fn reset(stream: u32, code: Reason) -> Vec<u8> {
    frame(RST_STREAM, 0, stream, &u32::from(code).to_be_bytes())
}

pub fn reset_code(error: io::Error) -> Option<Reason> {
    error.into_inner()?.downcast::<h2::Error>().ok()?.reason()
}

/// It says that no stream was processed.
pub fn go_away() -> Vec<u8> {
    go_away_after(0)
}

pub fn go_away_after(last_stream: u32) -> Vec<u8> {
    frame(7, 0, 0, &[last_stream.to_be_bytes(), [0; 4]].concat())
}

/// Whether a new connection starts with HTTP/2's preface.
pub fn is_next(wire: &Wire) -> io::Result<bool> {
    let mut start = [0; 3];
    wire.stream().peek(&mut start).map(|_| PREFACE.starts_with(&start))
}

/// Starts the server's side of a connection, with windows that never close.
pub fn accept(wire: &mut Wire, values: &[(u16, u32)]) -> io::Result<()> {
    wire.read_exact(&mut [0; PREFACE.len()])?;
    let values = [values, &[(STREAM_WINDOW, 1 << 30)]].concat();
    wire.write_all(&[settings(&values), frame(8, 0, 0, &(1u32 << 30).to_be_bytes())].concat())
}

/// Reads a frame, and acknowledges it if it is SETTINGS.
pub fn next(wire: &mut Wire) -> io::Result<Frame> {
    let mut header = [0; 9];
    wire.read_exact(&mut header)?;
    let [high, middle, low, kind, flags, stream @ ..] = header;
    let mut payload = vec![0; u32::from_be_bytes([0, high, middle, low]) as usize];
    wire.read_exact(&mut payload)?;
    if (kind, flags) == (SETTINGS, 0) {
        wire.write_all(&frame(SETTINGS, ACK, 0, &[]))?;
    }
    Ok(Frame { kind, flags, stream: u32::from_be_bytes(stream), payload })
}

/// Reads until a request has ended, and returns its stream.
pub fn whole_request(wire: &mut Wire) -> io::Result<u32> {
    loop {
        let frame = next(wire)?;
        if frame.ends_stream() {
            return Ok(frame.stream);
        }
    }
}

//! The echoing backend's side of an HTTP/1.1 connection.

use std::io::{self, BufWriter, Write};
use std::net::TcpStream;

use super::control::Plan;
use super::{Echo, Server};
use crate::wire::{Head, Wire, chunk};

pub(super) fn serve(server: &Server, stream: TcpStream, blank: &Echo) -> io::Result<()> {
    let mut wire = Wire::new(stream);
    loop {
        let head = wire.read_head()?;
        let mut request = Echo {
            method: head.word(0).to_owned(),
            target: head.word(1).to_owned(),
            version: head.word(2).to_owned(),
            host: head.fields.get("host").unwrap_or("").to_owned(),
            headers: head.fields.clone(),
            ..blank.clone()
        };
        let plan = server.begin(&request);
        let says = |name, value| head.fields.get(name).is_some_and(|said| said.eq_ignore_ascii_case(value));
        if says("expect", "100-continue") {
            wire.write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        if plan.reflect {
            reflect(&mut wire, &head, &plan)?;
            continue;
        }
        request.trailers = wire.read_body(&head, &mut request)?;
        server.remember(&request);
        std::thread::sleep(plan.delay);
        if plan.hang_up {
            return Ok(());
        }
        if let Some(protocol) = head.fields.get("upgrade").filter(|_| plan.status == 200) {
            wire.write_all(&response_head(101, &plan, &format!("Connection: Upgrade\r\nUpgrade: {protocol}\r\n")))?;
            let mut back = wire.stream().try_clone()?;
            return io::copy(&mut wire, &mut back).map(drop);
        }
        respond(server, &mut wire, &plan, &request)?;
        let promised_to_close = plan.headers.get("connection") == Some("close");
        if promised_to_close || says("connection", "close") || request.version == "HTTP/1.0" {
            return Ok(());
        }
    }
}

fn respond(server: &Server, wire: &mut Wire, plan: &Plan, request: &Echo) -> io::Result<()> {
    let (length, pieces) = server.body(plan, request);
    let framing = match plan.status {
        204 => String::new(),
        _ if plan.chunked => chunked_framing(plan),
        _ => format!("Content-Length: {length}\r\n"),
    };
    // A small response is one write, so that stopping the backend never cuts it in two.
    let mut out = BufWriter::with_capacity(16 << 10, wire);
    out.write_all(&response_head(plan.status, plan, &framing))?;
    if plan.has_body(request) {
        for piece in pieces {
            if plan.chunked { out.write_all(&chunk(&piece)) } else { out.write_all(&piece) }?;
            server.count_sent(plan, piece.len());
        }
        if plan.chunked {
            end_chunks(&mut out, plan)?;
        }
    }
    out.flush()
}

fn reflect(wire: &mut Wire, head: &Head, plan: &Plan) -> io::Result<()> {
    struct Chunks(Wire);
    impl Write for Chunks {
        fn write(&mut self, data: &[u8]) -> io::Result<usize> {
            self.0.write_chunk(data).map(|()| data.len())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    wire.write_all(&response_head(plan.status, plan, &chunked_framing(plan)))?;
    let mut back = Chunks(Wire::new(wire.stream().try_clone()?));
    wire.read_body(head, &mut back)?;
    end_chunks(wire, plan)
}

fn response_head(status: u16, plan: &Plan, more: &str) -> Vec<u8> {
    let reason = http::StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason()).unwrap_or("");
    format!("HTTP/1.1 {status} {reason}\r\n{}{more}\r\n", plan.headers.to_wire()).into_bytes()
}

fn chunked_framing(plan: &Plan) -> String {
    let announced: String = plan.trailers.0.iter().flat_map(|(name, _)| ["Trailer: ", name, "\r\n"]).collect();
    format!("Transfer-Encoding: chunked\r\n{announced}")
}

fn end_chunks(wire: &mut impl Write, plan: &Plan) -> io::Result<()> {
    wire.write_all(format!("0\r\n{}\r\n", plan.trailers.to_wire()).as_bytes())
}

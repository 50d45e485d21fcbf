use std::time::Duration;

use super::Observer;
use crate::datapath::{Action, Segment};

const GET: &[u8] = b"GET / HTTP/1.1\r\nHost: web\r\n\r\n";
const HEAD: &[u8] = b"HEAD / HTTP/1.1\r\nHost: web\r\n\r\n";
const OK: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
const LONG_HEAD: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 1000\r\n\r\n";
const CHUNKED_HEAD: &[u8] = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

#[derive(Clone, Copy)]
enum Step<'a> {
    Client(&'a [u8]),
    Server(&'a [u8]),
    /// Bytes of the server that the capture misses.
    Gap(u32),
    /// The server's next segment starts so far before its last one ended.
    Back(u32),
}
use Step::*;

/// One connection as the capture programs report it. Both streams' positions are about to wrap around.
struct Wire {
    observer: Observer,
    now: Duration,
    client_end: u32,
    server_end: u32,
    client_sent_last: bool,
}

impl Wire {
    fn after(steps: &[Step]) -> Self {
        let observer = Observer::default();
        let now = Duration::from_secs(1);
        let mut wire =
            Self { observer, now, client_end: u32::MAX - 7, server_end: u32::MAX - 7, client_sent_last: false };
        wire.play(steps);
        wire
    }

    fn play(&mut self, steps: &[Step]) {
        for step in steps {
            match *step {
                Client(bytes) => self.send(true, bytes),
                Server(bytes) => self.send(false, bytes),
                Gap(length) => self.server_end = self.server_end.wrapping_add(length),
                Back(length) => self.server_end = self.server_end.wrapping_sub(length),
            }
        }
    }

    fn send(&mut self, from_client: bool, bytes: &[u8]) {
        let end = if from_client { &mut self.client_end } else { &mut self.server_end };
        let position = *end;
        let length = bytes.len() as u32;
        let time = self.now.as_nanos() as u64;
        *end = position.wrapping_add(length);
        let starts_turn = self.client_sent_last != from_client;
        self.client_sent_last = from_client;
        let bytes = bytes.to_vec();
        self.observer.observe(Segment { cookie: 1, time, from_client, starts_turn, position, length, bytes });
    }

    /// The first order within a silence of this length, and how long it took.
    fn wait(&mut self, silence: Duration) -> Option<(Action, Duration)> {
        let began = self.now;
        self.now += silence;
        while let Some(due) = self.observer.next_due().filter(|due| *due <= self.now) {
            if let Some(order) = self.observer.orders(due).pop() {
                return Some((order.action, due.saturating_sub(began)));
            }
        }
        None
    }

    /// What becomes of it if nothing more is sent. An order must name the true ends of the streams.
    fn fate(mut self) -> &'static str {
        match self.wait(Duration::from_secs(60)).map(|(action, _)| action) {
            None => "stays",
            Some(Action::Close { client_end, server_end, .. }) => {
                assert_eq!((client_end, server_end), (self.client_end, self.server_end));
                "closed"
            }
            Some(Action::GoAway { server_end }) => {
                assert_eq!(server_end, self.server_end);
                "goaway"
            }
            Some(Action::Pause) => "paused",
            Some(Action::Leave) => "left",
        }
    }
}

#[test]
fn http1_is_closed_only_when_every_request_has_its_whole_response() {
    let post = b"POST / HTTP/1.1\r\nHost: web\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n";
    let go_on = b"HTTP/1.1 100 Continue\r\n\r\n";
    let upgraded = b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n\r\n";
    let cases: &[(&str, &[Step], &str)] = &[
        ("an exchange", &[Client(GET), Server(OK)], "closed"),
        ("a request that waits", &[Client(GET), Server(OK), Client(GET)], "stays"),
        ("the start of a request", &[Client(GET), Server(OK), Client(b"GE")], "stays"),
        ("half a body", &[Client(GET), Server(LONG_HEAD), Server(b"half")], "stays"),
        ("HEAD", &[Client(HEAD), Server(LONG_HEAD)], "closed"),
        ("304", &[Client(GET), Server(b"HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n")], "closed"),
        ("103", &[Client(GET), Server(b"HTTP/1.1 103 Early Hints\r\n\r\n")], "stays"),
        ("100", &[Client(post), Server(go_on), Client(b"body")], "stays"),
        ("100 and an answer", &[Client(post), Server(go_on), Client(b"body"), Server(OK)], "closed"),
        ("an early answer", &[Client(post), Server(OK)], "stays"),
        ("an event stream", &[Client(GET), Server(CHUNKED_HEAD), Server(b"2\r\nhi\r\n")], "stays"),
        ("unfinished trailers", &[Client(GET), Server(CHUNKED_HEAD), Server(b"0\r\nA: b\r\n")], "stays"),
        ("trailers", &[Client(GET), Server(CHUNKED_HEAD), Server(b"0\r\nA: b\r\n\r\n")], "closed"),
        ("a body that a close ends", &[Client(GET), Server(b"HTTP/1.1 200 OK\r\n\r\n"), Server(OK)], "left"),
        ("one of two answers", &[Client(GET), Client(HEAD), Server(OK)], "stays"),
        ("both answers", &[Client(GET), Client(HEAD), Server(OK), Server(LONG_HEAD)], "closed"),
        ("an upgrade", &[Client(GET), Server(upgraded), Client(GET), Server(OK)], "left"),
        ("bytes that nobody asked for", &[Client(GET), Server(OK), Server(OK)], "stays"),
        ("a gap in a sized body", &[Client(GET), Server(LONG_HEAD), Gap(999), Server(b".")], "closed"),
        ("a gap past its end", &[Client(GET), Server(LONG_HEAD), Gap(1001), Server(OK)], "stays"),
        ("a gap in chunks", &[Client(GET), Server(CHUNKED_HEAD), Gap(7), Server(b"0\r\n\r\n")], "stays"),
    ];
    for (name, steps, fate) in cases {
        assert_eq!(Wire::after(steps).fate(), *fate, "{name}");
    }
}

#[test]
fn bytes_that_are_recorded_late_or_twice_count_once() {
    let part = Server(&[b'.'; 250]);
    let cases: &[(&str, &[Step], &str)] = &[
        ("overtaken", &[Gap(250), part, Back(500), part, Gap(250), part, part], "closed"),
        ("overtaken, and a part is missing", &[Gap(250), part, Back(500), part, Gap(250), part], "stays"),
        ("overlapping", &[part, Back(100), part, Gap(350), part], "closed"),
        ("twice", &[part, part, part, Back(250), part], "stays"),
    ];
    for (name, body, fate) in cases {
        assert_eq!(Wire::after(&[&[Client(GET), Server(LONG_HEAD)], *body].concat()).fate(), *fate, "{name}");
    }
}

#[test]
fn a_payload_that_looks_like_http1_proves_nothing() {
    let in_frame = |payload: &[u8]| [&[0x82, payload.len() as u8], payload].concat();
    let request = in_frame(GET);
    let response = in_frame(OK);
    let cases: &[(&str, &[Step], &str)] = &[
        ("a download", &[Server(OK), Server(OK)], "stays"),
        ("a download that was seen to start", &[Client(GET), Server(LONG_HEAD), Server(OK)], "stays"),
        ("an upload", &[Client(b"\0\x01 and so on"), Client(GET), Server(OK)], "stays"),
        ("an echo", &[Client(GET), Server(GET), Client(OK), Server(OK)], "stays"),
        ("a WebSocket", &[Client(&request), Server(&response)], "stays"),
        ("frames in two writes", &[Client(&request[..2]), Client(GET), Server(&response[..2]), Server(OK)], "stays"),
        ("one exchange after other bytes", &[Client(&request), Server(&response), Client(GET), Server(OK)], "stays"),
        ("two", &[Client(&request), Server(OK), Client(GET), Server(OK), Client(GET), Server(OK)], "closed"),
        ("a busy WebSocket", &[Client(&request), Server(&response)].repeat(16), "paused"),
    ];
    for (name, steps, fate) in cases {
        assert_eq!(Wire::after(steps).fate(), *fate, "{name}");
    }
}

#[test]
fn a_request_behind_one_from_before_the_capture_does_not_take_its_answer() {
    let mut wire = Wire::after(&[]);
    wire.client_sent_last = true;
    wire.play(&[Client(GET), Server(OK)]);
    assert_eq!(wire.fate(), "stays");
}

#[test]
fn http1_is_closed_early_in_a_pause_like_the_earlier_ones_and_never_if_there_are_none() {
    for (pauses_ms, closed_after_ms) in [
        (&[300][..], Some(75)),
        (&[20], Some(5)),
        (&[0, 0, 0, 0, 200], Some(50)),
        (&[1], None),
        (&[1, 1, 1, 1, 30], None),
    ] {
        let mut wire = Wire::after(&[]);
        let mut closings = pauses_ms.iter().cycle().take(100).filter_map(|&pause| {
            wire.play(&[Client(GET), Server(OK)]);
            wire.wait(Duration::from_millis(pause))
        });
        assert_eq!(closings.next().map(|(_, after)| after.as_millis()), closed_after_ms, "{pauses_ms:?}");
    }
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

#[test]
fn http2_gets_a_goaway_only_between_frames_of_a_server_that_has_answered_a_call() {
    let [ask, ask_again] = [7, 9].map(|stream| frame(1, 5, stream, b"\x82\x86\x84"));
    let [answer, answer_again] = [7, 9].map(|stream| frame(1, 4, stream, b"\x88"));
    let data = frame(0, 0, 7, &[0xff; 100]);
    let goaway = frame(7, 0, 0, &[0, 0, 0, 7, 0, 0, 0, 0]);
    let unfinished = frame(1, 0, 7, b"\x88");
    let continuation = frame(9, 4, 7, b"\xbe");
    let frames_as_data = frame(0, 0, 7, &[&data[..], &data].concat());
    let first = [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &frame(4, 0, 0, b"")[..], &ask].concat();
    let cases: &[(&str, &[Step], &str)] = &[
        ("a call", &[Client(&ask), Server(&answer), Server(&data)], "goaway"),
        ("the first call", &[Client(&first), Server(&answer)], "goaway"),
        ("a call that waits", &[Client(&ask), Server(&data)], "stays"),
        ("an answer to another call", &[Client(&ask), Server(&answer_again)], "stays"),
        ("a download of frames", &[Server(&answer), Server(&data)], "stays"),
        ("an echo of frames", &[Client(&ask), Server(&ask), Client(&answer), Server(&answer)], "stays"),
        ("frames in an HTTP/1 body", &[Client(GET), Server(LONG_HEAD), Server(&answer)], "stays"),
        ("half a header", &[Client(&ask), Server(&answer), Server(&data[..4])], "stays"),
        ("half a payload", &[Client(&ask), Server(&answer), Server(&data[..50])], "stays"),
        ("a frame in a payload", &[Client(&ask), Server(&answer), Server(&frames_as_data[..118])], "stays"),
        ("half a field block", &[Client(&ask), Server(&unfinished)], "stays"),
        ("a whole one", &[Client(&ask), Server(&unfinished), Server(&continuation)], "goaway"),
        ("the server's own GOAWAY", &[Client(&ask), Server(&answer), Server(&goaway), Server(&data)], "stays"),
        ("a gap in a payload", &[Client(&ask), Server(&answer), Server(&data[..50]), Gap(58), Server(b".")], "goaway"),
        ("a gap over a header", &[Client(&ask), Server(&answer), Gap(109), Server(&data)], "stays"),
        ("one call after joining in a frame", &[Server(&data[50..]), Client(&ask), Server(&answer)], "stays"),
        (
            "two calls",
            &[Server(&data[50..]), Client(&ask), Server(&answer), Client(&ask_again), Server(&answer_again)],
            "goaway",
        ),
    ];
    for (name, steps, fate) in cases {
        assert_eq!(Wire::after(steps).fate(), *fate, "{name}");
    }
}

#[test]
fn the_place_is_the_same_however_the_bytes_are_cut() {
    let chunked = [CHUNKED_HEAD, b"2\r\nhi\r\n0\r\n\r\n"].concat();
    let ask = frame(1, 5, 1, &[0x82; 40]);
    let answer = frame(1, 5, 1, &[0x88; 40]);
    for (request, response, fate) in [(GET, &chunked, "closed"), (&ask, &answer, "goaway")] {
        for sent in 1..=response.len() {
            let steps: Vec<_> = request.chunks(1).map(Client).chain(response[..sent].chunks(1).map(Server)).collect();
            assert_eq!(Wire::after(&steps).fate(), if sent == response.len() { fate } else { "stays" }, "{sent}");
        }
    }
}

#[test]
fn a_silent_connection_is_forgotten_and_a_costly_one_is_paused() {
    let mut silent = Wire::after(&[Client(GET)]);
    assert_eq!((silent.wait(Duration::from_secs(301)), silent.observer.next_due()), (None, None));
    assert_eq!(Wire::after(&[Server(&[0xff; 2048])].repeat(20_000)).fate(), "paused");
}

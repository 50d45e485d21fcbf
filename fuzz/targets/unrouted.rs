//! Any bytes in both directions are followed without a panic. A connection is never moved before the server has sent
//! something after the client. After a start that proves the place, the verdict is the same however the bytes are cut.
#![no_main]

// The followers are private to the router and do no I/O, so their source is built in here.
#[allow(dead_code, unused_imports, reason = "the target uses only the verdict")]
#[path = "../../router/src/proxy/unrouted/conversation/mod.rs"]
mod conversation;

use std::time::Duration;

use bytes::Bytes;
use conversation::{Conversation, Data, Side, Verdict};
use nodeway::protocol;

/// A request and the start of its response, in each protocol.
const STARTS: [(&[u8], &[u8]); 3] = [
    (b"GET / HTTP/1.1\r\n\r\n", b"HTTP/1.1 200 OK\r\n"),
    (b"GET / HTTP/1.1\r\n\r\n", b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"),
    (b"\0\0\x01\x01\x05\0\0\0\x01\x82", b"\0\0\x01\x01\x04\0\0\0\x01\x88"),
];

fn send(conversation: &mut Conversation, side: Side, bytes: &[u8], starts_turn: bool) {
    conversation.observe(side, Data::Bytes(Bytes::copy_from_slice(bytes)), starts_turn, Duration::ZERO);
}

fn may_move(conversation: &Conversation) -> bool {
    matches!(conversation.verdict(), Verdict::BetweenExchanges(_) | Verdict::BetweenFrames { .. })
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // Each segment's first byte gives its sender, whether it is captured, and its length.
    let (mut conversation, mut rest) = (Conversation::default(), input);
    let (mut last_sender, mut has_asked, mut has_answered) = (Side::Server, false, false);
    while let Some((&first, after)) = rest.split_first() {
        let side = if first & 1 == 0 { Side::Client } else { Side::Server };
        let Some((bytes, after)) = after.split_at_checked(usize::from(first >> 2) + 1) else { break };
        if first & 2 == 0 {
            send(&mut conversation, side, bytes, side != last_sender);
        } else {
            conversation.observe(side, Data::Missed(bytes.len() as u32), side != last_sender, Duration::ZERO);
        }
        has_asked |= side == Side::Client;
        has_answered |= has_asked && side == Side::Server;
        assert!(has_answered || !may_move(&conversation));
        last_sender = side;
        rest = after;
    }

    for (request, start) in STARTS {
        let [whole, cut] = [usize::MAX, 1].map(|step| {
            let mut conversation = Conversation::default();
            send(&mut conversation, Side::Client, request, true);
            send(&mut conversation, Side::Server, start, true);
            for piece in input.chunks(step) {
                send(&mut conversation, Side::Server, piece, false);
            }
            may_move(&conversation)
        });
        assert_eq!(whole, cut);
    }
});

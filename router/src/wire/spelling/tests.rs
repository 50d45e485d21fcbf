use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

fn respelt(received: &str, written: &str) -> String {
    let mut head = written.as_bytes().to_vec();
    Spelling(received.to_owned().into()).apply(&mut head);
    String::from_utf8(head).unwrap()
}

fn text(spelling: Spelling) -> String {
    String::from_utf8(spelling.0.into()).unwrap()
}

#[test]
fn names_get_their_spelling_back() {
    for (rule, received, written, wanted) in [
        (
            "in order",
            "L\r\nHost: a\r\nSOAPAction: B\r\n\r\n",
            "l\r\nhost: a\r\nsoapaction: b\r\n\r\n",
            "l\r\nHost: a\r\nSOAPAction: b\r\n\r\n",
        ),
        (
            "repeats in their own order",
            "L\nx: 1\nY: 2\nX: 3\ny: 4\n\n",
            "L\nx: 1\nx: 3\ny: 2\ny: 4\n\n",
            "L\nx: 1\nX: 3\nY: 2\ny: 4\n\n",
        ),
        ("an added field stays as it is", "L\nA: 1\n\n", "L\nnew: 0\na: 1\na: 2\n\n", "L\nnew: 0\nA: 1\na: 2\n\n"),
        ("a longer name is another name", "L\nAB: 1\n\n", "L\na: 1\n\n", "L\na: 1\n\n"),
    ] {
        assert_eq!(respelt(received, written), wanted, "{rule}");
    }
}

#[test]
fn pipelined_heads_are_found_behind_their_bodies_however_the_bytes_are_cut() {
    let (first, body, second) = ("\r\nPOST /\r\nA: 1\r\n\r\n", "x\r\nB: 2\r\n\r\ny", "GET /\nC: 3\n\n");
    let stream = [first, body, second].concat();
    for cut in first.len()..=stream.len() {
        let mut listener = Listener::default();
        listener.hear(&stream.as_bytes()[..cut]);
        assert_eq!(text(listener.take_request(Follows::Bytes(body.len() as u64))), first);
        listener.hear(&stream.as_bytes()[cut..]);
        assert_eq!(text(listener.take_request(Follows::Bytes(0))), second);
    }
}

#[test]
fn a_head_stays_respelt_through_short_writes() {
    for most in 1..30 {
        let (mut speller, mut sent) = (Speller::default(), Vec::<u8>::new());
        speller.expect(Spelling("L\r\nETag: 1\r\n\r\n".into()));
        let mut parts = [IoSlice::new(b"L\r\netag: 1\r\n\r\n"), IoSlice::new(b"\netag: body")];
        let mut left = &mut parts[..];
        while !left.is_empty() {
            let before = sent.len();
            let _ = speller.write(left, |parts| {
                sent.extend(parts.iter().flat_map(|part| part.iter()).take(most));
                Poll::Ready(Ok(sent.len() - before))
            });
            IoSlice::advance_slices(&mut left, sent.len() - before);
        }
        assert_eq!(sent, b"L\r\nETag: 1\r\n\r\n\netag: body");
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn nothing_but_case_ever_changes(received in "[aAbB^~: \r\n]{0,40}", written in "[ab^~: \r\n]{0,40}") {
        prop_assert_eq!(respelt(&received, &written).to_ascii_lowercase(), written);
    }
}

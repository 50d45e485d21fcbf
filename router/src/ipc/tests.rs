use std::io::{ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_bytes::ByteBuf;

use super::Channel;
use super::protocol::Request;

fn raw_pair() -> (Channel, UnixStream) {
    Channel::pair().map(|(channel, other)| (channel, other.into())).unwrap()
}

#[test]
fn a_message_larger_than_the_sockets_buffer_arrives_with_its_descriptors_and_the_next_without() {
    let (sender, other) = Channel::pair().unwrap();
    let receiver = Channel::from(other);
    let large = ByteBuf::from(vec![7; 4 << 20]);
    let (mut reader, writer) = std::io::pipe().unwrap();
    std::thread::scope(|threads| {
        threads.spawn(|| {
            sender.send(&large, &[OwnedFd::from(writer)]).unwrap();
            sender.send(&"next", &[]).unwrap();
        });
        let first = receiver.receive::<ByteBuf>(usize::MAX).unwrap();
        assert!(first.message == large);
        std::fs::File::from(first.descriptors.unwrap().remove(0)).write_all(b"through").unwrap();
        let second = receiver.receive::<String>(5).unwrap();
        assert_eq!((&*second.message, second.descriptors.unwrap().len()), ("next", 0));
    });
    let mut text = String::new();
    reader.read_to_string(&mut text).unwrap();
    assert_eq!(text, "through");
}

#[test]
fn a_length_past_the_limit_is_refused_before_the_body_is_read() {
    let (channel, mut other) = raw_pair();
    other.write_all(&u32::MAX.to_le_bytes()).unwrap();
    assert_eq!(channel.receive::<Request>(1 << 20).err().map(|error| error.kind()), Some(ErrorKind::InvalidData));
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_bytes_are_a_request_or_invalid_and_a_cut_frame_is_neither(
        variant in 0..20_u8,
        rest in proptest::collection::vec(prop_oneof![0..4_u8, any::<u8>()], 0..60),
    ) {
        let (channel, mut other) = raw_pair();
        let frame = [&(rest.len() as u32 + 1).to_le_bytes()[..], &[variant], &rest].concat();
        other.write_all(&[&frame[..], &frame[..frame.len() - 1]].concat()).unwrap();
        drop(other);
        let mut next = std::iter::repeat_with(|| channel.receive::<Request>(1 << 20).err().map(|error| error.kind()));
        prop_assert!(matches!(next.next(), Some(None | Some(ErrorKind::InvalidData))));
        prop_assert_eq!(next.next(), Some(Some(ErrorKind::UnexpectedEof)));
    }
}

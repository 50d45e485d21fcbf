use std::io::Read;
use std::net::TcpListener;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::task::{spawn_local, yield_now};

use super::*;
use crate::proxy::limits::{Descriptors, Quota, Side};

fn on_a_worker(test: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default()).unwrap();
    runtime.block_on(async {
        spawn_local(flush_write_buffers());
        yield_now().await;
        test.await;
    });
}

async fn connected() -> (Wire, std::net::TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    near.writable().await.unwrap();
    let permit = Quota::new(Descriptors::within(100), 10).take(Side::Downstream).unwrap();
    (Wire::new(near, permit), listener.accept().unwrap().0)
}

/// Says whether the bytes left before the end of the turn.
async fn leaves_at_once(wire: &mut Wire, bytes: &[u8]) -> bool {
    wire.write_all(bytes).await.unwrap();
    wire.end_of_message();
    wire.buffered() == 0
}

#[test]
fn a_write_leaves_at_once_only_while_the_worker_has_no_other() {
    on_a_worker(async {
        let ((mut one, mut far_one), (mut two, mut far_two)) = (connected().await, connected().await);
        assert!(leaves_at_once(&mut one, b"a").await, "alone");
        assert!(!leaves_at_once(&mut two, b"b").await, "the second of a turn");
        yield_now().await;
        assert!(!leaves_at_once(&mut one, b"c").await, "after a busy turn");
        yield_now().await;
        assert!(leaves_at_once(&mut one, b"d").await, "after a calm turn");
        drop((one, two));
        yield_now().await;
        for (far, expected) in [(&mut far_one, "acd"), (&mut far_two, "b")] {
            let mut received = String::new();
            far.read_to_string(&mut received).unwrap();
            assert_eq!(received, expected);
        }
    });
}

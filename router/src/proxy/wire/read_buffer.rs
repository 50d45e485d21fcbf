//! Reads into a buffer that a worker's connections share.
//!
//! One that waits for bytes then holds no buffer, and the kernel writes to memory that is still in the cache.

use std::cell::RefCell;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::{BufMut, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

pub const BUFFER_BYTES: usize = 128 * 1024;

thread_local! {
    static BUFFER: RefCell<BytesMut> = RefCell::default();
}

/// Adds up to `most` bytes to `unread`, and returns how many bytes came: none at the end of the stream.
pub fn poll_append(
    from: &mut (impl AsyncRead + Unpin),
    cx: &mut Context<'_>,
    unread: &mut Bytes,
    most: usize,
) -> Poll<io::Result<usize>> {
    BUFFER.with_borrow_mut(|buffer| {
        buffer.clear();
        buffer.reserve(BUFFER_BYTES);
        let length = ready!(pin!(from.read_buf(&mut (&mut *buffer).limit(most))).poll(cx))?;
        *unread = if !unread.is_empty() {
            let mut all = BytesMut::from(std::mem::take(unread));
            all.extend_from_slice(buffer);
            all.freeze()
        } else if length < BUFFER_BYTES / 4 * 3 {
            Bytes::copy_from_slice(buffer)
        } else {
            // Bytes that fill most of the buffer take it along.
            std::mem::take(buffer).freeze()
        };
        Poll::Ready(Ok(length))
    })
}

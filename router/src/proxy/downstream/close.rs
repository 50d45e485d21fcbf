//! Closes a client's connection without losing its last response.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::proxy::wire::poll_append;

/// While draining, how long a quiet connection gets to send one more request, which is answered with
/// `Connection: close`. Closing it at once could lose a request that is on its way.
pub const LAST_REQUEST: Duration = Duration::from_secs(3);
/// How long a client may be silent before its connection is closed.
pub const LINGER: Duration = Duration::from_secs(2);
/// How long a client may go on with an upload that has been answered. It may read only once it has sent all of it.
pub const UPLOAD_LINGER: Duration = Duration::from_secs(30);

/// Sends a FIN, and discards what the client sends for up to `limit`. Closing a socket with unread bytes sends a reset,
/// which can destroy the last response before the client has read it.
pub async fn linger(stream: &mut (impl AsyncRead + AsyncWrite + Unpin), limit: Duration) {
    let staged = async {
        timeout(LINGER, stream.shutdown()).await.ok()?.ok()?;
        loop {
            let discard = poll_fn(|cx| poll_append(stream, cx, &mut Bytes::new(), 64 * 1024));
            timeout(LINGER, discard).await.ok()?.ok().filter(|length| *length > 0)?;
        }
    };
    let _: Result<Option<()>, _> = timeout(limit, staged).await;
}

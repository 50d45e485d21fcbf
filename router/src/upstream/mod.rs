//! Connections to backends, made in the caller's network namespace and pooled for each caller on each worker.

mod body;
mod dial;
mod http1;
mod http2;
mod pool;

use std::future::Future;

pub use body::{BoxError, Download, Upload};
pub use dial::{ConnectError, Dialer};
pub use http1::Upgraded;
pub use pool::{Pool, Reuse};

/// Why a request got no response. The kind says whether it is safe to send again.
pub enum SendError {
    /// An HTTP/2 connection closed before any of the request was written, or its backend says that it did not act on it.
    Unprocessed,
    /// The backend hung up or answered nonsense, and may have acted on the request.
    Broken(BoxError),
    /// The client's own body failed.
    Client,
}

impl SendError {
    fn broken(cause: impl Into<BoxError>) -> Self {
        Self::Broken(cause.into())
    }
}

/// The HTTP version spoken to a backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Speak {
    Http1,
    Http2,
}

/// Runs hyper's tasks on the worker that started them.
#[derive(Clone, Copy)]
pub struct LocalExecutor;

impl<F: Future + 'static> hyper::rt::Executor<F> for LocalExecutor {
    fn execute(&self, task: F) {
        tokio::task::spawn_local(task);
    }
}

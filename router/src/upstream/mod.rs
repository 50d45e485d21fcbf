//! Connections to backends, made in the caller's network namespace and pooled for each caller on each worker.

mod body;
mod dial;
mod http1;
mod http2;
mod line;
mod pool;
mod relay;

use std::future::Future;

pub use body::{BoxError, Download, Upload};
pub use dial::{ConnectError, Dialer};
pub use http1::Upgraded;
pub use pool::{Pool, Reuse};

/// Why a request got no response. The kind says whether it is safe to send again.
pub enum SendError {
    /// The connection was closed before any of the request was written.
    Unsent(Box<http::Request<Upload>>),
    /// An HTTP/2 backend says that it did not act on the request.
    Unprocessed,
    /// The backend hung up or answered nonsense, and may have acted on the request. HTTP/1.1 gives the head back.
    Broken(hyper::Error, Option<Box<http::request::Parts>>),
    /// The client's own body failed.
    Client,
}

impl From<hyper::client::conn::TrySendError<http::Request<Upload>>> for SendError {
    fn from(mut failed: hyper::client::conn::TrySendError<http::Request<Upload>>) -> Self {
        if let Some(request) = failed.take_message() {
            return Self::Unsent(Box::new(request));
        }
        let error = failed.into_error();
        let cause = std::error::Error::source(&error).and_then(|cause| cause.downcast_ref::<h2::Error>());
        let unprocessed = cause.is_some_and(|cause| match cause.reason() {
            Some(h2::Reason::REFUSED_STREAM) => true,
            Some(h2::Reason::NO_ERROR) => cause.is_go_away(),
            _ => false,
        });
        match error {
            _ if unprocessed => Self::Unprocessed,
            error if error.is_user() => Self::Client,
            error => Self::Broken(error, None),
        }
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

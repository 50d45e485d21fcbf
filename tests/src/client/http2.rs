//! The client's side of an h2c connection.

use std::io::{self, ErrorKind};
use std::net::TcpStream;
use std::time::Duration;

use bytes::Bytes;
use h2::SendStream;
use h2::client::{ResponseFuture, SendRequest};
use tokio::runtime::Runtime;

use super::{Reply, Request};
use crate::wait::PATIENCE;
use crate::wire::{Fields, invalid};

/// An open HTTP/2 connection. It makes progress only while one of its methods runs.
pub struct H2 {
    sender: SendRequest<Bytes>,
    host: String,
    runtime: Runtime,
}

impl H2 {
    pub(super) fn new(stream: TcpStream, host: &str) -> io::Result<H2> {
        stream.set_nonblocking(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (sender, connection) = runtime.block_on(async {
            let mut builder = h2::client::Builder::new();
            // Wide enough that one stream which nobody reads does not stall the others.
            builder.initial_window_size(1 << 20).initial_connection_window_size(16 << 20);
            builder.handshake(tokio::net::TcpStream::from_std(stream)?).await.map_err(io::Error::other)
        })?;
        runtime.spawn(connection);
        Ok(H2 { sender, host: host.to_owned(), runtime })
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Reply {
        self.send(target)
    }

    #[track_caller]
    pub fn send(&self, request: impl Into<Request>) -> Reply {
        self.try_send(request).expect("a whole response")
    }

    pub fn try_send(&self, request: impl Into<Request>) -> io::Result<Reply> {
        self.finish(self.start(request)?)
    }

    /// Queues a whole request, so that several can be under way at once.
    pub fn start(&self, request: impl Into<Request>) -> io::Result<ResponseFuture> {
        let request = request.into();
        let has_trailers = !request.trailers.0.is_empty();
        let (response, mut out) = self.send_head(&request, request.body.is_none() && !has_trailers)?;
        if let Some(body) = request.body {
            out.send_data(body.into(), !has_trailers).map_err(io::Error::other)?;
        }
        if has_trailers {
            out.send_trailers(request.trailers.to_map()?).map_err(io::Error::other)?;
        }
        Ok(response)
    }

    /// Queues a request's head, and leaves its body to the caller.
    pub fn open(&self, request: impl Into<Request>) -> io::Result<(ResponseFuture, SendStream<Bytes>)> {
        self.send_head(&request.into(), false)
    }

    /// Reads a whole response.
    pub fn finish(&self, response: ResponseFuture) -> io::Result<Reply> {
        let read = async {
            let (head, mut body) = response.await?.into_parts();
            let headers = Fields::from_map(&head.headers);
            let mut reply = Reply { status: head.status.as_u16(), headers, ..Reply::default() };
            while let Some(data) = body.data().await.transpose()? {
                body.flow_control().release_capacity(data.len())?;
                reply.body.extend_from_slice(&data);
            }
            reply.trailers = body.trailers().await?.as_ref().map(Fields::from_map).unwrap_or_default();
            Ok::<_, h2::Error>(reply)
        };
        self.try_wait(read)?.map_err(io::Error::other)
    }

    /// Drives the connection until `future` is done.
    #[track_caller]
    pub fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        self.try_wait(future).expect("progress on the HTTP/2 connection")
    }

    /// Drives the connection until `holds` does.
    #[track_caller]
    pub fn run_until(&self, mut holds: impl FnMut() -> bool) {
        self.wait(async {
            while !holds() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        });
    }

    /// How many streams the server allows at once. Known after the first response.
    pub fn max_streams(&self) -> usize {
        self.sender.current_max_send_streams()
    }

    fn try_wait<T>(&self, future: impl Future<Output = T>) -> io::Result<T> {
        self.runtime
            .block_on(async { tokio::time::timeout(PATIENCE, future).await })
            .or(Err(ErrorKind::TimedOut.into()))
    }

    fn send_head(&self, request: &Request, end: bool) -> io::Result<(ResponseFuture, SendStream<Bytes>)> {
        let host = request.headers.get("host").unwrap_or(&self.host);
        let builder = http::Request::builder().method(request.method.as_str());
        let uri = if request.method == "CONNECT" {
            request.target.clone()
        } else {
            format!("http://{host}{}", request.target)
        };
        let mut head = builder.uri(uri).body(()).map_err(invalid)?;
        *head.headers_mut() = request.headers.to_map()?;
        head.headers_mut().remove(http::header::HOST);
        let mut sender = self.try_wait(self.sender.clone().ready())?.map_err(io::Error::other)?;
        sender.send_request(head, end).map_err(io::Error::other)
    }
}

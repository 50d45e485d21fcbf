//! The router's own calls to other servers, whose responses are small and are read whole.

use std::future::poll_fn;
use std::net::SocketAddr;

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, response};

use super::request::UpstreamRequest;
use crate::protocol::message::{BodyLength, Frame, GrpcStatus, RequestHead, ResponseHead, StreamError};
use crate::proxy::wire::{BodySink, Piece};

pub struct Answer {
    pub head: response::Parts,
    /// `None` if it was longer than the limit.
    pub body: Option<Bytes>,
    pub trailers: HeaderMap,
}

impl Answer {
    /// A response that ends without a status has failed.
    pub fn grpc_status(&self) -> GrpcStatus {
        GrpcStatus::in_head(&self.head).or(GrpcStatus::in_fields(&self.trailers)).unwrap_or(GrpcStatus::UNKNOWN)
    }
}

impl UpstreamRequest {
    /// Sends a whole request, and reads its answer. `head.length` is that of `body`, and `address` stands in for a
    /// missing Host.
    pub async fn call(
        &mut self,
        head: &RequestHead,
        address: SocketAddr,
        body: Bytes,
        max_bytes: usize,
    ) -> Result<Answer, StreamError> {
        self.send_head(head, address, false);
        if head.length != BodyLength::Empty {
            self.send_frame(Frame::last(body));
        }
        let mut is_sending = true;
        loop {
            let head = poll_fn(|cx| {
                // A server may answer before it has read everything, so a failed write is left to the read.
                if is_sending {
                    is_sending = self.poll_flush(cx).is_pending();
                }
                self.poll_head(cx)
            })
            .await?;
            if !head.is_interim() {
                return self.read_answer(*head, max_bytes).await;
            }
        }
    }

    /// Reads what follows the final `head`. It stops at a body of more than `max_bytes`.
    pub async fn read_answer(&mut self, head: ResponseHead, max_bytes: usize) -> Result<Answer, StreamError> {
        let mut answer = Answer { head: head.parts, body: None, trailers: HeaderMap::new() };
        let mut body = BytesMut::new();
        let mut has_ended = head.length == BodyLength::Empty;
        while !has_ended {
            let Piece::Frame(frame) = poll_fn(|cx| self.poll_body(cx, false)).await? else {
                return Err(StreamError::Eof);
            };
            if body.len() + frame.data.len() > max_bytes {
                return Ok(answer);
            }
            body.extend_from_slice(&frame.data);
            has_ended = frame.end;
            if let Some(trailers) = frame.trailers {
                answer.trailers = trailers.fields;
            }
        }
        answer.body = Some(body.freeze());
        Ok(answer)
    }
}

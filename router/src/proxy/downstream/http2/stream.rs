//! One request on an HTTP/2 connection.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Instant;

use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::{Request, Response};
use tracing::Instrument;

use super::window::BULK_BYTES;
use crate::protocol::message::{BodyLength, Frame, HeaderCase, RequestHead, ResponseHead, StreamError, memory_of};
use crate::proxy::limits::{Charge, MIN_BUFFER, REQUEST_BYTES, Use};
use crate::proxy::request::{self, Downstream, Presence};
use crate::proxy::state::DownstreamConnection;
use crate::proxy::wire::BodySink;
use crate::proxy::wire::http2::{Activity, Chunk, RecvBody, SendBody, body_length, remove_connection_fields};

/// An estimate of a waiting stream's task, and of its state in h2.
const QUEUED_BYTES: usize = 2560;

/// What the streams of one connection share with its task.
pub struct Streams {
    pub connection: Rc<DownstreamConnection>,
    pub activity: Rc<Activity>,
    pub open: Cell<usize>,
    /// Admitted streams whose request has not ended.
    pub uploading: Cell<usize>,
    /// The bytes that admitted streams have received and not yet passed on.
    pub held: Cell<usize>,
    /// An upload has passed [`BULK_BYTES`].
    pub has_bulk: Cell<bool>,
}

enum Responder {
    BeforeHead(SendResponse<Chunk>),
    Body(SendBody),
}

struct Stream {
    streams: Rc<Streams>,
    body: RecvBody,
    responder: Responder,
    charge: Charge,
    /// This stream's parts of [`Streams::held`] and [`Streams::uploading`].
    held: usize,
    uploading: bool,
    admitted: bool,
    uploaded: u64,
    /// Set to [`Activity::flushes`] when headers are queued, since h2 does not report when it has written those.
    headers_queued_at: Option<u64>,
    waits_for_flush: Option<u64>,
    failed: Option<StreamError>,
}

/// Serves the request in a task of its own, as soon as its caller has the memory for it.
pub fn spawn(streams: &Rc<Streams>, request: Request<RecvStream>, respond: SendResponse<Chunk>) {
    let budget = streams.connection.budget();
    let (parts, body) = request.into_parts();
    let body = RecvBody::new(body);
    let head = Box::new(RequestHead { length: body_length(&parts.headers, &body), parts, case: HeaderCase::default() });
    let target = head.parts.uri.path_and_query().map_or(0, |target| target.as_str().len());
    let admission = budget
        .try_admit(Use::Request, REQUEST_BYTES + target)
        .ok_or_else(|| budget.charge(Use::Queued, QUEUED_BYTES + target + memory_of(&head.parts.headers)));
    let mut stream = Stream::new(streams, body, respond);
    let task = async move {
        let _charge = match admission {
            Ok(charge) => charge,
            Err(_queued) => Box::pin(stream.wait_for_memory(REQUEST_BYTES + target)).await?,
        };
        stream.admitted = true;
        let streams = stream.streams.clone();
        // Boxed, to keep the task of a waiting stream small.
        Box::pin(request::serve(&streams.connection, &mut stream, head)).await;
        Some(())
    };
    tokio::task::spawn_local(task.instrument(streams.connection.next_request_span()));
}

impl Stream {
    fn new(streams: &Rc<Streams>, body: RecvBody, respond: SendResponse<Chunk>) -> Self {
        streams.open.update(|open| open + 1);
        Self {
            streams: streams.clone(),
            body,
            responder: Responder::BeforeHead(respond),
            charge: streams.connection.budget().charge(Use::Buffer, 0),
            held: 0,
            uploading: false,
            admitted: false,
            uploaded: 0,
            headers_queued_at: None,
            waits_for_flush: None,
            failed: None,
        }
    }

    /// `None` if the client resets the stream first. A waiting stream cannot pass its body on, so it is refused if that
    /// takes the last of the caller's memory: the admitted streams must still be able to receive theirs.
    async fn wait_for_memory(&mut self, bytes: usize) -> Option<Charge> {
        let budget = self.charge.budget().clone();
        let mut admission = pin!(budget.admit(Use::Request, bytes));
        poll_fn(|cx| match self.poll_reset(cx) {
            Poll::Ready(_) => Poll::Ready(None),
            Poll::Pending if self.body.held() > MIN_BUFFER && budget.is_exhausted() => {
                self.abort(StreamError::Reset(Reason::REFUSED_STREAM));
                Poll::Ready(None)
            }
            Poll::Pending => admission.as_mut().poll(cx).map(Some),
        })
        .await
    }

    fn account(&mut self, held: usize, uploading: bool) {
        self.streams.held.update(|all| all + held - self.held);
        self.streams.uploading.update(|all| all + usize::from(uploading) - usize::from(self.uploading));
        self.held = held;
        self.uploading = uploading;
    }

    fn account_for_body(&mut self) {
        self.charge.set(self.body.held());
        if self.admitted {
            self.account(self.body.held(), self.body.is_open());
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.account(0, false);
        self.streams.open.update(|open| open - 1);
    }
}

impl BodySink for Stream {
    fn send_frame(&mut self, frame: Frame) {
        let Responder::Body(body) = &mut self.responder else { return };
        let activity = &self.streams.activity;
        // h2 writes a stream's frames in order, so written data shows that the head was written too.
        if frame.trailers.is_some() {
            self.headers_queued_at = Some(activity.flushes());
        } else if frame.end || !frame.data.is_empty() {
            self.headers_queued_at = None;
        }
        body.send_frame(frame, activity);
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), StreamError>> {
        self.failed.map_or(Ok(()), Err)?;
        if let Responder::Body(body) = &mut self.responder {
            ready!(body.poll_flush(cx))?;
        }
        if let Some(before) = self.headers_queued_at {
            ready!(self.streams.activity.poll_flushed(cx, before, &mut self.waits_for_flush));
            self.headers_queued_at = None;
        }
        Poll::Ready(Ok(()))
    }
}

impl Downstream for Stream {
    fn poll_body(&mut self, cx: &mut Context<'_>) -> Poll<Result<Frame, StreamError>> {
        let frame = self.body.poll_frame(cx);
        self.account_for_body();
        if let Poll::Ready(Ok(Frame { data, .. })) = &frame {
            self.uploaded += data.len() as u64;
            self.streams.has_bulk.update(|has_bulk| has_bulk || self.uploaded > BULK_BYTES);
        }
        frame
    }

    fn poll_reset(&mut self, cx: &mut Context<'_>) -> Poll<StreamError> {
        self.body.receive(cx);
        self.account_for_body();
        match &mut self.responder {
            Responder::BeforeHead(respond) => {
                respond.poll_reset(cx).map(|reset| reset.map_or_else(StreamError::from, StreamError::Reset))
            }
            Responder::Body(body) => body.poll_reset(cx),
        }
    }

    fn presence(&mut self, _: Instant) -> Presence {
        match self.poll_reset(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(error) => Presence::Left(error),
            Poll::Pending => Presence::Waiting,
        }
    }

    fn send_head(&mut self, head: Box<ResponseHead>) {
        let Responder::BeforeHead(respond) = &mut self.responder else { return };
        let (is_interim, is_empty) = (head.is_interim(), head.length == BodyLength::Empty);
        let mut response = Response::from_parts(head.parts, ());
        remove_connection_fields(response.headers_mut());
        self.headers_queued_at = Some(self.streams.activity.flushes());
        let sent = match is_interim {
            true => respond.send_informational(response),
            false => respond.send_response(response, is_empty).map(|body| {
                self.responder = Responder::Body(SendBody::new(body));
            }),
        };
        // h2 refuses a head only if the stream has been reset.
        self.failed = sent.err().map(|_| StreamError::Reset(Reason::CANCEL));
    }

    fn abort(&mut self, cause: StreamError) {
        let reason = if let StreamError::Reset(reason) = cause { reason } else { Reason::INTERNAL_ERROR };
        match &mut self.responder {
            Responder::BeforeHead(respond) => respond.send_reset(reason),
            Responder::Body(body) => body.reset(reason),
        }
    }
}

//! One request and its response: admit, choose a rule, filter, forward, answer and count.

mod forward;
mod head;
mod lookup;
mod mirror;
mod outgoing;
mod record;
mod rehearsal;
mod reply;
mod upload;

use std::cell::OnceCell;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Instant;

use forward::Forward;
use head::{Asked, Traits};
use http::header::{CONNECTION, ORIGIN};
use http::{HeaderValue, Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};
use outgoing::Outgoing;
use record::Record;
pub(super) use record::SESSION_OUTCOMES;
pub use rehearsal::Rehearsal;
use reply::{Content, Reply};

use super::connection::InFlight;
use super::entrance::Phase;
use super::failure::{Failure, Reason};
use crate::decide::{Decision, End, decide};
use crate::routing::{Candidate, Filter, FilterContext, Flow, Mirror, RequestView, RouteKind, Target};
use crate::session::{Caller, balance};
use crate::snapshot::{Pool, Protocol, Snapshot};
use crate::upstream::Speak;
use crate::wire::Follows;

/// The future is built from parts that it changes in place, since an `async fn` would hold each of them twice.
pub(super) fn serve(
    client: InFlight,
    request: Request<Incoming>,
) -> impl Future<Output = Result<Response<Reply>, Infallible>> {
    let (head, body) = request.into_parts();
    let follows = body.size_hint().exact().map_or(Follows::Unknown, Follows::Bytes);
    let spelling = client.listener.borrow_mut().take_request(follows);
    let mut outgoing = Outgoing::new(head, upload::from_client(body, &client), spelling);
    async move {
        let (started, version) = (Instant::now(), outgoing.head.version);
        let proxy = &client.worker.proxy;
        client.awaiting_head.set(true);
        let snapshot = proxy.snapshot.load_full();
        let admitted = head::admit(&mut outgoing.head, Some(&proxy.limits));
        let mut record = Record::new(&client, &outgoing.head, started);
        let stand_in = OnceCell::new();
        let mut exchange = admitted.and_then(|traits| {
            let caller = client.caller(started);
            let view = RequestView::new(&outgoing.head, client.source);
            let (found, port) = lookup::find(&client, &snapshot, &stand_in, &view)?;
            let decision = decide(&snapshot, &proxy.sessions, found, &view, &caller);
            Ok(Exchange { client: &client, snapshot: &snapshot, decision, caller, traits, port, started })
        });
        let mut response = match &mut exchange {
            Ok(exchange) => exchange.run(&mut outgoing, &mut record).await,
            Err(failure) => record.refuse(failure, head::speaks_grpc(&outgoing.head)),
        };
        record.finish(response.status());
        let draining = client.site.entrance.phase() != Phase::Open;
        if draining && version != Version::HTTP_2 && response.status() != StatusCode::SWITCHING_PROTOCOLS {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        client.awaiting_head.set(false);
        Ok(response.map(|content| Reply::new(content, client.clone())))
    }
}

/// A request that was admitted and matched.
struct Exchange<'s> {
    client: &'s InFlight,
    snapshot: &'s Snapshot,
    decision: Decision<'s>,
    caller: Caller,
    traits: Traits,
    /// The port that the client dialled.
    port: u16,
    started: Instant,
}

impl<'s> Exchange<'s> {
    async fn run(&mut self, outgoing: &mut Outgoing, record: &mut Record<'s>) -> Response<Content> {
        let Outgoing { head, body, .. } = outgoing;
        let decision = &self.decision;
        record.rule =
            decision.end.candidate().or(decision.parents.last().map(|last| last.candidate)).map(|it| &it.rule);
        let filtered = decision.has_filters();
        let origin = (filtered && self.traits.has_origin).then(|| head.headers.get(ORIGIN).cloned()).flatten();
        let asked = head::leave_client_hop(head, self.traits, self.client);
        self.client.said_goodbye.set(asked.close && !asked.upgrade && body.is_end_stream());
        if let End::Pods { choice, .. } = &decision.end {
            choice.edit_request(head);
        }
        let answer = if filtered { self.filter(outgoing).transpose() } else { None };
        let outcome = match answer {
            None => self.forward(outgoing, asked, filtered, record).await,
            Some(answer) => answer.map(|answer| answer.map(|()| Content::Own(None))),
        };
        let from_pod = outcome.is_ok() && record.pool.is_some();
        let (mut head, content) =
            outcome.unwrap_or_else(|failure| record.refuse(&failure, self.traits.grpc)).into_parts();
        if filtered {
            for filter in self.decision.filters().flat_map(|(_, filters)| filters) {
                filter.edit_response(origin.as_ref(), &mut head.headers);
            }
        }
        if let End::Pods { choice, .. } = &self.decision.end {
            record.endpoint = choice.endpoint.filter(|_| record.pool.is_some()).map(|endpoint| endpoint.address);
            if from_pod {
                record.session(self.client.worker.proxy.sessions.edit_response(choice, &mut head, &self.caller));
            }
        }
        Response::from_parts(head, content)
    }

    /// Returns the answer, if a filter gives one.
    fn filter(&self, outgoing: &mut Outgoing) -> Result<Option<Box<Response<()>>>, Failure> {
        for (candidate, filters) in self.decision.filters() {
            let context = FilterContext { matched: &candidate.matcher.path, tls: self.caller.tls, port: self.port };
            for filter in filters {
                if let Filter::Mirror(mirror) = filter {
                    self.mirror(candidate, mirror, outgoing);
                }
                if let Flow::Answer(answer) = filter.edit_request(&mut outgoing.head, &context)? {
                    return Ok(Some(Box::new(answer)));
                }
            }
        }
        Ok(None)
    }

    fn mirror(&self, candidate: &Candidate, mirror: &Mirror, original: &mut Outgoing) {
        let Outgoing { head, body, spelling, .. } = original;
        let (site, pool) = (&self.client.site, self.snapshot.pool(mirror.pool));
        if !mirror.draw() || Rc::strong_count(&site.mirrors) > mirror::MAX_COPIES {
            return;
        }
        let Some(endpoint) = balance::pick(pool, &self.caller, &[]) else { return };
        let (mut head, speak) = (head.clone(), speak(self.traits, candidate, pool, Asked::default()));
        head.headers.remove(CONNECTION);
        head.headers.remove(http::header::UPGRADE);
        head::enter_backend_hop(&mut head, speak, true, self.client);
        let copy = Outgoing::new(head, mirror::tee(body), spelling.clone());
        mirror::send(site.pool.clone(), site.mirrors.clone(), endpoint.clone(), speak, copy);
    }

    async fn forward(
        &mut self,
        outgoing: &mut Outgoing,
        asked: Asked,
        filtered: bool,
        record: &mut Record<'s>,
    ) -> Result<Response<Content>, Failure> {
        let deadline = self.decision.request_timeout().and_then(|time| self.started.checked_add(time)).map(Into::into);
        let (candidate, choice) = match &mut self.decision.end {
            End::NoRule => return Err(Reason::NoRoute.into()),
            End::Unresolved { why, .. } => return Err(Reason::Unresolved.because(why.to_string())),
            End::Pods { candidate, choice } => (*candidate, choice),
        };
        let Target::Pods(pool) = choice.backend.target else { return Err(Reason::Unresolved.into()) };
        let pool = self.snapshot.pool(pool);
        record.pool = Some(pool);
        let speak = speak(self.traits, candidate, pool, asked);
        let joins_cookies = self.traits.may_have_split_cookies(filtered);
        head::enter_backend_hop(&mut outgoing.head, speak, joins_cookies, self.client);
        let mut forward =
            Forward { client: self.client, caller: &self.caller, rule: &candidate.rule, pool, choice, speak, deadline };
        let mut response = forward.run(outgoing).await?;
        head::leave_backend_hop(&mut response, asked).map_err(|why| Reason::BackendFailed.because(why))?;
        if response.body().is_large() && self.client.has_too_many_unread() {
            return Err(Reason::UnreadLimit.into());
        }
        if let Content::Backend { body, .. } = response.body_mut()
            && let Some(spelling) = body.take_spelling().filter(|_| !self.traits.http2)
        {
            self.client.speller.borrow_mut().expect(spelling);
        }
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            return Box::pin(self.switch_protocols(response)).await;
        }
        Ok(response)
    }

    /// Leaves the backend's connection for the client's to take over, once the 101 is written.
    async fn switch_protocols(&self, mut response: Response<Content>) -> Result<Response<Content>, Failure> {
        if let Content::Backend { body, .. } = std::mem::replace(response.body_mut(), Content::Own(None)) {
            self.client.upgraded.set(Some(Box::new(body.into_upgraded().await.ok_or(Reason::BackendFailed)?)));
        }
        Ok(response)
    }
}

fn speak(traits: Traits, candidate: &Candidate, pool: &Pool, asked: Asked) -> Speak {
    // gRPC cannot work over HTTP/1.1, and many of its ports are named `http`.
    let grpc = traits.grpc || candidate.rule.route.kind == RouteKind::Grpc;
    if !asked.upgrade && (grpc || pool.protocol == Protocol::Http2) { Speak::Http2 } else { Speak::Http1 }
}

//! One request and its response: admit, choose a rule, filter, forward, answer and count.

mod forward;
mod head;
mod lookup;
mod mirror;
mod record;
mod rehearsal;
mod reply;
mod upload;

use std::convert::Infallible;
use std::rc::Rc;
use std::time::Instant;

use forward::Forward;
use head::{Asked, Length, Traits};
use http::header::{CONNECTION, ORIGIN};
use http::{HeaderValue, Request, Response, StatusCode, Version, request};
use hyper::body::{Body, Incoming};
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
use crate::upstream::{Speak, Upload};

pub(super) async fn serve(client: InFlight, request: Request<Incoming>) -> Result<Response<Reply>, Infallible> {
    let started = Instant::now();
    let (mut head, body) = request.into_parts();
    let (version, proxy) = (head.version, &client.worker.proxy);
    client.awaiting_head.set(true);
    let snapshot = proxy.snapshot.load_full();
    let admitted = head::admit(&mut head, Some(&proxy.limits));
    let mut record = Record::new(&client, &head, started);
    let unrouted = lookup::stand_in(&client, &snapshot);
    let mut response = match admitted {
        Err(failure) => record.refuse(failure, head::speaks_grpc(&head)),
        Ok(traits) => {
            let caller = Caller {
                tls: client.tls.is_some(),
                pod: client.pod.is_some(),
                families: client.families,
                now_ms: client.worker.unix_millis(started),
            };
            let found = {
                let view = RequestView::new(&head, client.source);
                lookup::find(&client, &snapshot, unrouted.as_deref(), &view)
                    .map(|(found, port)| (decide(&snapshot, &proxy.sessions, found, &view, &caller), port))
            };
            match found {
                Err(failure) => record.refuse(failure, traits.grpc),
                Ok((decision, port)) => {
                    let exchange = Exchange { client: &client, snapshot: &snapshot, caller, traits, port, started };
                    exchange.run(decision, head, upload::from_client(body, &client), &mut record).await
                }
            }
        }
    };
    record.finish(response.status());
    let draining = client.site.entrance.phase() != Phase::Open;
    if draining && version != Version::HTTP_2 && response.status() != StatusCode::SWITCHING_PROTOCOLS {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    client.awaiting_head.set(false);
    Ok(response.map(|content| Reply { content, in_flight: client }))
}

/// A request that was admitted and matched.
struct Exchange<'s> {
    client: &'s InFlight,
    snapshot: &'s Snapshot,
    caller: Caller,
    traits: Traits,
    /// The port that the client dialled.
    port: u16,
    started: Instant,
}

impl<'s> Exchange<'s> {
    async fn run(
        &self,
        mut decision: Decision<'s>,
        mut head: request::Parts,
        mut body: Upload,
        record: &mut Record<'s>,
    ) -> Response<Content> {
        record.rule =
            decision.end.candidate().or(decision.parents.last().map(|last| last.candidate)).map(|it| &it.rule);
        let filtered = decision.filters().any(|(_, filters)| !filters.is_empty());
        let origin = (filtered && self.traits.has_origin).then(|| head.headers.get(ORIGIN).cloned()).flatten();
        let asked = head::leave_client_hop(&mut head, self.traits, self.client);
        self.client.said_goodbye.set(asked.close && !asked.upgrade && body.is_end_stream());
        if let End::Pods { choice, .. } = &decision.end {
            choice.edit_request(&mut head);
        }
        let flow = if filtered { self.filter(&decision, &mut head, &mut body) } else { Ok(Flow::Continue) };
        let outcome = match flow {
            Ok(Flow::Continue) => self.forward(&mut decision, head, body, asked, filtered, record).await,
            Ok(Flow::Answer(response)) => Ok(response.map(|()| Content::Own(None))),
            Err(failure) => Err(failure),
        };
        let from_pod = outcome.is_ok() && record.pool.is_some();
        let (mut head, content) =
            outcome.unwrap_or_else(|failure| record.refuse(failure, self.traits.grpc)).into_parts();
        if filtered {
            for filter in decision.filters().flat_map(|(_, filters)| filters) {
                filter.edit_response(origin.as_ref(), &mut head.headers);
            }
        }
        if let End::Pods { choice, .. } = &decision.end {
            record.endpoint = choice.endpoint.filter(|_| record.pool.is_some()).map(|endpoint| endpoint.address);
            if from_pod {
                record.session(self.client.worker.proxy.sessions.edit_response(choice, &mut head, &self.caller));
            }
        }
        Response::from_parts(head, content)
    }

    fn filter(&self, decision: &Decision<'s>, head: &mut request::Parts, body: &mut Upload) -> Result<Flow, Failure> {
        for (candidate, filters) in decision.filters() {
            let context = FilterContext { matched: &candidate.matcher.path, tls: self.caller.tls, port: self.port };
            for filter in filters {
                if let Filter::Mirror(mirror) = filter {
                    self.mirror(candidate, mirror, head, body);
                }
                let flow = filter.edit_request(head, &context)?;
                if let Flow::Answer(_) = flow {
                    return Ok(flow);
                }
            }
        }
        Ok(Flow::Continue)
    }

    fn mirror(&self, candidate: &Candidate, mirror: &Mirror, head: &request::Parts, body: &mut Upload) {
        let (site, pool) = (&self.client.site, self.snapshot.pool(mirror.pool));
        if !mirror.draw() || Rc::strong_count(&site.mirrors) > mirror::MAX_COPIES {
            return;
        }
        let Some(endpoint) = balance::pick(pool, &self.caller, &[]) else { return };
        let (mut head, speak) = (head.clone(), self.speak(candidate, pool, Asked::default()));
        head.headers.remove(CONNECTION);
        head.headers.remove(http::header::UPGRADE);
        head::enter_backend_hop(&mut head, speak, length_of(body), true, self.client);
        mirror::send(site.pool.clone(), site.mirrors.clone(), endpoint.clone(), speak, head, mirror::tee(body));
    }

    fn speak(&self, candidate: &Candidate, pool: &Pool, asked: Asked) -> Speak {
        let grpc = self.traits.grpc || candidate.rule.route.kind == RouteKind::Grpc;
        match pool.protocol {
            _ if asked.upgrade => Speak::Http1,
            Protocol::Http2 => Speak::Http2,
            // gRPC cannot work over HTTP/1.1, and many of its ports are named `http`.
            Protocol::Http1 | Protocol::Unstated if grpc => Speak::Http2,
            Protocol::Http1 | Protocol::Unstated => Speak::Http1,
        }
    }

    async fn forward(
        &self,
        decision: &mut Decision<'s>,
        mut head: request::Parts,
        body: Upload,
        asked: Asked,
        filtered: bool,
        record: &mut Record<'s>,
    ) -> Result<Response<Content>, Failure> {
        let allowed = decision.request_timeout();
        let (candidate, choice) = match &mut decision.end {
            End::NoRule => return Err(Reason::NoRoute.into()),
            End::Unresolved { why, .. } => return Err(Reason::Unresolved.because(why.to_string())),
            End::Pods { candidate, choice } => (*candidate, choice),
        };
        let Target::Pods(pool) = choice.backend.target else { return Err(Reason::Unresolved.into()) };
        let pool = self.snapshot.pool(pool);
        record.pool = Some(pool);
        let speak = self.speak(candidate, pool, asked);
        let joins_cookies = self.traits.may_have_split_cookies(filtered);
        head::enter_backend_hop(&mut head, speak, length_of(&body), joins_cookies, self.client);
        let deadline = allowed.and_then(|time| self.started.checked_add(time)).map(Into::into);
        let forward =
            Forward { client: self.client, caller: &self.caller, rule: &candidate.rule, pool, choice, speak, deadline };
        let (mut head, mut content) = forward.run(head, body).await?.into_parts();
        head::leave_backend_hop(&mut head, asked).map_err(|why| Reason::BackendFailed.because(why))?;
        if head.status == StatusCode::SWITCHING_PROTOCOLS
            && let Content::Backend { body, .. } = std::mem::replace(&mut content, Content::Own(None))
        {
            let upgraded = Box::pin(body.into_upgraded()).await.ok_or(Reason::BackendFailed)?;
            self.client.upgraded.set(Some(Box::new(upgraded)));
        }
        Ok(Response::from_parts(head, content))
    }
}

fn length_of(body: &Upload) -> Length {
    if body.size_hint().exact().is_some() { Length::Known } else { Length::Unknown }
}

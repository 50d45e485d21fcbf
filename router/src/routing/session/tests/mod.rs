//! One rule, its pods and a clock, for driving [`Sessions`] as the proxy does.

mod affinity;
mod balance;
mod bounded;
mod browsers;
mod counts;
mod failing;
mod failover;
mod formats;
mod insert;
mod keys;
mod lanes;
mod modes;
mod moves;
mod options;
mod outliers;
mod placement;
mod retry_budget;
mod shared_name;
mod store;
mod together;
mod weights;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Request, Response};

use super::rejection::Rejection;
use super::*;
use crate::routing::balance::outliers::{Cause, record_failure};
use crate::routing::balance::{Caller, Entrance, Families};
use crate::routing::counts::Visit;
use crate::routing::session_config::*;
use crate::routing::snapshot::{Endpoint, EndpointSet, PodId, Protocol, ServiceId, Snapshot};
use crate::routing::{Backend, EndpointSetId, Kind, RequestView, RouteId, Rule, Target, Timeouts};

/// 2030-01-01T00:00:00Z.
const START_MS: u64 = 1_893_456_000_000;
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
const MODES: [Mode; 4] = [Mode::Insert, Mode::Prefix, Mode::Rewrite, Mode::Learn];

fn attributes() -> CookieAttributes {
    CookieAttributes {
        path: "/".into(),
        domain: None,
        secure: None,
        http_only: true,
        same_site: Some(SameSite::Lax),
        further: [].into(),
        partitioned: false,
        permanent: false,
    }
}

/// Persistence by the cookie `sid`.
fn cookie(mode: Mode) -> Persistence {
    Persistence {
        carrier: Carrier::Cookie { name: "sid".into(), attributes: attributes() },
        mode,
        absolute_timeout: None,
        idle_timeout: None,
        post_only: false,
        preserve: false,
        url_param: None,
        indirect: false,
        weights: Weights::default(),
        stated: Stated::default(),
        takes_policy: false,
    }
}

/// Persistence by the header `x-sid`.
fn header(mode: Mode) -> Persistence {
    Persistence { carrier: Carrier::Header("x-sid".parse().unwrap()), ..cookie(mode) }
}

fn endpoint(name: &str) -> Endpoint {
    let pod = PodId::named(name);
    let address = SocketAddr::new(Ipv4Addr::from(pod.0 as u32).into(), 8080);
    Endpoint {
        pod,
        name: Some(name.into()),
        address,
        ready: true,
        drain: None,
        on_this_node: false,
        distant: false,
        load: Arc::default(),
    }
}

/// A Service whose pods are `name-0`, `name-1` and so on.
fn endpoint_set(name: &str, pods: usize) -> EndpointSet {
    let mut endpoints: Vec<_> = (0..pods).map(|number| endpoint(&format!("{name}-{number}"))).collect();
    endpoints.sort_by_key(|endpoint| endpoint.pod);
    EndpointSet {
        service: ServiceId::new("Service", "default", name),
        namespace: "default".into(),
        name: name.into(),
        port: 80,
        protocol: Protocol::Http1,
        client_ip: None,
        local_only: false,
        retry_limit: None,
        tls: None,
        endpoints: endpoints.into(),
    }
}

fn caller() -> Caller {
    Caller { id: 1, tls: false, pod: true, entrance: Entrance::Service, families: Families::ANY, now_ms: START_MS }
}

struct World {
    sessions: Sessions,
    snapshot: Snapshot,
    rule: Rule,
    caller: Caller,
    source: IpAddr,
    /// Pods that refuse connections.
    refusing: Vec<String>,
    /// Pods that answer with an error.
    failing: Vec<String>,
    /// Set if the requests come on one HTTP/2 connection.
    starts: Option<Starts>,
}

impl World {
    /// Each backend is a Service's name, its number of pods and its weight.
    fn new(backends: &[(&str, usize, u32)]) -> Self {
        fastrand::seed(7);
        let endpoint_sets = backends.iter().map(|&(name, pods, _)| Arc::new(endpoint_set(name, pods))).collect();
        let backend = |(index, &(_, _, weight))| Backend {
            weight,
            optional: false,
            filters: [].into(),
            target: Target::Pods(EndpointSetId(index)),
        };
        let rule = Rule {
            route: Arc::new(RouteId { namespace: "default".into(), name: "web".into(), kind: Kind::HttpRoute }),
            index: 0,
            name: None,
            identity: 0,
            filters: [].into(),
            backends: (0..).zip(backends).map(backend).collect(),
            lanes: None,
            timeouts: Timeouts::none(),
            retry: None,
            persistence: None,
            affinity: None,
        };
        Self {
            sessions: Sessions::new(KeySet::generate(), None),
            snapshot: Snapshot { endpoint_sets, ..Snapshot::default() },
            rule,
            caller: caller(),
            source: Ipv4Addr::new(10, 0, 0, 1).into(),
            refusing: Vec::new(),
            failing: Vec::new(),
            starts: None,
        }
    }

    /// Eight pods of the Service `app`.
    fn with(settings: Persistence) -> Self {
        Self::new(&[("app", 8, 1)]).persisting(settings)
    }

    fn persisting(mut self, settings: Persistence) -> Self {
        self.rule.persistence = Some(Arc::new(settings));
        self
    }

    fn wait(&mut self, time: Duration) {
        self.caller.now_ms += time.as_millis() as u64;
    }

    fn weigh(&mut self, weights: &[u32]) {
        for (backend, &weight) in self.rule.backends.iter_mut().zip(weights) {
            backend.weight = weight;
        }
    }

    /// Makes the rule another one of the same session name, with these Services and weights.
    fn route_to(&mut self, backends: &[(u32, u32)]) {
        let backend = |&(set, weight): &(u32, u32)| Backend {
            weight,
            optional: false,
            filters: [].into(),
            target: Target::Pods(EndpointSetId(set)),
        };
        self.rule.backends = backends.iter().map(backend).collect();
    }

    fn endpoint_set(&mut self, index: usize) -> &mut EndpointSet {
        Arc::get_mut(&mut self.snapshot.endpoint_sets[index]).unwrap()
    }

    fn edit_pods(&mut self, index: usize, edit: impl FnOnce(&mut Vec<Endpoint>)) {
        let mut endpoints = self.endpoint_set(index).endpoints.to_vec();
        edit(&mut endpoints);
        endpoints.sort_by_key(|endpoint| endpoint.pod);
        self.endpoint_set(index).endpoints = endpoints.into();
    }

    fn scale(&mut self, index: usize, pods: usize) {
        self.endpoint_set(index).endpoints = endpoint_set(&self.snapshot.endpoint_sets[index].name, pods).endpoints;
    }

    fn remove(&mut self, pod: &str) {
        for index in 0..self.snapshot.endpoint_sets.len() {
            self.edit_pods(index, |pods| pods.retain(|each| each.pod != PodId::named(pod)));
        }
    }

    fn terminate(&mut self, pod: &str) {
        for index in 0..self.snapshot.endpoint_sets.len() {
            self.edit_pods(index, |pods| {
                for each in pods {
                    each.ready &= each.pod != PodId::named(pod);
                }
            });
        }
    }

    fn get(&self, headers: &[&str]) -> Exchange {
        self.send("GET /", headers, &[])
    }

    /// One request, to which the app answers with the `app` header lines.
    fn send(&self, line: &str, headers: &[&str], app: &[&str]) -> Exchange {
        let mut request = request(line, headers);
        let view = RequestView::new(&request, self.source);
        let mut choice = self
            .sessions
            .choose(&self.snapshot, &self.rule, None, &view, &self.caller, self.starts.as_ref())
            .expect("a backend");
        drop(view);
        self.sessions.count(&choice, &self.caller);
        let explanation = choice.explanation();
        choice.edit_request(&mut request);

        let name = |endpoint: &Endpoint| endpoint.name.as_deref().unwrap().to_owned();
        let mut tried = Vec::new();
        while let Some(refused) = choice.endpoint.filter(|endpoint| self.refusing.contains(&name(endpoint))) {
            tried.push(refused.address);
            choice.fail_over(&tried, &self.caller).expect("a pod that answers");
        }
        match (choice.rule_backend.endpoint_set, choice.endpoint) {
            (Some(set), Some(endpoint)) if self.failing.contains(&name(endpoint)) => {
                record_failure(set, endpoint, Cause::Errors, self.caller.now_ms);
            }
            (_, Some(endpoint)) => endpoint.load.succeeded(),
            (_, None) => {}
        }
        let mut response = Response::new(()).into_parts().0;
        response.headers = header_map(app);
        let outcome = self.sessions.edit_response(&choice, &mut response, &self.caller);
        let backend = choice.baseline_backend().unwrap_or(choice.backend);
        Exchange {
            pod: choice.endpoint.map(name).unwrap_or_default(),
            backend: self.rule.backends.iter().position(|each| std::ptr::eq(each, backend)).unwrap(),
            outcome,
            explanation,
            _start: choice.start().cloned(),
            _visit: choice.take_visit(),
            request,
            response: response.headers,
        }
    }
}

fn request(line: &str, headers: &[&str]) -> http::request::Parts {
    let (method, target) = line.split_once(' ').unwrap();
    let mut request = Request::builder().method(method).uri(target).body(()).unwrap().into_parts().0;
    request.headers = header_map(headers);
    request
}

fn header_map(lines: &[&str]) -> HeaderMap {
    let field = |(name, value): (&str, &str)| (name.parse().unwrap(), value.trim().as_bytes().try_into().unwrap());
    lines.iter().map(|line| field(line.split_once(':').unwrap())).collect()
}

struct Exchange {
    /// Empty if there was none.
    pod: String,
    backend: usize,
    outcome: SessionOutcome,
    explanation: Explanation,
    /// The request is in flight for as long as the exchange is kept.
    _start: Option<Rc<Start>>,
    _visit: Option<Visit>,
    /// As the app saw it.
    request: http::request::Parts,
    /// As the client saw it.
    response: HeaderMap,
}

impl Exchange {
    fn fields(&self, name: &str) -> Vec<&str> {
        self.response.get_all(name).iter().map(|field| str::from_utf8(field.as_bytes()).unwrap()).collect()
    }

    fn set_cookies(&self) -> Vec<&str> {
        self.fields("set-cookie")
    }

    /// The value and the attributes of the one `sid` cookie that was set.
    #[track_caller]
    fn sid(&self) -> (&str, &str) {
        let lines: Vec<_> = self.set_cookies().into_iter().filter_map(|line| line.strip_prefix("sid=")).collect();
        assert_eq!(lines.len(), 1, "{:?}", self.set_cookies());
        lines[0].split_once("; ").unwrap_or((lines[0], ""))
    }

    /// The header line that returns that cookie.
    #[track_caller]
    fn cookie(&self) -> String {
        format!("cookie: sid={}", self.sid().0)
    }

    /// The session was honoured on `pod`, and the response was left as it was.
    #[track_caller]
    fn assert_stays_on(&self, pod: &str) {
        assert_eq!((&*self.pod, self.outcome), (pod, SessionOutcome::Honoured));
        assert!(self.response.is_empty(), "{:?}", self.response);
    }
}

/// A client that sends back the latest value of `sid` or `x-sid`.
#[derive(Clone, Default)]
struct User {
    line: Option<String>,
}

impl User {
    fn get(&mut self, world: &World) -> Exchange {
        self.visit(world, &[])
    }

    /// A request in whose response the app sets its value, where the mode needs that.
    fn sign_in(&mut self, world: &World) -> Exchange {
        let is_insert = world.rule.persistence.as_ref().unwrap().mode == Mode::Insert;
        self.visit(world, if is_insert { &[] } else { &["set-cookie: sid=abc; Path=/", "x-sid: abc"] })
    }

    fn visit(&mut self, world: &World, app: &[&str]) -> Exchange {
        let exchange = world.send("GET /", &Vec::from_iter(self.line.as_deref()), app);
        match &world.rule.persistence.as_ref().unwrap().carrier {
            Carrier::Cookie { .. } if !exchange.set_cookies().is_empty() => self.line = Some(exchange.cookie()),
            Carrier::Header(_) if exchange.response.contains_key("x-sid") => {
                self.line = Some(format!("x-sid: {}", exchange.fields("x-sid")[0]));
            }
            _ => {}
        }
        exchange
    }
}

/// Each mode with each carrier.
fn every_kind() -> impl Iterator<Item = Persistence> {
    MODES.into_iter().flat_map(|mode| [cookie(mode), header(mode)])
}

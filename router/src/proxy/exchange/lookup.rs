//! Finds the routes of whatever the client dialled, and the best match among them.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

use crate::proxy::connection::Client;
use crate::proxy::failure::{Failure, Reason};
use crate::routing::{
    Backend, Candidate, Match, PathMatch, PoolId, RequestView, RouteId, RouteKind, Rule, Table, Target, Timeouts,
};
use crate::snapshot::Snapshot;

/// The best match, and the port that the client dialled. For a pod the dialled address alone picks the routes:
/// nothing in a request can lead to those of another Service.
pub fn find<'s>(
    client: &Client,
    snapshot: &'s Snapshot,
    stand_in: &'s OnceCell<Rc<Table>>,
    request: &RequestView,
) -> Result<(Option<&'s Candidate>, u16), Failure> {
    if let Some(pod) = &client.pod {
        let gone = || Reason::NoEndpoint.because(format!("no Service is at {}", client.dialled));
        let port = snapshot.services.get(&client.dialled).ok_or_else(gone)?;
        let routes = port.routes_for(&pod.namespace);
        let routes = routes.unwrap_or_else(|| stand_in.get_or_init(|| unrouted(client, snapshot, port.pool)));
        return Ok((routes.find(request), client.dialled.port()));
    }
    let port = snapshot.gateways.get(&client.dialled).ok_or(Reason::NoRoute)?;
    let listener = port.listener_for(request.host()).ok_or(Reason::NoRoute)?;
    // A browser reuses a connection for any host that its certificate covers, which may be another listener's.
    let greeted = match &client.tls {
        Some(tls) => port.listener_for(tls.server_name.as_deref().unwrap_or_default()),
        None => (!port.tls).then_some(listener),
    };
    if !greeted.is_some_and(|greeted| std::ptr::eq(greeted, listener)) {
        return Err(Reason::Misdirected.into());
    }
    Ok((listener.routes.tables(request.host()).find_map(|table| table.find(request)), port.port))
}

/// A connection outlives the routes that brought it here. Its requests then go to the Service's own pods, as they
/// would on a new connection.
fn unrouted(client: &Client, snapshot: &Snapshot, pool: PoolId) -> Rc<Table> {
    let mut known = client.unrouted.borrow_mut();
    known.take_if(|(earlier, _)| *earlier != pool);
    known.get_or_insert_with(|| (pool, Rc::new(everything_to(pool, snapshot)))).1.clone()
}

fn everything_to(pool: PoolId, snapshot: &Snapshot) -> Table {
    let route =
        RouteId { namespace: snapshot.pool(pool).namespace.clone(), name: "(no route)".into(), kind: RouteKind::Http };
    let rule = Rule {
        route: Arc::new(route),
        index: 0,
        name: None,
        filters: Box::default(),
        backends: Box::new([Backend { weight: 1, filters: Box::default(), target: Target::Pods(pool) }]),
        timeouts: Timeouts::default(),
        retry: None,
        persistence: None,
        affinity: None,
    };
    let matcher = Match::new(PathMatch::prefix("/"), None, Vec::new(), Vec::new(), Vec::new(), Vec::new());
    Table::new(vec![Candidate { matcher: Arc::new(matcher), rule: Arc::new(rule), priority: 0, created: 0 }])
}

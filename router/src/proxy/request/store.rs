//! Lets a request wait, briefly, for the store of learned sessions.

use std::cell::OnceCell;
use std::rc::Rc;

use http::request::Parts;
use tokio::time::sleep;

use super::Request;
use crate::routing::balance::Caller;
use crate::routing::pipeline::{Destination, Pipeline};
use crate::routing::session::store::{READ_WAIT, Store};
use crate::routing::snapshot::Snapshot;
use crate::routing::{RequestView, Table};

impl<'c> Request<'c, '_> {
    /// Reads the request's session into the router's table, and routes the request again.
    pub(super) async fn read_store<'s>(
        &mut self,
        store: &Store,
        pipeline: &mut Pipeline<'s>,
        head: &Parts,
        snapshot: &'s Snapshot,
        fallback: &'s OnceCell<Rc<Table>>,
        caller: &Caller,
    ) where
        'c: 's,
    {
        let connection = self.connection;
        let sessions = &connection.worker.proxy.sessions;
        let Some(choice) = pipeline.choice() else { return };
        sessions.queue_reads(choice, &RequestView::new(head, self.record.client), caller);
        store.wait(sleep(READ_WAIT)).await;
        // The same request under the same snapshot has been routed once, so neither step fails.
        let Ok(destination) = Destination::of(snapshot, &connection.info) else { return };
        let Ok(decision) = self.decide(head, snapshot, destination, fallback, caller, pipeline.flags) else { return };
        pipeline.replace_decision(decision);
        if let Some(choice) = pipeline.choice() {
            sessions.write_back(choice, caller);
        }
    }
}

//! Starts the controller's tasks. Those that write, but for the key Secret's, run only while this process holds the Lease.

use tokio::sync::watch;

use super::options::{Options, Process};
use super::waiting::roster::{self, Roster};
use super::{draining, keys, lease, publish, services, status, taint};
use crate::kubernetes::{Context, StatusObserver, Writer};

pub struct Controller {
    options: Options,
    statuses: status::Writer,
    roster: watch::Sender<Roster>,
}

impl Controller {
    pub fn new(options: Options) -> Self {
        Self { statuses: status::Writer::new(&options), options, roster: watch::Sender::default() }
    }

    pub(super) fn rosters(&self) -> watch::Receiver<Roster> {
        self.roster.subscribe()
    }

    /// Runs until it is dropped, when the Lease is lost.
    async fn lead(&self, cx: &Context) {
        let only_in_controller = async {
            let Process::Controller(owners) = &self.options.process else { return };
            tokio::join!(
                publish::run(cx, owners.of_records.as_deref()),
                self.statuses.follow_crds(cx),
                draining::run(cx, &self.options),
                Box::pin(roster::record(cx, owners.of_records.as_deref(), self.rosters()))
            );
        };
        tokio::join!(
            self.statuses.run(cx),
            services::run(cx, &self.options),
            taint::run(cx, &self.options),
            only_in_controller
        );
    }
}

impl Writer for Controller {
    fn statuses(&self) -> &dyn StatusObserver {
        &self.statuses
    }

    async fn prepare(&self, cx: &Context) {
        if self.options.process != Process::Router {
            publish::restore_ports(cx).await;
        }
    }

    async fn run(&self, cx: &Context) {
        let (key_owner, lease_owner) = match &self.options.process {
            Process::Router => (None, None),
            Process::Controller(owners) => (owners.of_keys.as_deref(), owners.of_records.as_deref()),
        };
        let contend = async {
            // With only a part of the cluster known, the statuses would be wrong.
            let _ = cx.health.compiled.subscribe().wait_for(|is_loaded| *is_loaded).await;
            lease::run_election(cx, &self.options.identity, lease_owner, || Box::pin(self.lead(cx))).await;
        };
        let follow_routers = async {
            if self.options.process != Process::Router {
                Box::pin(roster::follow(cx, &self.options, &self.roster)).await;
            }
        };
        tokio::join!(keys::run(cx, key_owner), contend, follow_routers);
    }

    async fn resign(&self, cx: &Context) {
        lease::release(cx, &self.options.identity).await;
    }
}

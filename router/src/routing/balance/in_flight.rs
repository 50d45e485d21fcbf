//! Counts a try towards its endpoint's load, and marks the one that finds out whether the endpoint has recovered.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::caller::Caller;
use crate::routing::snapshot::{Endpoint, Load};

pub struct InFlight {
    load: Arc<Load>,
    stage: Stage,
}

#[derive(Clone, Copy)]
enum Stage {
    Ordinary,
    /// It keeps other requests away from the endpoint, until it is answered or this time has come.
    Probe {
        until_ms: u64,
    },
    Streaming,
}

impl InFlight {
    pub fn new(endpoint: &Endpoint, caller: &Caller) -> Self {
        let load = endpoint.load.clone();
        load.in_flight.fetch_add(1, Relaxed);
        load.start_connect_probe(caller);
        let stage = load.start_probe(caller.now_ms).map_or(Stage::Ordinary, |until_ms| Stage::Probe { until_ms });
        Self { load, stage }
    }

    /// To be called at the response head. `is_stream` says that the rest may take any time.
    pub fn answered(&mut self, is_stream: bool) {
        self.end_stage();
        if is_stream {
            self.load.streams.fetch_add(1, Relaxed);
            self.stage = Stage::Streaming;
        }
    }

    fn end_stage(&mut self) {
        match std::mem::replace(&mut self.stage, Stage::Ordinary) {
            Stage::Ordinary => {}
            Stage::Probe { until_ms } => self.load.end_probe(until_ms),
            Stage::Streaming => {
                self.load.streams.fetch_sub(1, Relaxed);
            }
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.end_stage();
        self.load.in_flight.fetch_sub(1, Relaxed);
    }
}

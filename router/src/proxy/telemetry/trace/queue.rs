//! Holds finished spans until they are exported. Each collector and policy has a queue of its own, so that one which is
//! slow or dead costs the others nothing.

use std::sync::Arc;

use ahash::HashMap;
use opentelemetry_proto::tonic::trace::v1::Span;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;

use super::environment::Environment;
use crate::proxy::telemetry::{SpanOutcome, Tally};
use crate::routing::snapshot::{Collector, Snapshot, Tracing};

/// For all queues, as encoded. One may grow only while it holds less than is still free.
const MAX_BYTES: usize = 16 << 20;
/// A batch ends once it has this much. Collectors take 4 MiB by default.
const MAX_BATCH_BYTES: usize = 1 << 20;

/// The address of the settings, which the queue keeps alive, and the collector.
type Key = (usize, Collector);

fn key(tracing: &Tracing) -> Key {
    (Arc::as_ptr(&tracing.settings).addr(), tracing.collector)
}

pub struct Tracer {
    pub environment: Environment,
    /// By [`SpanOutcome`].
    pub outcomes: Tally,
    state: Mutex<State>,
    opened: Notify,
}

#[derive(Default)]
struct State {
    queues: HashMap<Key, Waiting>,
    /// The queues that the exporter does not know of yet.
    new: Vec<Arc<Queue>>,
    bytes: usize,
    is_closing: bool,
}

/// It exists from its first span until the exporter finds it empty.
pub struct Queue {
    pub tracing: Tracing,
    /// Notified when the exporter should not wait for more spans.
    pub due: Notify,
}

struct Waiting {
    queue: Arc<Queue>,
    /// Each with its size.
    spans: Vec<(Span, usize)>,
    bytes: usize,
}

impl Tracer {
    pub fn new(environment: Environment) -> Self {
        let outcomes = Tally::new(SpanOutcome::ALL.map(SpanOutcome::name));
        Self { environment, outcomes, state: Mutex::default(), opened: Notify::new() }
    }

    /// Whether any request may be traced.
    #[inline]
    pub fn is_on(&self, snapshot: &Snapshot) -> bool {
        self.environment.tracing.is_some() || !snapshot.tracing.is_empty()
    }

    /// `gateway` is the `namespace/name` of the Gateway that a request came to.
    pub fn settings<'a>(&'a self, snapshot: &'a Snapshot, gateway: Option<&str>) -> Option<&'a Tracing> {
        let of_policy = gateway.and_then(|gateway| snapshot.tracing.get(gateway));
        of_policy.unwrap_or(&self.environment.tracing).as_ref().filter(|_| !self.environment.is_disabled)
    }

    /// Takes all spans of a request, or drops them all. It never waits for a collector.
    pub fn submit(&self, tracing: &Tracing, spans: Vec<Span>) {
        let sizes: Vec<_> = spans.iter().map(Message::encoded_len).collect();
        let bytes: usize = sizes.iter().sum();
        let State { queues, new, bytes: total, is_closing } = &mut *self.state.lock();
        let waiting = queues.entry(key(tracing)).or_insert_with(|| {
            let queue = Arc::new(Queue { tracing: tracing.clone(), due: Notify::new() });
            new.push(queue.clone());
            self.opened.notify_one();
            Waiting { queue, spans: Vec::new(), bytes: 0 }
        });
        if waiting.spans.len() >= self.environment.max_queue || waiting.bytes + bytes + *total > MAX_BYTES {
            return self.outcomes.add(SpanOutcome::Dropped as usize, spans.len());
        }
        waiting.spans.extend(spans.into_iter().zip(sizes));
        waiting.bytes += bytes;
        *total += bytes;
        self.wake_if_due(waiting, *is_closing);
    }

    fn wake_if_due(&self, waiting: &Waiting, is_closing: bool) {
        if is_closing || waiting.spans.len() >= self.environment.max_batch || waiting.bytes >= MAX_BATCH_BYTES {
            waiting.queue.due.notify_one();
        }
    }

    /// Waits for queues that have been opened since the last call.
    pub async fn new_queues(&self) -> Vec<Arc<Queue>> {
        self.opened.notified().await;
        std::mem::take(&mut self.state.lock().new)
    }

    /// The oldest spans. `None` if there are none, which ends the queue.
    pub fn take_batch(&self, queue: &Queue) -> Option<Vec<Span>> {
        let State { queues, bytes: total, is_closing, .. } = &mut *self.state.lock();
        let key = key(&queue.tracing);
        let waiting = queues.get_mut(&key)?;
        if waiting.spans.is_empty() {
            queues.remove(&key);
            return None;
        }
        let mut count = 0;
        let mut bytes = 0;
        for (_, size) in waiting.spans.iter().take(self.environment.max_batch) {
            count += 1;
            bytes += size;
            if bytes >= MAX_BATCH_BYTES {
                break;
            }
        }
        let batch = waiting.spans.drain(..count).map(|(span, _)| span).collect();
        waiting.bytes -= bytes;
        *total -= bytes;
        self.wake_if_due(waiting, *is_closing);
        Some(batch)
    }

    /// From now on, no span waits for others.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.is_closing = true;
        for waiting in state.queues.values() {
            waiting.queue.due.notify_one();
        }
    }

    /// Whether no span is waiting, or on its way.
    pub fn is_idle(&self) -> bool {
        self.state.lock().queues.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn tracing() -> Tracing {
        Tracing { settings: Arc::default(), collector: Collector::OfEnvironment, hidden: Arc::default() }
    }

    fn spans(count: usize, bytes: usize) -> Vec<Span> {
        vec![Span { name: "x".repeat(bytes), ..Span::default() }; count]
    }

    fn dropped(tracer: &Tracer) -> u64 {
        tracer.outcomes.read().find(|(name, _)| *name == "dropped").unwrap().1
    }

    #[test]
    fn a_full_batch_is_due_at_once_and_a_full_queue_drops_whole_requests() {
        let tracer = Tracer::new(Environment { max_batch: 3, max_queue: 4, ..Environment::default() });
        let tracing = tracing();
        tracer.submit(&tracing, spans(2, 1));
        let queue = tracer.new_queues().now_or_never().unwrap().remove(0);
        assert!(queue.due.notified().now_or_never().is_none());
        tracer.submit(&tracing, spans(2, 1));
        tracer.submit(&tracing, spans(2, 1));
        assert!(queue.due.notified().now_or_never().is_some());
        let batches: Vec<_> = std::iter::from_fn(|| tracer.take_batch(&queue)).map(|batch| batch.len()).collect();
        assert_eq!((batches, dropped(&tracer), tracer.is_idle()), (vec![3, 1], 2, true));
    }

    #[test]
    fn dead_collectors_take_bounded_memory_and_leave_room_for_another() {
        let tracer = Tracer::new(Environment::default());
        let dead = [(); 4].map(|()| tracing());
        for tracing in &dead {
            (0..200).for_each(|_| tracer.submit(tracing, spans(1, 64 << 10)));
        }
        let before = dropped(&tracer);
        assert!(before > 0 && tracer.state.lock().bytes < MAX_BYTES);
        tracer.submit(&tracing(), spans(100, 1000));
        assert_eq!(dropped(&tracer), before);
        let first = tracer.new_queues().now_or_never().unwrap().remove(0);
        assert_eq!(tracer.take_batch(&first).unwrap().len(), MAX_BATCH_BYTES / (64 << 10));
    }
}

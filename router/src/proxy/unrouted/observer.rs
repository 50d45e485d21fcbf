//! Follows each captured connection, and gives the agent an order when its moment comes.

use std::collections::BTreeSet;
use std::time::Duration;

use ahash::HashMap;
use bytes::Bytes;

use super::conversation::{Conversation, Data, Side, Verdict};
use crate::datapath::{Action, Order, Segment, clock};

const MAX_CONNECTIONS: usize = 1 << 15;
/// For the unfinished heads of all connections. A connection that would exceed it is followed anew.
const MAX_BUFFERED: usize = 16 << 20;
/// A connection that has been silent for this long is forgotten, and followed anew from its next request.
const FORGET_AFTER: Duration = Duration::from_secs(300);
/// A capture is paused after so many bytes, of which each segment counts for [`SEGMENT_COST`] more.
const MAX_COST: usize = 64 << 20;
const SEGMENT_COST: usize = 2048;
/// Some clients fail their calls in flight on any GOAWAY, so it waits this long for a moment with none.
const WAIT_FOR_CALLS: Duration = Duration::from_secs(1);
const MIN_RETRY: Duration = Duration::from_millis(2);

/// Its times are those of [`clock`].
#[derive(Default)]
pub struct Observer {
    /// By cookie.
    connections: HashMap<u64, Followed>,
    /// Each connection's `due`, with its cookie.
    schedule: BTreeSet<(Duration, u64)>,
    buffered: usize,
}

#[derive(Default)]
struct Followed {
    conversation: Conversation,
    /// The position after each side's last segment.
    client_end: Option<u32>,
    server_end: Option<u32>,
    last_segment: Duration,
    first_boundary: Option<Duration>,
    cost: usize,
    due: Duration,
}

impl Observer {
    pub fn observe(&mut self, segment: Segment) {
        let cookie = segment.cookie;
        let mut followed = self.remove(cookie).unwrap_or_default();
        followed.observe(segment);
        self.insert(cookie, followed);
    }

    pub fn forget(&mut self, cookie: u64) {
        self.remove(cookie);
    }

    /// When to call [`Self::orders`], if no segment comes before.
    pub fn next_due(&self) -> Option<Duration> {
        self.schedule.first().map(|(due, _)| *due)
    }

    /// Every segment from before `now` must have been observed.
    pub fn orders(&mut self, now: Duration) -> Vec<Order> {
        let mut orders = Vec::new();
        while let Some(&(_, cookie)) = self.schedule.first().filter(|(due, _)| *due <= now) {
            let Some(mut followed) = self.remove(cookie) else { break };
            let forget_at = followed.last_segment + FORGET_AFTER;
            if now >= forget_at {
                continue;
            }
            let (action, due) = followed.decide(now);
            orders.extend(action.map(|action| Order { cookie, action }));
            followed.due = due.min(forget_at);
            self.insert(cookie, followed);
        }
        orders
    }

    fn remove(&mut self, cookie: u64) -> Option<Followed> {
        let followed = self.connections.remove(&cookie)?;
        self.schedule.remove(&(followed.due, cookie));
        self.buffered -= followed.conversation.buffered();
        Some(followed)
    }

    fn insert(&mut self, cookie: u64, followed: Followed) {
        let buffered = self.buffered + followed.conversation.buffered();
        if self.connections.len() < MAX_CONNECTIONS && buffered <= MAX_BUFFERED {
            self.buffered = buffered;
            self.schedule.insert((followed.due, cookie));
            self.connections.insert(cookie, followed);
        }
    }
}

impl Followed {
    fn observe(&mut self, segment: Segment) {
        let Segment { time, from_client, starts_turn, position, length, bytes, .. } = segment;
        let time = Duration::from_nanos(time);
        let (side, end) =
            if from_client { (Side::Client, &mut self.client_end) } else { (Side::Server, &mut self.server_end) };
        self.cost += SEGMENT_COST + bytes.len();
        self.last_segment = time;
        self.due = time;
        // Two processors can record packets of one connection at once, so a segment may follow a later one. Its bytes
        // have then been passed over already.
        let gap = end.map_or(0, |end| position.wrapping_sub(end).cast_signed());
        let passed_over = gap.min(0).unsigned_abs();
        if passed_over >= length {
            return;
        }
        *end = Some(position.wrapping_add(length));
        if gap > 0 {
            self.conversation.observe(side, Data::Missed(gap.unsigned_abs()), false, time);
        }
        let data = match bytes.is_empty() {
            true => Data::Missed(length - passed_over),
            false => Data::Bytes(Bytes::from(bytes).slice(passed_over as usize..)),
        };
        self.conversation.observe(side, data, starts_turn && passed_over == 0, time);
    }

    /// Also returns when to decide again, which is after `now`. The agent does not say whether an order had an effect,
    /// so one is repeated whenever the silence has doubled.
    fn decide(&mut self, now: Duration) -> (Option<Action>, Duration) {
        let retry = now + now.saturating_sub(self.last_segment).max(MIN_RETRY);
        let verdict = self.conversation.verdict();
        if verdict == Verdict::NotUnderstood || self.cost >= MAX_COST {
            self.cost = 0;
            self.client_end = None;
            self.server_end = None;
            self.conversation.start_again();
            return (Some(Action::Pause), Duration::MAX);
        }
        match (verdict, self.client_end, self.server_end) {
            (Verdict::Leave, ..) => (Some(Action::Leave), Duration::MAX),
            (Verdict::BetweenExchanges(moments), Some(client_end), Some(server_end)) => {
                let close = |before| Some(Action::Close { client_end, server_end, before: clock::nanoseconds(before) });
                match moments.pause {
                    _ if now >= moments.idle => (close(Duration::MAX), retry),
                    Some(pause) if pause.contains(&now) => (close(pause.end), moments.idle),
                    Some(pause) if now < pause.start => (None, pause.start.min(moments.idle)),
                    _ => (None, moments.idle),
                }
            }
            (Verdict::BetweenFrames { has_open_calls }, _, Some(server_end)) => {
                let latest = *self.first_boundary.get_or_insert(now) + WAIT_FOR_CALLS;
                if has_open_calls && now < latest {
                    (None, latest)
                } else {
                    (Some(Action::GoAway { server_end }), retry)
                }
            }
            _ => (None, Duration::MAX),
        }
    }
}

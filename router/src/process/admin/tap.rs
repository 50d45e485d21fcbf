//! The page `/tap`, which `nodeway tap` reads: one JSON object on each line.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::unfold;
use http::StatusCode;

use super::page::{Page, endless, render, text};
use crate::proxy::telemetry::tap::{MAX_READERS, Query, Tap};

const CONTENT_TYPE: &str = "application/x-ndjson";

pub async fn answer(tap: Arc<Tap>, query: &str) -> Page {
    let query: Query = match serde_urlencoded::from_str(query) {
        Ok(query) => query,
        Err(error) => return text(StatusCode::BAD_REQUEST, &error.to_string()),
    };
    if let Some(age) = query.since_ms {
        return render(CONTENT_TYPE, move || Some(tap.failures(&query, Duration::from_millis(age)))).await;
    }
    let Some(subscription) = tap.subscribe(query) else {
        return text(StatusCode::SERVICE_UNAVAILABLE, &format!("{MAX_READERS} taps are open already; end one"));
    };
    let lines = unfold(subscription, |mut subscription| async move {
        let lines = subscription.next_lines().await;
        Some((lines, subscription))
    });
    endless(CONTENT_TYPE, lines)
}

//! How many retries a Service gets.

use super::*;
use crate::routing::balance::RetryBudgets;
use crate::routing::snapshot::RetryLimit;

fn limited(percent: u32, min_count: u32) -> Arc<EndpointSet> {
    let second = Duration::from_secs(1);
    let retry_limit = Some(RetryLimit { percent, interval: 10 * second, min_count, min_interval: second }.into());
    Arc::new(EndpointSet { retry_limit, ..endpoint_set("app", 1) })
}

/// Each request asks for three retries.
fn granted(budgets: &RetryBudgets, set: &EndpointSet, requests: usize, now_ms: u64) -> usize {
    let request = |_| {
        budgets.count_request(set, true, now_ms);
        (0..3).filter(|_| budgets.take_retry(set, now_ms)).count()
    };
    (0..requests).map(request).sum()
}

#[test]
fn retries_are_at_most_their_share_of_all_tries_or_the_minimum_rate() {
    for (percent, min_count, requests, retries) in
        [(20, 1, 800, 200), (0, 5, 800, 5), (100, 1, 800, 2400), (10, 10, 4, 10)]
    {
        assert_eq!(granted(&RetryBudgets::default(), &limited(percent, min_count), requests, START_MS), retries);
    }
}

#[test]
fn the_default_is_not_met_by_a_hundred_requests_and_bounds_many() {
    let budgets = RetryBudgets::default();
    let set = endpoint_set("app", 1);
    assert_eq!(granted(&budgets, &set, 100, START_MS), 300);
    assert_eq!(granted(&budgets, &set, 9_900, START_MS), 2_200);
}

#[test]
fn requests_of_other_rules_count_until_their_interval_has_passed() {
    let budgets = RetryBudgets::default();
    let set = limited(50, 1);
    assert_eq!(granted(&budgets, &set, 1, START_MS), 1);
    for _ in 0..100 {
        budgets.count_request(&set, false, START_MS);
    }
    assert_eq!(granted(&budgets, &set, 10, START_MS + 9_000), 30);
    assert_eq!(granted(&budgets, &set, 10, START_MS + 20_000), 10);
}

#[test]
fn one_service_does_not_use_anothers_budget() {
    let budgets = RetryBudgets::default();
    granted(&budgets, &endpoint_set("down", 1), 5_000, START_MS);
    assert_eq!(granted(&budgets, &endpoint_set("other", 1), 10, START_MS), 30);
}

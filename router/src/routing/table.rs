//! The rules that compete for a request.

use std::sync::Arc;

use super::{Match, Rule};

/// One match of one rule.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub matcher: Arc<Match>,
    pub rule: Arc<Rule>,
    pub priority: i32,
    /// The route's creation time in Unix seconds; `i64::MAX` if it has none.
    pub created: i64,
}

/// Candidates in order of precedence, indexed by path and exact values.
#[derive(Debug, Default)]
pub struct Table {}

/// Tables by hostname: exact, wildcard and any.
#[derive(Clone, Debug, Default)]
pub struct HostTables {}

//! The context and error types that all filters share.

use crate::routing::PathMatch;

/// The inputs of a filter besides the request.
#[derive(Clone, Copy, Debug)]
pub struct FilterContext<'a> {
    /// The path of the match that chose the filter's own rule.
    pub matched: &'a PathMatch,
    pub tls: bool,
    /// The port that the client dialled.
    pub port: u16,
}

/// Why a filter cannot be applied to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FilterError {
    #[error("the request target is too long after applying filters")]
    TargetTooLong,
    #[error("the request target is not a path")]
    NoPath,
    #[error("the request has too many header fields after applying filters")]
    TooManyFields,
    #[error("the request names no valid host to redirect to")]
    NoHost,
}

impl From<http::header::MaxSizeReached> for FilterError {
    fn from(_: http::header::MaxSizeReached) -> Self {
        Self::TooManyFields
    }
}

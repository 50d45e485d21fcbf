//! The reasons for which a request's session is not honoured.

/// Why a request's session value is not honoured. This is not an error: the request starts a new session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Rejection {
    Malformed,
    UnknownKey,
    Forged,
    NotLearned,
    Foreign,
    Expired,
    Idle,
    BackendEmpty,
}

//! The reasons for which a request's session is not honoured.

/// Why a request's session value is not honoured. This is not an error: the request starts a new session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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

impl Rejection {
    /// For metrics and JSON.
    pub fn label(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::UnknownKey => "unknown_key",
            Self::Forged => "forged",
            Self::NotLearned => "not_learned",
            Self::Foreign => "foreign",
            Self::Expired => "expired",
            Self::Idle => "idle",
            Self::BackendEmpty => "backend_empty",
        }
    }
}

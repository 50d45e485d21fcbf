//! How a request to the API server fails. kube's own error prints a whole `Status`, which is too much for a log line.

use std::time::Duration;

use http::StatusCode;
use kube::core::Status;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{message} ({code})")]
    Refused { code: StatusCode, message: String },
    #[error("cannot reach the API server: {0}")]
    Unreachable(String),
    #[error("cannot get credentials for the API server: {0}")]
    Credentials(String),
    #[error("the request to the API server timed out")]
    Timeout,
    #[error("cannot parse the API server's response: {0}")]
    InvalidResponse(#[from] serde_json::Error),
    /// The request was not sent, for this reason.
    #[error("{0}")]
    NotSent(String),
}

impl Error {
    pub fn unreachable(error: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::Unreachable(anyhow::Error::new(error).root_cause().to_string())
    }

    pub fn is(&self, wanted: StatusCode) -> bool {
        matches!(self, Self::Refused { code, .. } if *code == wanted)
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let code = StatusCode::from_u16(status.code).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        Self::Refused { code, message: status.message }
    }
}

impl From<kube::Error> for Error {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self::from(*status),
            kube::Error::SerdeError(error) => Self::InvalidResponse(error),
            kube::Error::BuildRequest(error) => Self::NotSent(error.to_string()),
            kube::Error::Service(error) => match error.downcast() {
                Ok(ours) => *ours,
                Err(other) => Self::Unreachable(other.to_string()),
            },
            kube::Error::ReadEvents(error) => match error.downcast::<kube::Error>() {
                Ok(of_body) => Self::from(of_body),
                Err(other) => Self::unreachable(other),
            },
            other => Self::unreachable(other),
        }
    }
}

pub async fn with_timeout<T>(limit: Duration, request: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    tokio::time::timeout(limit, request).await.unwrap_or(Err(Error::Timeout))
}

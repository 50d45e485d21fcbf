//! A response that a rule gives by itself.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

#[derive(Debug)]
pub struct DirectResponse {
    pub status: StatusCode,
    pub content_type: Option<HeaderValue>,
    pub body: Bytes,
}

impl DirectResponse {
    pub(super) fn answer(&self) -> Response<Bytes> {
        let headers = self.content_type.iter().map(|value| (CONTENT_TYPE, value.clone())).collect();
        local_response(self.status, headers, self.body.clone())
    }

    pub(super) fn denies(&self) -> bool {
        matches!(self.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)
    }
}

pub fn allows_body(status: StatusCode) -> bool {
    !matches!(status, StatusCode::NO_CONTENT | StatusCode::RESET_CONTENT | StatusCode::NOT_MODIFIED)
}

/// A response that states the length of its body, whatever `headers` say.
pub(in crate::routing) fn local_response(status: StatusCode, mut headers: HeaderMap, body: Bytes) -> Response<Bytes> {
    let body = if allows_body(status) { body } else { Bytes::new() };
    headers.remove(CONTENT_LENGTH);
    if !body.is_empty() {
        headers.insert(CONTENT_LENGTH, body.len().into());
    }
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

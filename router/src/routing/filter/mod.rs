//! The filters of a rule or a backend.

mod context;
mod cors;
mod headers;
mod query;
mod url;

use std::sync::Arc;

pub use context::{FilterContext, FilterError};
pub use cors::Cors;
pub use headers::HeaderEdit;
use http::{HeaderMap, HeaderValue, Response, request};
pub use query::QueryEdit;
pub use url::{PathEdit, Redirect, Rewrite};

use super::PoolId;

#[derive(Clone, Debug)]
pub enum Filter {
    RequestHeaders(Arc<HeaderEdit>),
    ResponseHeaders(Arc<HeaderEdit>),
    Query(Arc<QueryEdit>),
    Redirect(Arc<Redirect>),
    Rewrite(Arc<Rewrite>),
    Mirror(Mirror),
    Cors(Arc<Cors>),
}

#[derive(Debug)]
pub enum Flow {
    Continue,
    /// The router sends a local response: a redirect, or a CORS preflight response.
    Answer(Response<()>),
}

impl Filter {
    /// `head` has its authority in the Host header. A mirror changes nothing here: the proxy sends the copy.
    pub fn edit_request(&self, head: &mut request::Parts, cx: &FilterContext) -> Result<Flow, FilterError> {
        match self {
            Self::RequestHeaders(edit) => edit.apply(&mut head.headers)?,
            Self::Query(edit) => edit.apply(&mut head.uri)?,
            Self::Rewrite(rewrite) => rewrite.apply(head, cx)?,
            Self::Redirect(redirect) => return redirect.answer(head, cx).map(Flow::Answer),
            Self::Cors(cors) => return Ok(cors.preflight(head).map_or(Flow::Continue, Flow::Answer)),
            Self::ResponseHeaders(_) | Self::Mirror(_) => {}
        }
        Ok(Flow::Continue)
    }

    /// `origin` is the request's Origin header. Also applies to local responses from [`Filter::edit_request`].
    pub fn edit_response(&self, origin: Option<&HeaderValue>, headers: &mut HeaderMap) {
        // This fails only if the header map is full, at tens of thousands of fields. Such a response is forwarded
        // anyway.
        let _ = match self {
            Self::ResponseHeaders(edit) => edit.apply(headers),
            Self::Cors(cors) => cors.edit_response(origin, headers),
            _ => Ok(()),
        };
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Mirror {
    pub pool: PoolId,
    pub numerator: u32,
    pub denominator: u32,
}

impl Mirror {
    /// Decides at random whether to mirror one request.
    pub fn draw(&self) -> bool {
        fastrand::u32(..self.denominator.max(1)) < self.numerator
    }
}

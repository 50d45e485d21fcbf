//! Values that a filter takes from the request, as it was before any edit.

use std::borrow::Cow;
use std::net::Ipv4Addr;
use std::sync::Arc;

use http::{HeaderValue, request};

use crate::routing::{RequestView, Source};

#[derive(Debug)]
pub enum Value<T = String> {
    Literal(T),
    From(Source),
}

/// The head before any edit, kept in the request's extensions.
#[derive(Clone)]
struct Original(Arc<request::Parts>);

/// Lets filters read `head` as it is now, whatever is done to it before they run.
pub fn keep_original(head: &mut request::Parts) {
    let original = Original(Arc::new(head.clone()));
    head.extensions.insert(original);
}

/// Changes what later filters read, if [`keep_original`] has kept it.
pub(in crate::routing) fn edit_original(head: &mut request::Parts, edit: impl FnOnce(&mut request::Parts)) {
    if let Some(original) = head.extensions.get_mut::<Original>() {
        edit(Arc::make_mut(&mut original.0));
    }
}

fn read_original(source: &Source, head: &request::Parts) -> Option<Vec<u8>> {
    let original = head.extensions.get::<Original>().map_or(head, |original| &original.0);
    source.read(&RequestView::new(original, Ipv4Addr::UNSPECIFIED.into())).map(Cow::into_owned)
}

impl<T> Value<T> {
    pub(super) fn is_from_request(&self) -> bool {
        matches!(self, Self::From(_))
    }
}

impl Value<HeaderValue> {
    /// `None` if the request lacks the value, or it cannot stand in a field.
    pub(super) fn read(&self, head: &request::Parts) -> Option<HeaderValue> {
        match self {
            Self::Literal(value) => Some(value.clone()),
            Self::From(source) => {
                let value = HeaderValue::try_from(read_original(source, head)?).ok()?;
                // Blanks at either end are not part of a field's value, and HTTP/2 forbids them.
                HeaderValue::from_bytes(value.as_bytes().trim_ascii()).ok()
            }
        }
    }
}

impl Value<String> {
    /// `None` if the request lacks the value.
    pub(super) fn read(&self, head: &request::Parts) -> Option<Cow<'_, [u8]>> {
        match self {
            Self::Literal(text) => Some(text.as_bytes().into()),
            Self::From(source) => read_original(source, head).map(Cow::Owned),
        }
    }
}

//! Edits the attributes of a backend's Set-Cookie lines. The name, the value and other attributes keep their bytes.

use http::header::{Entry, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

use super::{Edit, FilterError};

#[derive(Debug)]
pub struct ResponseCookies(pub Vec<CookieEdit>);

#[derive(Debug)]
pub struct CookieEdit {
    pub name: Box<str>,
    /// The name of each attribute to take out, and the text to put in its place, if any.
    pub attributes: Vec<(&'static str, Option<String>)>,
}

impl Edit for ResponseCookies {
    fn edit_response(&self, headers: &mut HeaderMap) -> Result<(), FilterError> {
        let Ok(Entry::Occupied(mut lines)) = headers.try_entry(SET_COOKIE) else { return Ok(()) };
        for line in lines.iter_mut() {
            if let Some(mut edited) = self.0.iter().find_map(|edit| edit.edited(line.as_bytes())) {
                edited.set_sensitive(line.is_sensitive());
                *line = edited;
            }
        }
        Ok(())
    }

    fn notes(&self) -> Vec<String> {
        self.0.iter().map(CookieEdit::describe).collect()
    }
}

impl CookieEdit {
    fn describe(&self) -> String {
        let changes = self.attributes.iter().map(|(name, text)| text.clone().unwrap_or_else(|| format!("no {name}")));
        format!("if the backend sets the cookie {}, it gets {}", self.name, changes.collect::<Vec<_>>().join(", "))
    }

    /// `None` if the line sets another cookie.
    fn edited(&self, line: &[u8]) -> Option<HeaderValue> {
        let mut pieces = line.split(|&byte| byte == b';');
        let mut edited =
            pieces.next().filter(|pair| pair.contains(&b'=') && name_of(pair) == self.name.as_bytes())?.to_vec();
        let is_edited =
            |piece: &[u8]| self.attributes.iter().any(|(name, _)| name_of(piece).eq_ignore_ascii_case(name.as_bytes()));
        for piece in pieces.filter(|piece| !piece.trim_ascii().is_empty() && !is_edited(piece)) {
            edited.extend([b";", piece].concat());
        }
        for text in self.attributes.iter().filter_map(|(_, text)| text.as_ref()) {
            edited.extend([b"; ", text.as_bytes()].concat());
        }
        HeaderValue::from_bytes(edited.trim_ascii()).ok()
    }
}

fn name_of(piece: &[u8]) -> &[u8] {
    piece.split(|&byte| byte == b'=').next().unwrap_or_default().trim_ascii()
}

//! Rewrites a path by a regular expression.

use percent_encoding::{CONTROLS, percent_encode};
use regex_automata::util::iter::Searcher;

use super::FilterError;
use crate::routing::{Pattern, path};

/// Each search can read the whole path, so their number bounds the time of a rewrite.
const MAX_REPLACEMENTS: usize = 100;
const MAX_PATH_BYTES: usize = 64 << 10;
const MAX_SUBSTITUTION_BYTES: usize = 1024;

#[derive(Clone, Debug)]
pub struct RegexRewrite {
    pub pattern: Pattern,
    /// It works on the decoded path.
    pub decoded: bool,
    substitution: Box<[Piece]>,
}

#[derive(Clone, Debug)]
enum Piece {
    Text(Box<str>),
    Group(usize),
}

impl RegexRewrite {
    /// `groups` has the name of each of the pattern's groups, from the whole match on.
    pub fn new(pattern: Pattern, groups: &[Option<Box<str>>], substitution: &str) -> Result<Self, String> {
        if substitution.len() > MAX_SUBSTITUTION_BYTES {
            return Err(format!("has more than {MAX_SUBSTITUTION_BYTES} bytes; shorten it"));
        }
        let mut pieces = Vec::new();
        let mut rest = substitution;
        while let Some((text, after)) = rest.split_once('$') {
            let (name, after) = match after.strip_prefix('{').and_then(|it| it.split_once('}')) {
                Some(braced) => braced,
                None if after.starts_with('$') => after.split_at(1),
                None => after.split_at(after.bytes().take_while(u8::is_ascii_digit).count()),
            };
            let by_name = || groups.iter().position(|group| group.as_deref() == Some(name));
            let piece = match name.parse().ok().filter(|number| *number < groups.len()).or_else(by_name) {
                Some(group) => Piece::Group(group),
                None if name == "$" => Piece::Text("$".into()),
                None if name.is_empty() => return Err("has a `$` that names no group; write $1, ${name} or $$".into()),
                None => return Err(format!("the pattern has no group {name}; it has {}", groups.len() - 1)),
            };
            pieces.extend([literal(text)?, piece]);
            rest = after;
        }
        pieces.push(literal(rest)?);
        Ok(Self { pattern, decoded: false, substitution: pieces.into() })
    }

    /// A result with a dot segment is refused, because it could leave the part of the backend that the route offers.
    pub(super) fn applied(&self, path: &str) -> Result<String, FilterError> {
        if !path.starts_with('/') {
            return Err(FilterError::NoPath);
        }
        let decoded = if self.decoded { path::decoded(path) } else { None };
        let edited = self.replaced(decoded.as_deref().unwrap_or(path).as_bytes())?;
        // A group can end within a character.
        let mut edited =
            String::from_utf8(edited).unwrap_or_else(|it| percent_encode(it.as_bytes(), CONTROLS).to_string());
        if !edited.starts_with('/') {
            edited.insert(0, '/');
        }
        let has_dots = path::normalized(&edited).split('/').any(|segment| matches!(segment, "." | ".."));
        if has_dots { Err(FilterError::NoPath) } else { Ok(edited) }
    }

    /// `path` with the substitution in the place of each match.
    fn replaced(&self, path: &[u8]) -> Result<Vec<u8>, FilterError> {
        let Some(regex) = self.pattern.regex() else { return Ok(path.to_vec()) };
        let mut cache = regex.create_cache();
        let mut groups = regex.create_captures();
        let mut searcher = Searcher::new(path.into());
        let mut edited = Vec::new();
        let mut copied = 0;
        for _ in 0..=MAX_REPLACEMENTS {
            let found = searcher.advance(|input| {
                regex.search_captures_with(&mut cache, input, &mut groups);
                Ok(groups.get_match())
            });
            let Some(whole) = found else {
                edited.extend_from_slice(&path[copied..]);
                return Ok(edited);
            };
            edited.extend_from_slice(&path[copied..whole.start()]);
            for piece in &self.substitution {
                edited.extend_from_slice(match piece {
                    Piece::Text(text) => text.as_bytes(),
                    Piece::Group(index) => groups.get_group(*index).map_or(&[], |span| &path[span]),
                });
                if edited.len() > MAX_PATH_BYTES {
                    return Err(FilterError::TargetTooLong);
                }
            }
            copied = whole.end();
        }
        Err(FilterError::TargetTooLong)
    }
}

fn literal(text: &str) -> Result<Piece, String> {
    let is_allowed = |character: &char| character.is_ascii_alphanumeric() || "-/._~!&'()*+,;=:@%".contains(*character);
    match text.chars().find(|character| !is_allowed(character)) {
        None => Ok(Piece::Text(text.into())),
        Some('\\') => Err("has a backslash; write a group as $1".into()),
        Some('?') => Err("has a query; add that with a QueryParamModifier".into()),
        Some(other) => Err(format!("has {other:?}, which a path cannot hold; percent-encode it")),
    }
}

//! Regular expressions that match a whole value, in linear time and bounded memory.

use std::borrow::Cow;
use std::sync::Arc;

use regex::bytes::{Regex, RegexBuilder};
use regex_syntax::hir::Hir;
use regex_syntax::hir::literal::Extractor;

/// Unicode classes are large, and this leaves room for the likes of `[\w-]{1,128}`.
const COMPILED_LIMIT: usize = 10 << 20;
/// The size of the lazy DFA's cache, in each worker.
const CACHE_LIMIT: usize = 256 << 10;

/// A regular expression that must match a whole value.
#[derive(Clone, Debug)]
pub struct Pattern(Arc<Compiled>);

#[derive(Debug)]
struct Compiled {
    regex: Regex,
    source: Box<str>,
    directory: Box<str>,
}

impl Pattern {
    /// The error is one line, for a status message.
    pub fn new(source: &str) -> Result<Self, String> {
        // Parse the pattern alone first: `a)|(b` would be valid inside the anchoring group, and escape the anchors.
        let syntax = regex_syntax::ParserBuilder::new().utf8(false).build().parse(source).map_err(syntax_error)?;
        let anchored = |end: &str| {
            RegexBuilder::new(&format!(r"\A(?:{source}{end})\z"))
                .size_limit(COMPILED_LIMIT)
                .dfa_size_limit(CACHE_LIMIT)
                .build()
        };
        let regex = match anchored("") {
            // In verbose mode, a closing comment runs to the end of its line.
            Err(regex::Error::Syntax(_)) => anchored("\n"),
            other => other,
        };
        let regex = regex.map_err(|error| match error {
            regex::Error::CompiledTooBig(_) => format!(
                "it compiles to more than {} MiB; repeat less, or write [0-9A-Za-z_] for \\w",
                COMPILED_LIMIT >> 20
            ),
            other => other.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned(),
        })?;
        Ok(Self(Arc::new(Compiled { regex, source: source.into(), directory: directory(&syntax).into() })))
    }

    /// The expression as it was written.
    pub fn as_str(&self) -> &str {
        &self.0.source
    }

    /// An invalid UTF-8 byte counts as one character, so that `.*` still matches the value.
    pub fn matches(&self, value: &[u8]) -> bool {
        self.0.regex.is_match(value)
            || matches!(String::from_utf8_lossy(value), Cow::Owned(text) if self.0.regex.is_match(text.as_bytes()))
    }

    /// The whole segments that every matching path starts with; empty if there are none.
    pub(super) fn directory(&self) -> &str {
        &self.0.directory
    }
}

fn directory(syntax: &Hir) -> String {
    let literals = Extractor::new().extract(syntax);
    let prefix = literals.longest_common_prefix().unwrap_or_default();
    let end = memchr::memrchr(b'/', prefix).unwrap_or(0);
    String::from_utf8(prefix[..end].to_vec()).unwrap_or_default()
}

fn syntax_error(error: regex_syntax::Error) -> String {
    match error {
        regex_syntax::Error::Parse(error) => format!("{} at character {}", error.kind(), error.span().start.column),
        regex_syntax::Error::Translate(error) => format!("{} at character {}", error.kind(), error.span().start.column),
        other => other.to_string().replace('\n', " "),
    }
}

//! Regular expressions that match a whole value, in linear time and bounded memory.

mod alphabet;
mod caches;
mod search;

use std::borrow::Cow;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use alphabet::Alphabet;
use regex_automata::meta::Regex;
use regex_automata::nfa::thompson::WhichCaptures;
use regex_syntax::hir::literal::Extractor;
use regex_syntax::hir::{Hir, Look};
use search::syntax_error;

/// `None` for a group that has only a number.
type GroupName = Option<Box<str>>;

/// The size of one automaton, for a pattern that is compiled on its own.
const COMPILED_LIMIT: usize = 10 << 20;
/// The size of a lazy DFA's cache.
const CACHE_LIMIT: usize = 256 << 10;
/// What a compiled pattern takes beyond the memory that the regex crate reports.
const OVERHEAD: usize = 4 << 10;
/// These two bound the memory of parsing, in which each Unicode class becomes a table of several KiB.
const MAX_SOURCE_BYTES: usize = 64 << 10;
const MAX_CLASSES: usize = 1024;

/// A regular expression that must match a whole value.
#[derive(Clone, Debug)]
pub struct Pattern(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    source: Box<str>,
    usage: Usage,
    /// Empty until it is compiled. It holds `None` if a deferred pattern did not compile.
    program: OnceLock<Option<Program>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Usage {
    WholeValue,
    /// It is searched for within a path, for a rewrite.
    Search,
}

#[derive(Debug)]
struct Program {
    regex: Arc<Regex>,
    alphabet: Option<Alphabet>,
    directory: Box<str>,
}

impl Pattern {
    /// The error is one line, for a status message.
    pub fn new(source: &str) -> Result<Self, String> {
        Self::uncompiled(source, Usage::WholeValue).compiled(COMPILED_LIMIT)
    }

    fn uncompiled(source: &str, usage: Usage) -> Self {
        Self(Arc::new(Inner { source: source.into(), usage, program: OnceLock::new() }))
    }

    /// A compiled copy, unless one of its automata would take more than `limit` bytes.
    pub(crate) fn compiled(&self, limit: usize) -> Result<Self, String> {
        let program = Some(self.compile(limit)?).into();
        Ok(Self(Arc::new(Inner { source: self.0.source.clone(), usage: self.0.usage, program })))
    }

    fn compile(&self, limit: usize) -> Result<Program, String> {
        if self.0.usage == Usage::WholeValue {
            return Program::new(self.as_str(), limit);
        }
        let regex = search::compile(&search::parse(self.as_str())?)?;
        Ok(Program { regex: Arc::new(regex), alphabet: None, directory: Box::default() })
    }

    /// As [`Self::deferred`], for a search within a path. It also gives the name of each group.
    pub(crate) fn deferred_search(source: &str) -> Result<(Self, Vec<GroupName>), String> {
        let groups = search::group_names(&search::parse(source)?)?;
        Ok((Self::uncompiled(source, Usage::Search), groups))
    }

    /// Checks only the syntax, at a cost in proportion to the text. The result compiles itself if it is ever used, but
    /// a route that is served gets compiled copies instead, which count against its limits.
    pub(crate) fn deferred(source: &str) -> Result<Self, String> {
        let is_class =
            |pair: &&[u8]| matches!(pair, [b'[', _] | [b'\\', b'w' | b'W' | b'd' | b'D' | b's' | b'S' | b'p' | b'P']);
        if source.len() > MAX_SOURCE_BYTES || source.as_bytes().windows(2).filter(is_class).count() > MAX_CLASSES {
            let kib = MAX_SOURCE_BYTES >> 10;
            return Err(format!("it has more than {kib} KiB or {MAX_CLASSES} character classes; split it"));
        }
        regex_syntax::ast::parse::Parser::new().parse(source).map_err(|error| syntax_error(error.into()))?;
        Ok(Self::uncompiled(source, Usage::WholeValue))
    }

    /// The expression as it was written.
    pub fn as_str(&self) -> &str {
        &self.0.source
    }

    /// An invalid UTF-8 byte counts as one character, so that `.*` still matches the value.
    pub fn matches(&self, value: &[u8]) -> bool {
        let Some(Program { regex, alphabet, .. }) = self.program() else { return false };
        match alphabet {
            _ if value.is_ascii() => caches::is_match(regex, value),
            Some(alphabet) => caches::is_match(regex, alphabet.translate(&String::from_utf8_lossy(value)).as_bytes()),
            None => {
                caches::is_match(regex, value)
                    || matches!(String::from_utf8_lossy(value), Cow::Owned(text) if caches::is_match(regex, text.as_bytes()))
            }
        }
    }

    /// What to search with, for a pattern from [`Self::deferred_search`]. `None` if it does not compile.
    pub(in crate::routing) fn regex(&self) -> Option<&Regex> {
        Some(&self.program()?.regex)
    }

    /// The bytes that its compiled form takes; 0 while it has none.
    pub(crate) fn memory(&self) -> usize {
        self.0.program.get().and_then(Option::as_ref).map_or(0, |Program { regex, alphabet, .. }| {
            OVERHEAD + self.0.source.len() + regex.memory_usage() + alphabet.as_ref().map_or(0, Alphabet::memory)
        })
    }

    /// The whole segments that every matching path starts with; empty if there are none.
    pub(super) fn directory(&self) -> &str {
        self.program().map_or("", |program| &program.directory)
    }

    fn program(&self) -> Option<&Program> {
        self.0.program.get_or_init(|| self.compile(COMPILED_LIMIT).ok()).as_ref()
    }
}

/// Two patterns are equal if they compile to the same program.
impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        (&self.0.source, self.0.usage) == (&other.0.source, other.0.usage)
    }
}

impl Eq for Pattern {}

impl Hash for Pattern {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.source.hash(state);
    }
}

impl Program {
    fn new(source: &str, limit: usize) -> Result<Self, String> {
        let syntax = regex_syntax::ParserBuilder::new().utf8(false).build().parse(source).map_err(syntax_error)?;
        let directory = directory(&syntax).into();
        let (syntax, alphabet) = alphabet::reduce(syntax);
        let config = Regex::config()
            .nfa_size_limit(Some(limit))
            .hybrid_cache_capacity(CACHE_LIMIT)
            .which_captures(WhichCaptures::Implicit)
            .onepass(false)
            .utf8_empty(false);
        let anchored = Hir::concat(vec![Hir::look(Look::Start), syntax, Hir::look(Look::End)]);
        let regex =
            Regex::builder().configure(config).build_from_hir(&anchored).map_err(|error| match error.size_limit() {
                Some(_) => format!("it compiles to more than {} MiB; repeat less", limit >> 20),
                None => error.to_string(),
            })?;
        Ok(Self { regex: Arc::new(regex), alphabet, directory })
    }
}

fn directory(syntax: &Hir) -> String {
    let literals = Extractor::new().extract(syntax);
    let prefix = literals.longest_common_prefix().unwrap_or_default();
    let end = memchr::memrchr(b'/', prefix).unwrap_or(0);
    String::from_utf8(prefix[..end].to_vec()).unwrap_or_default()
}

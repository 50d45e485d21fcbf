//! Regular expressions that are searched for in a path, with groups. They work on bytes, and their classes are ASCII's.

use regex_automata::meta::Regex;
use regex_syntax::hir::{Hir, HirKind};

/// A search takes memory for each state and group, so these three keep it near 1 MiB.
const MAX_SOURCE_BYTES: usize = 1024;
const MAX_GROUPS: usize = 16;
const AUTOMATON_LIMIT: usize = 64 << 10;

pub fn parse(source: &str) -> Result<Hir, String> {
    if !(1..=MAX_SOURCE_BYTES).contains(&source.len()) {
        return Err(format!("must have 1 to {MAX_SOURCE_BYTES} bytes"));
    }
    regex_syntax::ParserBuilder::new().utf8(false).unicode(false).build().parse(source).map_err(syntax_error)
}

/// The name of each group, from the whole match on.
pub fn group_names(syntax: &Hir) -> Result<Vec<Option<Box<str>>>, String> {
    let mut names = vec![None];
    let mut pending = vec![syntax];
    while let Some(node) = pending.pop() {
        if let HirKind::Capture(group) = node.kind() {
            let index = group.index as usize;
            names.resize(names.len().max(index + 1), None);
            names[index] = group.name.clone();
        }
        pending.extend(node.kind().subs());
    }
    if names.len() > MAX_GROUPS + 1 {
        return Err(format!("has more than {MAX_GROUPS} groups; write (?:…) for those that are not substituted"));
    }
    Ok(names)
}

pub fn compile(syntax: &Hir) -> Result<Regex, String> {
    // A lazy DFA would have to be built again for each search, since no memory is kept between them.
    let config = Regex::config().nfa_size_limit(Some(AUTOMATON_LIMIT)).hybrid(false).utf8_empty(false);
    Regex::builder().configure(config).build_from_hir(syntax).map_err(|error| match error.size_limit() {
        Some(_) => format!("it compiles to more than {} KiB; repeat less", AUTOMATON_LIMIT >> 10),
        None => error.to_string(),
    })
}

pub fn syntax_error(error: regex_syntax::Error) -> String {
    match error {
        regex_syntax::Error::Parse(error) => format!("{} at character {}", error.kind(), error.span().start.column),
        regex_syntax::Error::Translate(error) => format!("{} at character {}", error.kind(), error.span().start.column),
        other => other.to_string().replace('\n', " "),
    }
}

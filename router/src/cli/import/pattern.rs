//! Converts other products' regular expressions, which search within a value, to ours, which match the whole value.

use regex_syntax::ast::Ast;
use regex_syntax::ast::parse::Parser;
use regex_syntax::hir::literal::Extractor;

use crate::routing::Pattern;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Case {
    Sensitive,
    Ignored,
}

impl Case {
    pub fn flag(self) -> &'static str {
        if self == Self::Ignored { "(?i)" } else { "" }
    }

    /// A pattern for `text` itself, with `before` and `after` around it.
    pub fn literal(self, before: &str, text: &str, after: &str) -> String {
        format!("{}{before}{}{after}", self.flag(), regex::escape(text))
    }
}

/// A pattern for the values in which the PCRE `source` is found.
pub fn search(source: &str, case: Case) -> Result<String, String> {
    check(source)?;
    let flag = case.flag();
    if has_alternatives(source) || source.contains("(?") {
        return Ok(format!("{flag}.*(?:{source}).*"));
    }
    let start = source.strip_prefix('^').filter(|rest| !rest.starts_with(['*', '?', '+', '{']));
    let (before, source) = start.map_or((".*", source), |rest| ("", rest));
    let end = source.strip_suffix('$').filter(|rest| !rest.ends_with('\\'));
    let (source, after) = end.map_or((source, ".*"), |rest| (rest, ""));
    Ok(format!("{flag}{before}{source}{after}"))
}

/// Whether a pattern has a `|` outside its groups.
pub fn has_alternatives(source: &str) -> bool {
    matches!(Parser::new().parse(source), Ok(Ast::Alternation(_)))
}

/// Rejects PCRE syntax that the `regex` crate lacks or would interpret differently.
pub fn check(source: &str) -> Result<(), String> {
    let refuse = |why: &str| Err(format!("the regular expression {source:?} cannot be used: {why}"));
    if let Err(why) = Pattern::new(source) {
        return refuse(&why);
    }
    let mut in_class = false;
    let mut rest = source.as_bytes();
    loop {
        rest = match (in_class, rest) {
            (_, []) => return Ok(()),
            (_, [b'\\', b'<' | b'>', ..]) => return refuse(r"\< and \> would be word boundaries"),
            (_, [b'\\', _, rest @ ..]) => rest,
            (false, [b'*' | b'+' | b'?' | b'}', b'+', ..]) => return refuse("it has a possessive quantifier"),
            (true, [b'[', b':', rest @ ..]) => rest.splitn(2, |byte| *byte == b']').nth(1).unwrap_or_default(),
            (true, [b'[', ..] | [b'&', b'&', ..] | [b'-', b'-', ..] | [b'~', b'~', ..]) => {
                return refuse("its character class would be read as an operation on sets");
            }
            (_, [first, rest @ ..]) => {
                in_class = *first == b'[' || in_class && *first != b']';
                rest
            }
        };
    }
}

/// The text that every match of a pattern starts with, taking its letters as they are written.
pub fn stem(pattern: &str) -> String {
    let Ok(syntax) = regex_syntax::parse(pattern.trim_start_matches("(?i)")) else { return String::new() };
    let literals = Extractor::new().extract(&syntax);
    String::from_utf8(literals.longest_common_prefix().unwrap_or_default().to_vec()).unwrap_or_default()
}

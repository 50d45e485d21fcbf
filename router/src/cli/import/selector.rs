//! The conditions of one rule.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde_json::{Value, json};

use super::field::Field;
use super::json::compact;
use super::pattern::{self, Case};
use crate::routing::{NEVER_DECODED, Pattern};

const METHODS: [&str; 9] = ["GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH"];

/// What a request line cannot carry as it is.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');

#[derive(Clone, PartialEq, Eq)]
pub enum Path {
    Exact(String),
    /// A prefix of whole segments, as in Gateway API.
    Segments(String),
    /// A string prefix: `/app` matches `/apple`, and `/app/` does not match `/app`.
    Starts(String),
    Regex(String),
}

impl Path {
    pub fn any() -> Self {
        Self::Segments("/".to_owned())
    }

    pub fn starts(prefix: &str) -> Self {
        if matches!(prefix, "" | "/") { Self::any() } else { Self::Starts(prefix.to_owned()) }
    }

    fn to_json(&self, decoded: bool) -> Value {
        let escape = |path| utf8_percent_encode(path, if decoded { NEVER_DECODED } else { ESCAPED }).to_string();
        let (kind, value) = match self {
            Self::Exact(path) => ("Exact", escape(path)),
            Self::Segments(path) => ("PathPrefix", escape(path)),
            Self::Starts(prefix) => ("RegularExpression", Case::Sensitive.literal("", &escape(prefix), ".*")),
            Self::Regex(pattern) => ("RegularExpression", pattern.clone()),
        };
        compact(json!({"type": kind, "value": value, "decoded": (decoded && *self != Self::any()).then_some(true)}))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Header,
    Cookie,
    Query,
}

impl Place {
    /// What an NGINX variable such as `http_x_user` reads.
    pub fn of_variable(variable: &str) -> Option<(Self, String)> {
        let is_plain = variable.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        match variable.split_once('_').filter(|(_, name)| is_plain && !name.is_empty())? {
            ("http", name) => Some((Self::Header, name.replace('_', "-"))),
            ("cookie", name) => Some((Self::Cookie, name.to_owned())),
            ("arg", name) => Some((Self::Query, name.to_owned())),
            _ => None,
        }
    }

    /// Decodes a query value, because NGINX compares the raw value and Nodeway compares the decoded one.
    pub fn decoded(self, value: &str) -> String {
        match self {
            Self::Query => percent_decode_str(&value.replace('+', " ")).decode_utf8_lossy().into_owned(),
            Self::Header | Self::Cookie => value.to_owned(),
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub enum Test {
    OneOf(Vec<String>),
    Regex(String),
    Present,
    /// One of the other types, by its name, with its value.
    Compare(&'static str, String),
}

impl Test {
    pub fn equals(value: &str, case: Case) -> Self {
        if case == Case::Ignored && value.contains(|each: char| each.is_ascii_alphabetic()) {
            return Self::Regex(case.literal("", value, ""));
        }
        Self::OneOf(vec![value.to_owned()])
    }

    /// Whether a value passes, for the tests of which only one counts for each name. `None` for the others.
    pub fn passes(&self, value: &str) -> Option<bool> {
        match self {
            Self::OneOf(values) => Some(values.iter().any(|listed| listed == value)),
            Self::Regex(source) => Some(Pattern::new(source).ok()?.matches(value.as_bytes())),
            Self::Present | Self::Compare(..) => None,
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Check {
    pub place: Place,
    pub name: String,
    pub test: Test,
    pub invert: bool,
}

impl Check {
    pub fn shares_subject(&self, other: &Self) -> bool {
        self.place == other.place
            && (self.name == other.name || self.place == Place::Header && self.name.eq_ignore_ascii_case(&other.name))
    }

    fn to_json(&self) -> Value {
        let (kind, value, values) = match &self.test {
            Test::OneOf(values) if values.len() == 1 => (None, values.first(), None),
            Test::OneOf(values) => (Some("List"), None, Some(values)),
            Test::Regex(pattern) => (Some("RegularExpression"), Some(pattern), None),
            Test::Present => (Some("Present"), None, None),
            Test::Compare(kind, value) => (Some(*kind), Some(value), None),
        };
        let invert = self.invert.then_some(true);
        compact(json!({"name": self.name, "type": kind, "value": value, "values": values, "invert": invert}))
    }
}

#[derive(Clone)]
pub struct Selector<'a> {
    pub path: Path,
    /// The path is compared as NGINX reads it.
    pub decoded: bool,
    /// `None` is any.
    pub methods: Option<Vec<&'static str>>,
    pub checks: Vec<Check>,
    pub sources: Vec<String>,
    /// A condition that cannot be expressed, with its field if that is known. The rule must be dropped.
    pub unsupported: Option<(Option<Field<'a>>, String)>,
}

impl<'a> Selector<'a> {
    pub fn new(path: Path) -> Self {
        Self { path, decoded: false, methods: None, checks: Vec::new(), sources: Vec::new(), unsupported: None }
    }

    /// Selects the paths in which a PCRE is found.
    pub fn searching(source: &str, case: Case, field: &Field<'a>) -> Self {
        let mut selector = Self::new(Path::Regex(String::new()));
        match pattern::search(source, case) {
            Ok(pattern) => selector.path = Path::Regex(pattern),
            Err(why) => selector.mark_unsupported(field, why),
        }
        selector
    }

    pub fn mark_unsupported(&mut self, field: &Field<'a>, why: impl Into<String>) {
        field.skip();
        self.unsupported.get_or_insert((Some(field.clone()), why.into()));
    }

    /// Marks the rule as unsupported if any condition was not read, because it would match more requests without it.
    pub fn require_all_read(&mut self, conditions: &Field<'a>) {
        for field in &conditions.unused() {
            self.mark_unsupported(field, "this condition cannot be expressed");
        }
    }

    pub fn require(&mut self, place: Place, name: &str, test: Test) {
        self.add(place, name, test, false);
    }

    pub fn add(&mut self, place: Place, name: &str, test: Test, invert: bool) {
        let check = Check { place, name: name.to_owned(), test, invert };
        if name.is_empty() {
            self.unsupported.get_or_insert((None, "a condition has no name".to_owned()));
        }
        if self.checks.contains(&check) {
            return;
        }
        // The router ignores a second test of this kind, so the two must become one.
        let counts_once = |check: &Check| !check.invert && matches!(check.test, Test::OneOf(_) | Test::Regex(_));
        let existing =
            self.checks.iter_mut().find(|it| counts_once(it) && counts_once(&check) && it.shares_subject(&check));
        let Some(existing) = existing else { return self.checks.push(check) };
        let both = match (&existing.test, &check.test) {
            (Test::OneOf(values), other) | (other, Test::OneOf(values)) => {
                let shared: Vec<_> = values.iter().filter(|value| other.passes(value) == Some(true)).cloned().collect();
                if shared.is_empty() { Err("no value meets both conditions on") } else { Ok(Test::OneOf(shared)) }
            }
            _ => Err("a match cannot have two regular expressions for"),
        };
        match both {
            Ok(test) => existing.test = test,
            Err(why) if self.unsupported.is_none() => self.unsupported = Some((None, format!("{why} {name:?}"))),
            Err(_) => {}
        }
    }

    /// Keeps the methods that pass a test, or with `invert` those that fail it.
    pub fn limit_methods(&mut self, test: &Test, invert: bool, field: &Field<'a>) {
        let mut methods = self.methods.take().unwrap_or(METHODS.to_vec());
        methods.retain(|method| test.passes(method) == Some(!invert));
        let unknown = matches!(test, Test::OneOf(listed) if listed.iter().any(|it| !METHODS.contains(&it.as_str())));
        if methods.is_empty() {
            self.mark_unsupported(field, "it takes none of the methods that a route can name");
        } else if invert || unknown {
            field.warn(format!("takes only {} now, as a route can name no other method", methods.join(", ")));
        }
        self.methods = Some(methods);
    }

    pub fn count(&self, place: Place) -> usize {
        self.checks.iter().filter(|check| check.place == place).count()
    }

    /// A rule's `matches`: one for each method.
    pub fn to_json(&self) -> Vec<Value> {
        let checks = |place| Vec::from_iter(self.checks.iter().filter(|it| it.place == place).map(Check::to_json));
        let with = |method: Option<&str>| {
            compact(json!({
                "path": self.path.to_json(self.decoded),
                "method": method,
                "headers": checks(Place::Header),
                "cookies": checks(Place::Cookie),
                "queryParams": checks(Place::Query),
                "sourceCIDRs": self.sources,
            }))
        };
        match &self.methods {
            Some(methods) => methods.iter().map(|method| with(Some(method))).collect(),
            None => vec![with(None)],
        }
    }
}

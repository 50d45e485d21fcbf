//! Validation errors and warnings, with their field paths.

use std::cell::RefCell;
use std::fmt;

use derive_more::Display;

#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[display(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug, Display, PartialEq, Eq, Hash)]
#[display("{}", with_field(field, message))]
pub struct Finding {
    pub severity: Severity,
    /// Absent for an object that did not come from a file.
    pub line: Option<u32>,
    /// Such as `spec.rules[0].name`; empty for the object as a whole.
    pub field: String,
    pub message: String,
}

/// The message, after the field that it is about if there is one.
pub(crate) fn with_field(field: &str, message: &str) -> String {
    if field.is_empty() { message.to_owned() } else { format!("{field}: {message}") }
}

/// The path to a field. It lives on the stack, and is formatted only for a finding.
#[derive(Clone, Copy, Hash)]
pub(super) enum FieldPath<'a> {
    Root,
    Field(&'a FieldPath<'a>, &'a str),
    Item(&'a FieldPath<'a>, usize),
}

impl fmt::Display for FieldPath<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Root => Ok(()),
            Self::Field(Self::Root, name) => write!(f, "{}", name.escape_debug()),
            Self::Field(parent, name) => write!(f, "{parent}.{}", name.escape_debug()),
            Self::Item(parent, index) => write!(f, "{parent}[{index}]"),
        }
    }
}

/// The part of a route that an error makes invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Scope {
    Object,
    /// It is not known which requests the rule with this index is for.
    Matches(usize),
    /// It is not known what the rule with this index does with its requests.
    Action(usize),
}

impl Scope {
    pub fn of(field: &str) -> Self {
        const RULE_FIELDS: [&str; 9] = [
            "matches",
            "name",
            "priority",
            "filters",
            "backendRefs",
            "lanes",
            "timeouts",
            "retry",
            "sessionPersistence",
        ];
        let rule = field.strip_prefix("spec.rules[").and_then(|rest| rest.split_once(']'));
        let Some((Ok(index), rest)) = rule.map(|(index, rest)| (index.parse(), rest)) else { return Self::Object };
        let name = rest.split(['.', '[']).nth(1);
        // An unknown field that resembles none of these may be a misplaced condition, which would narrow the match.
        match name.and_then(|name| nearest(name, RULE_FIELDS)) {
            None | Some("matches") => Self::Matches(index),
            Some(_) => Self::Action(index),
        }
    }
}

/// Bounds the memory that the findings of one object can use. Past it, only the first error of each [`Scope`] is kept.
const MAX_FINDINGS: usize = 200;

/// Collects the findings for one object.
#[derive(Default)]
pub(super) struct Report {
    pub findings: Vec<Finding>,
    /// Fields that could not be read, and were given a placeholder value.
    unread: Vec<String>,
    invalid: ahash::HashSet<Scope>,
    warnings: usize,
    /// The object is of a kind whose CRD is upstream's, and lacks our extensions.
    pub upstream_kind: bool,
}

impl Report {
    fn push(&mut self, severity: Severity, field: String, line: Option<u32>, message: String) -> bool {
        // No flood of findings may hide the error that makes an object or a rule invalid.
        let room = match severity {
            Severity::Error => {
                let is_first_of_scope = self.invalid.insert(Scope::of(&field));
                is_first_of_scope || self.findings.len() - self.warnings < MAX_FINDINGS
            }
            Severity::Warning => self.warnings < MAX_FINDINGS,
        };
        if room {
            self.warnings += usize::from(severity == Severity::Warning);
            self.findings.push(Finding { severity, line, field, message });
        }
        room
    }
}

/// A place in the object that is being read, at which findings are recorded.
#[derive(Clone, Copy)]
pub(super) struct At<'a> {
    pub path: FieldPath<'a>,
    report: &'a RefCell<Report>,
}

impl<'a> At<'a> {
    pub fn root(report: &'a RefCell<Report>) -> Self {
        Self { path: FieldPath::Root, report }
    }

    pub fn field(&'a self, name: &'a str) -> Self {
        Self { path: FieldPath::Field(&self.path, name), ..*self }
    }

    pub fn item(&'a self, index: usize) -> Self {
        Self { path: FieldPath::Item(&self.path, index), ..*self }
    }

    pub fn is_upstream_kind(self) -> bool {
        self.report.borrow().upstream_kind
    }

    /// Records a field that could not be read. Later errors that result from its placeholder value are suppressed.
    pub fn unreadable(self, line: Option<u32>, message: String) {
        let is_kept = self.report.borrow_mut().push(Severity::Error, self.path.to_string(), line, message);
        if is_kept {
            self.placeholder();
        }
    }

    /// Records that a field holds a placeholder, because of an error that was already reported.
    pub fn placeholder(self) {
        let mut report = self.report.borrow_mut();
        if report.unread.len() < MAX_FINDINGS {
            report.unread.push(self.path.to_string());
        }
    }

    pub fn error(self, message: impl Into<String>) {
        let field = self.path.to_string();
        let mut report = self.report.borrow_mut();
        if !report.unread.iter().any(|unread| follows_from(&field, unread)) {
            report.push(Severity::Error, field, None, message.into());
        }
    }

    pub fn warn(self, message: impl Into<String>) {
        self.report.borrow_mut().push(Severity::Warning, self.path.to_string(), None, message.into());
    }

    /// Notes the use of something that only ExtendedHTTPRoute's CRD has.
    pub fn extension(self) {
        if self.is_upstream_kind() {
            let message = "works in a file, but a cluster would drop or reject it on an HTTPRoute; \
                           use apiVersion nodeway.dev/v1alpha1 and kind ExtendedHTTPRoute";
            self.warn(message);
        }
    }

    /// Notes an [extension](Self::extension) if it is used.
    pub fn extension_if(self, is_used: bool) {
        if is_used {
            self.extension();
        }
    }

    /// Records an error for a value that is left out.
    pub fn reject<T>(self, message: impl Into<String>) -> Option<T> {
        self.error(message);
        None
    }

    /// The value, or `None` once its error is recorded.
    pub fn accept<T>(self, result: Result<T, impl Into<String>>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(message) => self.reject(message),
        }
    }

    /// Converts the items of the list here, leaving out those that fail.
    pub fn each<S, T>(self, items: Vec<S>, mut convert: impl FnMut(S, At<'_>) -> Option<T>) -> Vec<T> {
        let mut converted = Vec::with_capacity(items.len());
        for (index, item) in items.into_iter().enumerate() {
            converted.extend(convert(item, self.item(index)));
        }
        converted
    }
}

/// Whether `field` is `unread`, lies within it, holds it directly, or depends on it as its `type`.
fn follows_from(field: &str, unread: &str) -> bool {
    let within =
        |outer: &str| field.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']));
    let (parent, name) = unread.rsplit_once('.').unwrap_or(("", unread));
    within(unread) || field == parent || (matches!(name, "type" | "by") && within(parent))
}

/// The known name that `given` is most likely a typo for.
pub fn nearest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let given: String = given.to_lowercase().chars().take(256).collect();
    let distances = known.into_iter().filter_map(|name| {
        let lower = name.to_lowercase();
        let distance = strsim::damerau_levenshtein(&given, &lower);
        let part = given.len() >= 3 && lower.len() >= 3 && (lower.contains(&given) || given.contains(&lower));
        let stem = given.get(..3).is_some_and(|stem| lower.starts_with(stem));
        (distance <= given.len().max(lower.len()).div_ceil(3) || part || stem).then_some((distance, name))
    });
    distances.min().map(|(_, name)| name)
}

/// Says what to write in place of an unknown name.
pub(super) fn advice(given: &str, known: &[&str]) -> String {
    match nearest(given, known.iter().copied()) {
        Some(name) => format!("did you mean `{name}`?"),
        None => format!("use one of: {}", known.join(", ")),
    }
}

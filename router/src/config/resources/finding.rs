//! Validation errors and warnings, with their field paths.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Finding {
    pub severity: Severity,
    /// Absent for an object that did not come from a file.
    pub line: Option<u32>,
    /// Such as `spec.rules[0].name`; empty for the object as a whole.
    pub field: String,
    pub message: String,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.field.is_empty() {
            write!(f, "{}: ", self.field)?;
        }
        f.write_str(&self.message)
    }
}

/// The path to a field. It lives on the stack, and is formatted only for a finding.
#[derive(Clone, Copy)]
pub(super) enum At<'a> {
    Root,
    Field(&'a At<'a>, &'a str),
    Item(&'a At<'a>, usize),
}

pub(super) const SPEC: At<'static> = At::Field(&At::Root, "spec");

impl<'a> At<'a> {
    pub fn field(&'a self, name: &'a str) -> Self {
        Self::Field(self, name)
    }

    pub fn item(&'a self, index: usize) -> Self {
        Self::Item(self, index)
    }
}

impl fmt::Display for At<'_> {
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
    /// Records a field that could not be read. Later errors that result from its placeholder value are suppressed.
    pub fn unreadable(&mut self, at: At<'_>, line: Option<u32>, message: String) {
        if self.push(Severity::Error, at.to_string(), line, message) {
            self.placeholder(at);
        }
    }

    /// Records that a field holds a placeholder, because of an error that was already reported.
    pub fn placeholder(&mut self, at: At<'_>) {
        if self.unread.len() < MAX_FINDINGS {
            self.unread.push(at.to_string());
        }
    }

    pub fn error(&mut self, at: At<'_>, message: impl Into<String>) {
        let field = at.to_string();
        if !self.unread.iter().any(|unread| follows_from(&field, unread)) {
            self.push(Severity::Error, field, None, message.into());
        }
    }

    pub fn warn(&mut self, at: At<'_>, message: impl Into<String>) {
        self.push(Severity::Warning, at.to_string(), None, message.into());
    }

    /// Notes the use of something that only ExtendedHTTPRoute's CRD has.
    pub fn extension(&mut self, at: At<'_>) {
        if self.upstream_kind {
            let message = "works in a file, but a cluster would drop or reject it on an HTTPRoute; \
                           use apiVersion nodeway.dev/v1alpha1 and kind ExtendedHTTPRoute";
            self.warn(at, message);
        }
    }

    /// The value, or `None` once its error is recorded.
    pub fn accept<T>(&mut self, at: At<'_>, result: Result<T, String>) -> Option<T> {
        if let Err(message) = &result {
            self.error(at, message);
        }
        result.ok()
    }

    /// Converts the items of the list at `at`, leaving out those that fail.
    pub fn each<S, T>(
        &mut self,
        at: At<'_>,
        items: impl IntoIterator<Item = S>,
        mut convert: impl FnMut(S, At<'_>, &mut Self) -> Option<T>,
    ) -> Vec<T> {
        let items = items.into_iter();
        let mut converted = Vec::with_capacity(items.size_hint().0);
        converted.extend(items.enumerate().filter_map(|(index, item)| convert(item, at.item(index), self)));
        converted
    }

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

//! The conditions of an HTTPProxy route, and the order that Contour gives them.

use std::cmp::Reverse;

use crate::cli::import::field::Field;
use crate::cli::import::pattern::Case;
use crate::cli::import::selector::{Path, Place, Selector, Test};

/// In Contour's order, for paths and for values.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Exact,
    Regex,
    Prefix,
    Suffix,
    Contains,
    Present,
}

/// The field, its kind, and whether it is inverted. Contour takes the first that is set.
type Operator = (&'static str, Kind, bool);

const ON_HEADERS: [Operator; 7] = [
    ("present", Kind::Present, false),
    ("notpresent", Kind::Present, true),
    ("contains", Kind::Contains, false),
    ("notcontains", Kind::Contains, true),
    ("exact", Kind::Exact, false),
    ("notexact", Kind::Exact, true),
    ("regex", Kind::Regex, false),
];

const ON_PARAMETERS: [Operator; 6] = [
    ("exact", Kind::Exact, false),
    ("prefix", Kind::Prefix, false),
    ("suffix", Kind::Suffix, false),
    ("regex", Kind::Regex, false),
    ("contains", Kind::Contains, false),
    ("present", Kind::Present, false),
];

/// A name, a kind, a value, and whether it is inverted and ignores case.
type Term<'a> = (&'a str, Kind, &'a str, bool, bool);

#[derive(Clone)]
pub struct Conditions<'a> {
    kind: Kind,
    path: String,
    has_method: bool,
    headers: Vec<Term<'a>>,
    parameters: Vec<Term<'a>>,
    /// Every condition except the path.
    selector: Selector<'a>,
}

impl Default for Conditions<'_> {
    fn default() -> Self {
        let path = "/".to_owned();
        let selector = Selector::new(Path::any());
        Self { kind: Kind::Prefix, path, has_method: false, headers: Vec::new(), parameters: Vec::new(), selector }
    }
}

impl<'a> Conditions<'a> {
    /// These conditions combined with those in `list`.
    pub fn and(&self, list: &Field<'a>) -> Self {
        let mut both = self.clone();
        let mut has_path = false;
        for condition in list.items() {
            for (key, kind) in [("prefix", Kind::Prefix), ("exact", Kind::Exact), ("regex", Kind::Regex)] {
                let Some(path) = condition.get(key).text() else { continue };
                if has_path || both.kind != Kind::Prefix || !path.starts_with('/') {
                    let why = "Contour takes one path in a list, starting with /, and only a prefix in an include";
                    both.selector.mark_unsupported(&condition, why);
                }
                both.kind = kind;
                has_path = true;
                both.path += path;
                while both.path.contains("//") {
                    both.path = both.path.replace("//", "/");
                }
            }
            both.add(&condition.get("header"), Place::Header, &ON_HEADERS);
            both.add(&condition.get("queryParameter"), Place::Query, &ON_PARAMETERS);
        }
        both.selector.require_all_read(list);
        both.headers.sort_unstable();
        both.parameters.sort_unstable();
        both
    }

    fn add(&mut self, field: &Field<'a>, place: Place, operators: &[Operator]) {
        if !field.exists() {
            return;
        }
        let given = operators.iter().filter_map(|&(key, kind, invert)| match kind {
            Kind::Present => field.get(key).is_true().then_some((kind, "", invert)),
            _ => field.get(key).text().map(|value| (kind, value, invert)),
        });
        let given: Vec<_> = given.collect();
        let (Some(name), Some(&(kind, value, invert))) = (field.get("name").text(), given.first()) else {
            return self.selector.mark_unsupported(field, "this condition lacks a name or a test");
        };
        let ignores_case = field.get("ignoreCase").is_true();
        let case = if ignores_case { Case::Ignored } else { Case::Sensitive };
        let part = |name, before, after| match case {
            Case::Sensitive => Test::Compare(name, value.to_owned()),
            Case::Ignored => Test::Regex(case.literal(before, value, after)),
        };
        let test = match kind {
            Kind::Exact => Test::equals(value, case),
            Kind::Regex => Test::Regex(value.to_owned()),
            Kind::Prefix => part("Prefix", "", ".*"),
            Kind::Suffix => part("Suffix", ".*", ""),
            Kind::Contains => part("Contains", ".*", ".*"),
            Kind::Present => Test::Present,
        };
        let absent_is_empty = field.get("treatMissingAsEmpty").is_true();
        if (place, name) == (Place::Header, ":method") {
            self.has_method = true;
            return self.selector.limit_methods(&test, invert, field);
        }
        let terms = if place == Place::Header { &mut self.headers } else { &mut self.parameters };
        terms.push((name, kind, value, invert, ignores_case));
        let name = if (place, name) == (Place::Header, ":authority") { "host" } else { name };
        // Our inverted tests hold for a header that is absent, and Envoy's do not.
        if invert && kind != Kind::Present && !absent_is_empty {
            self.selector.require(place, name, Test::Present);
        }
        self.selector.add(place, name, test, invert);
    }

    pub fn prefix(&self) -> Option<&str> {
        (self.kind == Kind::Prefix).then_some(&self.path)
    }

    /// The sort key. Smaller ranks are tried first.
    pub fn rank(&self) -> impl Ord + use<'a> {
        let counts = (self.has_method, self.headers.len(), self.parameters.len());
        let path = Reverse((self.path.len(), self.path.clone()));
        (self.kind, path, Reverse(counts), self.headers.clone(), self.parameters.clone())
    }

    pub fn is_same(&self, other: &Self) -> bool {
        let one = &self.selector;
        let two = &other.selector;
        self.rank() == other.rank()
            && one.methods == two.methods
            && one.unsupported.is_none()
            && two.unsupported.is_none()
    }

    pub fn selector(self) -> Selector<'a> {
        let path = match self.kind {
            Kind::Exact => Path::Exact(self.path),
            Kind::Regex => Path::Regex(self.path),
            _ => Path::starts(&self.path),
        };
        Selector { path, ..self.selector }
    }
}

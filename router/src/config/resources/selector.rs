//! Kubernetes label selectors, from a manifest or from a command line.

use super::schema::{Operator, Requirement, SelectorSpec};

/// The default one selects everything.
#[derive(Debug, Default)]
pub struct Selector(Vec<Requirement>);

impl Selector {
    pub(super) fn new(spec: SelectorSpec) -> Self {
        let labels = spec.match_labels.into_iter();
        let labels = labels.map(|(key, value)| Requirement { key, operator: Operator::In, values: vec![value] });
        Self(labels.chain(spec.match_expressions).collect())
    }

    pub fn selects<'a>(&self, label: impl Fn(&str) -> Option<&'a str>) -> bool {
        self.0.iter().all(|requirement| {
            let value = label(&requirement.key);
            let listed = requirement.values.iter().any(|listed| Some(&**listed) == value);
            match requirement.operator {
                Operator::In => listed,
                Operator::NotIn => !listed,
                Operator::Exists => value.is_some(),
                Operator::DoesNotExist => value.is_none(),
            }
        })
    }

    /// Reads kubectl's syntax. Empty text selects everything.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut in_set = false;
        let is_separator = move |character| {
            in_set = character == '(' || (in_set && character != ')');
            character == ',' && !in_set
        };
        let parts = text.split(is_separator).map(str::trim).filter(|_| !text.trim().is_empty());
        let requirements = parts.map(|part| {
            requirement(part).ok_or_else(|| {
                format!("{part:?} is not a label requirement; write a=b, a!=b, a, !a, `a in (b,c)` or `a notin (b,c)`")
            })
        });
        requirements.collect::<Result<_, _>>().map(Self)
    }
}

fn requirement(text: &str) -> Option<Requirement> {
    let (key, operator, values) = if let Some((head, set)) = text.strip_suffix(')').and_then(|it| it.split_once('(')) {
        let (key, operator) = match head.trim_end().split_once(' ').map(|(key, word)| (key, word.trim()))? {
            (key, "in") => (key, Operator::In),
            (key, "notin") => (key, Operator::NotIn),
            _ => return None,
        };
        (key, operator, set.split(',').collect())
    } else if let Some((key, value)) = text.split_once("!=") {
        (key, Operator::NotIn, vec![value])
    } else if let Some((key, value)) = text.split_once("==").or_else(|| text.split_once('=')) {
        (key, Operator::In, vec![value])
    } else if let Some(key) = text.strip_prefix('!') {
        (key, Operator::DoesNotExist, Vec::new())
    } else {
        (text, Operator::Exists, Vec::new())
    };
    let word = |text: &str, others: &[u8]| {
        let text = text.trim();
        text.bytes().all(|byte| byte.is_ascii_alphanumeric() || others.contains(&byte)).then(|| text.to_owned())
    };
    let values = values.into_iter().map(|value| word(value, b"-_.")).collect::<Option<_>>()?;
    Some(Requirement { key: word(key, b"-_./").filter(|key| !key.is_empty())?, operator, values })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_selector_has_kubectls_syntax() {
        let selects = |text| Selector::parse(text).unwrap().selects(|key| (key == "a.example/by").then_some("us"));
        for text in ["", "a.example/by", "a.example/by = us", "a.example/by==us,!b", "a.example/by in (x, us), b!=c"] {
            assert!(selects(text), "{text}");
        }
        for text in ["b", "!a.example/by", "a.example/by!=us", "a.example/by notin (x,us)", "a.example/by=us,b=c"] {
            assert!(!selects(text), "{text}");
        }
        for text in ["a=b,", "=b", "a b", "a in (b", "a on (b)", "a=b=c", "a: b"] {
            assert!(Selector::parse(text).is_err(), "{text}");
        }
    }
}

//! Compares two transcripts. A field is a line `Name: value`, which may follow a prefix that ends in ` | `.

use super::allowed;
use super::setup::Way;

/// The lines that only one of the transcripts has, or `None` if they mean the same.
pub fn difference(way: Way, direct: &[String], routed: &[String]) -> Option<String> {
    let (direct, routed) = (normalize(way, direct), normalize(way, routed));
    let first = (0..direct.len().max(routed.len())).find(|&nth| direct.get(nth) != routed.get(nth))?;
    let only = |label: &str, these: &[String], others: &[String]| -> String {
        let mut unmatched = others[first..].to_vec();
        let mut is_matched = |line| unmatched.iter().position(|it| it == line).map(|at| unmatched.remove(at)).is_some();
        these[first..]
            .iter()
            .filter(|line| !is_matched(*line))
            .take(20)
            .map(|it| format!("  {label} {it:.200}\n"))
            .collect()
    };
    let heading = direct[..first].iter().rfind(|line| line.starts_with("== ")).map_or("", String::as_str);
    let mut lines = only("only routed:", &routed, &direct) + &only("only direct:", &direct, &routed);
    if lines.is_empty() {
        lines = format!("  {:?} comes before {:?} only when routed\n", routed[first], direct[first]);
    }
    Some(format!("first at line {first} {heading}\n{lines}"))
}

/// Applies `allowed`, and sorts each run of fields by name: only the order of fields with one name has a meaning.
fn normalize(way: Way, lines: &[String]) -> Vec<String> {
    let kept = lines.iter().filter_map(|line| match field(line) {
        Some((_, name)) if allowed::sets_aside(way, name) => None,
        Some((prefix, name)) if allowed::varies(name) => Some(format!("{prefix}{name}: (any)")),
        _ => allowed::upgraded_request_line(way, line).or_else(|| Some(line.clone())),
    });
    let mut lines: Vec<_> = kept.collect();
    let prefix = |line: &str| field(line).map(|(prefix, _)| prefix.to_owned());
    for run in lines.chunk_by_mut(|a, b| prefix(a) == prefix(b)) {
        run.sort_by_key(|line| field(line).map(|(_, name)| name.to_lowercase()));
    }
    lines
}

/// The prefix and the name, if the line is a field.
fn field(line: &str) -> Option<(&str, &str)> {
    let (start, _) = line.split_once(": ")?;
    let (prefix, name) = start.split_at(start.find(" | ").map_or(0, |at| at + 3));
    (!name.contains(' ')).then_some((prefix, name))
}

#[test]
fn only_allowed_differences_are_set_aside() {
    let lines = |text: &str| text.lines().map(str::to_owned).collect::<Vec<_>>();
    for (way, direct, routed, same) in [
        (Way::Service, "s | A: 1\ns | B: 2", "s | B: 2\ns | A: 1\ns | Connection: close", true),
        (Way::Service, "Date: 1", "Date: 2", true),
        (Way::Gateway, "", "X-Forwarded-For: 1", true),
        (Way::Service, "", "X-Forwarded-For: 1", false),
        (Way::Gateway, "server | GET / HTTP/1.0", "server | GET / HTTP/1.1", true),
        (Way::Service, "server | GET / HTTP/1.0", "server | GET / HTTP/1.1", false),
        (Way::Service, "", "Date: 1", false),
        (Way::Service, "A: 1", "a: 1", false),
        (Way::Service, "A: 1\nA: 2", "A: 2\nA: 1", false),
        (Way::Service, "body\nA: 1", "A: 1\nbody", false),
        (Way::Service, "one\ntwo", "two\none", false),
    ] {
        assert_eq!(difference(way, &lines(direct), &lines(routed)).is_none(), same, "{direct:?} and {routed:?}");
    }
}

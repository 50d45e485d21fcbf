//! Shrinks a pattern's Unicode classes.
//!
//! `\w` compiles to some 50 KiB, and a repetition copies that each time. But a pattern can tell apart only a few groups
//! of non-ASCII characters: for `\w{1,128}`, those in `\w` and the rest. So one character stands for each group, both in
//! the pattern's classes and in the value, and the result of a match is the same.

use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, Hir, HirKind, Repetition};

/// A pattern with more distinct classes or groups than this is left as it is, which bounds the work here.
const MAX_GROUPS: usize = 64;

/// Sorted ranges of characters, each with the character that stands for it. All others stand for themselves.
#[derive(Debug)]
pub struct Alphabet(Box<[(ClassUnicodeRange, char)]>);

impl Alphabet {
    pub fn translate(&self, text: &str) -> String {
        let translate = |character: char| {
            let next = self.0.get(self.0.partition_point(|(range, _)| range.end() < character));
            next.filter(|(range, _)| range.start() <= character).map_or(character, |(_, stand_in)| *stand_in)
        };
        text.chars().map(translate).collect()
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.0)
    }
}

/// The pattern to compile, and the alphabet that values must first be translated to, if there is one.
pub fn reduce(syntax: Hir) -> (Hir, Option<Alphabet>) {
    let Some(groups) = groups(&syntax) else { return (syntax, None) };
    let mut ranges = Vec::new();
    for group in &groups {
        ranges.extend(group.iter().map(|range| (*range, group.ranges()[0].start())));
    }
    ranges.sort_unstable();
    let mut kept = ClassUnicode::new(ranges.iter().map(|(range, _)| *range));
    kept.negate();
    kept.union(&ClassUnicode::new(ranges.iter().map(|&(_, stand_in)| ClassUnicodeRange::new(stand_in, stand_in))));
    (restrict(syntax, &kept), Some(Alphabet(ranges.into())))
}

/// The groups of characters that `syntax` treats alike, none of them empty. ASCII and literal characters are in none.
fn groups(syntax: &Hir) -> Option<Vec<ClassUnicode>> {
    // A pattern that matches single bytes can see within characters.
    if !syntax.properties().is_utf8() {
        return None;
    }
    let word = match syntax.properties().look_set().contains_word_unicode() {
        true => Some(regex_syntax::parse(r"\w").ok()?),
        false => None,
    };
    let mut literals = vec![ClassUnicodeRange::new('\0', '\x7f')];
    let mut classes = Vec::new();
    let mut to_visit: Vec<_> = word.iter().chain([syntax]).collect();
    while let Some(part) = to_visit.pop() {
        match part.kind() {
            HirKind::Literal(literal) => {
                let characters = str::from_utf8(&literal.0).ok()?.chars().filter(|it| !it.is_ascii());
                literals.extend(characters.map(|it| ClassUnicodeRange::new(it, it)));
            }
            HirKind::Class(Class::Unicode(class)) if !class.is_ascii() && !classes.contains(&class) => {
                classes.push(class)
            }
            other => to_visit.extend(other.subs()),
        }
        if classes.len() > MAX_GROUPS {
            return None;
        }
    }
    let mut rest = ClassUnicode::new(literals);
    rest.negate();
    classes.into_iter().try_fold(vec![rest], |groups, class| {
        let halves = groups.into_iter().flat_map(|mut outside| {
            let mut inside = outside.clone();
            inside.intersect(class);
            outside.difference(class);
            [inside, outside]
        });
        let groups: Vec<_> = halves.filter(|group| !group.ranges().is_empty()).collect();
        (groups.len() <= MAX_GROUPS).then_some(groups)
    })
}

/// The parser's limit on nesting bounds the recursion.
fn restrict(syntax: Hir, kept: &ClassUnicode) -> Hir {
    let each = |parts: Vec<Hir>| parts.into_iter().map(|part| restrict(part, kept)).collect();
    match syntax.into_kind() {
        HirKind::Class(Class::Unicode(mut class)) => {
            class.intersect(kept);
            Hir::class(Class::Unicode(class))
        }
        HirKind::Repetition(Repetition { min, max, greedy, sub }) => {
            Hir::repetition(Repetition { min, max, greedy, sub: Box::new(restrict(*sub, kept)) })
        }
        HirKind::Capture(capture) => restrict(*capture.sub, kept),
        HirKind::Concat(parts) => Hir::concat(each(parts)),
        HirKind::Alternation(parts) => Hir::alternation(each(parts)),
        HirKind::Class(bytes) => Hir::class(bytes),
        HirKind::Literal(literal) => Hir::literal(literal.0),
        HirKind::Look(look) => Hir::look(look),
        HirKind::Empty => Hir::empty(),
    }
}

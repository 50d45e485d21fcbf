//! The conditions of one match.

use http::{HeaderName, Method};

/// All of these must hold. Duplicate and nameless entries are already gone.
#[derive(Clone, Debug)]
pub struct Match {
    pub path: PathMatch,
    pub method: Option<Method>,
    pub headers: Box<[Condition<HeaderName>]>,
    pub cookies: Box<[Condition<Box<str>>]>,
    pub query: Box<[Condition<Box<str>>]>,
    /// Any one of these; empty is any source.
    pub sources: Box<[ipnet::IpNet]>,
}

#[derive(Clone, Debug)]
pub enum PathMatch {
    Exact(Box<str>),
    Prefix(Box<str>),
    Regex(Pattern),
}

#[derive(Clone, Debug)]
pub struct Condition<Name> {
    pub name: Name,
    pub test: ValueTest,
    pub invert: bool,
}

#[derive(Clone, Debug)]
pub enum ValueTest {
    Exact(Box<str>),
    Regex(Pattern),
    /// Sorted.
    List(Box<[Box<str>]>),
    Prefix(Box<str>),
    Suffix(Box<str>),
    Contains(Box<str>),
    Present,
    GreaterThan(Number),
    LessThan(Number),
}

/// A regular expression that must match a whole value.
#[derive(Clone, Debug)]
pub struct Pattern(pub regex::bytes::Regex);

/// A decimal of any length, `-?digits[.digits]`.
#[derive(Clone, Debug)]
pub struct Number(pub Box<str>);

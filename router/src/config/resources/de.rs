//! Deserializes a tree into serde types, and collects every error instead of stopping at the first.
//!
//! An unreadable value is reported and replaced by a placeholder. Absent fields are passed to the type too: an
//! `Option`, a list, a map, a flag or a struct treats that as empty, and any other type reports the field as required.

use std::cell::Cell;
use std::fmt::Display;
use std::hash::Hash;

use serde::de::value::{Error, MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, IntoDeserializer, Visitor};

use super::finding::{At, FieldPath, advice};
use super::node::{Entry, Node, Value};
use super::values::{boolean, changed_by_kubectl};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum UnknownFields {
    Reject,
    /// For kinds of which we declare only the fields that we use.
    Ignore,
}

/// Reads the value at `at`, which is `None` if it is absent, and adds what it read to `fingerprint`.
pub(super) fn read<T: DeserializeOwned>(
    node: Option<&Node<'_>>,
    at: At<'_>,
    unknown: UnknownFields,
    fingerprint: &Cell<u64>,
) -> Option<T> {
    let input = node.map_or(Input::Absent, Input::Given);
    let result = T::deserialize(Reader { input, at, unknown, fingerprint });
    if let Err(error) = &result {
        at.unreadable(None, error.to_string());
    }
    result.ok()
}

#[derive(Clone, Copy)]
enum Input<'a> {
    Given(&'a Node<'a>),
    Absent,
    /// Inside a value whose error has already been reported.
    Placeholder,
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    input: Input<'a>,
    at: At<'a>,
    unknown: UnknownFields,
    fingerprint: &'a Cell<u64>,
}

impl<'a> Reader<'a> {
    /// Adds something that was found here to the fingerprint. An ignored field, such as `status`, never gets this far.
    fn hash(&self, found: impl Hash) {
        let hasher = ahash::RandomState::with_seed(0);
        self.fingerprint.set(hasher.hash_one((self.fingerprint.get(), self.at.path, found)));
    }

    fn field(&'a self, name: &'a str, input: Input<'a>) -> (&'a str, Self) {
        (name, Self { input, at: self.at.field(name), ..*self })
    }

    fn fail(&self, at: At<'_>, line: Option<u32>, message: String) {
        self.hash((at.path, &message));
        at.unreadable(line.filter(|line| *line > 0), message);
    }

    fn expected(&self, what: impl Display) {
        let message = match self.input {
            Input::Placeholder => return,
            Input::Absent => format!("is required; add it, as {what}"),
            Input::Given(node) => match &node.value {
                _ if node.is_null() => format!("must be {what}, but is empty"),
                Value::Plain(text) => format!("must be {what}, not `{}`", text.escape_debug()),
                Value::Quoted(text) => format!("must be {what}, not the quoted text {text:?}"),
                Value::List(_) => format!("must be {what}, not a list"),
                Value::Map(_) => format!("must be {what}, not a mapping"),
            },
        };
        self.fail(self.at, None, message);
    }

    fn value(&self) -> Option<&'a Value<'a>> {
        let Input::Given(node) = self.input else { return None };
        self.hash(node.text());
        Some(&node.value)
    }

    /// An unquoted scalar as `parse` reads it. Anything else is reported as not being `what`.
    fn plain<T: Default>(&self, what: impl Display, parse: impl Fn(&str) -> Option<T>) -> T {
        let parsed = match self.value() {
            Some(Value::Plain(text)) => parse(text),
            _ => None,
        };
        if parsed.is_none() {
            self.expected(what);
        }
        parsed.unwrap_or_default()
    }

    fn integer<T: TryFrom<i128> + Default + Display>(&self, min: T, max: T) -> T {
        let parse = |text: &str| T::try_from(text.parse().ok()?).ok();
        self.plain(format_args!("a whole number from {min} to {max}"), parse)
    }

    /// The entries of a mapping, and what its missing fields count as.
    fn entries(&self) -> (&'a [Entry<'a>], Input<'a>) {
        match self.value() {
            Some(Value::Map(entries)) => (entries, Input::Absent),
            Some(_) => {
                self.expected("a mapping");
                (&[], Input::Placeholder)
            }
            None => (&[], self.input),
        }
    }

    fn repeated(&self, entry: &Entry<'_>) {
        let hint = if matches!(self.at.path, FieldPath::Root) { "put `---` between objects" } else { "keep one" };
        self.fail(self.at.field(&entry.key), Some(entry.line), format!("is given twice; {hint}"));
    }

    fn unknown_field(&self, entry: &Entry<'_>, fields: &[&str]) {
        let at = self.at.field(&entry.key);
        if self.unknown == UnknownFields::Reject {
            self.fail(at, Some(entry.line), format!("unknown field; {}", advice(&entry.key, fields)));
        } else if let Some(field) = fields.iter().find(|field| field.eq_ignore_ascii_case(&entry.key)) {
            at.warn(format!("is ignored; did you mean `{field}`?"));
        }
    }
}

macro_rules! integers {
    ($($method:ident $visit:ident $type:ty),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            visitor.$visit(self.integer(<$type>::MIN, <$type>::MAX))
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Reader<'_> {
    type Error = Error;

    integers!(deserialize_u16 visit_u16 u16, deserialize_u32 visit_u32 u32, deserialize_u64 visit_u64 u64);
    integers!(deserialize_i32 visit_i32 i32, deserialize_i64 visit_i64 i64);

    serde::forward_to_deserialize_any! {
        i8 i16 u8 f32 char str string bytes byte_buf unit unit_struct tuple tuple_struct identifier
    }

    /// Any scalar is text, exactly as it was typed.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if let Some(Value::Plain(text) | Value::Quoted(text)) = self.value() {
            return visitor.visit_str(text);
        }
        self.expected("text");
        visitor.visit_str("")
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_f64(self.plain("a number", |text| text.parse::<f64>().ok().filter(|number| number.is_finite())))
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.input {
            Input::Given(_) => visitor.visit_bool(self.plain("true or false", boolean)),
            Input::Absent | Input::Placeholder => visitor.visit_bool(false),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if !matches!(self.input, Input::Given(_)) {
            return visitor.visit_none();
        }
        self.hash("?");
        visitor.visit_some(self)
    }

    /// The one newtype is [`Scalar`](super::schema::Scalar), which the CRD lets through unquoted.
    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        if let Input::Given(Node { value: Value::Plain(text), line: 1.. }) = self.input {
            let is_typed = boolean(text).is_some() || text.parse::<f64>().is_ok_and(f64::is_finite);
            if changed_by_kubectl(text) {
                self.at.warn(format!("kubectl would turn {text} into another value; write \"{text}\""));
            } else if self.at.is_upstream_kind() && is_typed {
                self.at.warn(format!("a cluster takes only text here on this kind; write \"{text}\""));
            }
        }
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let items = match self.value() {
            Some(Value::List(items)) => &items[..],
            Some(_) => {
                self.expected("a list");
                &[]
            }
            None => &[],
        };
        // Items that are ignored still count.
        self.hash(items.len());
        let item = |(index, node)| Reader { input: Input::Given(node), at: self.at.item(index), ..self };
        visitor.visit_seq(SeqDeserializer::new(items.iter().enumerate().map(item)))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let (entries, _) = self.entries();
        let mut seen = ahash::HashSet::default();
        for entry in entries {
            if !seen.insert(&entry.key) {
                self.repeated(entry);
            }
        }
        let fields = entries.iter().filter(|entry| !entry.node.is_null());
        let fields = fields.map(|entry| self.field(&entry.key, Input::Given(&entry.node)));
        visitor.visit_map(MapDeserializer::new(fields))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let (entries, missing) = self.entries();
        let mut found = smallvec::SmallVec::<[Option<&Node<'_>>; 16]>::from_elem(None, fields.len());
        for entry in entries {
            match fields.iter().zip(&mut found).find(|(field, _)| **field == entry.key) {
                Some((_, Some(_))) => self.repeated(entry),
                Some((_, slot)) => *slot = Some(&entry.node),
                None => self.unknown_field(entry, fields),
            }
        }
        // A misspelt field is one mistake, not an unknown field and a missing one.
        let misspelt = |field: &str| {
            let unknown = entries.iter().filter(|entry| !fields.contains(&&*entry.key));
            self.unknown == UnknownFields::Reject
                && unknown.take(16).any(|entry| super::nearest(&entry.key, fields.iter().copied()) == Some(field))
        };
        let fields = fields.iter().zip(found).map(|(field, node)| match node {
            Some(node) if !node.is_null() => self.field(field, Input::Given(node)),
            None if misspelt(field) => {
                self.at.field(field).placeholder();
                self.field(field, Input::Placeholder)
            }
            _ => self.field(field, missing),
        });
        visitor.visit_map(MapDeserializer::new(fields))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.value() {
            Some(Value::Plain(text) | Value::Quoted(text)) if variants.contains(&&**text) => {
                return visitor.visit_enum(text.as_ref().into_deserializer());
            }
            Some(Value::Plain(text) | Value::Quoted(text)) => {
                let message = format!("unknown value `{}`; {}", text.escape_debug(), advice(text, variants));
                self.fail(self.at, None, message);
            }
            _ => self.expected(format_args!("one of: {}", variants.join(", "))),
        }
        visitor.visit_enum(0u32.into_deserializer())
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }
}

impl IntoDeserializer<'_, Error> for Reader<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

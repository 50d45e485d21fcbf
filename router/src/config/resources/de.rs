//! Deserializes a tree into serde types, and collects every error instead of stopping at the first.
//!
//! An unreadable value is reported and replaced by a placeholder. Absent fields are passed to the type too: an
//! `Option`, a list, a map, a flag or a struct treats that as empty, and any other type reports the field as required.

use std::cell::RefCell;
use std::fmt::Display;

use serde::de::value::Error;
use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::finding::{At, Report, advice};
use super::node::{Entry, Node, Value};
use super::values::{boolean, changed_by_kubectl};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum UnknownFields {
    Reject,
    /// For kinds of which we declare only the fields that we use.
    Ignore,
}

/// The state of reading one object.
#[derive(Default)]
pub(super) struct Reading {
    pub report: Report,
    /// A hash of the values that were read. Fields that the router ignores do not affect it.
    pub fingerprint: u64,
}

impl Reading {
    /// Reads the value at `at`, which is `None` if it is absent.
    pub fn read<T: DeserializeOwned>(
        &mut self,
        node: Option<&Node<'_>>,
        at: At<'_>,
        unknown: UnknownFields,
    ) -> Option<T> {
        let shared = RefCell::new(&mut *self);
        let input = node.map_or(Input::Absent, Input::Given);
        let result = T::deserialize(Reader { input, at, unknown, shared: &shared });
        if let Err(error) = &result {
            self.report.unreadable(at, None, error.to_string());
        }
        result.ok()
    }
}

#[derive(Clone, Copy)]
enum Input<'a> {
    Given(&'a Node<'a>),
    Absent,
    /// Inside a value whose error has already been reported.
    Placeholder,
}

#[derive(Clone, Copy)]
struct Reader<'a, 'r> {
    input: Input<'a>,
    at: At<'a>,
    unknown: UnknownFields,
    shared: &'a RefCell<&'r mut Reading>,
}

impl<'a> Reader<'a, '_> {
    fn hash(&self, text: &str) {
        let mut reading = self.shared.borrow_mut();
        reading.fingerprint = xxh3_64_with_seed(text.as_bytes(), reading.fingerprint);
    }

    fn fail(&self, at: At<'_>, line: Option<u32>, message: String) {
        self.hash(&format!("{at} {message}"));
        self.shared.borrow_mut().report.unreadable(at, line.filter(|line| *line > 0), message);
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
        self.hash(node.text().unwrap_or("{"));
        Some(&node.value)
    }

    fn integer<T: TryFrom<i128> + Default + Display>(&self, min: T, max: T) -> T {
        let parsed = match self.value() {
            Some(Value::Plain(text)) => text.parse::<i128>().ok().and_then(|number| T::try_from(number).ok()),
            _ => None,
        };
        parsed.unwrap_or_else(|| {
            self.expected(format_args!("a whole number from {min} to {max}"));
            T::default()
        })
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
        let hint = if matches!(self.at, At::Root) { "put `---` between objects" } else { "keep one" };
        self.fail(self.at.field(&entry.key), Some(entry.line), format!("is given twice; {hint}"));
    }

    fn unknown_field(&self, entry: &Entry<'_>, fields: &[&str]) {
        let at = self.at.field(&entry.key);
        if self.unknown == UnknownFields::Reject {
            self.fail(at, Some(entry.line), format!("unknown field; {}", advice(&entry.key, fields)));
        } else if let Some(field) = fields.iter().find(|field| field.eq_ignore_ascii_case(&entry.key)) {
            self.shared.borrow_mut().report.warn(at, format!("is ignored; did you mean `{field}`?"));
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

impl<'de> de::Deserializer<'de> for Reader<'_, '_> {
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
        let parsed = match self.value() {
            Some(Value::Plain(text)) => text.parse::<f64>().ok().filter(|number| number.is_finite()),
            _ => None,
        };
        if parsed.is_none() {
            self.expected("a number");
        }
        visitor.visit_f64(parsed.unwrap_or_default())
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let parsed = match self.value() {
            Some(Value::Plain(text)) => boolean(text),
            Some(_) => None,
            None => Some(false),
        };
        if parsed.is_none() {
            self.expected("true or false");
        }
        visitor.visit_bool(parsed.unwrap_or_default())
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
            let report = &mut self.shared.borrow_mut().report;
            if changed_by_kubectl(text) {
                report.warn(self.at, format!("kubectl would turn {text} into another value; write \"{text}\""));
            } else if report.upstream_kind && (boolean(text).is_some() || text.parse::<f64>().is_ok_and(f64::is_finite))
            {
                report.warn(self.at, format!("a cluster takes only text here on this kind; write \"{text}\""));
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
        let list = visitor.visit_seq(Items { parent: self, items: items.iter().enumerate() });
        self.hash("]");
        list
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
        let fields = fields.map(|entry| (&*entry.key, Input::Given(&entry.node)));
        visitor.visit_map(Fields { parent: self, fields, current: ("", Input::Absent) })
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
            Some(node) if !node.is_null() => (*field, Input::Given(node)),
            None if misspelt(field) => {
                self.shared.borrow_mut().report.placeholder(self.at.field(field));
                (*field, Input::Placeholder)
            }
            _ => (*field, missing),
        });
        visitor.visit_map(Fields { parent: self, fields, current: ("", Input::Absent) })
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

struct Items<'a, 'r> {
    parent: Reader<'a, 'r>,
    items: std::iter::Enumerate<std::slice::Iter<'a, Node<'a>>>,
}

impl<'de> de::SeqAccess<'de> for Items<'_, '_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        let Some((index, node)) = self.items.next() else { return Ok(None) };
        self.parent.hash("-");
        seed.deserialize(Reader { input: Input::Given(node), at: self.parent.at.item(index), ..self.parent }).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.items.len())
    }
}

struct Fields<'a, 'r, I> {
    parent: Reader<'a, 'r>,
    fields: I,
    current: (&'a str, Input<'a>),
}

impl<'de, 'a, I: Iterator<Item = (&'a str, Input<'a>)>> de::MapAccess<'de> for Fields<'a, '_, I> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        let Some(field) = self.fields.next() else {
            self.parent.hash("}");
            return Ok(None);
        };
        self.current = field;
        seed.deserialize(field.0.into_deserializer()).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        let (name, input) = self.current;
        let before = self.parent.shared.borrow().fingerprint;
        let value = seed.deserialize(Reader { input, at: self.parent.at.field(name), ..self.parent });
        // An ignored field, such as `status`, must not affect the fingerprint.
        if matches!(input, Input::Given(_)) && self.parent.shared.borrow().fingerprint != before {
            self.parent.hash(name);
        }
        value
    }
}

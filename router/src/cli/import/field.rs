//! Accessors for the input objects' fields, which record whether each value was used.

use std::cell::RefCell;
use std::fmt;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use ahash::HashSet;
use derive_more::Display;
use serde_json::Value;

use super::{Impact, Note};
use crate::config::resources::Node;

/// One object of the input. It must not move once its fields have been read.
#[derive(Display)]
#[display("{kind} {namespace}/{name}")]
pub struct Manifest<'a> {
    pub kind: String,
    pub namespace: String,
    /// Without one, whoever applies the object chooses its namespace, and `namespace` is only `default`.
    pub names_namespace: bool,
    pub name: String,
    /// With every scalar as the text that was typed.
    pub json: Value,
    file: Arc<Path>,
    node: Node<'a>,
    used: RefCell<HashSet<*const Value>>,
    notes: RefCell<Vec<Note>>,
    /// The paths of the access controls that are not carried over.
    guards: RefCell<Vec<String>>,
}

impl<'a> Manifest<'a> {
    pub fn new(file: Arc<Path>, node: Node<'a>) -> Self {
        let json = node.to_json();
        let text = |pointer| json.pointer(pointer).and_then(Value::as_str).filter(|text| !text.is_empty());
        Self {
            kind: text("/kind").unwrap_or_default().to_owned(),
            namespace: text("/metadata/namespace").unwrap_or("default").to_owned(),
            names_namespace: text("/metadata/namespace").is_some(),
            name: text("/metadata/name").unwrap_or_default().to_owned(),
            json,
            file,
            node,
            used: RefCell::default(),
            notes: RefCell::default(),
            guards: RefCell::default(),
        }
    }

    pub fn get(&'a self, key: &str) -> Field<'a> {
        Field { manifest: self, value: &self.json[key], path: key.to_owned() }
    }

    pub fn annotations(&'a self) -> Field<'a> {
        self.get("metadata").get("annotations")
    }

    pub fn is(&self, other: &Manifest<'_>) -> bool {
        (&self.kind, &self.namespace, &self.name) == (&other.kind, &other.namespace, &other.name)
    }

    /// Skips the whole object, with a single note instead of one for each field.
    pub fn reject(&'a self, why: &str) {
        self.get("spec").report_dropped(format!("not imported: {why}"));
    }

    pub fn is_rejected(&'a self) -> bool {
        self.get("spec").is_used()
    }

    pub fn group(&self) -> &str {
        self.json["apiVersion"].as_str().unwrap_or_default().split('/').next().unwrap_or_default()
    }

    pub fn guards(&self) -> Vec<String> {
        self.guards.borrow().clone()
    }

    pub fn take_notes(&self) -> Vec<Note> {
        self.notes.take()
    }
}

/// A value counts as used only once it has been read as the type that it has.
#[derive(Clone, Display)]
#[display("{manifest}: {path}")]
pub struct Field<'a> {
    pub manifest: &'a Manifest<'a>,
    value: &'a Value,
    pub path: String,
}

impl<'a> Field<'a> {
    pub fn get(&self, key: &str) -> Self {
        let path = if key.contains('.') { format!("{}[{key}]", self.path) } else { format!("{}.{key}", self.path) };
        Self { manifest: self.manifest, value: &self.value[key], path }
    }

    pub fn items(&self) -> Vec<Self> {
        let item = |(index, value)| Self { manifest: self.manifest, value, path: format!("{}[{index}]", self.path) };
        self.value.as_array().into_iter().flatten().enumerate().map(item).collect()
    }

    pub fn entries(&self) -> Vec<(&'a str, Self)> {
        self.value.as_object().into_iter().flatten().map(|(key, _)| (key.as_str(), self.get(key))).collect()
    }

    /// Whether this is `outer`, or a part of it.
    pub fn is_within(&self, outer: &Self) -> bool {
        self.manifest.is(outer.manifest) && self.path.starts_with(&outer.path)
    }

    pub fn exists(&self) -> bool {
        !self.value.is_null()
    }

    /// The text, without counting as a use.
    pub fn peek(&self) -> Option<&'a str> {
        self.value.as_str()
    }

    /// Converts the text, which counts as a use only if that succeeds.
    pub fn read<T>(&self, convert: impl FnOnce(&'a str) -> Option<T>) -> Option<T> {
        let converted = convert(self.peek()?)?;
        self.skip();
        Some(converted)
    }

    /// The text, even if it is empty.
    pub fn raw(&self) -> Option<&'a str> {
        self.read(Some)
    }

    /// The text, unless it is empty. The source products treat an empty string as absent.
    pub fn text(&self) -> Option<&'a str> {
        self.raw().filter(|text| !text.is_empty())
    }

    /// The namespace and name in `namespace/name`, or in a name within this object's namespace.
    pub fn reference(&self) -> Option<(&'a str, &'a str)> {
        let text = self.text()?;
        Some(text.split_once('/').unwrap_or((&self.manifest.namespace, text)))
    }

    pub fn texts(&self) -> Vec<&'a str> {
        self.text_items().iter().filter_map(Self::raw).collect()
    }

    /// The items of a list of texts. Any other item gets a warning: YAML reads the placeholder `{HOST}` as a mapping.
    pub fn text_items(&self) -> Vec<Self> {
        let (texts, others): (Vec<_>, Vec<_>) = self.items().into_iter().partition(|item| item.peek().is_some());
        for other in others.iter().filter(|other| other.exists()) {
            other.warn("is left out, because it is not text");
        }
        texts
    }

    pub fn strings(&self) -> Vec<String> {
        self.texts().into_iter().map(str::to_owned).collect()
    }

    pub fn parse<T: FromStr>(&self) -> Option<T> {
        self.read(|text| text.trim().parse().ok())
    }

    /// A boolean in any spelling that YAML or Go has for it.
    pub fn flag(&self) -> Option<bool> {
        self.read(|text| match &*text.trim().to_ascii_lowercase() {
            "true" | "t" | "1" | "yes" | "y" | "on" => Some(true),
            "false" | "f" | "0" | "no" | "n" | "off" => Some(false),
            _ => None,
        })
    }

    pub fn is_true(&self) -> bool {
        self.flag() == Some(true)
    }

    /// Counts the value, and all within it, as used.
    pub fn skip(&self) {
        if self.exists() {
            self.manifest.used.borrow_mut().insert(self.value);
        }
    }

    /// Counts the fields with these keys as used.
    pub fn skip_keys(&self, keys: &[&str]) {
        for key in keys {
            self.get(key).skip();
        }
    }

    /// Counts it as used if it says what the router does anyway.
    pub fn skip_if_any(&self, values: &[&str]) {
        if self.peek().is_some_and(|text| values.iter().any(|value| text.trim().eq_ignore_ascii_case(value))) {
            self.skip();
        }
    }

    /// The outermost parts of the value that are entirely unused.
    pub fn unused(&self) -> Vec<Self> {
        if self.is_used() || !self.exists() {
            return Vec::new();
        }
        let parts = self.parts();
        let unused: Vec<_> = parts.iter().flat_map(Self::unused).collect();
        let whole = self.value.is_string() || !unused.is_empty() && !self.is_partly_used();
        if whole { vec![self.clone()] } else { unused }
    }

    fn parts(&self) -> Vec<Self> {
        self.items().into_iter().chain(self.entries().into_iter().map(|(_, field)| field)).collect()
    }

    fn is_used(&self) -> bool {
        self.manifest.used.borrow().contains(&std::ptr::from_ref(self.value))
    }

    fn is_partly_used(&self) -> bool {
        self.is_used() || self.parts().iter().any(Self::is_partly_used)
    }

    /// The impact of dropping this field, judged by its name and the names within it.
    pub fn impact(&self) -> Impact {
        let name = self.path.rsplit('.').next().unwrap_or_default().trim_end_matches(']');
        let is_private = name.ends_with("/scheme") && self.peek() == Some("internal");
        let own = if is_private { Impact::AccessControl } else { Impact::of_setting(name) };
        self.parts().iter().map(Self::impact).fold(own, Impact::min)
    }

    pub fn report(&self, impact: Impact, message: impl fmt::Display) {
        let Manifest { file, node, notes, guards, .. } = self.manifest;
        if impact == Impact::AccessControl {
            guards.borrow_mut().push(self.path.clone());
        }
        let line = node.line_of(&self.path).unwrap_or(1);
        notes.borrow_mut().push(Note { file: file.clone(), line, impact, text: format!("{self}: {message}") });
    }

    pub fn warn(&self, message: impl fmt::Display) {
        self.report(Impact::Difference, message);
    }

    pub fn note(&self, message: impl fmt::Display) {
        self.report(Impact::Harmless, message);
    }

    /// Notes a value that nothing has used and that is no loss, so that it gets no warning.
    pub fn note_if_unused(&self, message: impl fmt::Display) {
        if !self.unused().is_empty() {
            self.skip();
            self.note(message);
        }
    }

    /// Reports a value that is left out, so that it is not reported again as unused.
    pub fn report_dropped(&self, message: impl fmt::Display) {
        self.skip();
        self.warn(message);
    }
}

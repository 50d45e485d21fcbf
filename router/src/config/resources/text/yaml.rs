//! Builds trees from YAML events, one document at a time. JSON is parsed as YAML.

use ahash::{HashMap, HashSet};
use granit_parser::{Event, Parser, ScalarStyle, StrInput};
use itertools::Itertools;

use crate::config::resources::node::{Entry, Node, Value};

const MAX_DEPTH: usize = 100;
/// The memory that anchors and aliases may take in one document. A few lines of them can otherwise ask for gigabytes.
const MAX_COPIED_BYTES: usize = 32 << 20;

/// Why a file as a whole cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct SyntaxError {
    pub line: u32,
    pub message: String,
}

/// Calls `each` with every document that is not empty. `lines_before` is where `text` starts in its file.
pub fn parse<'a>(
    text: &'a str,
    lines_before: u32,
    mut each: impl FnMut(Node<'a>) -> Result<(), SyntaxError>,
) -> Result<(), SyntaxError> {
    let parser = Parser::new_from_str(text);
    let mut builder = Builder { parser, lines_before, line: 0, anchors: HashMap::default(), copied: 0 };
    loop {
        match builder.next()? {
            Event::StreamEnd { .. } => return Ok(()),
            Event::DocumentStart { .. } => {
                builder.anchors.clear();
                builder.copied = 0;
                if let Some(node) = builder.node(0)?.filter(|node| !node.is_null()) {
                    each(node)?;
                }
            }
            _ => {}
        }
    }
}

struct Builder<'a> {
    parser: Parser<'a, StrInput<'a>>,
    lines_before: u32,
    /// Where the latest event starts.
    line: u32,
    anchors: HashMap<usize, Node<'a>>,
    copied: usize,
}

impl<'a> Builder<'a> {
    fn next(&mut self) -> Result<Event<'a>, SyntaxError> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => {
                self.line = self.line_in_file(span.start.line());
                Ok(event)
            }
            Some(Err(error)) => Err(SyntaxError {
                line: self.line_in_file(error.marker().line()),
                message: format!("not valid YAML or JSON: {}", error.info()),
            }),
            None => Err(self.error("the file ends within a document")),
        }
    }

    fn line_in_file(&self, line: usize) -> u32 {
        self.lines_before.saturating_add(u32::try_from(line).unwrap_or(u32::MAX))
    }

    fn error(&self, message: &str) -> SyntaxError {
        SyntaxError { line: self.line, message: message.to_owned() }
    }

    /// The next node, or `None` at the end of the collection around it.
    fn node(&mut self, depth: usize) -> Result<Option<Node<'a>>, SyntaxError> {
        self.check_depth(depth)?;
        let (line, anchor, value) = loop {
            match self.next()? {
                Event::Scalar { value, style, anchor_id, tag, .. } => {
                    let plain = matches!(style, ScalarStyle::Plain { .. })
                        && !tag.is_some_and(|tag| tag.is_yaml_core_schema_tag("str"));
                    break (self.line, anchor_id, if plain { Value::Plain(value) } else { Value::Quoted(value) });
                }
                Event::SequenceStart { anchor_id, .. } => break (self.line, anchor_id, self.list(depth + 1)?),
                Event::MappingStart { anchor_id, .. } => break (self.line, anchor_id, self.map(depth + 1)?),
                Event::Alias { anchor_id, .. } => return self.alias(anchor_id, depth).map(Some),
                Event::SequenceEnd { .. } | Event::MappingEnd { .. } | Event::DocumentEnd { .. } => return Ok(None),
                _ => {}
            }
        };
        let node = Node { line, value };
        if anchor != 0 {
            self.charge(node.extent().0)?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(Some(node))
    }

    fn list(&mut self, depth: usize) -> Result<Value<'a>, SyntaxError> {
        let mut items = Vec::new();
        while let Some(item) = self.node(depth)? {
            items.push(item);
        }
        Ok(Value::List(items))
    }

    fn map(&mut self, depth: usize) -> Result<Value<'a>, SyntaxError> {
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        while let Some(key) = self.node(depth)? {
            let node = self.node(depth)?.ok_or_else(|| self.error("a key has no value"))?;
            match key.value {
                Value::Plain(name) if name == "<<" => self.merge(node, &mut merged)?,
                Value::Plain(name) | Value::Quoted(name) => entries.push(Entry { key: name, line: key.line, node }),
                Value::List(_) | Value::Map(_) => {
                    let message = "a key must be text; if this is a template, render it first".to_owned();
                    return Err(SyntaxError { line: key.line, message });
                }
            }
        }
        if !merged.is_empty() {
            // The mapping's own keys win, and then the earliest merge.
            let own: HashSet<_> = entries.iter().map(|entry| entry.key.clone()).collect();
            let merged = merged.into_iter().unique_by(|entry| entry.key.clone());
            entries.extend(merged.filter(|entry| !own.contains(&entry.key)));
        }
        Ok(Value::Map(entries))
    }

    fn merge(&self, source: Node<'a>, merged: &mut Vec<Entry<'a>>) -> Result<(), SyntaxError> {
        match source.value {
            Value::Map(entries) => merged.extend(entries),
            Value::List(sources) => sources.into_iter().try_for_each(|source| self.merge(source, merged))?,
            _ => return Err(self.error("`<<` takes a mapping, or a list of mappings")),
        }
        Ok(())
    }

    fn alias(&mut self, anchor: usize, depth: usize) -> Result<Node<'a>, SyntaxError> {
        let node = self.anchors.get(&anchor).cloned().ok_or_else(|| self.error("an alias is inside its own anchor"))?;
        let (size, below) = node.extent();
        self.check_depth(depth + below)?;
        self.charge(size)?;
        Ok(node)
    }

    fn check_depth(&self, depth: usize) -> Result<(), SyntaxError> {
        if depth > MAX_DEPTH {
            return Err(self.error(&format!("the document nests more than {MAX_DEPTH} levels deep")));
        }
        Ok(())
    }

    fn charge(&mut self, size: usize) -> Result<(), SyntaxError> {
        self.copied += size;
        if self.copied > MAX_COPIED_BYTES {
            return Err(self.error(&format!("aliases expand to more than {} MiB", MAX_COPIED_BYTES >> 20)));
        }
        Ok(())
    }
}

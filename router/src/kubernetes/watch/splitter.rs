//! Cuts a list's JSON into pages as its bytes arrive. serde_json can do that only from a reader that blocks.
//!
//! This file imports nothing, so that the fuzz target can include it.

/// The depth inside the list's object, and inside the value of one of its fields.
const LIST: usize = 1;
const FIELD: usize = 2;

/// Takes the objects out of `{..., "items": [{...}, {...}]}`, where `items` is the only array at that level. It checks
/// nothing: a list that is not valid JSON gives a page that is not.
#[derive(Default)]
pub struct Splitter {
    /// The list without its items.
    envelope: Vec<u8>,
    whole_items: Vec<Vec<u8>>,
    item: Vec<u8>,
    is_in_items: bool,
    nesting: Nesting,
}

impl Splitter {
    pub fn push(&mut self, data: &[u8]) {
        for &byte in data {
            let before = self.nesting.depth;
            self.nesting.advance(byte);
            let after = self.nesting.depth;
            if before <= LIST || after <= LIST {
                self.is_in_items = after == FIELD && byte == b'[';
                self.envelope.push(byte);
            } else if !self.is_in_items {
                self.envelope.push(byte);
            } else if after > FIELD {
                self.item.push(byte);
            } else if before > FIELD {
                self.item.push(byte);
                self.whole_items.push(std::mem::take(&mut self.item));
            }
        }
    }

    /// The items that have been completed since the last page, as a list that says that another follows.
    pub fn take_page(&mut self) -> Option<Vec<u8>> {
        if self.whole_items.is_empty() {
            return None;
        }
        let items = std::mem::take(&mut self.whole_items).join(&b',');
        Some([br#"{"metadata":{"continue":"more"},"items":["#, &items[..], b"]}"].concat())
    }

    /// The list's own fields, with no items.
    pub fn into_last_page(self) -> Vec<u8> {
        self.envelope
    }
}

/// How many objects and arrays are open.
#[derive(Default)]
struct Nesting {
    depth: usize,
    place: Place,
}

#[derive(Clone, Copy, Default)]
enum Place {
    #[default]
    OutsideString,
    InString,
    AfterBackslash,
}

impl Nesting {
    fn advance(&mut self, byte: u8) {
        match (self.place, byte) {
            (Place::OutsideString, b'{' | b'[') => self.depth += 1,
            (Place::OutsideString, b'}' | b']') => self.depth = self.depth.saturating_sub(1),
            (Place::OutsideString, b'"') | (Place::AfterBackslash, _) => self.place = Place::InString,
            (Place::InString, b'"') => self.place = Place::OutsideString,
            (Place::InString, b'\\') => self.place = Place::AfterBackslash,
            _ => {}
        }
    }
}

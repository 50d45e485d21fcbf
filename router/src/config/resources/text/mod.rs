//! From the bytes of a file to trees.

mod yaml;

use serde::de::IgnoredAny;

use super::Node;
pub use yaml::SyntaxError;

/// Reads UTF-8, or the encoding that a byte-order mark names.
pub fn decode(bytes: &[u8]) -> Result<String, SyntaxError> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    let Some(fault) = text.find(|it| it == '\0' || (is_malformed && it == char::REPLACEMENT_CHARACTER)) else {
        return Ok(text.into_owned());
    };
    let message = format!("this line is not {} text; save the file as UTF-8", encoding.name());
    Err(SyntaxError { line: count_lines(&text[..fault]).saturating_add(1), message })
}

/// Calls `each` with every document of a YAML or JSON file that is not empty.
pub(super) fn parse<'a>(
    text: &'a str,
    mut each: impl FnMut(Node<'a>) -> Result<(), SyntaxError>,
) -> Result<(), SyntaxError> {
    let mut lines_before: u32 = 0;
    for part in json_documents(text).unwrap_or_else(|| vec![text]) {
        yaml::parse(part, lines_before, &mut each)?;
        lines_before = lines_before.saturating_add(count_lines(part));
    }
    Ok(())
}

/// JSON documents follow one another with no marker, which YAML does not allow. `None` if the text is not all JSON.
fn json_documents(text: &str) -> Option<Vec<&str>> {
    let mut stream = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    let mut documents = Vec::new();
    let mut start = 0;
    while let Some(document) = stream.next() {
        document.ok()?;
        documents.push(&text[start..stream.byte_offset()]);
        start = stream.byte_offset();
    }
    Some(documents)
}

fn count_lines(text: &str) -> u32 {
    u32::try_from(text.matches('\n').count()).unwrap_or(u32::MAX)
}

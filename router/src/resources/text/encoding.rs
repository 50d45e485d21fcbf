//! Decodes files as editors and shells save them: UTF-8 or UTF-16, with or without a byte-order mark.

use super::{SyntaxError, count_lines};

pub fn decode(bytes: Vec<u8>) -> Result<String, SyntaxError> {
    // A manifest starts with an ASCII character, so a zero byte indicates UTF-16 without a byte-order mark.
    let mut text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(error(b"", "the file is UTF-32")),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|invalid| {
            let (valid, _) = invalid.as_bytes().split_at(invalid.utf8_error().valid_up_to());
            error(valid, "this line is not valid UTF-8")
        })?,
    };
    if let Some(zero) = memchr::memchr(0, text.as_bytes()) {
        return Err(error(&text.as_bytes()[..zero], "this line holds a zero byte"));
    }
    if text.starts_with('\u{feff}') {
        text = text.trim_start_matches('\u{feff}').to_owned();
    }
    // Files joined with `cat` keep their marks.
    if memchr::memmem::find(text.as_bytes(), "\n\u{feff}".as_bytes()).is_some() {
        text = text.replace("\n\u{feff}", "\n");
    }
    Ok(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, SyntaxError> {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let character = decoded.map_err(|_| error(text.as_bytes(), "this line is not valid UTF-16"))?;
        text.push(character);
    }
    if rest.is_empty() { Ok(text) } else { Err(error(text.as_bytes(), "the file ends within a UTF-16 character")) }
}

fn error(before: &[u8], what: &str) -> SyntaxError {
    SyntaxError { line: count_lines(before).saturating_add(1), message: format!("{what}; save the file as UTF-8") }
}

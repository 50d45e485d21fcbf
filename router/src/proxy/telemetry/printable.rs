//! Makes text from a request safe to show on a terminal.

use std::borrow::Cow;

use percent_encoding::percent_encode_byte;

/// Percent-encodes everything but printable ASCII and the letters and digits of other scripts. That covers control
/// characters, marks that reverse or hide text, and bytes that are not UTF-8.
pub fn printable(text: &(impl AsRef<[u8]> + ?Sized)) -> Cow<'_, str> {
    let bytes = text.as_ref();
    if let Some(text) = str::from_utf8(bytes).ok().filter(|text| text.chars().all(is_printable)) {
        return text.into();
    }
    let mut safe = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if is_printable(character) {
                safe.push(character);
            } else {
                safe.extend(character.encode_utf8(&mut [0; 4]).bytes().map(percent_encode_byte));
            }
        }
        safe.extend(chunk.invalid().iter().copied().map(percent_encode_byte));
    }
    safe.into()
}

fn is_printable(character: char) -> bool {
    matches!(character, ' '..='~') || character.is_alphanumeric()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_terminal_would_act_on_or_hide_is_encoded() {
        for (text, shown) in [
            (&b"/a b?%20"[..], "/a b?%20"),
            ("/café/東京".as_bytes(), "/café/東京"),
            (b"\x1b[2J\r\n\t\x7f", "%1B[2J%0D%0A%09%7F"),
            ("\u{9b}2J\u{202e}\u{200b}\u{2028}".as_bytes(), "%C2%9B2J%E2%80%AE%E2%80%8B%E2%80%A8"),
            (b"a\x9b\xffb", "a%9B%FFb"),
        ] {
            assert_eq!(printable(text), shown);
        }
    }
}

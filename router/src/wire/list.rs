//! Fields whose value is a list (RFC 9110, 5.6.1).

/// The items, without the space around them. None of the lists that are read has quoted strings.
pub fn tokens(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii)
}

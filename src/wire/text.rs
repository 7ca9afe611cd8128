//! Small things about text on the wire.

/// `str::split_once` for one ASCII character. On the short strings of a header it is several times faster.
#[inline]
pub fn cut(text: &str, separator: u8) -> Option<(&str, &str)> {
    let at = text.bytes().position(|octet| octet == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

/// `str::lines`, likewise.
pub fn lines(text: &str) -> impl Iterator<Item = &str> {
    let mut rest = text;
    std::iter::from_fn(move || {
        if rest.is_empty() {
            return None;
        }
        let end = memchr::memchr(b'\n', rest.as_bytes()).map_or(rest.len(), |at| at + 1);
        let (line, after) = rest.split_at(end);
        rest = after;
        Some(line.strip_suffix("\r\n").or(line.strip_suffix("\n")).unwrap_or(line))
    })
}

/// A peer's text with nothing in it that a terminal or a log would act on.
pub fn printable(text: &str) -> impl Iterator<Item = char> {
    let steers_direction = |character| matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(move |character| match character {
        '\t' => ' ',
        _ if character.is_control() || steers_direction(character) => char::REPLACEMENT_CHARACTER,
        _ => character,
    })
}

/// In either alphabet, with or without padding and white space.
pub fn from_base64(text: &str) -> Option<Vec<u8>> {
    use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
    BASE64_STANDARD.decode(text).ok().or_else(|| {
        let bare = text.replace(|letter: char| letter.is_ascii_whitespace() || letter == '=', "");
        BASE64_STANDARD_NO_PAD.decode(bare.replace('-', "+").replace('_', "/")).ok()
    })
}

//! Lists and parameters, which both header values and URIs have.

use crate::wire::text::{find_byte, split_once};

/// The `name=value` pairs that follow a semicolon.
#[derive(Clone, Copy, Debug, Default)]
pub struct Parameters<'a>(Option<&'a str>);

impl<'a> Parameters<'a> {
    /// Splits a value from its parameters.
    pub fn split_off(text: &'a str) -> (&'a str, Self) {
        match split_once(text, b';') {
            Some((value, parameters)) => (value.trim_ascii(), Self(Some(parameters))),
            None => (text.trim_ascii(), Self(None)),
        }
    }

    /// Each parameter as it was written.
    pub fn items(self) -> impl Iterator<Item = &'a str> {
        self.0.into_iter().flat_map(|text| split_list(text, b';'))
    }

    /// The value of a parameter, without its quotes. The value is empty for a parameter that has only a name.
    pub fn get(self, wanted: &str) -> Option<&'a str> {
        self.items().find_map(|item| {
            let (name, value) = split_once(item, b'=').unwrap_or((item, ""));
            let matches = name.trim_ascii().eq_ignore_ascii_case(wanted);
            matches.then(|| value.trim_ascii().trim_matches('"'))
        })
    }
}

/// Splits at each `separator` that is outside quotes and angle brackets, and trims the items.
pub fn split_list(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = find_unquoted(text, separator);
        rest = end.map(|end| &text[end + 1..]);
        Some(text[..end.unwrap_or(text.len())].trim_ascii())
    })
}

/// Removes the backslash from each quoted-pair in the content of a quoted string.
pub fn unescape_quoted(content: &str) -> String {
    let (mut text, mut characters) = (String::with_capacity(content.len()), content.chars());
    while let Some(character) = characters.next() {
        text.extend(if character == '\\' { characters.next() } else { Some(character) });
    }
    text
}

pub(super) fn find_unquoted(text: &str, wanted: u8) -> Option<usize> {
    let first = find_byte(text.as_bytes(), wanted)?;
    if [b'"', b'<'].into_iter().all(|opener| find_byte(&text.as_bytes()[..first], opener).is_none()) {
        return Some(first);
    }
    let (mut quoted, mut bracketed, mut escaped) = (false, false, false);
    text.bytes().position(|octet| {
        let found = octet == wanted && !quoted && !bracketed;
        match octet {
            _ if escaped => escaped = false,
            b'\\' if quoted => escaped = true,
            b'"' if !bracketed => quoted = !quoted,
            b'<' if !quoted => bracketed = true,
            b'>' if !quoted => bracketed = false,
            _ => {}
        }
        found
    })
}

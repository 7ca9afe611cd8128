//! Fast helpers for searching and decoding the text of messages.

/// `str::split_once` for one ASCII character. On the short strings of a header, this function is several times faster.
#[inline]
pub fn split_once(text: &str, separator: u8) -> Option<(&str, &str)> {
    let at = find_byte(text.as_bytes(), separator)?;
    Some((&text[..at], &text[at + 1..]))
}

/// `memchr` for short distances. This function compares eight octets at once, and has no set-up cost.
#[inline]
pub fn find_byte(octets: &[u8], wanted: u8) -> Option<usize> {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let (words, rest) = octets.as_chunks();
    for (number, word) in words.iter().enumerate() {
        let difference = u64::from_le_bytes(*word) ^ (ONES * u64::from(wanted));
        // The lowest set bit of `zeros` is in the first octet that equals `wanted`.
        let zeros = difference.wrapping_sub(ONES) & !difference & (ONES << 7);
        if zeros != 0 {
            return Some(8 * number + zeros.trailing_zeros() as usize / 8);
        }
    }
    Some(8 * words.len() + rest.iter().position(|octet| *octet == wanted)?)
}

/// The text before the first `separator`, or the whole text if it has no separator.
#[inline]
pub fn before(text: &str, separator: u8) -> &str {
    split_once(text, separator).map_or(text, |(first, _)| first)
}

/// `str::lines`, made faster by [`find_byte`].
pub fn lines(text: &str) -> impl Iterator<Item = &str> {
    let mut rest = text;
    std::iter::from_fn(move || {
        if rest.is_empty() {
            return None;
        }
        let end = find_byte(rest.as_bytes(), b'\n').map_or(rest.len(), |at| at + 1);
        let (line, after) = rest.split_at(end);
        rest = after;
        Some(line.strip_suffix("\r\n").or(line.strip_suffix("\n")).unwrap_or(line))
    })
}

/// A peer's text, with every character replaced that a terminal or a log would interpret.
pub fn printable(text: &str) -> impl Iterator<Item = char> {
    let steers_direction = |character| matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(move |character| match character {
        '\t' => ' ',
        _ if character.is_control() || steers_direction(character) => char::REPLACEMENT_CHARACTER,
        _ => character,
    })
}

/// Decodes base64 in the standard or the URL-safe alphabet, with or without padding and white space.
pub fn from_base64(text: &str) -> Option<Vec<u8>> {
    use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
    BASE64_STANDARD.decode(text).ok().or_else(|| {
        let bare = text.replace(|character: char| character.is_ascii_whitespace() || character == '=', "");
        BASE64_STANDARD_NO_PAD.decode(bare.replace('-', "+").replace('_', "/")).ok()
    })
}

/// The position of a piece within a text.
#[derive(Clone, Copy, Debug, Default)]
pub struct Span {
    start: u32,
    end: u32,
}

impl Span {
    /// `piece` must be a slice of `text`.
    pub fn within(text: &str, piece: &str) -> Self {
        let start = piece.as_ptr().addr() - text.as_ptr().addr();
        Self { start: start as u32, end: (start + piece.len()) as u32 }
    }

    #[inline]
    pub fn of(self, text: &str) -> &str {
        &text[self.start as usize..self.end as usize]
    }
}

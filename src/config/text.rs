//! Turning a file into text, however an editor has saved it.

use encoding_rs::Encoding;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Undecodable {
    pub line: usize,
}

/// Reads UTF-8, or UTF-16 in either byte order, with or without a byte-order mark. Any line ending
/// becomes a line feed. A code page cannot be told from another, so it is an error.
pub fn decode(bytes: &[u8]) -> Result<String, Undecodable> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let mut text = String::with_capacity(bytes.len() / 2);
        for character in char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit)) {
            text.push(character.map_err(|_| Undecodable { line: text.split('\n').count() })?);
        }
        Ok(text)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..0x80, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..0x80, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| Undecodable {
            line: bytes[..error.utf8_error().valid_up_to()].split(|octet| *octet == b'\n').count(),
        })?,
    };
    // Some Windows tools still end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

/// The same, but for a code page: its letters become U+FFFD, which matters only where they are used.
pub fn decode_with_gaps(bytes: &[u8]) -> Result<String, Undecodable> {
    decode(bytes).or_else(|error| {
        if bytes.contains(&0) { Err(error) } else { decode(String::from_utf8_lossy(bytes).as_bytes()) }
    })
}

/// The same, but a code page is read as the declaration names it. An editor that converts a file leaves its
/// declaration as it was, so that is the last resort.
pub fn decode_xml(bytes: &[u8]) -> Result<String, Undecodable> {
    decode(bytes).or_else(|error| {
        let start = String::from_utf8_lossy(bytes.split(|octet| *octet == b'>').next().unwrap_or_default());
        let label = start.split_once("encoding").and_then(|(_, rest)| rest.split(['"', '\'']).nth(1));
        let encoding = label
            .and_then(|label| Encoding::for_label(label.as_bytes()))
            .filter(|encoding| encoding.is_ascii_compatible());
        decode(
            encoding
                .and_then(|encoding| encoding.decode_without_bom_handling_and_without_replacement(bytes))
                .ok_or(error)?
                .as_bytes(),
        )
    })
}

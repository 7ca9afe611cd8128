//! Turning a file into text, however an editor has saved it.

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

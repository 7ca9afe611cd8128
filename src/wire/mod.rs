//! Bytes to values and back. Nothing here keeps state between messages or trusts its input.

pub mod amr;
pub mod control;
pub mod h264;
pub mod identity;
pub mod multipart;
pub mod reader;
pub mod rtcp;
pub mod rtp;
pub mod sdp;
pub mod service;
pub mod sip;
pub mod warning;
pub mod xml;

/// A peer's text with nothing in it that a terminal or a log would act on.
pub fn printable(text: &str) -> impl Iterator<Item = char> {
    let steers_direction = |character| matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(move |character| match character {
        '\t' => ' ',
        _ if character.is_control() || steers_direction(character) => char::REPLACEMENT_CHARACTER,
        _ => character,
    })
}

//! Decodes the bytes of an operator's file into text. Line endings are left to the parser of each format.

use std::path::Path;

use encoding_rs::{Encoding, UTF_8};

use super::problem::ConfigError;
use crate::security::digest::Secret;

const CAUSE: &str = "the text is neither UTF-8 nor UTF-16 with a byte-order mark";
const REMEDY: &str = "save the file as UTF-8";

/// The error for a file whose encoding only a guess could tell: a code page, or UTF-16 without a byte-order mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("at line {line}, {CAUSE}; {REMEDY}")]
pub struct Undecodable {
    pub line: usize,
}

impl Undecodable {
    pub(super) fn in_file(self, file: &Path) -> ConfigError {
        ConfigError::at_line(file, self.line, CAUSE, REMEDY)
    }
}

/// Decodes UTF-8, or the encoding that a byte-order mark names.
pub fn decode(bytes: &[u8]) -> Result<String, Undecodable> {
    decode_as(UTF_8, bytes)
}

/// Like [`decode`], but leaves U+FFFD in place of invalid bytes. The caller must reject any value that contains U+FFFD.
pub fn decode_lossy(bytes: &[u8]) -> Result<String, Undecodable> {
    decode(UTF_8.decode(bytes).0.as_bytes())
}

/// Like [`decode`], but also accepts the code page that the XML declaration names.
///
/// The declaration does not apply to valid UTF-8, because an editor that converts a file leaves the declaration alone.
pub fn decode_xml(bytes: &[u8]) -> Result<String, Undecodable> {
    let declaration = String::from_utf8_lossy(bytes.split(|octet| *octet == b'>').next().unwrap_or_default());
    let label = declaration.split_once("encoding").and_then(|(_, rest)| rest.split(['"', '\'']).nth(1));
    let declared = label.and_then(|label| Encoding::for_label(label.as_bytes()));
    decode_as(declared.filter(|_| str::from_utf8(bytes).is_err()).map_or(UTF_8, Encoding::output_encoding), bytes)
}

fn decode_as(encoding: &'static Encoding, bytes: &[u8]) -> Result<String, Undecodable> {
    let (text, _, had_errors) = encoding.decode(bytes);
    // UTF-16 without a byte-order mark can be valid UTF-8, but is then full of NULs.
    match text.find(|character| character == '\0' || (had_errors && character == char::REPLACEMENT_CHARACTER)) {
        Some(offset) => Err(Undecodable { line: text[..offset].split('\n').count() }),
        // `copy` on Windows ends a concatenated file with Ctrl-Z.
        None => Ok(text.trim_end_matches('\u{1a}').to_owned()),
    }
}

/// Reads and decodes a file that the user has named.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    let remedy = format_args!("check the path, or write a starting file with: callout init {}", path.display());
    decode(&read_bytes(path, remedy)?).map_err(|error| error.in_file(path))
}

/// Reads and decodes a file. The error begins with the name of the file.
pub(super) fn read_decoded(file: &Path) -> Result<String, String> {
    let bytes = std::fs::read(file).map_err(|error| format!("{}: {error}", file.display()))?;
    decode(&bytes).map_err(|error| format!("{}: {error}", file.display()))
}

/// Reads a token or a password from a file, without the white space around the value.
pub fn read_secret(file: &Path) -> Result<Secret, String> {
    Ok(read_decoded(file)?.trim().into())
}

pub(super) fn read_bytes(path: &Path, remedy: impl std::fmt::Display) -> Result<Vec<u8>, ConfigError> {
    std::fs::read(path).map_err(|error| ConfigError::of_file(path, format_args!("cannot be read: {error}"), remedy))
}

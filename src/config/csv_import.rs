//! Imports users from a CSV file, as a spreadsheet program saves it. Each row is read like a `[[users]]` section.

use std::borrow::Cow;
use std::path::Path;

use csv::{ReaderBuilder, StringRecord, Trim};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::ConfigError;
use super::file_encoding::{decode_lossy, read_bytes};
use super::problem::Diagnostics;
use super::section::{Section, is_similar};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The row of headings must be among this many first rows. The rows above the headings, such as a title, are ignored.
const MAX_TITLE_ROWS: usize = 20;
const COLUMNS: [&str; 9] = [
    "id",
    "public-identity",
    "profile",
    "password",
    "password-hash",
    "contact",
    "answer-mode",
    "designated-client",
    "node",
];

/// Passes each row to `read_row`, and returns the notices.
pub fn read(file: &Path, mut read_row: impl FnMut(Section<'_>)) -> Result<Vec<String>, ConfigError> {
    let bytes = read_bytes(file, "check import.users")?;
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(ConfigError::of_file(file, "is a workbook, not CSV", "save it as CSV UTF-8"));
    }
    let text = decode_lossy(&bytes).map_err(|error| error.in_file(file))?;
    let find_headings = |delimiter| {
        let mut rows = rows(&text, delimiter);
        let headings = rows.by_ref().take(MAX_TITLE_ROWS).find(|row| row.iter().any(|cell| as_key(cell) == "id"))?;
        Some((headings, rows))
    };
    let remedy = format_args!("put a row of headings above the users, from: {}", COLUMNS.join(", "));
    let no_headings = || ConfigError::of_file(file, "has no column headed id", remedy);
    let (headings, rows) = DELIMITERS.into_iter().find_map(find_headings).ok_or_else(no_headings)?;

    let diagnostics = Diagnostics::without_quotes(file, &text);
    let columns = read_headings(&headings, offset_of(&headings, &text), &diagnostics);
    for row in rows.filter(|row| *row != headings) {
        let (offset, mut table) = (offset_of(&row, &text), DeTable::new());
        for (position, cell) in row.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
            match columns.get(position) {
                None => {
                    let remedy = "put quotes around a cell that holds the separator";
                    diagnostics.problem(offset, "the row has more cells than there are headings", remedy);
                }
                Some(None) => {}
                Some(Some(key)) if cell.contains(char::REPLACEMENT_CHARACTER) => {
                    let what = format_args!("{key} is in a Windows code page, not UTF-8");
                    diagnostics.problem(offset, what, "save the file as CSV UTF-8");
                }
                Some(Some(key)) => {
                    let key = Spanned::new(offset..offset, Cow::from(*key));
                    table.insert(key, Spanned::new(offset..offset, DeValue::String(cell.into())));
                }
            }
        }
        if !table.is_empty() {
            read_row(Section::row(&diagnostics, &table, offset));
        }
    }
    diagnostics.finish()
}

fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = StringRecord> {
    let mut builder = ReaderBuilder::new();
    let reader =
        builder.delimiter(delimiter).has_headers(false).flexible(true).trim(Trim::All).from_reader(text.as_bytes());
    // Flexible reading of text in memory cannot fail.
    reader.into_records().map_while(Result::ok).filter(|row| row.iter().any(|cell| !cell.is_empty()))
}

/// Maps each column to its key in `[[users]]`. An unknown column is ignored, because a spreadsheet may also hold names
/// or stations. But a heading that looks like a misspelt key is an error, so that no column is lost silently.
fn read_headings(headings: &StringRecord, offset: usize, diagnostics: &Diagnostics<'_>) -> Vec<Option<&'static str>> {
    let mut columns = Vec::new();
    for heading in headings {
        let key = as_key(heading);
        let column = COLUMNS.into_iter().find(|known| *known == key);
        // The shortest keys are exempt, because ordinary words such as "note" are close to them.
        let near = COLUMNS.into_iter().find(|known| !matches!(*known, "id" | "node") && is_similar(&key, known));
        match (column, near) {
            (Some(_), _) if columns.contains(&column) => {
                diagnostics.problem(offset, format_args!("two columns are headed {key}"), "remove one")
            }
            (None, Some(near)) => {
                let what = format_args!("the heading {heading} is not known");
                diagnostics.problem(offset, what, format_args!("did you mean {near}?"));
            }
            (None, None) if !heading.is_empty() => diagnostics.unused_key(format!("the column {heading}")),
            _ => {}
        }
        columns.push(column);
    }
    columns
}

/// Normalises a heading: `Public Identity` becomes `public-identity`.
fn as_key(heading: &str) -> String {
    let words = heading.split([' ', '_', '-', '\u{a0}']).filter(|word| !word.is_empty());
    Vec::from_iter(words).join("-").to_lowercase()
}

/// The byte offset of a row's first cell. The CSV reader counts the line ends before a row as part of the row.
fn offset_of(row: &StringRecord, text: &str) -> usize {
    let start = row.position().map_or(0, |position| position.byte() as usize);
    start + text.bytes().skip(start).take_while(|octet| b"\r\n".contains(octet)).count()
}

//! Mistakes in a configuration, each with its file, line and remedy.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt;
use std::io;

use super::text::Undecodable;
use crate::wire::text::printable;

/// The rest are most likely the same mistake again.
const MAX_SHOWN: usize = 20;

/// Why a configuration cannot be used. It displays as one entry for each mistake.
#[derive(Clone, Debug)]
pub struct ConfigError {
    file: String,
    problems: Vec<Problem>,
    not_shown: usize,
}

#[derive(Clone, Debug)]
struct Problem {
    line: Option<(usize, String)>,
    what: String,
    remedy: String,
}

impl ConfigError {
    pub(super) fn unreadable(file: &str, error: &io::Error) -> Self {
        let remedy = format!("check the path, or write a starting file with: callout init {file}");
        Self::single(file, Problem { line: None, what: format!("cannot be read: {error}"), remedy })
    }

    pub(super) fn undecodable(file: &str, Undecodable { line }: Undecodable) -> Self {
        let (what, remedy) = ("the text is neither UTF-8 nor UTF-16".into(), "save the file as UTF-8".into());
        Self::single(file, Problem { line: Some((line, String::new())), what, remedy })
    }

    fn single(file: &str, problem: Problem) -> Self {
        Self { file: file.to_owned(), problems: vec![problem], not_shown: 0 }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = Vec::new();
        for Problem { line, what, remedy } in &self.problems {
            let place = line.as_ref().map(|(number, _)| format!(":{number}")).unwrap_or_default();
            lines.push(format!("{}{place}: {what}", self.file));
            lines.extend(line.iter().filter(|(_, text)| !text.is_empty()).map(|(_, text)| format!("    | {text}")));
            lines.push(format!("    = {remedy}"));
        }
        lines.extend((self.not_shown > 0).then(|| format!("and {} more", self.not_shown)));
        f.write_str(&lines.iter().map(|line| printable(line).collect()).collect::<Vec<String>>().join("\n"))
    }
}

impl std::error::Error for ConfigError {}

/// What has been found while reading one file.
pub struct Findings<'a> {
    file: &'a str,
    text: &'a str,
    /// By offset.
    problems: RefCell<Vec<(usize, String, String)>>,
    unused_keys: RefCell<BTreeSet<String>>,
    notices: RefCell<Vec<String>>,
}

impl<'a> Findings<'a> {
    pub fn new(file: &'a str, text: &'a str) -> Self {
        Self { file, text, problems: RefCell::default(), unused_keys: RefCell::default(), notices: RefCell::default() }
    }

    pub fn problem(&self, offset: usize, what: impl fmt::Display, remedy: impl fmt::Display) {
        self.problems.borrow_mut().push((offset, what.to_string(), remedy.to_string()));
    }

    pub fn unused_key(&self, key: String) {
        self.unused_keys.borrow_mut().insert(key);
    }

    pub fn notice(&self, notice: String) {
        self.notices.borrow_mut().push(notice);
    }

    pub fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        let line = error.span().map(|span| self.line_at(span.start));
        let is_foreign = |character: char| "“”‘’\u{a0}\u{200b}".contains(character);
        let remedy = match line.as_ref().is_some_and(|(_, text)| text.contains(is_foreign)) {
            true => "replace the curly quotes or special spaces on this line with plain ones",
            false => {
                "write key = \"text\", key = 5, key = true or key = [\"a\", \"b\"], each key once in its [section]"
            }
        };
        let what = format!("this is not TOML: {}", error.message());
        ConfigError::single(self.file, Problem { line, what, remedy: remedy.into() })
    }

    /// The notices, if there was no problem.
    pub fn conclude(self) -> Result<Vec<String>, ConfigError> {
        let mut found = self.problems.take();
        if found.is_empty() {
            let unused = Vec::from_iter(self.unused_keys.take()).join(", ");
            let unused = (!unused.is_empty()).then(|| format!("this version has no use for: {unused}"));
            return Ok(self.notices.take().into_iter().chain(unused).collect());
        }
        found.sort_by_key(|(offset, ..)| *offset);
        let not_shown = found.len().saturating_sub(MAX_SHOWN);
        let shown = found.into_iter().take(MAX_SHOWN);
        let problems = shown.map(|(offset, what, remedy)| Problem { line: Some(self.line_at(offset)), what, remedy });
        Err(ConfigError { file: self.file.to_owned(), problems: problems.collect(), not_shown })
    }

    fn line_at(&self, offset: usize) -> (usize, String) {
        const MAX_QUOTED: usize = 120;
        let before = &self.text.as_bytes()[..offset.min(self.text.len())];
        let index = memchr::memchr_iter(b'\n', before).count();
        let line = self.text.lines().nth(index).unwrap_or_default().trim();
        // An error may end up in a log or a ticket.
        let quoted = if line.to_ascii_lowercase().contains("passw") { "" } else { line };
        (index + 1, quoted.chars().take(MAX_QUOTED).collect())
    }
}

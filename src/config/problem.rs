//! Mistakes in a configuration, each with its file, line and remedy.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::Path;

use toml::de::DeTable;

use crate::wire::text::printable;

/// The most problems that an error shows. Any further problems are most likely the same mistake again.
const MAX_SHOWN: usize = 20;

/// The reason why a configuration cannot be used. The error displays as one entry for each mistake.
#[derive(Clone, Debug, thiserror::Error)]
pub struct ConfigError {
    problems: Vec<Problem>,
    not_shown: usize,
}

/// One mistake, with its place and its remedy.
#[derive(Clone, Debug)]
struct Problem {
    file: String,
    line: Option<usize>,
    /// The text of the line, unless the line is empty or may hold a secret.
    quote: Option<String>,
    what: String,
    remedy: String,
}

impl ConfigError {
    /// The problems on one line, without file names and line numbers. This form is for a definition from the API.
    pub(super) fn summary(&self) -> String {
        Vec::from_iter(self.problems.iter().map(|problem| format!("{}: {}", problem.what, problem.remedy))).join("; ")
    }

    pub(super) fn of_file(file: &Path, what: impl fmt::Display, remedy: impl fmt::Display) -> Self {
        Self { problems: vec![Problem::new(file, None, what, remedy)], not_shown: 0 }
    }

    pub(super) fn at_line(file: &Path, line: usize, what: impl fmt::Display, remedy: impl fmt::Display) -> Self {
        Self { problems: vec![Problem::new(file, Some(line), what, remedy)], not_shown: 0 }
    }
}

impl Problem {
    fn new(file: &Path, line: Option<usize>, what: impl fmt::Display, remedy: impl fmt::Display) -> Self {
        Self { file: file.display().to_string(), line, quote: None, what: what.to_string(), remedy: remedy.to_string() }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = Vec::new();
        for Problem { file, line, quote, what, remedy } in &self.problems {
            let place = line.map(|number| format!(":{number}")).unwrap_or_default();
            lines.push(format!("{file}{place}: {what}"));
            lines.extend(quote.iter().map(|text| format!("    | {text}")));
            lines.push(format!("    = {remedy}"));
        }
        lines.extend((self.not_shown > 0).then(|| format!("and {} more", self.not_shown)));
        f.write_str(&lines.iter().map(|line| printable(line).collect()).collect::<Vec<String>>().join("\n"))
    }
}

/// The keys that the readers have asked for. A number or a time has its range, in the form `1 to 256`.
pub type KnownKeys = BTreeMap<String, Option<String>>;

/// A collector of the problems and notices that are found while one file is read.
pub struct Diagnostics<'a> {
    pub file: &'a Path,
    /// Set only by the test that compares the keys with the manual.
    pub known_keys: Option<&'a RefCell<KnownKeys>>,
    text: &'a str,
    quotes_lines: bool,
    /// The errors in the files that this file names.
    merged: RefCell<Vec<ConfigError>>,
    /// Each problem with its byte offset. Line numbers are computed later, only for the problems that are shown.
    problems: RefCell<Vec<(usize, Problem)>>,
    unused_keys: RefCell<BTreeSet<String>>,
    notices: RefCell<Vec<String>>,
}

impl<'a> Diagnostics<'a> {
    pub fn new(file: &'a Path, text: &'a str) -> Self {
        Self { quotes_lines: true, ..Self::without_quotes(file, text) }
    }

    /// Creates a collector that never quotes a line. Use it for a file in which any line may hold a secret or be very
    /// long.
    pub fn without_quotes(file: &'a Path, text: &'a str) -> Self {
        let (merged, problems, unused_keys, notices) = Default::default();
        Self { file, text, known_keys: None, quotes_lines: false, merged, problems, unused_keys, notices }
    }

    /// Adds the notices or the error that came from reading another file.
    pub fn merge(&self, outcome: Result<Vec<String>, ConfigError>) {
        match outcome {
            Ok(notices) => self.notices.borrow_mut().extend(notices),
            Err(error) => self.merged.borrow_mut().push(error),
        }
    }

    pub fn problem(&self, offset: usize, what: impl fmt::Display, remedy: impl fmt::Display) {
        self.problems.borrow_mut().push((offset, Problem::new(self.file, None, what, remedy)));
    }

    pub fn unused_key(&self, key: String) {
        self.unused_keys.borrow_mut().insert(key);
    }

    pub fn notice(&self, notice: String) {
        self.notices.borrow_mut().push(notice);
    }

    /// Parses the file as TOML.
    pub fn parse_toml(&self) -> Result<DeTable<'a>, ConfigError> {
        DeTable::parse(self.text).map(toml::Spanned::into_inner).map_err(|error| self.syntax_error(&error))
    }

    fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        const TYPOGRAPHIC: [char; 6] = ['“', '”', '‘', '’', '\u{a0}', '\u{200b}'];
        let remedy =
            "write key = \"text\", key = 5, key = true or key = [\"a\", \"b\"], each key once in its [section]";
        let mut problem = Problem::new(self.file, None, format_args!("this is not TOML: {}", error.message()), remedy);
        if let Some(span) = error.span() {
            problem = self.locate(problem, span.start);
        }
        if problem.quote.as_ref().is_some_and(|line| line.contains(TYPOGRAPHIC)) {
            problem.remedy = "replace the curly quotes or special spaces on this line with plain ones".into();
        }
        ConfigError { problems: vec![problem], not_shown: 0 }
    }

    /// Returns the notices if no problem was found, and otherwise the error.
    pub fn finish(self) -> Result<Vec<String>, ConfigError> {
        let (mut found, merged) = (self.problems.take(), self.merged.take());
        if found.is_empty() && merged.is_empty() {
            let unused = Vec::from_iter(self.unused_keys.take()).join(", ");
            let unused = (!unused.is_empty()).then(|| format!("this version has no use for: {unused}"));
            return Ok(self.notices.take().into_iter().chain(unused).collect());
        }
        found.sort_by_key(|(offset, ..)| *offset);
        let count = found.len() + merged.iter().map(|error| error.problems.len() + error.not_shown).sum::<usize>();
        let located = found.into_iter().map(|(offset, problem)| self.locate(problem, offset));
        let problems =
            Vec::from_iter(merged.into_iter().flat_map(|error| error.problems).chain(located).take(MAX_SHOWN));
        Err(ConfigError { not_shown: count - problems.len(), problems })
    }

    /// Adds the number and the text of the line at `offset` to the problem.
    fn locate(&self, problem: Problem, offset: usize) -> Problem {
        const MAX_QUOTED: usize = 120;
        let before = &self.text.as_bytes()[..offset.min(self.text.len())];
        // Excel for Mac ends the lines of a CSV file with CR alone.
        let is_line_end = |at: &usize| !self.text[*at..].starts_with("\r\n");
        let index = memchr::memchr2_iter(b'\n', b'\r', before).filter(is_line_end).count();
        let line = self.text.lines().nth(index).unwrap_or_default().trim();
        // An error may end up in a log or a ticket, so a line that may hold a secret is not quoted.
        let lower = line.to_ascii_lowercase();
        let is_secret = ["passw", "pasw", "redis"].iter().any(|word| lower.contains(word))
            || (lower.trim_start().starts_with("url") && lower.contains('@'))
            || lower.rsplit_once('=').map_or(&*lower, |(keys, _)| keys).contains("token");
        let is_quoted = self.quotes_lines && !is_secret && !line.is_empty();
        Problem { line: Some(index + 1), quote: is_quoted.then(|| line.chars().take(MAX_QUOTED).collect()), ..problem }
    }
}

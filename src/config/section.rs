//! Reads typed values from the tables of a TOML file, and reports the keys that no reader has asked for.

use std::cell::RefCell;
use std::fmt::{self, Display};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::problem::Diagnostics;
use super::value::Value;

/// One TOML table, or one row of a CSV file, while it is being read.
///
/// A method that reads a value reports any mistake to `diagnostics` and returns `None`. So reading continues after a
/// mistake, and the operator sees all mistakes at once. Call [`Self::finish`] last.
pub struct Section<'a> {
    pub diagnostics: &'a Diagnostics<'a>,
    /// The name of the section as a prefix for its keys, such as `sip.`. The top level has no prefix.
    path: String,
    /// The byte offset of the section in its file.
    offset: usize,
    /// `None` if the file leaves the section out.
    table: Option<&'a DeTable<'a>>,
    /// The keys that have been asked for.
    known: Vec<&'static str>,
}

impl<'a> Section<'a> {
    pub fn root(diagnostics: &'a Diagnostics<'a>, table: &'a DeTable<'a>) -> Self {
        Self { diagnostics, path: String::new(), offset: 0, table: Some(table), known: Vec::new() }
    }

    /// Creates a section from the row of a CSV file that begins at `offset`.
    pub fn row(diagnostics: &'a Diagnostics<'a>, table: &'a DeTable<'a>, offset: usize) -> Self {
        Self { offset, ..Self::root(diagnostics, table) }
    }

    /// Reads a key. Returns `None` if the key is absent, or if the value is wrong, which is then reported.
    pub fn get<T: Value>(&mut self, key: &'static str) -> Option<T> {
        let value = self.value(key)?;
        self.convert(key, value)
    }

    /// Like [`Self::get`], but also reports a missing key.
    pub fn require<T: Value>(&mut self, key: &'static str, example: &str) -> Option<T> {
        self.check_present(key, example);
        self.get(key)
    }

    /// Reports the key if it is missing. A misspelt key is left for [`Self::finish`] to report.
    pub fn check_present(&mut self, key: &'static str, example: &str) {
        if !self.keys().any(|present| is_similar(present.get_ref(), key)) {
            let place = match (self.path.trim_end_matches('.'), self.offset) {
                ("", 0) => "at the top".into(),
                ("", _) => "to this row".into(),
                (section, _) => format!("under {section}"),
            };
            let remedy = format_args!("add {place}: {key} = {example}");
            self.diagnostics.problem(self.offset, format_args!("{}{key} is missing", self.path), remedy);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.keys().next().is_none()
    }

    /// Reads a path. A relative path starts from the folder of the configuration file.
    pub fn path(&mut self, key: &'static str) -> Option<PathBuf> {
        Some(self.diagnostics.file.parent()?.join(self.get::<String>(key)?))
    }

    /// Reads a list. A single value counts as a list of one.
    pub fn list<T: Value>(&mut self, key: &'static str) -> Option<Vec<T>> {
        let value = self.value(key)?;
        let items = value.get_ref().as_array().map_or(std::slice::from_ref(value), |array| array);
        let converted: Vec<_> = items.iter().map(|item| self.convert(key, item)).collect();
        converted.into_iter().collect()
    }

    pub fn number<T: TryFrom<i64> + PartialOrd + Display>(
        &mut self,
        key: &'static str,
        range: RangeInclusive<T>,
    ) -> Option<T> {
        self.record_key(key, Some(format_args!("{} to {}", range.start(), range.end())));
        let number = T::try_from(self.get::<i64>(key)?).ok().filter(|number| range.contains(number));
        if number.is_none() {
            let remedy = format_args!("write a number from {} to {}", range.start(), range.end());
            self.reject(key, "is out of range", remedy);
        }
        number
    }

    pub fn duration(&mut self, key: &'static str, range: RangeInclusive<Duration>) -> Option<Duration> {
        self.record_key(key, Some(format_args!("{:?} to {:?}", range.start(), range.end())));
        let duration = Some(self.get(key)?).filter(|duration| range.contains(duration));
        if duration.is_none() {
            let [least, most] = [range.start(), range.end()].map(|limit| humantime::format_duration(*limit));
            self.reject(key, "is out of range", format_args!("write a time from \"{least}\" to \"{most}\""));
        }
        duration
    }

    /// Reads one of a few words, in any letter case.
    pub fn choice<T: Copy>(&mut self, key: &'static str, choices: &[(&str, T)]) -> Option<T> {
        let word = self.value(key)?.get_ref().as_str().unwrap_or_default().trim();
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, choice)| *choice);
        if chosen.is_none() {
            let names: Vec<_> = choices.iter().map(|(name, _)| format!("\"{name}\"")).collect();
            self.reject(key, "is not one of its choices", format_args!("write {}", names.join(" or ")));
        }
        chosen
    }

    pub fn section(&mut self, key: &'static str) -> Self {
        let value = self.value(key);
        self.child(format!("{}{key}.", self.path), value, format_args!("[{key}]"))
    }

    /// The `[key.NAME]` tables.
    pub fn named_sections(&mut self, key: &'static str) -> Vec<(&'a str, Self)> {
        let entries = self.section(key).table.into_iter().flatten();
        let child = |name, value| self.child(format!("{key}.{name}."), Some(value), format_args!("[{key}.NAME]"));
        entries.map(|(name, value)| (&**name.get_ref(), child(name.get_ref(), value))).collect()
    }

    /// The `[[key]]` tables.
    pub fn repeated_sections(&mut self, key: &'static str) -> impl Iterator<Item = Self> {
        let value = self.value(key);
        let array = value.and_then(|value| value.get_ref().as_array());
        if value.is_some() && array.is_none() {
            self.reject(key, "is not a list of tables", format_args!("begin each with [[{key}]], in double brackets"));
        }
        let items = array.into_iter().flatten();
        items.map(move |item| self.child(format!("{key}."), Some(item), format_args!("[[{key}]]")))
    }

    /// Reports a problem with a key's value.
    pub fn reject(&self, key: &str, what: impl Display, remedy: impl Display) {
        let offset = self.table.and_then(|table| table.get(key)).map_or(self.offset, |value| value.span().start);
        self.diagnostics.problem(offset, format_args!("{}{key} {what}", self.path), remedy);
    }

    /// Reports that the file or service that a key names cannot be used.
    pub fn reject_unusable(&self, key: &str, cause: impl Display, remedy: impl Display) {
        self.reject(key, format_args!("cannot be used: {cause}"), remedy);
    }

    /// Returns what was loaded from the file that a key names. If loading has failed, reports the cause.
    pub fn usable<T>(&self, key: &str, loaded: Result<T, impl Display>, remedy: &str) -> Option<T> {
        loaded.map_err(|cause| self.reject_unusable(key, cause, remedy)).ok()
    }

    /// Reports each key that no reader has asked for, with the nearest known key as a hint.
    pub fn finish(self) {
        for key in self.keys().filter(|key| !self.known.contains(&&**key.get_ref())) {
            let remedy = match nearest(key.get_ref(), self.known.iter().copied()) {
                Some(known) if is_similar(key.get_ref(), known) => format!("did you mean {known}?"),
                Some(known) => format!("remove it or move it to its own section; the nearest key here is {known}"),
                None => "remove it".to_owned(),
            };
            let what = format_args!("{}{} is not a known key", self.path, key.get_ref());
            self.diagnostics.problem(key.span().start, what, remedy);
        }
    }

    fn keys(&self) -> impl Iterator<Item = &'a Spanned<std::borrow::Cow<'a, str>>> + use<'a> {
        self.table.into_iter().flat_map(|table| table.keys())
    }

    fn value(&mut self, key: &'static str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.record_key(key, None);
        self.known.push(key);
        self.table?.get(key)
    }

    fn record_key(&self, key: &str, range: Option<fmt::Arguments<'_>>) {
        if let Some(mut keys) = self.diagnostics.known_keys.map(RefCell::borrow_mut) {
            keys.entry(format!("{}{key}", self.path)).or_insert(range.map(|range| range.to_string()));
        }
    }

    fn convert<T: Value>(&self, key: &str, value: &Spanned<DeValue<'_>>) -> Option<T> {
        let converted = T::read(value.get_ref());
        if converted.is_none() {
            let what = format_args!("{}{key} is not {}", self.path, T::KIND);
            self.diagnostics.problem(value.span().start, what, format_args!("write it like {}", T::EXAMPLE));
        }
        converted
    }

    fn child(&self, path: String, value: Option<&'a Spanned<DeValue<'a>>>, header: impl Display) -> Self {
        let offset = value.map_or(self.offset, |value| value.span().start);
        let table = value.and_then(|value| value.get_ref().as_table());
        if value.is_some() && table.is_none() {
            let what = format_args!("{} is not a section", path.trim_end_matches('.'));
            self.diagnostics.problem(offset, what, format_args!("begin it with a line {header}"));
        }
        Self { diagnostics: self.diagnostics, path, offset, table, known: Vec::new() }
    }
}

/// Finds the known word whose spelling is closest to `word`.
pub fn nearest<'k>(word: &str, known: impl Iterator<Item = &'k str>) -> Option<&'k str> {
    known.min_by_key(|known| distance(word, known))
}

/// Whether `word` is `known`, or a likely misspelling of `known`.
pub fn is_similar(word: &str, known: &str) -> bool {
    word == known || distance(word, known) <= (known.len() / 3).max(1)
}

fn distance(word: &str, known: &str) -> usize {
    strsim::osa_distance(&word.to_ascii_lowercase().replace('_', "-"), known)
}

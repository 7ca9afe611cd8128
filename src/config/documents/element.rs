//! Reads typed values from an XML document, and reports the values that are wrong.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use roxmltree::{Document, Node};

use crate::config::problem::Diagnostics;
use crate::config::value::TIMER;
use crate::wire::Identity;
use crate::wire::xml::documents::{self, InvalidElement};
use crate::wire::xml::{boolean, text_in};

/// An XML element. A method that reads a value reports a wrong value to `diagnostics` and returns `None`.
#[derive(Clone, Copy)]
pub struct Element<'a> {
    node: Node<'a, 'a>,
    /// The byte offset at which the document begins in its file.
    start: usize,
    diagnostics: &'a Diagnostics<'a>,
}

impl<'a> Element<'a> {
    pub fn root(document: &'a Document<'a>, start: usize, diagnostics: &'a Diagnostics<'a>) -> Self {
        Self { node: document.root_element(), start, diagnostics }
    }

    /// The local name of the element, in lower case.
    pub fn name(self) -> String {
        self.node.tag_name().name().to_lowercase()
    }

    pub fn all(self, name: &str) -> impl Iterator<Item = Self> {
        documents::descendants_named(self.node, name).map(move |node| Self { node, ..self })
    }

    pub fn at(self, path: &[&str]) -> Option<Self> {
        documents::find_path(self.node, path).map(|node| Self { node, ..self })
    }

    pub fn attribute(self, name: &str) -> Option<&'a str> {
        documents::attribute(self.node, name)
    }

    /// Reads the element with a function that the client also uses. On an error, reports the error and returns the
    /// default.
    pub fn read<T: Default>(self, read: impl FnOnce(Node<'a, 'a>) -> Result<T, InvalidElement<'a>>) -> T {
        let report = |InvalidElement(node, kind)| Self { node, ..self }.expect(None, kind).unwrap_or_default();
        read(self.node).unwrap_or_else(report)
    }

    pub fn text(self) -> &'a str {
        text_in(self.node)
    }

    pub fn boolean(self) -> Option<bool> {
        self.expect(boolean(self.text()), documents::BOOLEAN)
    }

    /// Reads an element whose presence means true. The element may be empty, or hold a boolean.
    pub fn flag(self) -> bool {
        self.text().is_empty() || self.boolean() == Some(true)
    }

    pub fn number<T: FromStr + PartialOrd + Display>(self, range: RangeInclusive<T>) -> Option<T> {
        let number = self.text().parse().ok().filter(|number| range.contains(number));
        self.expect(number, format_args!("a number from {} to {}", range.start(), range.end()))
    }

    pub fn duration(self) -> Option<Duration> {
        let duration = parse_duration(self.text()).filter(|duration| duration <= TIMER.end());
        self.expect(duration, "a time of up to a day, such as PT30S")
    }

    /// Reads a duration for a timer that cannot be zero. Zero therefore means "not set".
    pub fn timer(self) -> Option<Duration> {
        self.duration().filter(|duration| !duration.is_zero())
    }

    /// Reads the element's text as an identity.
    pub fn identity(self) -> Option<Identity> {
        self.parse_identity(self.text())
    }

    /// Reads one of the element's attributes as an identity.
    pub fn identity_in(self, attribute: &str) -> Option<Identity> {
        self.parse_identity(self.attribute(attribute).unwrap_or_default())
    }

    fn parse_identity(self, text: &str) -> Option<Identity> {
        self.expect(Identity::parse_loosely(text).ok(), documents::IDENTITY)
    }

    /// Returns `value`. If `value` is `None`, reports that the element does not hold `kind`.
    pub fn expect<T>(self, value: Option<T>, kind: impl Display) -> Option<T> {
        if value.is_none() {
            self.reject(format_args!("does not hold {kind}"), "correct it");
        }
        value
    }

    pub fn reject(self, what: impl Display, remedy: impl Display) {
        let name = self.node.tag_name().name();
        self.diagnostics.problem(self.start + self.node.range().start, format_args!("<{name}> {what}"), remedy);
    }
}

/// Parses an `xs:duration`. Years and months have no fixed length, so they must be zero.
pub fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.to_ascii_uppercase();
    let rest = text.strip_prefix('P').filter(|rest| rest.ends_with(['Y', 'M', 'D', 'H', 'S']))?;
    let (date, time) = rest.split_once('T').unwrap_or((rest, ""));
    let date_units = [('Y', f64::MAX), ('M', f64::MAX), ('D', 86_400.0)];
    let mut seconds = 0.0;
    for (mut rest, units) in [(date, date_units), (time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)])] {
        for (unit, length) in units {
            let Some((number, after)) = rest.split_once(unit) else { continue };
            seconds += number.parse::<f64>().ok()? * length;
            rest = after;
        }
        if !rest.is_empty() {
            return None;
        }
    }
    Duration::try_from_secs_f64(seconds).ok()
}

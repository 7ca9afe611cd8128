//! The journal's lines, and which of them hold. No I/O.
//!
//! A later line takes the place of an earlier:
//!
//! | Line | Means |
//! |---|---|
//! | `CALL POSITION JSON` | That part of the call is this |
//! | `CALL POSITION` | It has gone |
//! | `CALL` | All of the call has gone |

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;

#[derive(Default)]
pub struct Index {
    /// By call and position.
    parts: BTreeMap<(u64, u64), Location>,
    oldest: u64,
    segments: VecDeque<Sizes>,
    total: Sizes,
}

#[derive(Clone, Copy)]
struct Location {
    segment: u64,
    size: usize,
}

/// In bytes of text.
#[derive(Clone, Copy, Default)]
pub struct Sizes {
    pub written: usize,
    pub holding: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line<'a> {
    pub call: u64,
    pub position: Option<u64>,
    pub json: Option<&'a str>,
}

#[derive(Debug)]
pub struct InvalidLine;

impl Index {
    pub fn starting_at(oldest: u64) -> Self {
        Self { oldest, ..Self::default() }
    }

    /// The number of the segment that [`Self::follow`] expects.
    pub fn next_number(&self) -> u64 {
        self.oldest + self.segments.len() as u64
    }

    /// With its number.
    pub fn oldest(&self) -> Option<(u64, Sizes)> {
        Some((self.oldest, *self.segments.front()?))
    }

    pub fn total(&self) -> Sizes {
        self.total
    }

    pub fn follow(&mut self, text: &str) -> Result<(), InvalidLine> {
        let segment = self.next_number();
        self.segments.push_back(Sizes { written: text.len(), holding: 0 });
        self.total.written += text.len();
        for line in lines_of(text) {
            let Line { call, position, json } = Line::parse(line).ok_or(InvalidLine)?;
            self.forget(call, position);
            if let (Some(position), Some(_)) = (position, json) {
                self.parts.insert((call, position), Location { segment, size: line.len() });
                self.segments[(segment - self.oldest) as usize].holding += line.len();
                self.total.holding += line.len();
            }
        }
        Ok(())
    }

    /// `text` is that of the segment with this number.
    pub fn holding_in<'a>(&self, segment: u64, text: &'a str) -> impl Iterator<Item = Line<'a>> {
        lines_of(text).filter_map(Line::parse).filter(move |line| {
            let location = line.position.and_then(|position| self.parts.get(&(line.call, position)));
            location.is_some_and(|location| location.segment == segment)
        })
    }

    /// Takes away the oldest segment, and gives the lines of its `text` that held. They must be written again.
    pub fn remove_oldest<'a>(&mut self, text: &'a str) -> Vec<Line<'a>> {
        let lines = Vec::from_iter(self.holding_in(self.oldest, text));
        lines.iter().for_each(|line| self.forget(line.call, line.position));
        if let Some(Sizes { written, .. }) = self.segments.pop_front() {
            self.oldest += 1;
            self.total.written -= written;
        }
        lines
    }

    /// One part of a call, or all.
    fn forget(&mut self, call: u64, position: Option<u64>) {
        let keys = (call, position.unwrap_or(0))..=(call, position.unwrap_or(u64::MAX));
        for (_, Location { segment, size }) in self.parts.extract_if(keys, |_, _| true) {
            self.segments[(segment - self.oldest) as usize].holding -= size;
            self.total.holding -= size;
        }
    }
}

impl<'a> Line<'a> {
    pub fn write_to(self, text: &mut String) {
        // Writing to a String cannot fail.
        let _ = write!(text, "{}", self.call);
        if let Some(position) = self.position {
            let _ = write!(text, " {position}");
        }
        if let Some(json) = self.json {
            text.extend([" ", json]);
        }
        text.push('\n');
    }

    fn parse(text: &'a str) -> Option<Self> {
        let mut words = text.strip_suffix('\n')?.splitn(3, ' ');
        let call = words.next()?.parse().ok()?;
        let position = words.next().map(str::parse).transpose().ok()?;
        Some(Self { call, position, json: words.next() })
    }
}

/// Each with its end. They are long, and `str::split_inclusive` searches without SIMD.
fn lines_of(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let line;
        (line, text) = text.split_at(memchr::memchr(b'\n', text.as_bytes()).map_or(text.len(), |at| at + 1));
        Some(line).filter(|line| !line.is_empty())
    })
}

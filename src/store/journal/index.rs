//! The lines of the journal, and the index that says which lines are live. No I/O.
//!
//! A line is live until a later line replaces it. There are three kinds of line:
//!
//! | Line | Means |
//! |---|---|
//! | `CALL POSITION JSON` | This part of the call now has this JSON |
//! | `CALL POSITION` | This part of the call is deleted |
//! | `CALL` | The whole call is deleted |

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;

/// The index of the journal: the segment that has the live line of each part, and how much of each segment is live.
#[derive(Default)]
pub struct Index {
    /// The live lines, by call number and position.
    parts: BTreeMap<(u64, u64), Location>,
    /// The number of the first of `segments`.
    oldest: u64,
    segments: VecDeque<Sizes>,
    total: Sizes,
}

#[derive(Clone, Copy)]
struct Location {
    segment: u64,
    size: usize,
}

/// The size of one or more segments, in bytes of uncompressed text.
#[derive(Clone, Copy, Default)]
pub struct Sizes {
    pub written: usize,
    pub live: usize,
}

/// One line of the journal.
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

    /// The number of the segment that [`Self::apply_segment`] expects next.
    pub fn next_number(&self) -> u64 {
        self.oldest + self.segments.len() as u64
    }

    /// The number and the sizes of the oldest segment.
    pub fn oldest(&self) -> Option<(u64, Sizes)> {
        Some((self.oldest, *self.segments.front()?))
    }

    pub fn total(&self) -> Sizes {
        self.total
    }

    /// Adds the text of the next segment to the index.
    pub fn apply_segment(&mut self, text: &str) -> Result<(), InvalidLine> {
        let segment = self.next_number();
        self.segments.push_back(Sizes { written: text.len(), live: 0 });
        self.total.written += text.len();
        for line in lines_of(text) {
            let Line { call, position, json } = Line::parse(line).ok_or(InvalidLine)?;
            self.remove_parts(call, position);
            if let (Some(position), Some(_)) = (position, json) {
                self.parts.insert((call, position), Location { segment, size: line.len() });
                self.segments[(segment - self.oldest) as usize].live += line.len();
                self.total.live += line.len();
            }
        }
        Ok(())
    }

    /// The live lines of a segment. `text` is the text of the segment with the number `segment`.
    pub fn live_lines_in<'a>(&self, segment: u64, text: &'a str) -> impl Iterator<Item = Line<'a>> {
        lines_of(text).filter_map(Line::parse).filter(move |line| {
            let location = line.position.and_then(|position| self.parts.get(&(line.call, position)));
            location.is_some_and(|location| location.segment == segment)
        })
    }

    /// Removes the oldest segment, whose text is `text`. Returns its live lines, which the caller must write again.
    pub fn remove_oldest<'a>(&mut self, text: &'a str) -> Vec<Line<'a>> {
        let lines = Vec::from_iter(self.live_lines_in(self.oldest, text));
        lines.iter().for_each(|line| self.remove_parts(line.call, line.position));
        if let Some(Sizes { written, .. }) = self.segments.pop_front() {
            self.oldest += 1;
            self.total.written -= written;
        }
        lines
    }

    /// Removes one part of a call from the index, or all its parts if `position` is `None`.
    fn remove_parts(&mut self, call: u64, position: Option<u64>) {
        let keys = (call, position.unwrap_or(0))..=(call, position.unwrap_or(u64::MAX));
        for (_, Location { segment, size }) in self.parts.extract_if(keys, |_, _| true) {
            self.segments[(segment - self.oldest) as usize].live -= size;
            self.total.live -= size;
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

/// The lines of `text`, each with its line feed. The lines are long, and `str::split_inclusive` searches without SIMD.
fn lines_of(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let line;
        (line, text) = text.split_at(memchr::memchr(b'\n', text.as_bytes()).map_or(text.len(), |at| at + 1));
        Some(line).filter(|line| !line.is_empty())
    })
}

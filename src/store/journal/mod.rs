//! The file's saved calls, as a journal of changes. A row for each part would cost over twice the CPU, since every
//! call would split and merge pages of the tree.
//!
//! Each row is a segment of lines, and a later line takes the place of an earlier:
//!
//! | Line | Means |
//! |---|---|
//! | `CALL POSITION JSON` | That part of the call is this |
//! | `CALL POSITION` | It has gone |
//! | `CALL` | All of the call has gone |
//!
//! Only the oldest segment is ever removed, so no line outlives the one that has undone it.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;

use redb::{ReadTransaction, ReadableTable, StorageError, TableDefinition, TableError, WriteTransaction};

use super::backlog::Batch;
use super::calls::{SavedCalls, parse, position_of};

/// By the segment's number. Those have no gaps.
const SEGMENTS: TableDefinition<u64, &str> = TableDefinition::new("calls");
/// redb rounds a row up to a power of two.
const SEGMENT_SIZE: usize = 63 << 10;
/// So much may be outdated beyond the size of what holds, and so much may be copied in any commit.
const SLACK: usize = 1 << 20;

type Segments<'a> = redb::Table<'a, u64, &'static str>;

/// Which lines of the file hold. It is wrong once a commit has failed, and must then be loaded again.
#[derive(Default)]
pub struct Journal {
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

/// In bytes.
#[derive(Clone, Copy, Default)]
struct Sizes {
    written: usize,
    holding: usize,
}

struct Line<'a> {
    text: &'a str,
    call: u64,
    position: Option<u64>,
    json: Option<&'a str>,
}

pub fn read(transaction: &ReadTransaction) -> Result<SavedCalls, redb::Error> {
    let table = match transaction.open_table(SEGMENTS) {
        // It is made when it is first written.
        Err(TableError::TableDoesNotExist(_)) => return Ok(SavedCalls::default()),
        table => table?,
    };
    let (journal, mut parts, mut calls) = (Journal::of(&table)?, BTreeMap::<_, Vec<_>>::new(), SavedCalls::default());
    for row in table.iter()? {
        let (segment, text) = row?;
        for Line { call, position, json, .. } in journal.holding_in(segment.value(), text.value()) {
            parts.entry(call).or_default().extend(position.zip(json).map(|(position, json)| parse(position, json)));
        }
    }
    parts.into_iter().for_each(|(number, parts)| calls.add(number, parts));
    Ok(calls)
}

impl Journal {
    pub fn load(transaction: &WriteTransaction) -> Result<Self, redb::Error> {
        Self::of(&transaction.open_table(SEGMENTS)?)
    }

    pub fn write(&mut self, transaction: &WriteTransaction, batch: &Batch) -> Result<(), redb::Error> {
        let (mut table, before) = (transaction.open_table(SEGMENTS)?, self.total.written);
        let (mut segment, mut line) = (String::with_capacity(SEGMENT_SIZE), String::new());
        // Writing to a String cannot fail.
        for (call, pending) in batch {
            if pending.wipes {
                let _ = writeln!(segment, "{call}");
            }
            for (place, json) in &pending.parts {
                line.clear();
                let _ = write!(line, "{call} {}", position_of(*place));
                json.iter().for_each(|json| line.extend([" ", json]));
                line.push('\n');
                self.push(&mut table, &mut segment, &line)?;
            }
        }
        self.append(&mut table, &mut segment)?;
        // Faster than the journal grows, and yet no commit has to copy all of it.
        self.trim(&mut table, &mut segment, SLACK + 4 * (self.total.written - before))?;
        self.append(&mut table, &mut segment)
    }

    fn of(table: &impl ReadableTable<u64, &'static str>) -> Result<Self, redb::Error> {
        let mut journal = Self { oldest: table.first()?.map_or(0, |(number, _)| number.value()), ..Self::default() };
        for row in table.iter()? {
            let (number, text) = row?;
            if number.value() != journal.next_number() {
                return Err(corrupted("a segment is missing"));
            }
            journal.follow(text.value())?;
        }
        Ok(journal)
    }

    /// Removes the oldest segments, and copies what still holds of them to the end.
    fn trim(&mut self, table: &mut Segments<'_>, segment: &mut String, mut budget: usize) -> Result<(), redb::Error> {
        while let Some(&Sizes { written, holding }) = self.segments.front() {
            let is_wasteful = self.total.written > 2 * self.total.holding + SLACK;
            if holding > 0 && !(is_wasteful && budget > 0) {
                break;
            }
            let text = table.remove(self.oldest)?.filter(|_| holding > 0).map(|text| text.value().to_owned());
            if let Some(text) = text {
                let lines = Vec::from_iter(self.holding_in(self.oldest, &text));
                for Line { text, call, position, .. } in lines {
                    self.forget(call, position);
                    self.push(table, segment, text)?;
                }
                budget = budget.saturating_sub(written);
            }
            self.segments.pop_front();
            (self.oldest, self.total.written) = (self.oldest + 1, self.total.written - written);
        }
        Ok(())
    }

    fn push(&mut self, table: &mut Segments<'_>, segment: &mut String, line: &str) -> Result<(), redb::Error> {
        if segment.len() + line.len() > SEGMENT_SIZE {
            self.append(table, segment)?;
        }
        segment.push_str(line);
        Ok(())
    }

    /// Leaves it empty.
    fn append(&mut self, table: &mut Segments<'_>, segment: &mut String) -> Result<(), redb::Error> {
        if !segment.is_empty() {
            table.insert(self.next_number(), segment.as_str())?;
            self.follow(segment)?;
            segment.clear();
        }
        Ok(())
    }

    /// For the segment that comes next.
    fn follow(&mut self, text: &str) -> Result<(), redb::Error> {
        let segment = self.next_number();
        self.segments.push_back(Sizes { written: text.len(), holding: 0 });
        self.total.written += text.len();
        for line in text.split_inclusive('\n') {
            let Line { call, position, json, .. } = Line::parse(line).ok_or_else(|| corrupted("a line is not one"))?;
            self.forget(call, position);
            if let Some((position, _)) = position.zip(json) {
                self.parts.insert((call, position), Location { segment, size: line.len() });
                self.segments[(segment - self.oldest) as usize].holding += line.len();
                self.total.holding += line.len();
            }
        }
        Ok(())
    }

    /// One part of a call, or all.
    fn forget(&mut self, call: u64, position: Option<u64>) {
        let keys = (call, position.unwrap_or(0))..=(call, position.unwrap_or(u64::MAX));
        for (_, Location { segment, size }) in self.parts.extract_if(keys, |_, _| true) {
            self.segments[(segment - self.oldest) as usize].holding -= size;
            self.total.holding -= size;
        }
    }

    fn holding_in<'a>(&self, segment: u64, text: &'a str) -> impl Iterator<Item = Line<'a>> {
        text.split_inclusive('\n').filter_map(Line::parse).filter(move |line| {
            let location = line.position.and_then(|position| self.parts.get(&(line.call, position)));
            location.is_some_and(|location| location.segment == segment)
        })
    }

    fn next_number(&self) -> u64 {
        self.oldest + self.segments.len() as u64
    }
}

impl<'a> Line<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let mut words = text.strip_suffix('\n')?.splitn(3, ' ');
        let (call, position) = (words.next()?.parse().ok()?, words.next().map(str::parse).transpose().ok()?);
        Some(Self { text, call, position, json: words.next() })
    }
}

fn corrupted(cause: &str) -> redb::Error {
    StorageError::Corrupted(format!("among the saved calls, {cause}")).into()
}

#[cfg(test)]
mod tests;

//! The saved calls in the store's file, as a journal of changes.
//!
//! A row for each part of a call would cost over twice the CPU, because every call would split and merge pages of the
//! B-tree.
//!
//! Each row is a segment of [`Line`]s. A segment is stored as its size in four octets, little-endian, and one LZ4
//! block. Calls are much alike, so compression saves most of the disk writes for about the same CPU. Only the oldest
//! segment is ever removed, so a line never outlives the later line that replaced it.

mod index;

use redb::{ReadTransaction, ReadableTable, StorageError, TableDefinition, TableError, WriteTransaction};

pub use self::index::{Index, Line};
use self::index::{InvalidLine, Sizes};
use super::backlog::CallBatch;
use super::calls::{SavedCalls, position_of};

/// The segments, by number. The numbers have no gaps.
pub const SEGMENTS: TableDefinition<u64, &[u8]> = TableDefinition::new("calls");
/// A segment ends with the line that makes it larger than this.
const SEGMENT_SIZE: usize = 128 << 10;
/// The journal may exceed twice the size of its live lines by this many bytes before it is compacted. Any commit may
/// also copy this many bytes for compaction.
pub const COMPACTION_SLACK: usize = 1 << 20;
/// The highest compression ratio of the LZ4 block format.
const MAX_COMPRESSION: usize = 255;

/// The in-memory state of the journal. After a failed commit it no longer matches the file, and must be loaded again.
#[derive(Default)]
pub struct Journal(pub Index);

/// Appends to the journal during one commit.
struct Appender<'a> {
    index: &'a mut Index,
    table: redb::Table<'a, u64, &'static [u8]>,
    segment: String,
}

pub fn read(transaction: &ReadTransaction) -> Result<(SavedCalls, Journal), redb::Error> {
    let table = match transaction.open_table(SEGMENTS) {
        // The table is created on its first write.
        Err(TableError::TableDoesNotExist(_)) => return Ok(Default::default()),
        table => table?,
    };
    let index = build_index(&table)?;
    let mut calls = SavedCalls::default();
    for row in table.iter()? {
        let (number, segment) = row?;
        for Line { call, position, json } in index.live_lines_in(number.value(), &decompress(segment.value())?) {
            if let Some(position) = position {
                calls.add_part(call, position, json.unwrap_or_default().as_bytes());
            }
        }
    }
    Ok((calls, Journal(index)))
}

impl Journal {
    pub fn load(transaction: &WriteTransaction) -> Result<Self, redb::Error> {
        build_index(&transaction.open_table(SEGMENTS)?).map(Self)
    }

    pub fn write(&mut self, transaction: &WriteTransaction, batch: &CallBatch) -> Result<(), redb::Error> {
        let before = self.0.total().written;
        let (table, segment) = (transaction.open_table(SEGMENTS)?, String::with_capacity(2 * SEGMENT_SIZE));
        let mut appender = Appender { index: &mut self.0, table, segment };
        for (&call, change) in batch {
            if change.deletes_call {
                appender.push(Line { call, position: None, json: None })?;
            }
            for (part_id, json) in &change.parts {
                appender.push(Line { call, position: Some(position_of(*part_id)), json: json.as_deref() })?;
            }
        }
        appender.end_segment()?;
        // With this budget, compaction is faster than the journal's growth, but no commit copies the whole journal.
        appender.compact(COMPACTION_SLACK + 4 * (appender.index.total().written - before))?;
        appender.end_segment()
    }
}

impl Appender<'_> {
    fn push(&mut self, line: Line<'_>) -> Result<(), redb::Error> {
        line.write_to(&mut self.segment);
        if self.segment.len() > SEGMENT_SIZE { self.end_segment() } else { Ok(()) }
    }

    fn end_segment(&mut self) -> Result<(), redb::Error> {
        if !self.segment.is_empty() {
            self.table.insert(self.index.next_number(), compress(&self.segment).as_slice())?;
            self.index.apply_segment(&self.segment)?;
            self.segment.clear();
        }
        Ok(())
    }

    /// Removes the oldest segments, and copies their live lines to the end of the journal. Stops copying after about
    /// `budget` bytes.
    fn compact(&mut self, mut budget: usize) -> Result<(), redb::Error> {
        while let Some((number, Sizes { live, .. })) = self.index.oldest() {
            let total = self.index.total();
            let is_wasteful = total.written > 2 * total.live + COMPACTION_SLACK;
            if live > 0 && !(is_wasteful && budget > 0) {
                break;
            }
            let segment = self.table.remove(number)?.ok_or_else(missing_segment)?;
            let text = if live > 0 { decompress(segment.value())? } else { String::new() };
            drop(segment);
            budget = budget.saturating_sub(text.len());
            self.index.remove_oldest(&text).into_iter().try_for_each(|line| self.push(line))?;
        }
        Ok(())
    }
}

pub fn build_index(table: &impl ReadableTable<u64, &'static [u8]>) -> Result<Index, redb::Error> {
    let mut index = Index::starting_at(table.first()?.map_or(0, |(number, _)| number.value()));
    for row in table.iter()? {
        let (number, segment) = row?;
        if number.value() != index.next_number() {
            return Err(missing_segment());
        }
        index.apply_segment(&decompress(segment.value())?)?;
    }
    Ok(index)
}

pub fn compress(text: &str) -> Vec<u8> {
    lz4_flex::compress_prepend_size(text.as_bytes())
}

pub fn decompress(segment: &[u8]) -> Result<String, redb::Error> {
    let sized = lz4_flex::block::uncompressed_size(segment).ok();
    let plausible = sized.filter(|(size, block)| *size <= MAX_COMPRESSION * block.len());
    let text = plausible.and_then(|(size, block)| String::from_utf8(lz4_flex::decompress(block, size).ok()?).ok());
    text.ok_or_else(|| corrupted("a segment cannot be unpacked"))
}

fn missing_segment() -> redb::Error {
    corrupted("a segment is missing")
}

fn corrupted(cause: &str) -> redb::Error {
    StorageError::Corrupted(format!("among the saved calls, {cause}")).into()
}

impl From<InvalidLine> for redb::Error {
    fn from(InvalidLine: InvalidLine) -> Self {
        corrupted("a line is not one")
    }
}

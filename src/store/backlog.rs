//! The changes to calls that have not been committed yet.
//!
//! A later change replaces an earlier change to the same part. So however long the disk hangs or fails, the backlog
//! holds no more than the running calls and the calls that are on the disk.

use std::collections::BTreeMap;

use foldhash::HashSet;

use crate::snapshot::{Part, PartId};

/// The uncommitted changes to calls. The shards add changes, and the writer thread takes them in batches.
#[derive(Default)]
pub struct Backlog {
    pending: CallBatch,
    /// The numbers of the calls that are on the disk, or in a batch that is being written.
    written: HashSet<u64>,
}

/// The changes of one commit, by call number.
pub type CallBatch = BTreeMap<u64, CallChange>;

/// The JSON of each changed part of a call. A part without JSON is to be deleted.
pub type Parts = Vec<(PartId, Option<Box<str>>)>;

/// The uncommitted changes to one call.
#[derive(Debug, Default)]
pub struct CallChange {
    /// Whether everything stored under the call's number is deleted before `parts` are written.
    pub deletes_call: bool,
    /// Sorted by their position in the call.
    pub parts: Parts,
    /// Whether the call counted as written before this batch was taken.
    was_written: bool,
}

impl CallChange {
    /// Whether the change deletes the call and writes nothing in its place.
    fn is_end(&self) -> bool {
        self.deletes_call && self.parts.is_empty()
    }
}

impl Backlog {
    /// `written` has the numbers of the calls that are on the disk at startup.
    pub fn new(written: impl IntoIterator<Item = u64>) -> Self {
        Self { pending: CallBatch::new(), written: written.into_iter().collect() }
    }

    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    pub fn is_written(&self, number: u64) -> bool {
        self.written.contains(&number)
    }

    pub fn record_parts(&mut self, number: u64, parts: Parts) {
        let pending = &mut self.pending.entry(number).or_default().parts;
        // The sort is stable, so the latest change to each part comes first and survives `dedup_by_key`.
        let earlier = std::mem::replace(pending, parts);
        pending.extend(earlier);
        pending.sort_by_key(|(part_id, _)| *part_id);
        pending.dedup_by_key(|(part_id, _)| *part_id);
        if !self.written.contains(&number) {
            pending.retain(|(_, json)| json.is_some());
        }
    }

    pub fn record_end(&mut self, number: u64) {
        match self.written.contains(&number) {
            true => self.pending.insert(number, CallChange { deletes_call: true, ..CallChange::default() }),
            false => self.pending.remove(&number),
        };
    }

    /// The numbers of the calls that wait to be deleted, in the backlog or in the batch `taken`.
    pub fn ended_calls<'a>(&'a self, taken: &'a CallBatch) -> impl Iterator<Item = u64> {
        let all = self.pending.iter().chain(taken.iter().filter(|(number, _)| !self.pending.contains_key(number)));
        all.filter(|(_, change)| change.is_end()).map(|(number, _)| *number)
    }

    /// Takes all pending changes for one commit. The caller must then call [`Self::confirm`] or [`Self::requeue`].
    pub fn take_batch(&mut self) -> CallBatch {
        for (number, change) in &mut self.pending {
            change.was_written = !self.written.insert(*number);
        }
        std::mem::take(&mut self.pending)
    }

    /// Records that a batch has been committed.
    pub fn confirm(&mut self, batch: &CallBatch) {
        batch.iter().filter(|(_, change)| change.is_end()).for_each(|(number, _)| _ = self.written.remove(number));
    }

    /// Takes back a batch that could not be written. Changes that have arrived since then are applied on top.
    pub fn requeue(&mut self, batch: CallBatch) {
        for (number, _) in batch.iter().filter(|(_, change)| !change.was_written) {
            self.written.remove(number);
        }
        for (number, CallChange { deletes_call, parts, .. }) in std::mem::replace(&mut self.pending, batch) {
            if deletes_call {
                self.record_end(number);
            }
            if !parts.is_empty() {
                self.record_parts(number, parts);
            }
        }
    }
}

/// Serialises the parts of a call.
///
/// Call this on the thread that made the parts. If another thread freed their many small allocations, each would leave
/// a hole among the running calls that the allocator does not fill again.
pub fn to_json(parts: Vec<(PartId, Option<Part>)>) -> Parts {
    // `into_iter` would reuse the far larger buffer of the unserialised parts. After a restart, every call would wait
    // in the backlog with such a buffer.
    parts.iter().map(|(part_id, part)| (*part_id, part.as_ref().map(|part| part.to_json().into()))).collect()
}

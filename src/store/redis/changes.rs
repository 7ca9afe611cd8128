//! The Redis stream in which each node announces its writes, and this node's position in that stream.

use std::time::Duration;

use redis::{Pipeline, pipe};

use super::client::{RedisClient, StreamPosition, claim_changed_error};
use crate::store::StoreError;

/// How long the stream keeps an entry. A node that has been away for longer reads all rows again.
const RETENTION: Duration = Duration::from_secs(600);
/// Redis 6.2 accepts at most 1,048,576 arguments in a command, and an import needs two for each row.
const UPDATES_PER_ENTRY: usize = 10_000;
/// The number of entries that one read asks for.
const CHUNK_SIZE: usize = 64;

/// A row's name with its new version, or a heartbeat field's name with its new value.
pub type Update = (String, String);
/// Each entry is an ID with the entry's updates.
type Entries = Vec<(String, Vec<Update>)>;

/// The next entries of the stream.
pub struct Page {
    /// In the order of the stream.
    pub updates: Vec<Update>,
    /// The ID of the page's last entry, which counts as read once the updates have been applied.
    pub last_id: Option<String>,
    pub has_more: bool,
}

impl RedisClient {
    /// Forgets this node's position, and returns the ID of the stream's end. Writes an entry to learn that ID.
    pub fn find_end_of_stream(&mut self) -> Result<String, StoreError> {
        self.position = StreamPosition::default();
        self.write_and_announce(&mut pipe(), &[("node".into(), self.settings.node.to_string())])?;
        Ok(self.position.last_written.clone())
    }

    /// Whether the stream still has the entries that this node last read and wrote. If not, either a failover or a
    /// restart of Redis has lost writes, or the stream has been trimmed past this node's position.
    pub fn is_stream_intact(&mut self) -> Result<bool, StoreError> {
        let Some(last_read) = &self.position.last_read else { return Ok(false) };
        let mut commands = pipe();
        for id in [last_read, &self.position.last_written] {
            commands.cmd("XRANGE").arg(self.layout.shared("changes")).arg(id).arg(id);
        }
        Ok(self.query::<Vec<Entries>>(&commands)?.iter().all(|found| !found.is_empty()))
    }

    pub fn read_page(&mut self) -> Result<Page, StoreError> {
        let (mut commands, last_read) = (pipe(), self.position.last_read.as_deref().unwrap_or_default());
        commands.hget(self.layout.private("claim"), "claimed").cmd("XRANGE").arg(self.layout.shared("changes"));
        commands.arg(format!("({last_read}")).arg("+").arg("COUNT").arg(CHUNK_SIZE);
        let (claimed, entries): (_, Entries) = self.query(&commands)?;
        self.check_claim(claimed)?;
        let (last_id, has_more) = (entries.last().map(|(id, _)| id.clone()), entries.len() == CHUNK_SIZE);
        Ok(Page { updates: entries.into_iter().flat_map(|(_, updates)| updates).collect(), last_id, has_more })
    }

    /// Like [`Self::commit`], and adds `updates` to the stream in the same transaction. `commands` must return
    /// no values. Returns whether the transaction was executed.
    pub fn commit_and_announce(&mut self, commands: &mut Pipeline, updates: &[Update]) -> Result<bool, StoreError> {
        if updates.is_empty() {
            return Ok(self.commit::<()>(commands)?.is_some());
        }
        // The time comes from Redis's clock. A node whose own clock is ahead would trim entries that the other nodes
        // have not read yet.
        let millis = self.position.last_written.split('-').next().and_then(|millis| millis.parse().ok());
        let oldest = Duration::from_millis(millis.unwrap_or_default()).saturating_sub(RETENTION).as_millis() as u64;
        let stream = self.layout.shared("changes");
        for updates in updates.chunks(UPDATES_PER_ENTRY) {
            commands.cmd("XADD").arg(&stream).arg("MINID").arg("~").arg(oldest).arg("*").arg(updates);
        }
        let Some(mut ids) = self.commit::<Vec<String>>(commands)? else { return Ok(false) };
        self.position.last_written = ids.pop().unwrap_or_default();
        Ok(true)
    }

    /// Like [`Self::write`], and adds `updates` to the stream in the same transaction.
    pub fn write_and_announce(&mut self, commands: &mut Pipeline, updates: &[Update]) -> Result<(), StoreError> {
        self.watch(&[])?;
        self.commit_and_announce(commands, updates)?.then_some(()).ok_or_else(claim_changed_error)
    }
}

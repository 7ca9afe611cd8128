//! The Redis stream in which each node announces its writes, and this node's position in that stream.

use std::time::Duration;

use redis::{Pipeline, pipe};

use super::link::{Link, claim_has_changed};
use crate::store::StoreError;

/// How long the stream keeps an entry. A node that has been away for longer reads all rows again.
const KEPT_TIME: Duration = Duration::from_secs(600);
/// Redis 6.2 accepts at most 1,048,576 arguments in a command, and an import needs two for each row.
const NOTES_IN_AN_ENTRY: usize = 10_000;
/// The number of entries that one read asks for.
const STEP: usize = 64;

/// Each update is a row's name with its new version, or a heartbeat field's name with its new value.
pub type Notes = Vec<(String, String)>;
type Entries = Vec<(String, Notes)>;

/// This node's position in the stream. Both fields are IDs of stream entries.
#[derive(Default)]
pub struct Changes {
    last_read: String,
    last_written: String,
}

/// The next entries of the stream.
pub struct Page {
    /// In the order of the stream.
    pub notes: Notes,
    /// The argument for [`ChangeStream::advance_to`], once the updates have been applied.
    pub last_id: Option<String>,
    pub has_more: bool,
}

impl Changes {
    /// Starts to read at the current end of the stream. Writes an entry to learn where the end is.
    pub fn begin(link: &mut Link) -> Result<Self, StoreError> {
        let mut changes = Self::default();
        changes.write(link, &mut pipe(), &[("node".into(), link.settings.node.to_string())])?;
        Ok(Self { last_read: changes.last_written.clone(), ..changes })
    }

    /// Whether the stream still has the entries that this node last read and wrote. If not, either a failover or a
    /// restart of Redis has lost writes, or the stream has been trimmed past this node's position.
    pub fn are_whole(&self, link: &mut Link) -> Result<bool, StoreError> {
        if self.last_read.is_empty() {
            return Ok(false);
        }
        let mut commands = pipe();
        for id in [&self.last_read, &self.last_written] {
            commands.cmd("XRANGE").arg(link.layout.shared("changes")).arg(id).arg(id);
        }
        Ok(link.ask::<Vec<Entries>>(&commands)?.iter().all(|found| !found.is_empty()))
    }

    pub fn read(&self, link: &mut Link) -> Result<Page, StoreError> {
        let mut commands = pipe();
        commands.hget(link.layout.own("claim"), "claimed").cmd("XRANGE").arg(link.layout.shared("changes"));
        commands.arg(format!("({}", self.last_read)).arg("+").arg("COUNT").arg(STEP);
        let (claimed, entries): (_, Entries) = link.ask(&commands)?;
        link.check(claimed)?;
        let (last_id, has_more) = (entries.last().map(|(id, _)| id.clone()), entries.len() == STEP);
        Ok(Page { notes: entries.into_iter().flat_map(|(_, notes)| notes).collect(), last_id, has_more })
    }

    pub fn pass(&mut self, id: String) {
        self.last_read = id;
    }

    /// Like [`RedisClient::commit`], and adds `updates` to the stream in the same transaction. `commands` must return
    /// no values. Returns whether the transaction was executed.
    pub fn commit(
        &mut self,
        link: &mut Link,
        commands: &mut Pipeline,
        notes: &[(String, String)],
    ) -> Result<bool, StoreError> {
        if notes.is_empty() {
            return Ok(link.commit::<()>(commands)?.is_some());
        }
        // The time comes from Redis's clock. A node whose own clock is ahead would trim entries that the other nodes
        // have not read yet.
        let now = self.last_written.split('-').next().and_then(|millis| millis.parse().ok()).map(Duration::from_millis);
        let oldest = now.unwrap_or_default().saturating_sub(KEPT_TIME).as_millis() as u64;
        let stream = link.layout.shared("changes");
        for notes in notes.chunks(NOTES_IN_AN_ENTRY) {
            commands.cmd("XADD").arg(&stream).arg("MINID").arg("~").arg(oldest).arg("*").arg(notes);
        }
        let Some(mut ids) = link.commit::<Vec<String>>(commands)? else { return Ok(false) };
        self.last_written = ids.pop().unwrap_or_default();
        Ok(true)
    }

    /// Like [`RedisClient::write`], and adds `updates` to the stream in the same transaction.
    pub fn write(
        &mut self,
        link: &mut Link,
        commands: &mut Pipeline,
        notes: &[(String, String)],
    ) -> Result<(), StoreError> {
        link.watch(&[])?;
        self.commit(link, commands, notes)?.then_some(()).ok_or_else(claim_has_changed)
    }
}

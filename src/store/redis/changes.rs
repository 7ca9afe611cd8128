//! The Redis stream in which each node announces its writes, and this node's position in that stream.

use std::time::Duration;

use redis::{Pipeline, pipe};

use super::client::{RedisClient, claim_changed_error};
use crate::store::StoreError;

/// How long the stream keeps an entry. A node that has been away for longer reads all rows again.
const RETENTION: Duration = Duration::from_secs(600);
/// Redis 6.2 accepts at most 1,048,576 arguments in a command, and an import needs two for each row.
const UPDATES_PER_ENTRY: usize = 10_000;
/// The number of entries that one read asks for.
const CHUNK_SIZE: usize = 64;

/// Each update is a row's name with its new version, or a heartbeat field's name with its new value.
pub type Updates = Vec<(String, String)>;
type Entries = Vec<(String, Updates)>;

/// This node's position in the stream. Both fields are IDs of stream entries.
#[derive(Default)]
pub struct ChangeStream {
    last_read: String,
    last_written: String,
}

/// The next entries of the stream.
pub struct Page {
    /// In the order of the stream.
    pub updates: Updates,
    /// The argument for [`ChangeStream::advance_to`], once the updates have been applied.
    pub last_id: Option<String>,
    pub has_more: bool,
}

impl ChangeStream {
    /// Starts to read at the current end of the stream. Writes an entry to learn where the end is.
    pub fn start(client: &mut RedisClient) -> Result<Self, StoreError> {
        let mut changes = Self::default();
        changes.write(client, &mut pipe(), &[("node".into(), client.settings.node.to_string())])?;
        Ok(Self { last_read: changes.last_written.clone(), ..changes })
    }

    /// Whether the stream still has the entries that this node last read and wrote. If not, either a failover or a
    /// restart of Redis has lost writes, or the stream has been trimmed past this node's position.
    pub fn is_intact(&self, client: &mut RedisClient) -> Result<bool, StoreError> {
        if self.last_read.is_empty() {
            return Ok(false);
        }
        let mut commands = pipe();
        for id in [&self.last_read, &self.last_written] {
            commands.cmd("XRANGE").arg(client.layout.shared("changes")).arg(id).arg(id);
        }
        Ok(client.query::<Vec<Entries>>(&commands)?.iter().all(|found| !found.is_empty()))
    }

    pub fn read(&self, client: &mut RedisClient) -> Result<Page, StoreError> {
        let mut commands = pipe();
        commands.hget(client.layout.own("claim"), "claimed").cmd("XRANGE").arg(client.layout.shared("changes"));
        commands.arg(format!("({}", self.last_read)).arg("+").arg("COUNT").arg(CHUNK_SIZE);
        let (claimed, entries): (_, Entries) = client.query(&commands)?;
        client.check_claim(claimed)?;
        let (last_id, has_more) = (entries.last().map(|(id, _)| id.clone()), entries.len() == CHUNK_SIZE);
        Ok(Page { updates: entries.into_iter().flat_map(|(_, updates)| updates).collect(), last_id, has_more })
    }

    pub fn advance_to(&mut self, id: String) {
        self.last_read = id;
    }

    /// Like [`RedisClient::commit`], and adds `updates` to the stream in the same transaction. `commands` must return
    /// no values. Returns whether the transaction was executed.
    pub fn commit(
        &mut self,
        client: &mut RedisClient,
        commands: &mut Pipeline,
        updates: &[(String, String)],
    ) -> Result<bool, StoreError> {
        if updates.is_empty() {
            return Ok(client.commit::<()>(commands)?.is_some());
        }
        // The time comes from Redis's clock. A node whose own clock is ahead would trim entries that the other nodes
        // have not read yet.
        let now = self.last_written.split('-').next().and_then(|millis| millis.parse().ok()).map(Duration::from_millis);
        let oldest = now.unwrap_or_default().saturating_sub(RETENTION).as_millis() as u64;
        let stream = client.layout.shared("changes");
        for updates in updates.chunks(UPDATES_PER_ENTRY) {
            commands.cmd("XADD").arg(&stream).arg("MINID").arg("~").arg(oldest).arg("*").arg(updates);
        }
        let Some(mut ids) = client.commit::<Vec<String>>(commands)? else { return Ok(false) };
        self.last_written = ids.pop().unwrap_or_default();
        Ok(true)
    }

    /// Like [`RedisClient::write`], and adds `updates` to the stream in the same transaction.
    pub fn write(
        &mut self,
        client: &mut RedisClient,
        commands: &mut Pipeline,
        updates: &[(String, String)],
    ) -> Result<(), StoreError> {
        client.watch(&[])?;
        self.commit(client, commands, updates)?.then_some(()).ok_or_else(claim_changed_error)
    }
}

//! The stream in which each node says what it has written, and this node's place in it.

use std::time::Duration;

use redis::{Pipeline, pipe};

use super::link::{Link, claim_has_changed};
use crate::store::StoreError;

/// A node that has been away for longer reads everything again.
const KEPT_TIME: Duration = Duration::from_secs(600);
pub const KEPT_TIME_WHEN_FULL: Duration = Duration::from_secs(5);
/// Redis 6.2 takes no command with more than 1,048,576 arguments, and an import has two for each row.
const NOTES_IN_AN_ENTRY: usize = 10_000;
const STEP: usize = 64;

/// A name, with its version or its value.
pub type Notes = Vec<(String, String)>;
type Entries = Vec<(String, Notes)>;

/// These are IDs of entries.
#[derive(Default)]
pub struct Changes {
    last_read: String,
    last_written: String,
}

/// The next entries of the stream.
pub struct Page {
    /// In order.
    pub notes: Notes,
    /// For [`Changes::pass`], once the notes have been taken up.
    pub last_id: Option<String>,
    pub has_more: bool,
}

impl Changes {
    /// Begins to follow from now on.
    pub fn begin(link: &mut Link) -> Result<Self, StoreError> {
        let mut changes = Self::default();
        changes.write(link, &mut pipe(), &[("node".into(), link.settings.node.to_string())])?;
        Ok(Self { last_read: changes.last_written.clone(), ..changes })
    }

    /// Otherwise a failover or a restart has lost what this node has seen, or the stream has gone on without it.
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

    /// As [`Link::commit`], for commands that give nothing. Says whether it got through.
    pub fn commit(
        &mut self,
        link: &mut Link,
        commands: &mut Pipeline,
        notes: &[(String, String)],
    ) -> Result<bool, StoreError> {
        if notes.is_empty() {
            return Ok(link.commit::<()>(commands)?.is_some());
        }
        // By Redis's own clock, since a node whose clock is ahead would cut off what the others have yet to read.
        let now = self.last_written.split('-').next().and_then(|millis| millis.parse().ok()).map(Duration::from_millis);
        let oldest = now.unwrap_or_default().saturating_sub(KEPT_TIME).as_millis() as u64;
        for notes in notes.chunks(NOTES_IN_AN_ENTRY) {
            commands
                .cmd("XADD")
                .arg(link.layout.shared("changes"))
                .arg("MINID")
                .arg("~")
                .arg(oldest)
                .arg("*")
                .arg(notes);
        }
        let Some(mut ids) = link.commit::<Vec<String>>(commands)? else { return Ok(false) };
        self.last_written = ids.pop().unwrap_or_default();
        Ok(true)
    }

    /// As [`Link::write`].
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

//! This process's Redis client, and its claim on the node's name.
//!
//! Every write is a transaction that watches the claim. This fences off the writes of a process that has been replaced,
//! and writes that arrive late over an abandoned connection.

use std::sync::Arc;
use std::time::Duration;

use redis::{Connection, FromRedisValue, Pipeline, cmd, pipe};

use super::layout::{KeyLayout, Version};
use super::master::{Master, TIMEOUT};
use crate::config::RedisSettings;
use crate::store::StoreError;
use crate::store::table::FORMAT;
use crate::transport::clock;

/// How long the stream of changes keeps an entry when Redis has reached its memory limit.
pub const RETENTION_WHEN_FULL: Duration = Duration::from_secs(5);
const SCAN_COUNT: usize = 1000;

/// How often a transaction is tried while other nodes keep changing its watched keys.
pub const MAX_ATTEMPTS: usize = 16;
/// Only a process that uses format 1 writes this field in its claim.
const FORMAT_1_FIELD: &str = "starts";

/// A connection to Redis that can write only while this process holds the node's name.
pub struct RedisClient {
    pub settings: Arc<RedisSettings>,
    pub layout: KeyLayout,
    /// The format number that Redis last had. It is written back if Redis loses its data.
    format: u32,
    /// The version with which this process claimed the node's name.
    claimed: Version,
    connection: Option<Master>,
    pub(super) position: StreamPosition,
}

/// This node's position in the stream of changes. Both fields are IDs of stream entries.
#[derive(Default)]
pub(super) struct StreamPosition {
    /// `None` until this node has read all rows.
    pub last_read: Option<String>,
    pub last_written: String,
}

pub type Values = Vec<Option<Vec<u8>>>;

impl RedisClient {
    /// Connects, and claims the node's name from any process that holds it.
    pub fn claim(settings: Arc<RedisSettings>) -> Result<Self, StoreError> {
        let (layout, connection) = (KeyLayout::of(&settings), Some(Master::connect(&settings)?));
        let (claimed, position) = Default::default();
        let mut client = Self { settings, layout, format: FORMAT, claimed, connection, position };
        let next = |claimed: Version| Ok(claimed.next(clock::unix_time()));
        match client.write_claim(next) {
            Err(StoreError::RedisFull) => client.free_memory(&[]).and_then(|()| client.write_claim(next))?,
            outcome => outcome?,
        }
        Ok(client)
    }

    /// Frees memory in a full Redis. Deletes the stream entries that every connected node has read, and the calls that
    /// have ended.
    ///
    /// A full Redis refuses every transaction, even one that only deletes. So these commands are sent outside a
    /// transaction.
    pub fn free_memory(&mut self, ended_calls: &[u64]) -> Result<(), StoreError> {
        self.connection = Some(Master::connect(&self.settings)?);
        let ((seconds, _), claimed): ((u64, u64), Option<u64>) =
            self.query(pipe().cmd("TIME").hget(self.layout.private("claim"), "claimed"))?;
        let oldest = Duration::from_secs(seconds).saturating_sub(RETENTION_WHEN_FULL).as_millis() as u64;
        let mut commands = pipe();
        commands.cmd("XTRIM").arg(self.layout.shared("changes")).arg("MINID").arg(oldest).ignore();
        // If this process has been replaced, the calls belong to its successor and must not be deleted.
        for number in ended_calls.iter().filter(|_| claimed == Some(self.claimed.0)) {
            commands.srem(self.layout.private("calls"), number).ignore().del(self.layout.call(*number)).ignore();
        }
        self.query(&commands)
    }

    /// Connects again, and writes the claim again because Redis may have lost it.
    pub fn reconnect(&mut self) -> Result<(), StoreError> {
        self.connection = Some(Master::connect(&self.settings)?);
        let held = self.claimed;
        self.write_claim(|claimed| if claimed > held { Err(StoreError::Replaced) } else { Ok(held) })
    }

    /// Raises the format number in Redis if every node has been upgraded.
    ///
    /// A node of format 1 could not reconnect after the number is raised. Until then, nodes of both formats work
    /// together, because the formats differ only in the keys that are private to a node.
    pub fn raise_format(&mut self) -> Result<(), StoreError> {
        if self.format == FORMAT {
            return Ok(());
        }
        let mut cursor = Some(0);
        while let Some(claims) = self.scan("node:*:claim", &mut cursor)? {
            for claim in claims {
                if self.query::<(bool,)>(pipe().hexists(claim, FORMAT_1_FIELD))?.0 {
                    return Ok(());
                }
            }
        }
        self.format = FORMAT;
        let format = self.layout.shared("format");
        self.write(pipe().set(format, FORMAT).ignore())
    }

    pub fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    pub fn disconnect(&mut self) {
        self.connection = None;
    }

    /// Sets a longer read timeout for a very large transaction. `None` restores the default.
    pub fn set_read_timeout(&mut self, time: Option<Duration>) -> Result<(), StoreError> {
        Ok(self.connection()?.set_read_timeout(time.or(Some(TIMEOUT)))?)
    }

    pub fn query<T: FromRedisValue>(&mut self, commands: &Pipeline) -> Result<T, StoreError> {
        Ok(commands.query(self.connection()?)?)
    }

    pub fn get(&mut self, keys: &[String]) -> Result<Values, StoreError> {
        if keys.is_empty() { Ok(Vec::new()) } else { Ok(cmd("MGET").arg(keys).query(self.connection()?)?) }
    }

    /// Returns the next page of the shared keys that begin with `prefix`, or `None` after the last page. A key may be
    /// returned twice. `cursor` must be `Some(0)` for the first page.
    pub fn scan(&mut self, prefix: &str, cursor: &mut Option<u64>) -> Result<Option<Vec<String>>, StoreError> {
        let Some(position) = *cursor else { return Ok(None) };
        let (pattern, connection) = (self.layout.shared(format_args!("{prefix}*")), self.connection()?);
        let (next, keys) =
            cmd("SCAN").arg(position).arg("MATCH").arg(pattern).arg("COUNT").arg(SCAN_COUNT).query(connection)?;
        *cursor = Some(next).filter(|next| *next != 0);
        Ok(Some(keys))
    }

    /// Begins a transaction that watches `keys` and the claim, and returns the values of `keys`. The caller must then
    /// call [`Self::commit`].
    pub fn watch(&mut self, keys: &[String]) -> Result<Values, StoreError> {
        let claim = self.layout.private("claim");
        let (claimed,) = self.query(pipe().cmd("WATCH").arg(&claim).arg(keys).ignore().hget(&claim, "claimed"))?;
        self.check_claim(claimed)?;
        self.get(keys)
    }

    /// Executes the transaction. Returns `None` if a watched key has changed since [`Self::watch`].
    pub fn commit<T: FromRedisValue>(&mut self, commands: &mut Pipeline) -> Result<Option<T>, StoreError> {
        // The `redis` crate sends nothing for an empty pipeline, which would leave the keys watched. Hence the PING.
        self.query(commands.atomic().cmd("PING").ignore())
    }

    /// Runs a whole transaction on keys that no other node writes.
    pub fn write<T: FromRedisValue>(&mut self, commands: &mut Pipeline) -> Result<T, StoreError> {
        self.watch(&[])?;
        self.commit(commands)?.ok_or_else(claim_changed_error)
    }

    /// Checks that this process still holds the claim. `claimed` is the claim's field as just read from Redis.
    pub fn check_claim(&self, claimed: Option<u64>) -> Result<(), StoreError> {
        match Version(claimed.unwrap_or_default()).cmp(&self.claimed) {
            std::cmp::Ordering::Greater => Err(StoreError::Replaced),
            std::cmp::Ordering::Less => Err(StoreError::Redis("Redis has lost what it held".into())),
            std::cmp::Ordering::Equal => Ok(()),
        }
    }

    fn write_claim(&mut self, next: impl Fn(Version) -> Result<Version, StoreError>) -> Result<(), StoreError> {
        let (claim, format) = (self.layout.private("claim"), self.layout.shared("format"));
        for _ in 0..MAX_ATTEMPTS {
            let mut read = pipe();
            read.cmd("WATCH").arg(&claim).ignore().get(&format).hget(&claim, "claimed");
            let (found, claimed): (Option<u32>, Option<u64>) = self.query(&read)?;
            if let Some(newer) = found.filter(|found| *found > FORMAT) {
                return Err(StoreError::Newer(newer));
            }
            self.format = found.unwrap_or(self.format);
            let (claimed, mut write) = (next(Version(claimed.unwrap_or_default()))?, pipe());
            write.set_nx(&format, self.format).ignore().hdel(&claim, FORMAT_1_FIELD).ignore();
            if self.commit::<()>(write.hset(&claim, "claimed", claimed.0).ignore())?.is_some() {
                self.claimed = claimed;
                return Ok(());
            }
        }
        Err(contention_error())
    }

    fn connection(&mut self) -> Result<&mut Connection, StoreError> {
        self.connection.as_mut().ok_or_else(|| StoreError::Redis("there is no connection".into()))?.connection()
    }
}

/// The next connection finds out whether the claim was lost or taken.
pub fn claim_changed_error() -> StoreError {
    StoreError::Redis("this node's claim has changed".into())
}

pub fn contention_error() -> StoreError {
    StoreError::Redis(format!("other nodes have changed the same keys {MAX_ATTEMPTS} times in a row"))
}

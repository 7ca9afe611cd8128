//! One process's hold on a node's name. Every write is a transaction that watches the claim, so nothing that a replaced
//! process writes gets through, and nothing that comes late over a connection that was given up.

use std::sync::Arc;
use std::time::Duration;

use redis::{Connection, FromRedisValue, Pipeline, cmd, pipe};

use super::changes::KEPT_TIME_WHEN_FULL;
use super::connect::{MAX_TRIES, Master, PATIENCE, too_contended};
use super::layout::{Layout, Version};
use crate::config::RedisSettings;
use crate::store::StoreError;
use crate::store::contents::FORMAT;
use crate::transport::clock;

const SCAN_STEP: usize = 1000;
/// Only a process of format 1 writes this field of its claim.
const FORMAT_1_FIELD: &str = "starts";

pub struct Link {
    pub settings: Arc<RedisSettings>,
    pub layout: Layout,
    /// As Redis last had it, to put back if Redis loses its data.
    format: u32,
    claimed: Version,
    connection: Option<Master>,
}

pub type Values = Vec<Option<Vec<u8>>>;

impl Link {
    /// Takes the name from whoever has it.
    pub fn claim(settings: Arc<RedisSettings>) -> Result<Self, StoreError> {
        let (layout, connection) = (Layout::of(&settings), Some(Master::connect(&settings)?));
        let mut link = Self { settings, layout, format: FORMAT, claimed: Version::default(), connection };
        let next = |claimed: Version| Ok(claimed.next(clock::unix_time()));
        match link.write_claim(next) {
            Err(StoreError::RedisFull) => link.make_room(&[]).and_then(|()| link.write_claim(next))?,
            outcome => outcome?,
        }
        Ok(link)
    }

    /// A full Redis refuses every transaction, even one that only removes, so these commands are bare. They drop the
    /// entries of the stream that every connected node has read, and the calls that have ended.
    pub fn make_room(&mut self, ended_calls: &[u64]) -> Result<(), StoreError> {
        self.connection = Some(Master::connect(&self.settings)?);
        let ((seconds, _), claimed): ((u64, u64), Option<u64>) =
            self.ask(pipe().cmd("TIME").hget(self.layout.own("claim"), "claimed"))?;
        let oldest = Duration::from_secs(seconds).saturating_sub(KEPT_TIME_WHEN_FULL).as_millis() as u64;
        let mut commands = pipe();
        commands.cmd("XTRIM").arg(self.layout.shared("changes")).arg("MINID").arg(oldest).ignore();
        // The calls of a process that has been replaced are its successor's.
        for number in ended_calls.iter().filter(|_| claimed == Some(self.claimed.0)) {
            commands.srem(self.layout.own("calls"), number).ignore().del(self.layout.call(*number)).ignore();
        }
        self.ask(&commands)
    }

    /// Redis may have lost the claim.
    pub fn reconnect(&mut self) -> Result<(), StoreError> {
        self.connection = Some(Master::connect(&self.settings)?);
        let own = self.claimed;
        self.write_claim(|claimed| if claimed > own { Err(StoreError::Replaced) } else { Ok(own) })
    }

    /// Only the last node to be upgraded raises the format, since a node of format 1 could not reconnect afterwards.
    /// Until then both kinds work together: the formats differ only in what each node keeps for itself.
    pub fn raise_format(&mut self) -> Result<(), StoreError> {
        if self.format == FORMAT {
            return Ok(());
        }
        let mut cursor = Some(0);
        while let Some(claims) = self.scan("node:*:claim", &mut cursor)? {
            for claim in claims {
                if self.ask::<(bool,)>(pipe().hexists(claim, FORMAT_1_FIELD))?.0 {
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

    /// For a transaction that is very large. `None` sets the usual time again.
    pub fn set_patience(&mut self, time: Option<Duration>) -> Result<(), StoreError> {
        Ok(self.connection()?.set_read_timeout(time.or(Some(PATIENCE)))?)
    }

    pub fn ask<T: FromRedisValue>(&mut self, commands: &Pipeline) -> Result<T, StoreError> {
        Ok(commands.query(self.connection()?)?)
    }

    pub fn get(&mut self, keys: &[String]) -> Result<Values, StoreError> {
        if keys.is_empty() { Ok(Vec::new()) } else { Ok(cmd("MGET").arg(keys).query(self.connection()?)?) }
    }

    /// Gives the next of the shared keys that begin so, until it gives `None`. One may come twice.
    pub fn scan(&mut self, start: &str, cursor: &mut Option<u64>) -> Result<Option<Vec<String>>, StoreError> {
        let (Some(position), pattern) = (*cursor, self.layout.shared(format_args!("{start}*"))) else {
            return Ok(None);
        };
        let mut scan = cmd("SCAN");
        let (next, keys) =
            scan.arg(position).arg("MATCH").arg(pattern).arg("COUNT").arg(SCAN_STEP).query(self.connection()?)?;
        *cursor = Some(next).filter(|next| *next != 0);
        Ok(Some(keys))
    }

    /// Begins a transaction, and gives the values of the keys. [`Self::commit`] must follow.
    pub fn watch(&mut self, keys: &[String]) -> Result<Values, StoreError> {
        let claim = self.layout.own("claim");
        let (claimed,) = self.ask(pipe().cmd("WATCH").arg(&claim).arg(keys).ignore().hget(&claim, "claimed"))?;
        self.check(claimed)?;
        self.get(keys)
    }

    /// `None` if a watched key has changed meanwhile.
    pub fn commit<T: FromRedisValue>(&mut self, commands: &mut Pipeline) -> Result<Option<T>, StoreError> {
        // The crate sends nothing for an empty one, which would leave the keys watched.
        self.ask(commands.atomic().cmd("PING").ignore())
    }

    /// For keys that no other node writes.
    pub fn write<T: FromRedisValue>(&mut self, commands: &mut Pipeline) -> Result<T, StoreError> {
        self.watch(&[])?;
        self.commit(commands)?.ok_or_else(claim_has_changed)
    }

    /// For the field `claimed`, as it has just been read.
    pub fn check(&self, claimed: Option<u64>) -> Result<(), StoreError> {
        match Version(claimed.unwrap_or_default()).cmp(&self.claimed) {
            std::cmp::Ordering::Greater => Err(StoreError::Replaced),
            std::cmp::Ordering::Less => Err(StoreError::Redis("Redis has lost what it held".into())),
            std::cmp::Ordering::Equal => Ok(()),
        }
    }

    fn write_claim(&mut self, next: impl Fn(Version) -> Result<Version, StoreError>) -> Result<(), StoreError> {
        let (claim, format) = (self.layout.own("claim"), self.layout.shared("format"));
        for _ in 0..MAX_TRIES {
            let mut read = pipe();
            read.cmd("WATCH").arg(&claim).ignore().get(&format).hget(&claim, "claimed");
            let (found, claimed): (Option<u32>, Option<u64>) = self.ask(&read)?;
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
        Err(too_contended())
    }

    fn connection(&mut self) -> Result<&mut Connection, StoreError> {
        self.connection.as_mut().ok_or_else(|| StoreError::Redis("there is no connection".into()))?.connection()
    }
}

/// The next connection finds out how.
pub fn claim_has_changed() -> StoreError {
    StoreError::Redis("this node's claim has changed".into())
}

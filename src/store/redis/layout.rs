//! The names of the keys in Redis. These names and the records under them are the stored format.
//!
//! | After `callout:DOMAIN:` | Type | Holds |
//! |---|---|---|
//! | `format` | string | The format's number |
//! | `row:TABLE:ID` | string | A version, a space, and JSON or nothing |
//! | `changes` | stream | `row:TABLE:ID` with its version, and `tally:NODE:FIELD` with its value |
//! | `tally:NODE` | hash | That node's counts by `KIND:ID`, and its `state` |
//! | `node:NODE:claim` | hash | `claimed`: when the current process claimed the node's name |
//! | `node:NODE:keys` | hash | By user, the bindings that have keys, with the keys encrypted |
//! | `node:NODE:ends` | hash | By user, the ended emergencies that some devices may not know of yet |
//! | `node:NODE:calls` | set | The numbers of the node's saved calls |
//! | `node:NODE:call:NUMBER` | hash | A call's parts, by position |

use std::fmt::{self, Display};
use std::time::Duration;

use crate::config::RedisSettings;
use crate::store::Table;
use crate::wire::Identity;

pub const ROW_PREFIX: &str = "row:";
pub const HEARTBEAT_PREFIX: &str = "tally:";

/// Builds the Redis keys of one domain and one node.
#[derive(Clone)]
pub struct KeyLayout {
    prefix: String,
    node_prefix: String,
}

/// The name of a shared row: its table and its MC ID.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RowName(pub Table, pub Identity);

/// The version of a row or of a claim: the Unix time of the write in microseconds, or a higher number. A row that Redis
/// does not have has version zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u64);

impl KeyLayout {
    pub fn of(settings: &RedisSettings) -> Self {
        let prefix = format!("callout:{}:", settings.domain);
        Self { node_prefix: format!("{prefix}node:{}:", settings.node), prefix }
    }

    /// A key that all nodes use.
    pub fn shared(&self, name: impl Display) -> String {
        format!("{}{name}", self.prefix)
    }

    /// A key that only this node uses.
    pub fn private(&self, name: impl Display) -> String {
        format!("{}{name}", self.node_prefix)
    }

    /// The inverse of [`Self::shared`].
    pub fn shared_name_of<'a>(&self, key: &'a str) -> Option<&'a str> {
        key.strip_prefix(&self.prefix)
    }

    pub fn call(&self, number: u64) -> String {
        self.private(format_args!("call:{number}"))
    }
}

impl RowName {
    /// Returns `None` for any other name, such as a row in a table that only a later version of Callout has.
    pub fn parse(name: &str) -> Option<Self> {
        let (table, id) = name.strip_prefix(ROW_PREFIX)?.split_once(':')?;
        Some(Self(Table::ALL.into_iter().find(|known| known.name() == table)?, id.parse().ok()?))
    }
}

impl Display for RowName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{ROW_PREFIX}{}:{}", self.0.name(), self.1)
    }
}

impl Version {
    pub fn at(unix_time: Duration) -> Self {
        Self(unix_time.as_micros().try_into().unwrap_or(u64::MAX))
    }

    /// The next version. It follows the clock, so that it is also higher than any version that a failover has lost.
    pub fn next(self, unix_time: Duration) -> Self {
        Self(self.0.saturating_add(1)).max(Self::at(unix_time))
    }

    /// Splits a row's value into the version and the JSON. A deleted row has no JSON.
    pub fn split(value: &[u8]) -> Option<(Self, Option<&str>)> {
        let (version, json) = str::from_utf8(value).ok()?.split_once(' ')?;
        Some((Self(version.parse().ok()?), Some(json).filter(|json| !json.is_empty())))
    }

    /// The inverse of [`Self::split`].
    pub fn join(self, json: Option<&str>) -> String {
        format!("{} {}", self.0, json.unwrap_or_default())
    }
}

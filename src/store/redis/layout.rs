//! The keys in Redis. With the records within them, they are the format.
//!
//! | After `callout:DOMAIN:` | Type | Holds |
//! |---|---|---|
//! | `format` | string | The format's number |
//! | `row:TABLE:ID` | string | A version, a space, and JSON or nothing |
//! | `changes` | stream | `row:TABLE:ID` with its version, and `tally:NODE:FIELD` with its value |
//! | `tally:NODE` | hash | By `KIND:ID`, that node's counts; and its `state` |
//! | `node:NODE:claim` | hash | When the process that has the node's name `claimed` the name |
//! | `node:NODE:keys` | hash | By user, the bindings that have keys, with the keys sealed |
//! | `node:NODE:ends` | hash | By user, the ends of alarms that devices may have yet to learn |
//! | `node:NODE:calls` | set | The numbers of its saved calls |
//! | `node:NODE:call:NUMBER` | hash | A call's parts, by position |

use std::fmt::{self, Display};
use std::time::Duration;

use crate::config::RedisSettings;
use crate::store::Table;
use crate::wire::identity::Identity;

pub const ROW: &str = "row:";
pub const TALLY: &str = "tally:";

#[derive(Clone)]
pub struct Layout {
    prefix: String,
    own: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RowName(pub Table, pub Identity);

/// Unix microseconds, or more. A row that Redis does not have is at zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u64);

impl Layout {
    pub fn of(settings: &RedisSettings) -> Self {
        let prefix = format!("callout:{}:", settings.domain);
        Self { own: format!("{prefix}node:{}:", settings.node), prefix }
    }

    pub fn shared(&self, name: impl Display) -> String {
        format!("{}{name}", self.prefix)
    }

    pub fn own(&self, name: impl Display) -> String {
        format!("{}{name}", self.own)
    }

    /// The inverse of [`Self::shared`].
    pub fn name_in<'a>(&self, key: &'a str) -> Option<&'a str> {
        key.strip_prefix(&self.prefix)
    }

    pub fn call(&self, number: u64) -> String {
        self.own(format_args!("call:{number}"))
    }
}

impl RowName {
    /// `None` for anything else, such as a later version's table.
    pub fn parse(name: &str) -> Option<Self> {
        let (table, id) = name.strip_prefix(ROW)?.split_once(':')?;
        Some(Self(Table::ALL.into_iter().find(|known| known.name() == table)?, id.parse().ok()?))
    }
}

impl Display for RowName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{ROW}{}:{}", self.0.name(), self.1)
    }
}

impl Version {
    pub fn at(unix_time: Duration) -> Self {
        Self(unix_time.as_micros().try_into().unwrap_or(u64::MAX))
    }

    /// By the clock, so that it is also later than any that a failover has lost.
    pub fn next(self, unix_time: Duration) -> Self {
        Self(self.0.saturating_add(1)).max(Self::at(unix_time))
    }

    /// With the JSON, if the row has any.
    pub fn split(value: &[u8]) -> Option<(Self, Option<&str>)> {
        let (version, json) = str::from_utf8(value).ok()?.split_once(' ')?;
        Some((Self(version.parse().ok()?), Some(json).filter(|json| !json.is_empty())))
    }

    pub fn join(self, json: Option<&str>) -> String {
        format!("{} {}", self.0, json.unwrap_or_default())
    }
}

//! The store's rows through which one cluster node has the other nodes deregister a device.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::saved::Stamp;
use crate::store::{Row, Table};
use crate::transport::clock;
use crate::wire::identity::Identity;

/// The other nodes may read a row only after several writes, so a user's row keeps this many of the latest orders.
const LOG_OFFS_IN_A_ROW: usize = 16;

/// The latest deregistration orders for each user, from this node and from the other nodes.
pub struct LogOffs {
    /// The start of this process. An earlier process has already carried out any older order.
    since: Stamp,
    by_user: BTreeMap<Identity, Vec<LogOff>>,
}

/// An operator's order to deregister one device.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct LogOff {
    client: String,
    at: Stamp,
}

impl LogOffs {
    pub fn begin() -> Self {
        Self { since: Stamp::of(clock::unix_time()), by_user: BTreeMap::new() }
    }

    /// Adds an order, and returns the user's row for the store.
    pub fn add(&mut self, user: &Identity, client: &str) -> Row {
        let orders = self.by_user.entry(user.clone()).or_default();
        orders.drain(..orders.len().saturating_sub(LOG_OFFS_IN_A_ROW - 1));
        orders.push(LogOff { client: client.into(), at: Stamp::of(clock::unix_time()) });
        Row { table: Table::LogOffs, id: user.clone(), json: serde_json::to_string(orders).ok() }
    }

    /// Applies another node's row, and returns the client IDs of the orders that are new in it.
    pub fn follow(&mut self, row: &Row) -> Vec<String> {
        let orders: Vec<LogOff> =
            row.json.as_deref().and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        let known = self.by_user.insert(row.id.clone(), orders.clone()).unwrap_or_default();
        let is_new = |order: &LogOff| order.at.unix_time() >= self.since.unix_time() && !known.contains(order);
        orders.into_iter().filter(is_new).map(|order| order.client).collect()
    }
}

//! The store's rows through which one cluster node has the other nodes deregister a device.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::snapshot::UnixMillis;
use crate::store::{Row, Table};
use crate::transport::clock;
use crate::wire::Identity;

/// The other nodes may read a row only after several writes, so a user's row keeps this many of the latest orders.
const MAX_ORDERS_IN_A_ROW: usize = 16;

/// The latest deregistration orders for each user, from this node and from the other nodes.
pub struct Deregistrations {
    /// The start of this process. An earlier process has already carried out any older order.
    since: UnixMillis,
    by_user: BTreeMap<Identity, Vec<DeregistrationOrder>>,
}

/// An operator's order to deregister one device.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct DeregistrationOrder {
    client: String,
    at: UnixMillis,
}

impl Deregistrations {
    pub fn starting_now() -> Self {
        Self { since: UnixMillis::from_unix_time(clock::unix_time()), by_user: BTreeMap::new() }
    }

    /// Adds an order, and returns the user's row for the store.
    pub fn add(&mut self, user: &Identity, client: &str) -> Row {
        let orders = self.by_user.entry(user.clone()).or_default();
        orders.drain(..orders.len().saturating_sub(MAX_ORDERS_IN_A_ROW - 1));
        orders.push(DeregistrationOrder { client: client.into(), at: UnixMillis::from_unix_time(clock::unix_time()) });
        Row { table: Table::Deregistrations, id: user.clone(), json: serde_json::to_string(orders).ok() }
    }

    /// Applies another node's row, and returns the client IDs of the orders that are new in it.
    pub fn apply_row(&mut self, row: &Row) -> Vec<String> {
        let orders: Vec<DeregistrationOrder> =
            row.json.as_deref().and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        let known = self.by_user.insert(row.id.clone(), orders.clone()).unwrap_or_default();
        let is_new =
            |order: &DeregistrationOrder| order.at.unix_time() >= self.since.unix_time() && !known.contains(order);
        orders.into_iter().filter(is_new).map(|order| order.client).collect()
    }
}

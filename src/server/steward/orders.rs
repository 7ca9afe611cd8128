//! An operator's orders about one user: disabling and enabling the user, logging a device off, and clearing an alarm.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::{Entity, Rejected, State, Steward};
use crate::directory::{Bar, Barring, Binding, Raised};
use crate::saved::Stamp;
use crate::server::dispatch::Work;
use crate::store::{Contents, Row, StoreError, Table};
use crate::transport::clock;
use crate::wire::identity::Identity;

/// The nodes of a cluster may read a row only after several writes, so the row has a user's last orders.
const LOG_OFFS_IN_A_ROW: usize = 16;

/// The store has a row for each of these users, whether from the files or added. The row has nothing else to say.
#[derive(Clone, Default)]
pub struct Disabled(pub rpds::RedBlackTreeSetSync<Identity>);

/// The orders by which a node has the other nodes of its cluster log a device off.
pub struct LogOffs {
    /// An order from before this process began has been carried out by an earlier process.
    since: Stamp,
    by_user: BTreeMap<Identity, Vec<LogOff>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct LogOff {
    client: String,
    at: Stamp,
}

impl Disabled {
    pub fn restore(stored: &Contents) -> Result<Self, StoreError> {
        let ids = stored.restore(Table::Disabled, |id, _| id.parse::<Identity>().map_err(|error| error.to_string()))?;
        Ok(Self(ids.into_iter().collect()))
    }

    /// Says whether that is a change.
    pub fn set(&mut self, user: &Identity, is_disabled: bool) -> bool {
        let was_disabled = self.0.remove_mut(user);
        if is_disabled {
            self.0.insert_mut(user.clone());
        }
        was_disabled != is_disabled
    }

    /// As the store is to have it.
    pub fn row(&self, id: Identity) -> Row {
        Row { table: Table::Disabled, json: self.0.contains(&id).then(|| "{}".into()), id }
    }
}

impl LogOffs {
    pub fn begin() -> Self {
        Self { since: Stamp::of(clock::unix_time()), by_user: BTreeMap::new() }
    }

    fn add(&mut self, user: &Identity, client: &str) -> Row {
        let orders = self.by_user.entry(user.clone()).or_default();
        orders.drain(..orders.len().saturating_sub(LOG_OFFS_IN_A_ROW - 1));
        orders.push(LogOff { client: client.into(), at: Stamp::of(clock::unix_time()) });
        Row { table: Table::LogOffs, id: user.clone(), json: serde_json::to_string(orders).ok() }
    }

    /// Gives the clients of the orders that are new in another node's row.
    fn follow(&mut self, row: &Row) -> Vec<String> {
        let orders: Vec<LogOff> =
            row.json.as_deref().and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        let known = self.by_user.insert(row.id.clone(), orders.clone()).unwrap_or_default();
        let is_new = |order: &LogOff| order.at.unix_time() >= self.since.unix_time() && !known.contains(order);
        orders.into_iter().filter(is_new).map(|order| order.client).collect()
    }
}

impl Steward {
    /// The order is stored before it takes effect, so that no restart undoes it.
    pub fn set_disabled(&self, user: &Identity, is_disabled: bool) -> Result<(), Rejected> {
        let state = &mut *self.state();
        let is_known = self.node.directory().user(user).is_some() || state.definitions.disabled.0.contains(user);
        if !is_known {
            return Err(Rejected::Unknown(Entity::User, user.clone()));
        }
        let mut next = state.definitions.clone();
        if next.disabled.set(user, is_disabled) {
            let rows = vec![next.disabled.row(user.clone())];
            self.store_and_install(state, next, rows, "a disabled user")?;
            tracing::warn!("an operator has {} the user {user}", if is_disabled { "disabled" } else { "enabled" });
        }
        Ok(())
    }

    /// The device leaves its calls, and is told. Nothing keeps it from logging on again with its password.
    pub fn log_off(&self, user: &Identity, client: &str) -> Result<(), Rejected> {
        let state = &mut *self.state();
        let mut bindings = self.node.directory().bindings.of(user, clock::now());
        bindings.retain(|binding| *binding.client_id == *client);
        if bindings.is_empty() {
            return Err(Rejected::NoDevice(user.clone(), client.into()));
        }
        if !bindings.iter().any(|binding| binding.reach.is_own_log_on()) {
            return Err(Rejected::Conflict(format!("that device of {user} has not logged on here: disable the user")));
        }
        if let Some(store) = state.store.as_ref().filter(|store| store.is_shared()) {
            store.define(vec![state.log_offs.add(user, client)]).map_err(Rejected::Store)?;
        }
        tracing::warn!("an operator has logged off the device {client} of {user}");
        self.carry_out_log_off(state, user, client);
        Ok(())
    }

    /// Says whether the alarm still stood.
    pub async fn clear(&self, alarm: Arc<Raised>) -> bool {
        let (answer, outcome) = oneshot::channel();
        let shard = &self.shards[self.node.shards.of(alarm.target.as_str())];
        shard.send(Work::Clear(alarm, answer)).is_ok() && outcome.await == Ok(true)
    }

    pub(super) fn follow_log_offs(&self, state: &mut State, row: &Row) {
        for client in state.log_offs.follow(row) {
            tracing::info!("an operator at another node has logged off the device {client} of {}", row.id);
            self.carry_out_log_off(state, &row.id, &client);
        }
    }

    /// Each node drops only its own bindings, since only that node can tell the device.
    fn carry_out_log_off(&self, state: &State, user: &Identity, client: &str) {
        let (directory, mut barring) = (self.node.directory(), Barring::default());
        let is_meant = |it: &mut Binding| *it.client_id == *client && it.node.is_none() && it.reach.is_own_log_on();
        let dropped = directory.bindings.change(user, clock::now(), |all| Vec::from_iter(all.extract_if(.., is_meant)));
        barring.devices.insert((user.clone(), client.into()), Bar::LoggedOff);
        if let Some(user) = directory.user(user) {
            barring.add_devices(user, dropped, Bar::LoggedOff);
        }
        let barring = Arc::new(barring);
        self.tell_shards(|| vec![Work::Bar(barring.clone()), Work::Reconfigured(user.clone())]);
        state.store.iter().for_each(|store| store.save_behind(vec![user.clone()]));
    }
}

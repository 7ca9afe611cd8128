//! An operator's orders about one user: disabling or enabling the user, deregistering a device, and clearing an
//! emergency state.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::{Entity, Rejected, State, Steward};
use crate::directory::{Bar, Barring, Binding, Raised};
use crate::server::dispatch::Work;
use crate::store::Row;
use crate::transport::clock;
use crate::wire::identity::Identity;

impl Steward {
    /// Disables or enables a user. The order is stored before it takes effect, so that no restart undoes it.
    pub fn set_disabled(&self, user: &Identity, is_disabled: bool) -> Result<(), Rejected> {
        let state = &mut *self.state.lock();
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

    /// Deregisters a device. The device leaves its calls and is notified, but may register again with its password.
    pub fn log_off(&self, user: &Identity, client: &str) -> Result<(), Rejected> {
        let state = &mut *self.state.lock();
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

    /// Clears an emergency state. Returns whether the state was still outstanding.
    pub async fn clear(&self, alarm: Arc<Raised>) -> bool {
        let (answer, outcome) = oneshot::channel();
        let shard = &self.shards[self.node.shards.of(alarm.target.as_str())];
        shard.send(Work::Clear(alarm, answer)).is_ok() && outcome.await == Ok(true)
    }

    /// Carries out the deregistration orders that another node has stored.
    pub(super) fn follow_log_offs(&self, state: &mut State, row: &Row) {
        for client in state.log_offs.follow(row) {
            tracing::info!("an operator at another node has logged off the device {client} of {}", row.id);
            self.carry_out_log_off(state, &row.id, &client);
        }
    }

    /// Each node drops only its own bindings, because only the node that holds a binding can notify the device.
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

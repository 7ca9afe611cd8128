//! An operator's orders about one user: disabling or enabling the user, deregistering a device, and clearing an
//! emergency state.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::ProvisioningError::{self, Conflict};
use super::{EntityKind, Provisioner, ProvisionerState};
use crate::server::dispatch::ShardWork;
use crate::state::{BarReason, Barring, Binding, EmergencyState};
use crate::store::Row;
use crate::transport::clock;
use crate::wire::Identity;

impl Provisioner {
    /// Disables or enables a user. The order is stored before it takes effect, so that no restart undoes it.
    pub fn set_disabled(&self, user: &Identity, is_disabled: bool) -> Result<(), ProvisioningError> {
        let state = &mut *self.state.lock();
        let is_known = self.node.directory().user(user).is_some() || state.definitions.disabled.0.contains(user);
        if !is_known {
            return Err(ProvisioningError::Unknown(EntityKind::User, user.clone()));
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
    pub fn deregister(&self, user: &Identity, client: &str) -> Result<(), ProvisioningError> {
        let state = &mut *self.state.lock();
        let mut bindings = self.node.state.bindings.of(user, clock::now());
        bindings.retain(|binding| *binding.client_id == *client);
        if bindings.is_empty() {
            return Err(ProvisioningError::NoDevice(user.clone(), client.into()));
        }
        if !bindings.iter().any(|binding| binding.route.is_local_registration()) {
            return Err(Conflict(format!("that device of {user} has not logged on here: disable the user")));
        }
        if let Some(store) = state.store.as_ref().filter(|store| store.is_shared) {
            store.write_definitions(vec![state.deregistrations.add(user, client)]).map_err(ProvisioningError::Store)?;
        }
        tracing::warn!("an operator has logged off the device {client} of {user}");
        self.deregister_locally(state, user, client);
        Ok(())
    }

    /// Clears an emergency state. Returns whether the state was still outstanding.
    pub async fn clear_emergency(&self, emergency: Arc<EmergencyState>) -> bool {
        let (reply, outcome) = oneshot::channel();
        let shard = &self.shards[self.node.shards.of(emergency.target.as_str())];
        shard.send(ShardWork::ClearEmergency(emergency, reply)).is_ok() && outcome.await == Ok(true)
    }

    /// Carries out the deregistration orders that another node has stored.
    pub(super) fn apply_remote_deregistrations(&self, state: &mut ProvisionerState, row: &Row) {
        for client in state.deregistrations.apply_row(row) {
            tracing::info!("an operator at another node has logged off the device {client} of {}", row.id);
            self.deregister_locally(state, &row.id, &client);
        }
    }

    /// Each node drops only its own bindings, because only the node that holds a binding can notify the device.
    fn deregister_locally(&self, state: &ProvisionerState, user: &Identity, client: &str) {
        let (directory, mut barring) = (self.node.directory(), Barring::default());
        let is_meant =
            |it: &mut Binding| *it.client_id == *client && it.node.is_none() && it.route.is_local_registration();
        let dropped =
            self.node.state.bindings.change(user, clock::now(), |all| Vec::from_iter(all.extract_if(.., is_meant)));
        barring.devices.insert((user.clone(), client.into()), BarReason::Deregistered);
        if let Some(user) = directory.user(user) {
            barring.add_devices(user, dropped, BarReason::Deregistered);
        }
        let barring = Arc::new(barring);
        self.send_to_all_shards(|| vec![ShardWork::Bar(barring.clone()), ShardWork::UserReconfigured(user.clone())]);
        state.store.iter().for_each(|store| store.save_in_background(vec![user.clone()]));
    }
}

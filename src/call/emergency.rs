//! The records that a call keeps for the delivery of emergency notifications: who has left, and who has been notified.

use std::sync::Arc;

use crate::leg::CallContext;
use crate::procedure::CallParty;
use crate::procedure::emergency::{Departure, record_first_delivery};
use crate::state::{DeliveryState, EmergencyState};
use crate::wire::{EmergencyScope, Identity, Service};

impl CallContext<'_> {
    /// Records that a user has left a call with `counterpart`, or was invited and did not join. The record is needed
    /// only if an emergency notification or another group's call can be waiting for the user.
    pub fn record_departure(&mut self, user: &Identity, counterpart: &Identity, had_joined: bool) {
        if self.state.emergencies.has_records() || (had_joined && !self.directory.groups_of(user).is_empty()) {
            let (user, counterpart) = (user.clone(), counterpart.clone());
            self.effects.departures.push(Departure { user, counterpart, had_joined });
        }
    }

    /// Records that a device has acknowledged all emergency notifications in its call with `counterpart`. `announced`
    /// are the emergencies and alerts that the device's invitation announced.
    pub fn confirm_notified(
        &mut self,
        service: Service,
        party: &CallParty,
        counterpart: &Identity,
        announced: &[Arc<EmergencyState>],
    ) {
        let (user, emergencies) = (&party.user.id, &self.state.emergencies);
        let is_of_call = |record: &Arc<EmergencyState>| {
            let is_pair = record.scope == EmergencyScope::Private && record.user == *counterpart;
            record.service == service
                && (record.target == *counterpart || is_pair)
                && record.deliveries().of(user, &party.client_id) == Some(DeliveryState::InCall)
        };
        let notified =
            [counterpart, user].into_iter().flat_map(|id| emergencies.records_concerning(id)).filter(is_of_call);
        for record in notified.chain(announced.iter().cloned()) {
            if record.record_acknowledgement(user, &party.client_id) && record_first_delivery(&record, user) {
                self.effects.users_to_notify.push(record.user.clone());
            }
        }
    }
}

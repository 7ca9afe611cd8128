//! Ends an emergency or an alert without the request of a user: at its time limit, with the loss of its ad hoc call, or
//! by order of an operator.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::effects::{EmergencyEffects, EmergencyTransition};
use super::notification::EmergencyNotification;
use super::redelivery::restate;
use crate::procedure::RequestContext;
use crate::state::EmergencyState;
use crate::wire::{EmergencyScope, Identity, Service};

/// Ends the states whose time limit has passed (TS 24.281 6.3.3.1.15). A running private call has its own timer.
pub fn end_expired(effects: &mut EmergencyEffects, context: &RequestContext<'_>) {
    let mut lapsed = context.state.emergencies.take_expired(context.now, context.unix_time);
    let forgotten_ends = lapsed.extract_if(.., |record| record.progress.end.is_some());
    effects.users_to_store.extend(forgotten_ends.map(|end| end.user.clone()));
    // Each node drops its own copy. Only the node that hosts the group notifies the members and writes to the store.
    lapsed.retain(|raised| {
        context.state.other_host_of(&context.directory.partners, raised.service, &raised.target).is_none()
    });
    let mut groups = BTreeSet::new();
    for raised in lapsed.iter().filter(|raised| raised.scope != EmergencyScope::Private) {
        if groups.insert((raised.service.index(), &raised.target)) {
            let mut notification = EmergencyNotification::about_target_of(raised, context);
            notification.info = notification.info.with_indication(raised.kind, raised.scope, false);
            notification.ended = lapsed.iter().filter(|other| other.has_same_subject(raised)).cloned().collect();
            effects.group_state_changes.push(notification);
        }
    }
    effects.record_transitions(lapsed, &EmergencyTransition::Expired);
}

/// After a restart, ends the states of the ad hoc calls that have not survived.
pub fn end_adhoc_states(
    has_call: impl Fn(Service, &Identity) -> bool,
    context: &RequestContext<'_>,
) -> EmergencyEffects {
    let (emergencies, mut effects) = (&context.state.emergencies, EmergencyEffects::default());
    let has_lost_call = |it: &&Arc<EmergencyState>| it.lasts_only_with_its_call() && !has_call(it.service, &it.target);
    for raised in emergencies.all_outstanding().iter().filter(has_lost_call) {
        let ended = emergencies.clear(raised.service, &raised.target, EmergencyState::lasts_only_with_its_call);
        effects.record_transitions(ended, &EmergencyTransition::CallEnded);
    }
    effects
}

/// Ends the emergency or the alert of one user. The state of another user on the same group stays. Returns whether the
/// state was outstanding.
pub fn clear_by_operator(state: &EmergencyState, effects: &mut EmergencyEffects, context: &RequestContext<'_>) -> bool {
    let is_meant = |raised: &EmergencyState| raised.has_same_subject(state) && raised.user == state.user;
    let cleared = context.state.emergencies.clear(state.service, &state.target, is_meant);
    let group_states = cleared.iter().filter(|raised| raised.is_group_state());
    effects.group_state_changes.extend(group_states.map(|raised| restate(raised, context)));
    effects.record_transitions(cleared, &EmergencyTransition::ClearedByOperator)
}

//! Notifies a user again of the outstanding and the ended states, for the devices that may have missed a notification.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::effects::Departure;
use super::notification::{EmergencyNotification, Recipients};
use crate::directory::Function;
use crate::procedure::RequestContext;
use crate::state::{DeliveryState, EmergencyState};
use crate::wire::xml::location::LocationReport;
use crate::wire::{EmergencyKind, EmergencyScope, Identity, SessionType};

/// Returns one notification for each record that concerns the user. Each goes only to the devices that are due. The
/// user's own states are included, because a device that has restarted has forgotten them.
pub fn redeliveries_for(user: &Identity, context: &RequestContext<'_>) -> Vec<EmergencyNotification> {
    let address = |record: Arc<EmergencyState>| {
        let other = if record.user == *user { &record.target } else { &record.user };
        let mut notification = restate(&record, context);
        notification.recipients = Recipients::Users([user.clone()].into());
        // For a private state, <calling-group-id> names the other party. No other element would say which state is
        // meant.
        let names_other = notification.info.calling_user.as_ref() == Some(other) && other != user;
        if record.scope == EmergencyScope::Private && !names_other {
            notification.info.session_type = Some(SessionType::Private);
            notification.info.calling_group = Some(other.clone());
        }
        notification
    };
    records_for(user, context).into_iter().map(address).collect()
}

/// Makes the devices of a user due again. A device that registers may have restarted, or may have been out of reach
/// when it was notified.
pub fn mark_deliveries_unconfirmed(user: &Identity, context: &RequestContext<'_>) {
    for record in records_for(user, context) {
        record.deliveries().make_due(user, |delivery| record.is_outstanding() || delivery != DeliveryState::Done);
    }
}

/// Handles the end of a leg. The notifications that the call has not delivered are now due by MESSAGE. A user who has
/// left a call is also reminded of the outstanding emergencies elsewhere.
pub fn handle_departure(Departure { user, counterpart, had_joined }: &Departure, context: &RequestContext<'_>) {
    for record in records_for(user, context) {
        let other = if record.scope == EmergencyScope::Private { &record.user } else { &record.target };
        let is_elsewhere = other != counterpart && record.user != *user;
        let is_reminder = *had_joined && is_elsewhere && record.is_outstanding() && record.kind != EmergencyKind::Alert;
        let is_unconfirmed =
            |delivery| delivery == DeliveryState::InCall || (is_reminder && delivery == DeliveryState::Done);
        record.deliveries().make_due(user, is_unconfirmed);
    }
}

/// All users whom any record concerns. The server notifies these users after a restart.
pub fn users_concerned(context: &RequestContext<'_>) -> BTreeSet<Identity> {
    let mut users = BTreeSet::new();
    for record in context.state.emergencies.all_records() {
        let members = context.directory.members_of(&record.target).iter();
        let callee = Some(&record.target).filter(|_| record.scope == EmergencyScope::Private);
        users.extend(members.chain(&record.audience).chain(callee).chain([&record.user]).cloned());
    }
    users
}

/// Builds a notification of the present state of a record.
pub fn restate(record: &Arc<EmergencyState>, context: &RequestContext<'_>) -> EmergencyNotification {
    let &EmergencyState { service, kind, scope, .. } = &**record;
    let mut notification = EmergencyNotification::about_target_of(record, context);
    notification.info.callout.is_restatement = true;
    if record.is_outstanding() {
        let profile = context.directory.user(&record.user).and_then(|user| user.profile(service, None));
        let organisation = profile.filter(|_| kind == EmergencyKind::Alert).and_then(|it| it.organisation.clone());
        (notification.info.calling_user, notification.info.organisation) = (Some(record.user.clone()), organisation);
        notification.info = notification.info.with_indication(kind, scope, true);
        notification.location = record.location.map(|place| LocationReport::of_emergency(service, place).body);
        notification.raised.push(record.clone());
        return notification;
    }
    notification.info.calling_user = record.progress.end.as_ref().and_then(|end| end.by.clone());
    notification.info = notification.info.with_indication(kind, scope, false);
    notification.ended.push(record.clone());
    if kind == EmergencyKind::Alert {
        let server = || Function::Controlling.identity_in(service, &context.settings.domain).parse().ok();
        notification.info.calling_user = notification.info.calling_user.or_else(server);
        notification.info.originated_by = Some(record.user.clone());
    } else if let Some(other) = most_urgent_remaining(record, context) {
        notification.info.calling_user = Some(other.user.clone());
        notification.info =
            notification.info.with_indication(kind, scope, None).with_indication(other.kind, scope, true);
    }
    notification
}

/// The most urgent state that remains on the group or the private call after `ended`, from another user.
fn most_urgent_remaining(ended: &EmergencyState, context: &RequestContext<'_>) -> Option<Arc<EmergencyState>> {
    let is_private = ended.scope == EmergencyScope::Private;
    let outstanding =
        context.state.emergencies.outstanding_on(ended.service, if is_private { &ended.user } else { &ended.target });
    let states = outstanding.into_iter().filter(|other| other.kind != EmergencyKind::Alert);
    states.filter(|other| !is_private || other.user == ended.target).max_by_key(|other| other.kind.urgency())
}

fn records_for(user: &Identity, context: &RequestContext<'_>) -> Vec<Arc<EmergencyState>> {
    let (directory, emergencies) = (context.directory, &context.state.emergencies);
    if !emergencies.has_records() {
        return Vec::new();
    }
    let concerns = directory.groups_of(user).iter().map(|group| &group.id).chain([user]);
    // A user's record on a group is found through the group. The user's other records are found through the user.
    let is_by_user = |record: &Arc<EmergencyState>| record.user == *user && record.scope != EmergencyScope::Group;
    let others = concerns.flat_map(|id| emergencies.records_concerning(id)).filter(|record| !is_by_user(record));
    others.chain(emergencies.records_of(user).into_iter().filter(is_by_user)).collect()
}

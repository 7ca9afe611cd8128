//! Carrying out the effects of raising or clearing an emergency state: logging it, storing it, and notifying calls and
//! devices.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Dispatcher, DispatcherOutput, ShardWork};
use crate::counters::Counter;
use crate::leg::Input;
use crate::procedure::emergency::{
    Departure, EmergencyTransition, MissingKey, PendingNotifications, clear_by_operator, end_expired, handle_departure,
    notification_messages, redeliveries_for,
};
use crate::procedure::{CallKind, EmergencyEffects, EmergencyNotification, RequestContext};
use crate::server::{CallEntry, TagMaker, TransactionOwner};
use crate::sip::{Command, IncomingRequest, LegId};
use crate::state::{EmergencyEnd, EmergencyState};
use crate::time::Moment;
use crate::wire::{EmergencyKind, EmergencyScope, Identity};

impl Dispatcher {
    /// Carries out the effects, and stores the changed records in the background.
    pub(in crate::server) fn apply_effects(&mut self, now: Moment, effects: EmergencyEffects) {
        if !effects.is_empty() {
            let users = self.apply_effects_without_storing(now, effects);
            if !users.is_empty() {
                self.outputs.push_back(DispatcherOutput::StoreUsers(users, None));
            }
        }
    }

    /// Carries out the effects, and returns the users whose records the caller must store.
    pub(super) fn apply_effects_without_storing(&mut self, now: Moment, effects: EmergencyEffects) -> Vec<Identity> {
        let EmergencyEffects { transitions, notifications, group_state_changes, reentries, .. } = effects;
        // These requests go through the shard's work queue, because the call that makes them has yet to leave the
        // registry.
        reentries.into_iter().for_each(|reentry| self.send_work(self.shard, ShardWork::Reenter(reentry.into())));
        if let Some(readmission) = effects.readmission {
            let shard = self.node.shards.of(readmission.request.message.call_id());
            self.send_work(shard, ShardWork::Readmit(readmission));
        }
        let mut to_notify_again = BTreeSet::from_iter(effects.users_to_notify);
        for (state, transition) in &transitions {
            tracing::warn!("the {state} {transition}");
            to_notify_again.extend(self.handle_transition(now, state, transition));
        }
        if !transitions.is_empty() {
            self.send_to_all_shards(|| ShardWork::EmergenciesChanged);
        }
        for MissingKey { user, group } in effects.missing_keys {
            tracing::warn!("{user} lacks the key that the call of {group} uses: give that user the group's keys");
            self.node.counters.increment(Counter::MissingKeys);
        }
        group_state_changes.into_iter().for_each(|notification| self.send_through_call(now, notification));
        notifications.iter().for_each(|notification| self.send_notification(now, notification));
        for departure in effects.departures {
            self.process_departure(now, &departure);
            to_notify_again.insert(departure.user);
        }
        to_notify_again.iter().for_each(|user| self.redeliver_emergencies(now, user));
        let changed = transitions.into_iter().map(|(state, _)| state.user.clone()).chain(effects.users_to_store);
        BTreeSet::from_iter(changed).into_iter().collect()
    }

    pub(super) fn send_notification(&mut self, now: Moment, notification: &EmergencyNotification) {
        self.relay_notification(now, notification, None);
    }

    /// Sends a notification as MESSAGE requests. If `request` is given, the notification comes from another server, and
    /// that server's request gets the devices' response.
    pub(super) fn relay_notification(
        &mut self,
        now: Moment,
        notification: &EmergencyNotification,
        request: Option<Box<IncomingRequest>>,
    ) {
        let node = self.node.clone();
        let identifiers = TagMaker { node: &node, shard: self.shard, owner: TransactionOwner::Notifications };
        self.with_notifications(now, |notifications, context, commands| {
            let messages = notification_messages(notification, &identifiers, context);
            notifications.send(context, commands, messages, request);
        });
    }

    /// Notifies a user's devices of the emergency states that they have yet to acknowledge.
    pub(super) fn redeliver_emergencies(&mut self, now: Moment, user: &Identity) {
        let notifications = redeliveries_for(user, &self.env.request_context(now));
        notifications.iter().for_each(|notification| self.send_notification(now, notification));
    }

    /// Handles expired emergency states and due retries. Every shard watches for the expiry of a state, and the first
    /// shard to wake handles it.
    pub(super) fn handle_emergency_timers(&mut self, now: Moment) {
        let mut effects = EmergencyEffects::default();
        end_expired(&mut effects, &self.env.request_context(now));
        effects.users_to_notify.extend(self.notifications.take_due_retries(now));
        self.apply_effects(now, effects);
        for state in self.notifications.take_undelivered(now) {
            tracing::warn!("the {state} has reached nobody yet");
            self.node.counters.increment(Counter::EmergenciesUndelivered);
        }
    }

    /// Returns whether the emergency state was still outstanding.
    pub(super) fn clear_by_operator(&mut self, now: Moment, emergency: &EmergencyState) -> bool {
        let mut effects = EmergencyEffects::default();
        let was_outstanding = clear_by_operator(emergency, &mut effects, &self.env.request_context(now));
        self.apply_effects(now, effects);
        was_outstanding
    }

    /// Runs `act` on the shard's notifications, and executes the resulting SIP commands.
    pub(super) fn with_notifications(
        &mut self,
        now: Moment,
        act: impl FnOnce(&mut PendingNotifications, &mut RequestContext<'_>, &mut Vec<(LegId, Command)>),
    ) {
        act(&mut self.notifications, &mut self.env.request_context(now), &mut self.commands);
        self.execute(now, TransactionOwner::Notifications);
    }

    /// Records the end of an emergency state, and returns the new record. For a private emergency, also notifies the
    /// private calls of the two parties.
    pub(super) fn record_emergency_end(
        &mut self,
        now: Moment,
        cleared: &EmergencyState,
        by: Option<Identity>,
    ) -> Option<Arc<EmergencyState>> {
        let node = &self.node;
        if (cleared.scope, cleared.kind) == (EmergencyScope::Private, EmergencyKind::Emergency) {
            let parties = [Some(&cleared.user), Some(&cleared.target)];
            let is_their_call = |entry: &CallEntry| {
                let summary = entry.trace.as_ref().map(|trace| &trace.summary);
                summary.is_some_and(|call| call.kind == CallKind::Private && parties.contains(&call.from.as_ref()))
            };
            node.calls.post_to_matching(is_their_call, || Input::PrivateEmergencyEnded);
        }
        node.state.emergencies.record_end(now, cleared, EmergencyEnd { at: (node.wall_clock)(now), by })
    }

    /// Handles one change of an emergency state. Returns the users who must be notified of the state's end separately,
    /// because no notification of the same step reaches them.
    fn handle_transition(
        &mut self,
        now: Moment,
        state: &Arc<EmergencyState>,
        transition: &EmergencyTransition,
    ) -> Vec<Identity> {
        let by = match transition {
            EmergencyTransition::Raised => {
                self.notifications.schedule_delivery_check(now, state.clone());
                return Vec::new();
            }
            EmergencyTransition::CancelledBy(user) => Some(user.clone()),
            EmergencyTransition::ClearedByOperator
            | EmergencyTransition::Superseded
            | EmergencyTransition::Expired
            | EmergencyTransition::CallEnded => None,
        };
        // The end of a group's state goes through the group's call, which notifies the participants by re-INVITE.
        let goes_through_call = state.scope != EmergencyScope::Private
            && state.kind != EmergencyKind::Alert
            && !matches!(transition, EmergencyTransition::CallEnded);
        let has_notification = goes_through_call || (state.scope == EmergencyScope::Group && by.is_some());
        let end = self.record_emergency_end(now, state, by).filter(|_| !has_notification);
        end.map(|end| end.deliveries().pending_users().cloned().collect()).unwrap_or_default()
    }

    /// Passes a notification to the group's call. If the group has no call here, sends the notification by MESSAGE.
    fn send_through_call(&mut self, now: Moment, notification: EmergencyNotification) {
        let node = self.node.clone();
        let Some(call) = node.group_call(notification.service, &notification.target) else {
            return self.send_notification(now, &notification);
        };
        node.calls.read(call, |entry| match entry {
            Some(entry) => entry.mailbox.post(Input::EmergencyNotification(notification.into())),
            None => self.send_notification(now, &notification),
        });
    }

    /// Handles a user's departure from a call. The calls of the user's other groups are notified, because they may be
    /// waiting for the user to become free.
    fn process_departure(&mut self, now: Moment, departure: &Departure) {
        handle_departure(departure, &self.env.request_context(now));
        let Departure { user, counterpart, had_joined } = departure;
        let groups = self.env.directory.load().groups_of(user).iter();
        let other_groups = groups.filter(|group| *had_joined && group.id != *counterpart);
        for call in other_groups.flat_map(|group| self.node.calls_of_group(&group.id)) {
            self.node.calls.read(call, |entry| entry.map(|entry| entry.notify_user_changed(user)));
        }
    }
}

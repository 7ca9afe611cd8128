//! Carrying out the effects of raising or clearing an emergency state: logging it, storing it, and notifying calls and
//! devices.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Dispatcher, Output, Work};
use crate::directory::{AlarmEnd, Raised};
use crate::leg::Input;
use crate::observe::{Counter, Story};
use crate::procedure::emergency::{
    Departure, Effects, EmergencyNotification, EmergencyTransition, Notifications, clear_by_operator, end_lapsed,
    handle_departure, notification_messages, redeliveries_for,
};
use crate::procedure::{CallKind, RequestContext};
use crate::server::names::CallNames;
use crate::server::owner::TransactionOwner;
use crate::sip::{Command, Incoming, Leg};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::rights::{Alarm, Scope};
use crate::wire::service::Service;

impl Dispatcher {
    /// Carries out the effects, and stores the changed records in the background.
    pub(in crate::server) fn spread(&mut self, now: Moment, effects: Effects) {
        if !effects.is_empty() {
            let users = self.spread_unstored(now, effects);
            if !users.is_empty() {
                self.outputs.push_back(Output::Store(users, None));
            }
        }
    }

    /// Carries out the effects, and returns the users whose records the caller must store.
    pub(super) fn spread_unstored(&mut self, now: Moment, effects: Effects) -> Vec<Identity> {
        let Effects {
            transitions,
            notifications,
            for_calls,
            to_store,
            to_repeat,
            departures,
            missing_keys,
            reentries,
            readmission,
        } = effects;
        // These requests go through the shard's work queue, because the call that makes them has yet to leave the
        // registry.
        self.outputs.extend(reentries.into_iter().map(|it| Output::Pass(self.shard, Work::Reenter(it.into()))));
        if let Some(readmission) = readmission {
            let shard = self.node.shards.of(readmission.request.message.call_id());
            self.outputs.push_back(Output::Pass(shard, Work::Readmit(readmission)));
        }
        let mut to_repeat = BTreeSet::from_iter(to_repeat);
        for (raised, transition) in &transitions {
            tracing::warn!("the {raised} {transition}");
            to_repeat.extend(self.follow_transition(now, raised, transition));
        }
        if !transitions.is_empty() {
            self.outputs.extend((0..self.node.shards.count).map(|shard| Output::Pass(shard, Work::AlarmsChanged)));
        }
        for [user, group] in missing_keys {
            tracing::warn!("{user} lacks the key that the call of {group} uses: give that user the group's keys");
            self.node.counters.count(Counter::MissingKeys);
        }
        for_calls.into_iter().for_each(|notification| self.send_through_call(now, notification));
        notifications.iter().for_each(|notification| self.send_notification(now, notification));
        for departure in departures {
            self.follow_departure(now, &departure);
            to_repeat.insert(departure.user);
        }
        to_repeat.iter().for_each(|user| self.repeat_alarms(now, user));
        let changed = transitions.into_iter().map(|(raised, _)| raised.user.clone()).chain(to_store);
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
        request: Option<Box<Incoming>>,
    ) {
        let node = self.node.clone();
        let names = CallNames { node: &node, shard: self.shard, owner: TransactionOwner::Notifications };
        self.with_notifications(now, |notifications, context, commands| {
            let letters = notification_messages(notification, &names, context);
            match request {
                Some(request) => notifications.relay(context, commands, letters, request),
                None => notifications.send(context, commands, letters),
            }
        });
    }

    /// Notifies a user's devices of the emergency states that they have yet to acknowledge.
    pub(super) fn repeat_alarms(&mut self, now: Moment, user: &Identity) {
        let notifications = redeliveries_for(user, &self.env.request_context(now));
        notifications.iter().for_each(|notification| self.send_notification(now, notification));
    }

    /// Handles expired emergency states and due retries. Every shard watches for the expiry of a state, and the first
    /// shard to wake handles it.
    pub(super) fn follow_alarm_timers(&mut self, now: Moment) {
        let mut effects = Effects::default();
        end_lapsed(&mut effects, &self.env.request_context(now));
        effects.to_repeat.extend(self.notifications.take_due(now));
        self.spread(now, effects);
        for raised in self.notifications.take_unreached(now) {
            tracing::warn!("the {raised} has reached nobody yet");
            self.node.counters.count(Counter::AlarmsUnreached);
        }
    }

    /// Returns whether the emergency state was still outstanding.
    pub(super) fn clear_by_operator(&mut self, now: Moment, alarm: &Raised) -> bool {
        let mut effects = Effects::default();
        let has_stood = clear_by_operator(alarm, &mut effects, &self.env.request_context(now));
        self.spread(now, effects);
        has_stood
    }

    /// Runs `act` on the shard's notifications, and executes the resulting SIP commands.
    pub(super) fn with_notifications(
        &mut self,
        now: Moment,
        act: impl FnOnce(&mut Notifications, &mut RequestContext<'_>, &mut Vec<(Leg, Command)>),
    ) {
        act(&mut self.notifications, &mut self.env.request_context(now), &mut self.commands);
        self.execute(now, TransactionOwner::Notifications);
    }

    /// Records the end of an emergency state, and returns the new record. For a private emergency, also notifies the
    /// private calls of the two parties.
    pub(super) fn keep_end(&mut self, now: Moment, cleared: &Raised, by: Option<Identity>) -> Option<Arc<Raised>> {
        let node = &self.node;
        if (cleared.scope, cleared.alarm) == (Scope::Private, Alarm::Emergency) {
            let parties = [Some(&cleared.user), Some(&cleared.target)];
            let is_theirs = |story: &Story| {
                story.heading.kind == CallKind::Private && parties.contains(&story.heading.from.as_ref())
            };
            node.calls
                .collect(|entry| is_theirs(entry.story.as_ref()?).then(|| entry.mailbox.post(Input::StateChanged)));
        }
        self.env.directory.load().emergencies.keep_end(now, cleared, AlarmEnd { at: (node.wall_clock)(now), by })
    }

    /// Handles one change of an emergency state. Returns the users who must be notified of the state's end separately,
    /// because no notification of the same step reaches them.
    fn follow_transition(
        &mut self,
        now: Moment,
        raised: &Arc<Raised>,
        transition: &EmergencyTransition,
    ) -> Vec<Identity> {
        let by = match transition {
            EmergencyTransition::Raised => {
                self.notifications.watch_reach(now, raised.clone());
                return Vec::new();
            }
            EmergencyTransition::CancelledBy(user) => Some(user.clone()),
            EmergencyTransition::ClearedByOperator
            | EmergencyTransition::Superseded
            | EmergencyTransition::Lapsed
            | EmergencyTransition::CallEnded => None,
        };
        // The end of a group's state goes through the group's call, which notifies the participants by re-INVITE.
        let goes_through_call = raised.scope != Scope::Private
            && raised.alarm != Alarm::Alert
            && !matches!(transition, EmergencyTransition::CallEnded);
        let has_notification = goes_through_call || (raised.scope == Scope::Group && by.is_some());
        let end = self.keep_end(now, raised, by).filter(|_| !has_notification);
        end.map(|end| end.deliveries().pending_users().cloned().collect()).unwrap_or_default()
    }

    /// Passes a notification to the group's call. If the group has no call here, sends the notification by MESSAGE.
    fn send_through_call(&mut self, now: Moment, notification: EmergencyNotification) {
        let call = self.node.group_calls.get(&(notification.service, notification.target.clone())).map(|call| *call);
        let Some(call) = call else { return self.send_notification(now, &notification) };
        let unposted = self.node.calls.read(call, |entry| match entry {
            Some(entry) => {
                entry.mailbox.post(Input::Bulletin(notification.into()));
                None
            }
            None => Some(notification),
        });
        if let Some(notification) = &unposted {
            self.send_notification(now, notification);
        }
    }

    /// Handles a user's departure from a call. The calls of the user's other groups are notified, because they may be
    /// waiting for the user to become free.
    fn follow_departure(&mut self, now: Moment, departure: &Departure) {
        handle_departure(departure, &self.env.request_context(now));
        let Departure { user, counterpart, had_joined } = departure;
        let groups =
            self.env.directory.load().groups_of(user).iter().filter(|group| *had_joined && group.id != *counterpart);
        for key in groups.flat_map(|group| Service::ALL.map(|service| (service, group.id.clone()))) {
            let Some(call) = self.node.group_calls.get(&key).map(|call| *call) else { continue };
            self.node.calls.read(call, |entry| entry.map(|entry| entry.tell_of_change(user)));
        }
    }
}

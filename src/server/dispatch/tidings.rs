//! What follows from an alarm that is raised or cleared: the log, the store, its calls, and MESSAGEs.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Dispatcher, Output, Work};
use crate::directory::{AlarmEnd, Raised};
use crate::leg::Input;
use crate::observe::{Counter, Story};
use crate::procedure::emergency::{
    Bulletin, Departure, Fate, Notifications, Tidings, clear_by_operator, end_lapsed, handle_departure,
    notification_messages, redeliveries_for,
};
use crate::procedure::{CallKind, Desk};
use crate::server::names::CallNames;
use crate::server::registry::Handle;
use crate::sip::{Command, Incoming, Leg};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::rights::{Alarm, Scope};
use crate::wire::service::Service;

impl Dispatcher {
    /// The store is written behind.
    pub(in crate::server) fn spread(&mut self, now: Moment, tidings: Tidings) {
        if !tidings.is_empty() {
            let users = self.spread_unstored(now, tidings);
            if !users.is_empty() {
                self.outputs.push_back(Output::Store(users, None));
            }
        }
    }

    /// Gives the users whose records have changed.
    pub(super) fn spread_unstored(&mut self, now: Moment, tidings: Tidings) -> Vec<Identity> {
        let Tidings {
            fates,
            bulletins,
            for_calls,
            to_store,
            to_repeat,
            departures,
            missing_keys,
            reentries,
            readmission,
        } = tidings;
        // By way of the shard's queue, since the call that asks has yet to leave the registry.
        self.outputs.extend(reentries.into_iter().map(|it| Output::Pass(self.shard, Work::Reenter(it.into()))));
        if let Some(readmission) = readmission {
            let shard = self.node.shards.of(readmission.request.message.call_id());
            self.outputs.push_back(Output::Pass(shard, Work::Readmit(readmission)));
        }
        let mut to_repeat = BTreeSet::from_iter(to_repeat);
        for (raised, fate) in &fates {
            tracing::warn!("the {raised} {fate}");
            to_repeat.extend(self.follow_fate(now, raised, fate));
        }
        if !fates.is_empty() {
            self.outputs.extend((0..self.node.shards.count).map(|shard| Output::Pass(shard, Work::AlarmsChanged)));
        }
        for [user, group] in missing_keys {
            tracing::warn!("{user} lacks the key that the call of {group} uses: give that user the group's keys");
            self.node.counters.count(Counter::MissingKeys);
        }
        for_calls.into_iter().for_each(|bulletin| self.send_through_call(now, bulletin));
        bulletins.iter().for_each(|bulletin| self.send_bulletin(now, bulletin));
        for departure in departures {
            self.follow_departure(now, &departure);
            to_repeat.insert(departure.user);
        }
        to_repeat.iter().for_each(|user| self.repeat_alarms(now, user));
        let changed = fates.into_iter().map(|(raised, _)| raised.user.clone()).chain(to_store);
        BTreeSet::from_iter(changed).into_iter().collect()
    }

    pub(super) fn send_bulletin(&mut self, now: Moment, bulletin: &Bulletin) {
        self.relay_bulletin(now, bulletin, None);
    }

    /// With `request`, the bulletin is that of another server, which gets the devices' response.
    pub(super) fn relay_bulletin(&mut self, now: Moment, bulletin: &Bulletin, request: Option<Box<Incoming>>) {
        let node = self.node.clone();
        let names = CallNames { node: &node, shard: self.shard, call: Handle::NONE };
        self.with_notifications(now, |notifications, desk, commands| {
            let letters = notification_messages(bulletin, &names, desk);
            match request {
                Some(request) => notifications.relay(desk, commands, letters, request),
                None => notifications.send(desk, commands, letters),
            }
        });
    }

    pub(super) fn repeat_alarms(&mut self, now: Moment, user: &Identity) {
        let bulletins = redeliveries_for(user, &self.node.desk(self.directory.load(), now, &mut self.random));
        bulletins.iter().for_each(|bulletin| self.send_bulletin(now, bulletin));
    }

    /// Every shard watches for an alarm that lapses, and the first to come takes each.
    pub(super) fn follow_alarm_timers(&mut self, now: Moment) {
        let mut tidings = Tidings::default();
        end_lapsed(&mut tidings, &self.node.desk(self.directory.load(), now, &mut self.random));
        tidings.to_repeat.extend(self.notifications.take_due(now));
        self.spread(now, tidings);
        for raised in self.notifications.take_unreached(now) {
            tracing::warn!("the {raised} has reached nobody yet");
            self.node.counters.count(Counter::AlarmsUnreached);
        }
    }

    pub(super) fn clear_by_operator(&mut self, now: Moment, alarm: &Raised) -> bool {
        let mut tidings = Tidings::default();
        let has_stood =
            clear_by_operator(alarm, &mut tidings, &self.node.desk(self.directory.load(), now, &mut self.random));
        self.spread(now, tidings);
        has_stood
    }

    pub(super) fn with_notifications(
        &mut self,
        now: Moment,
        act: impl FnOnce(&mut Notifications, &mut Desk<'_>, &mut Vec<(Leg, Command)>),
    ) {
        act(
            &mut self.notifications,
            &mut self.node.desk(self.directory.load(), now, &mut self.random),
            &mut self.commands,
        );
        self.execute(now, Handle::NOTIFICATIONS);
    }

    /// Keeps the end of an alarm, and has the private calls of its parties follow. Gives the record of the end.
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
        self.directory.load().emergencies.keep_end(now, cleared, AlarmEnd { at: (node.wall_clock)(now), by })
    }

    /// Gives the users whom no bulletin of the same step may tell.
    fn follow_fate(&mut self, now: Moment, raised: &Arc<Raised>, fate: &Fate) -> Vec<Identity> {
        let by = match fate {
            Fate::Raised => {
                self.notifications.watch_reach(now, raised.clone());
                return Vec::new();
            }
            Fate::CancelledBy(user) => Some(user.clone()),
            Fate::ClearedByOperator | Fate::Superseded | Fate::Lapsed | Fate::CallEnded => None,
        };
        // The end of a group's state goes through its call, which tells the participants by re-INVITE.
        let goes_through_call =
            raised.scope != Scope::Private && raised.alarm != Alarm::Alert && !matches!(fate, Fate::CallEnded);
        let has_bulletin = goes_through_call || (raised.scope == Scope::Group && by.is_some());
        let end = self.keep_end(now, raised, by).filter(|_| !has_bulletin);
        end.map(|end| end.deliveries().pending_users().cloned().collect()).unwrap_or_default()
    }

    fn send_through_call(&mut self, now: Moment, bulletin: Bulletin) {
        let call = self.node.group_calls.get(&(bulletin.service, bulletin.target.clone())).map(|call| *call);
        let unposted = self.node.calls.read(call.unwrap_or(Handle::NONE), |entry| match entry {
            Some(entry) => {
                entry.mailbox.post(Input::Bulletin(bulletin.into()));
                None
            }
            None => Some(bulletin),
        });
        if let Some(bulletin) = &unposted {
            self.send_bulletin(now, bulletin);
        }
    }

    /// The calls of the user's other groups may be waiting for the user to be free.
    fn follow_departure(&mut self, now: Moment, departure: &Departure) {
        handle_departure(departure, &self.node.desk(self.directory.load(), now, &mut self.random));
        let Departure { user, counterpart, had_joined } = departure;
        let groups =
            self.directory.load().groups_of(user).iter().filter(|group| *had_joined && group.id != *counterpart);
        for key in groups.flat_map(|group| Service::ALL.map(|service| (service, group.id.clone()))) {
            let call = self.node.group_calls.get(&key).map_or(Handle::NONE, |call| *call);
            self.node.calls.read(call, |entry| entry.map(|entry| entry.tell_of_change(user)));
        }
    }
}

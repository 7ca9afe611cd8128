//! Running the procedures for REGISTER, PUBLISH, MESSAGE and SUBSCRIBE outside a call, and announcing the resulting
//! changes of a user's bindings.

use super::{Dispatcher, LogOn, Output, Work};
use crate::observe::Counter;
use crate::procedure::emergency::mark_deliveries_unconfirmed;
use crate::procedure::registration::{Upload, receive_upload, unprotect_and_take_key};
use crate::procedure::{Subscription, admit_subscription, handle_request};
use crate::server::names::CallNames;
use crate::server::owner::TransactionOwner;
use crate::sip::{FIXED_POSITION_START, Incoming};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::sip::{Method, Name};

impl Dispatcher {
    /// Handles a REGISTER, a PUBLISH or a MESSAGE outside a call. `upload` is the request's decrypted key, if it has
    /// one.
    pub(super) fn handle_notice(&mut self, now: Moment, mut request: Box<Incoming>, upload: Option<Upload>) {
        let mut context = self.env.request_context(now);
        if let Err(refusal) = upload.map_or(Ok(()), |upload| receive_upload(upload, &mut context)) {
            return self.refuse_upload(now, request, &refusal);
        }
        let opened = unprotect_and_take_key(&mut request, &context);
        let (proven, uploads) = (context.proven, context.uploads);
        let Some(accepted) = self.consider(now, &request, Counter::LogOnsRefused, |_, context| {
            (context.proven, context.uploads) = (proven, uploads);
            opened.and_then(|()| handle_request(&request, context))
        }) else {
            return;
        };
        tracing::debug!(from = %request.source.remote, "{}", accepted.what);
        accepted.ignored.iter().for_each(|refusal| self.note_refusal(now, &request, refusal, Counter::LogOnsRefused));
        if let Some(notification) = &accepted.relayed {
            return self.relay_notification(now, notification, Some(request));
        }
        if let Some(forward) = accepted.forward {
            for user in accepted.changed {
                self.announce_unasked(now, user);
            }
            let way_back = request.source;
            return self
                .with_peer_client(now, |peer_client, round| peer_client.forward(round, request, way_back, *forward));
        }
        if request.message.method() == Method::Register {
            accepted.changed.iter().for_each(|user| self.follow_start(now, user));
        }
        let changed = accepted.changed.iter().cloned().chain(accepted.moved).collect();
        let to_store = [accepted.changed, self.spread_unstored(now, accepted.effects)].concat();
        let log_on = LogOn { request, content: accepted.content, changed, receipt: accepted.receipt.map(Box::new) };
        self.outputs.push_back(Output::Store(to_store, Some(log_on)));
    }

    pub(super) fn handle_subscribe(&mut self, now: Moment, request: Box<Incoming>) {
        match self
            .consider(now, &request, Counter::SubscriptionsRefused, |_, context| admit_subscription(&request, context))
        {
            Some(Subscription::Presence(watch)) => {
                let node = self.node.clone();
                let names = CallNames { node: &node, shard: self.shard, owner: TransactionOwner::Watchers };
                self.with_watchers(now, |watchers, context, commands| {
                    watchers.accept(context, commands, &names, request, watch)
                });
            }
            Some(Subscription::Conference(watcher)) => self.watch(now, watcher),
            Some(Subscription::Forwarded(forward, way_back)) => {
                self.with_peer_client(now, |peer_client, round| peer_client.forward(round, request, way_back, *forward))
            }
            None => {}
        }
    }

    /// Detects the restart of a fixed position. A fixed position never registers, so our client says in its first
    /// OPTIONS that it has started and has no state.
    pub(super) fn follow_start_of_fixed_position(&mut self, now: Moment, options: &Incoming) {
        let (message, directory) = (&options.message, self.node.directory());
        let has_started = message.lists(Name::Supported, FIXED_POSITION_START)
            && self.node.settings.trusts(options.source.remote.ip());
        let identity = message.uri_in(Name::From).filter(|_| has_started).and_then(|uri| uri.parse().ok());
        if let Some(user) =
            identity.and_then(|identity| directory.owner_of(&identity)).filter(|user| user.contact.is_some())
        {
            self.follow_start(now, &user.id);
            self.announce(now, &user.id);
        }
    }

    /// Records that a device of the user may have restarted, so that every server notifies the device of the emergency
    /// states again. [`Self::announce_change`] must be called afterwards.
    fn follow_start(&mut self, now: Moment, user: &Identity) {
        mark_deliveries_unconfirmed(user, &self.env.request_context(now));
        if !self.node.directory().partners.all.is_empty() {
            self.outputs.push_back(Output::Pass(self.node.shards.of(user.as_str()), Work::Started(user.clone())));
        }
    }

    /// Announces a change of a user's bindings, and stores the change without waiting for the store.
    pub(super) fn announce_unasked(&mut self, now: Moment, user: Identity) {
        self.announce(now, &user);
        self.outputs.push_back(Output::Store(vec![user], None));
    }

    /// Announces a change of a user's bindings: sends the user any undelivered emergency states, and notifies the calls
    /// and the subscribers.
    pub(super) fn announce(&mut self, now: Moment, user: &Identity) {
        self.repeat_alarms(now, user);
        self.tell_calls_and_subscribers(user);
    }

    /// Notifies the calls of the user's groups, the calls with criteria, and the presence subscriptions of every shard.
    pub(super) fn tell_calls_and_subscribers(&mut self, user: &Identity) {
        let node = &self.node;
        let directory = node.directory();
        let groups = directory.groups_of(user).iter();
        let keys = groups.flat_map(|group| crate::Service::ALL.map(|service| (service, group.id.clone())));
        let mut calls = Vec::from_iter(keys.filter_map(|key| node.group_calls.get(&key).map(|call| *call)));
        calls.extend(node.calls_with_criteria.iter().map(|call| *call));
        for call in calls {
            node.calls.read(call, |entry| entry.map(|entry| entry.tell_of_change(user)));
        }
        self.outputs.extend((0..node.shards.count).map(|shard| Output::Pass(shard, Work::Changed(user.clone()))));
    }
}

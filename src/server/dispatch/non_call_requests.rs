//! Running the procedures for REGISTER, PUBLISH, MESSAGE and SUBSCRIBE outside a call, and announcing the resulting
//! changes of a user's bindings. A barring is announced here too.

use std::sync::Arc;

use super::{DeferredResponse, Dispatcher, DispatcherOutput, ShardWork};
use crate::leg::Input;
use crate::procedure::emergency::mark_deliveries_unconfirmed;
use crate::procedure::registration::{CskUpload, receive_upload, unprotect_unless_register};
use crate::procedure::{AdmittedSubscription, admit_subscription, deregistration_message, handle_request};
use crate::server::{CallEntry, TagMaker, TransactionOwner};
use crate::sip::{FIXED_POSITION_START, IncomingRequest};
use crate::state::Barring;
use crate::time::Moment;
use crate::wire::Identity;
use crate::wire::sip::{Header, Method};

impl Dispatcher {
    /// Handles a REGISTER, a PUBLISH or a MESSAGE outside a call. `upload` is the request's decrypted key, if it has
    /// one.
    pub(super) fn handle_standalone_request(
        &mut self,
        now: Moment,
        mut request: Box<IncomingRequest>,
        upload: Option<CskUpload>,
    ) {
        let mut context = self.env.request_context(now);
        if let Err(refusal) = upload.map_or(Ok(()), |upload| receive_upload(upload, &mut context)) {
            return self.refuse_upload(now, request, &refusal);
        }
        let unprotected = unprotect_unless_register(&mut request, &context);
        let (proven, uploads) = (context.authenticated_user, context.uploads);
        let accepted = self.run_procedure(now, &request, |_, context| {
            (context.authenticated_user, context.uploads) = (proven, uploads);
            unprotected.and_then(|()| handle_request(&request, context))
        });
        let Some(accepted) = accepted else { return };
        tracing::debug!(from = %request.source.remote, "{}", accepted.log_message);
        accepted.suppressed_refusals.iter().for_each(|refusal| self.record_refusal(now, &request, refusal));
        if let Some(notification) = &accepted.relayed_notification {
            return self.relay_notification(now, notification, Some(request));
        }
        if let Some(forward) = accepted.forward {
            accepted.changed_users.into_iter().for_each(|user| self.announce_and_store_bindings(now, user));
            let return_hop = request.source;
            return self
                .with_peer_client(now, |client, context| client.forward(context, request, return_hop, *forward));
        }
        if request.message.method() == Method::Register {
            accepted.changed_users.iter().for_each(|user| self.handle_device_restart(now, user));
        }
        let changed = accepted.changed_users.iter().cloned().chain(accepted.located_user).collect();
        let to_store = [accepted.changed_users, self.apply_effects_without_storing(now, accepted.effects)].concat();
        let response =
            DeferredResponse { request, content: accepted.content, changed, receipt: accepted.receipt.map(Box::new) };
        self.outputs.push_back(DispatcherOutput::StoreUsers(to_store, Some(response)));
    }

    pub(super) fn handle_subscribe(&mut self, now: Moment, request: Box<IncomingRequest>) {
        match self.run_procedure(now, &request, |_, context| admit_subscription(&request, context)) {
            Some(AdmittedSubscription::Presence(subscription)) => {
                let node = self.node.clone();
                let identifiers = TagMaker { node: &node, shard: self.shard, owner: TransactionOwner::Presence };
                self.with_presence(now, |presence, context, commands| {
                    presence.accept(context, commands, &identifiers, request, subscription)
                });
            }
            Some(AdmittedSubscription::Conference(subscription)) => self.subscribe_to_conference(now, subscription),
            Some(AdmittedSubscription::Forwarded(forward, return_hop)) => {
                self.with_peer_client(now, |client, context| client.forward(context, request, return_hop, *forward))
            }
            None => {}
        }
    }

    /// Detects the restart of a fixed position. A fixed position never registers, so our client says in its first
    /// OPTIONS that it has started and has no state.
    pub(super) fn detect_fixed_position_restart(&mut self, now: Moment, options: &IncomingRequest) {
        let (message, directory) = (&options.message, self.node.directory());
        let has_started = message.has_list_item(Header::Supported, FIXED_POSITION_START)
            && self.node.settings.trusts(options.source.remote.ip());
        let identity = message.uri_in(Header::From).filter(|_| has_started).and_then(|uri| uri.parse().ok());
        let user = identity.and_then(|identity| directory.owner_of(&identity));
        if let Some(user) = user.filter(|user| user.contact.is_some()) {
            self.handle_device_restart(now, &user.id);
            self.announce_change(now, &user.id);
        }
    }

    /// Records that a device of the user may have restarted, so that every server notifies the device of the emergency
    /// states again. [`Self::announce_change`] must be called afterwards.
    fn handle_device_restart(&mut self, now: Moment, user: &Identity) {
        mark_deliveries_unconfirmed(user, &self.env.request_context(now));
        if !self.node.directory().partners.all.is_empty() {
            self.send_work(self.node.shards.of(user.as_str()), ShardWork::DeviceStarted(user.clone()));
        }
    }

    /// Announces a change of a user's bindings, and stores the change without waiting for the store.
    pub(super) fn announce_and_store_bindings(&mut self, now: Moment, user: Identity) {
        self.announce_change(now, &user);
        self.outputs.push_back(DispatcherOutput::StoreUsers(vec![user], None));
    }

    /// Announces a change of a user's bindings: sends the user any undelivered emergency states, and notifies the calls
    /// and the subscribers.
    pub(super) fn announce_change(&mut self, now: Moment, user: &Identity) {
        self.redeliver_emergencies(now, user);
        self.notify_calls_and_subscribers(user);
    }

    /// Notifies the calls of the user's groups, the calls with criteria, and the presence subscriptions of every shard.
    pub(super) fn notify_calls_and_subscribers(&mut self, user: &Identity) {
        let node = &self.node;
        let directory = node.directory();
        let mut calls =
            Vec::from_iter(directory.groups_of(user).iter().flat_map(|group| node.calls_of_group(&group.id)));
        calls.extend(node.calls_with_criteria.iter().map(|call| *call));
        for call in calls {
            node.calls.read(call, |entry| entry.map(|entry| entry.notify_user_changed(user)));
        }
        self.send_to_all_shards(|| ShardWork::UserChanged(user.clone()));
    }

    /// Applies a barring to this shard's calls, pre-established sessions and subscriptions.
    ///
    /// Each shard notifies its own calls, because only that shard can be sure that a call which it has just admitted is
    /// already in the registry.
    pub(super) fn apply_barring(&mut self, now: Moment, barring: &Arc<Barring>) {
        let (node, shard, names_anyone) = (self.node.clone(), self.shard, barring.bars_anyone());
        if names_anyone || !barring.groups.is_empty() {
            let is_concerned = |entry: &CallEntry| entry.shard == shard && (names_anyone || entry.is_group);
            node.calls.post_to_matching(is_concerned, || Input::Bar(barring.clone()));
        }
        self.with_presence(now, |presence, context, commands| presence.terminate_barred(context, commands, barring));

        let identifiers = TagMaker { node: &node, shard, owner: TransactionOwner::Notifications };
        for device in barring.dropped_bindings.iter().filter(|it| node.shards.of(it.user.id.as_str()) == shard) {
            let notice = deregistration_message(device, &identifiers, &mut self.env.request_context(now));
            notice.into_iter().for_each(|notice| self.transactions.execute(now, None, notice));
        }
    }
}

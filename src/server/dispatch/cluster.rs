//! A shard's reactions to the other nodes of its cluster: when a node changes bindings or emergency states, is lost,
//! comes back, or turns out to have a call of the same group.

use std::sync::Arc;

use dashmap::Entry;

use super::admission::start_trace;
use super::{Dispatcher, DispatcherOutput, ShardWork};
use crate::call::{Call, GroupCall};
use crate::counters::Counter;
use crate::directory::NodeTime;
use crate::leg::{Input, NodeChange};
use crate::procedure::emergency::{sync_group_state, sync_raised_state, sync_user};
use crate::procedure::{EmergencyEffects, Reentry};
use crate::server::node::GroupCallKey;
use crate::server::recovery::probing_time;
use crate::server::{ActorState, CallRunner, IndexEntry};
use crate::sip::{Command, IncomingRequest, Rejection, ServerId};
use crate::state::EmergencyState;
use crate::time::Moment;
use crate::wire::Identity;
use crate::wire::sip::{Header, Status};

impl Dispatcher {
    /// Handles a change that another node has made to a user's bindings.
    pub(super) fn handle_remote_user_change(&mut self, now: Moment, user: &Identity) {
        let notifications = sync_user(user, &self.env.request_context(now));
        self.apply_effects(now, EmergencyEffects { notifications, ..EmergencyEffects::default() });
        self.notify_calls_and_subscribers(user);
    }

    /// Handles an emergency state that another node has raised or cleared.
    pub(super) fn handle_remote_emergency_change(&mut self, now: Moment, state: Arc<EmergencyState>) {
        let mut context = self.env.request_context(now);
        let call = self.node.group_call(state.service, &state.target);
        if let Some((call, notification)) = call.zip(sync_group_state(&state, &context)) {
            self.node.post(call, Input::EmergencyNotification(notification.into()));
        }
        if state.is_outstanding() {
            let notifications = sync_raised_state(&state, &mut context);
            self.apply_effects(now, EmergencyEffects { notifications, ..EmergencyEffects::default() });
        } else {
            // The other node notifies the devices. If that node dies first, a device is notified when it next
            // registers.
            self.record_emergency_end(now, &state, None);
        }
    }

    /// Ends the calls through a node that has been down for its resume-time.
    pub(super) fn handle_node_lost(&mut self, id: ServerId) {
        let partners = &self.node.directory().partners;
        tracing::error!("{} has been down for its resume-time, so the calls through it end", partners.server(id));
        self.notify_all_calls(id, NodeChange::Lost);
    }

    /// Closes the connections to a lost node. After a long silence, TCP waits for minutes between retransmissions, and
    /// the node would seem to be down for that long.
    pub(super) fn disconnect_from(&mut self, node: ServerId) {
        let hops = self.node.state.hops_to_server(&self.node.directory().partners, node, &self.node.settings.listeners);
        self.outputs.extend(hops.into_iter().map(|hop| DispatcherOutput::Disconnect(hop.remote)));
    }

    /// Has every call probe its dialogs with a node that may have forgotten them.
    pub(super) fn probe_dialogs_with(&mut self, node: ServerId) {
        self.notify_all_calls(node, NodeChange::MayHaveRestarted(probing_time(self.node.calls.count())));
    }

    pub(super) fn notify_group_calls_node_is_back(&self, node: ServerId) {
        let calls = Vec::from_iter(self.node.group_calls.iter().map(|call| *call));
        calls.into_iter().for_each(|call| self.node.post(call, Input::Node(node, NodeChange::Recovered)));
    }

    /// Resolves the groups that have a call both here and at the other node. Both nodes see both calls in the store,
    /// and only the node with the lower precedence for the group gives up its call.
    pub(super) fn yield_group_calls_to(&self, id: ServerId) {
        let directory = self.node.directory();
        let Some(other) = &directory.partners.server(id).node else { return };
        let is_outranked = |(service, group): &GroupCallKey| {
            self.node.state.is_outranked_by(&directory.partners, other, *service, group)
        };
        let calls = Vec::from_iter(self.node.group_calls.iter().filter(|it| is_outranked(it.key())).map(|call| *call));
        calls.into_iter().for_each(|call| self.node.post(call, Input::YieldTo(other.clone())));
    }

    /// Brings a user back into a group call that was lost with its node. If another node now hosts the group, passes
    /// the request to that node. Otherwise passes the request to the group's call here, and starts that call if
    /// necessary.
    pub(super) fn reenter(&mut self, now: Moment, reentry: Box<Reentry>) {
        let (node, directory) = (self.node.clone(), self.node.directory().clone());
        let host = node.state.host_of(&directory.partners, reentry.service, &reentry.group, &reentry.excluded_nodes);
        if let Some(host) = host.filter(|host| !directory.partners.is_this_node(host)) {
            return self.with_peer_client(now, |client, context| client.request_reentry(context, host, reentry));
        }
        let group_entry = node.group_calls.entry((reentry.service, reentry.group.clone()));
        if let Entry::Occupied(running) = &group_entry {
            return node.calls.read(*running.get(), |entry| match entry {
                Some(entry) => entry.mailbox.post(Input::Reenter(reentry)),
                // The call is just starting or just ending, so the shard tries again after its other work.
                None => self.send_work(self.shard, ShardWork::Reenter(reentry)),
            });
        }
        let Some(call) = GroupCall::in_place_of_lost_call(&reentry, &mut self.env.request_context(now)) else { return };
        let call = Call::Group(call.into(), None);
        let slot = match node.reserve_call_slot(call.urgency()) {
            Ok(slot) => slot,
            Err(refusal) => {
                node.counters.increment(Counter::UrgentCallsFailed);
                return tracing::error!("the lost call of {} cannot be started anew: {refusal}", reentry.group);
            }
        };
        tracing::warn!(call = %node.id_of(slot.handle()), "{call} takes the place of one that was lost with its node");
        let summary = node.settings.listeners.first().map(|local| call.summary_without_request(local.address));
        let trace = summary.map(|summary| start_trace(&node, now, slot.handle(), &call, summary));
        let index = IndexEntry::of_group(&node, group_entry, slot.handle());
        let runner = CallRunner::new(node.clone(), slot, index, ActorState::Call(call), trace);
        self.outputs.push_back(DispatcherOutput::Start(runner));
    }

    /// Returns a 408 for another node's request that has arrived after its deadline. That node has given the request
    /// up, so a device that rang would find nobody at the other end.
    pub(super) fn refuse_if_late(&self, now: Moment, request: &IncomingRequest) -> Option<Command> {
        let deadline = request.source.server.and_then(|_| request.message.header(Header::CalloutDeadline));
        deadline.and_then(NodeTime::parse).filter(|deadline| self.node.time(now).is_after(*deadline))?;
        tracing::info!(from = %request.source.remote, "a node's {} has come after its deadline", request.message.method());
        Some(request.reject(Rejection::because(Status::REQUEST_TIMEOUT, "the request has come after its deadline")))
    }

    fn notify_all_calls(&self, node: ServerId, change: NodeChange) {
        self.node.calls.post_to_matching(|entry| entry.session_handle.is_none(), || Input::Node(node, change));
    }
}

//! What a shard does when another node is lost, comes back, or turns out to have a call of the same group.

use dashmap::Entry;

use super::admission::open_story;
use super::{Dispatcher, Output, Work};
use crate::call::Call;
use crate::directory::NodeTime;
use crate::leg::{Input, NodeChange};
use crate::observe::Counter;
use crate::procedure::Readmission;
use crate::procedure::group_call::Reentry;
use crate::server::inheritance::probing_time;
use crate::server::runner::{Index, Runner};
use crate::sip::{Command, Incoming, Rejection, ServerId};
use crate::time::Moment;
use crate::wire::sip::{Method, Name, Status};

impl Dispatcher {
    pub(super) fn give_up_node(&mut self, id: ServerId) {
        let directory = self.node.directory();
        tracing::error!(
            "{} has been down for its resume-time, so the calls through it end",
            directory.partners.server(id)
        );
        self.tell_all_calls(id, NodeChange::Lost);
    }

    /// After a long silence TCP waits for minutes between its tries, and the node would seem down for as long.
    pub(super) fn disconnect_from(&mut self, node: ServerId) {
        let hops = self.node.directory().hops_to_server(node, &self.node.settings.listeners);
        self.outputs.extend(hops.into_iter().map(|hop| Output::Disconnect(hop.remote)));
    }

    pub(super) fn doubt_dialogs_with(&mut self, node: ServerId) {
        self.tell_all_calls(node, NodeChange::InDoubt(probing_time(self.node.calls.count())));
    }

    pub(super) fn tell_group_calls_of_return(&self, node: ServerId) {
        let calls = Vec::from_iter(self.node.group_calls.iter().map(|call| *call));
        calls.into_iter().for_each(|call| self.node.post(call, Input::Node(node, NodeChange::Back)));
    }

    /// Both nodes see both calls in the store, and only the one that is lower in the group's order acts.
    pub(super) fn give_way_to(&self, id: ServerId) {
        let directory = self.node.directory();
        let Some(other) = &directory.partners.server(id).node else { return };
        let outranked =
            self.node.group_calls.iter().filter(|it| directory.is_outranked_by(other, it.key().0, &it.key().1));
        let calls = Vec::from_iter(outranked.map(|call| *call));
        calls.into_iter().for_each(|call| self.node.post(call, Input::GiveWay(other.clone())));
    }

    /// Passes the request to the group's node, or else to the group's call here, which it starts if need be.
    pub(super) fn reenter(&mut self, now: Moment, reentry: Box<Reentry>) {
        let (node, directory) = (self.node.clone(), self.node.directory().clone());
        let host = directory.host_of(reentry.service, &reentry.group, &reentry.shunned);
        if let Some(host) = host.filter(|host| !directory.partners.is_this_node(host)) {
            return self.with_peer_client(now, |peer_client, round| peer_client.ask_for_reentry(round, host, reentry));
        }
        let vacancy = match node.group_calls.entry((reentry.service, reentry.group.clone())) {
            Entry::Vacant(vacancy) => vacancy,
            Entry::Occupied(running) => {
                return node.calls.read(*running.get(), |entry| match entry {
                    Some(entry) => entry.mailbox.post(Input::Reenter(reentry)),
                    // That call is just starting or just ending.
                    None => self.outputs.push_back(Output::Pass(self.shard, Work::Reenter(reentry))),
                });
            }
        };
        let Some(call) =
            Call::in_place_of_lost_call(&reentry, &mut node.request_context(&directory, now, &mut self.random))
        else {
            return;
        };
        let slot = match node.room_for(call.rank().0) {
            Ok(slot) => slot,
            Err(refusal) => {
                node.counters.count(Counter::UrgentCallsFailed);
                return tracing::error!("the lost call of {} cannot be started anew: {refusal}", reentry.group);
            }
        };
        tracing::warn!(call = %node.id_of(slot.handle()), "{call} takes the place of one that was lost with its node");
        let heading = node.settings.listeners.first().and_then(|own| call.heading_without_request(own.address));
        let story = open_story(&node, now, slot.handle(), &call, heading);
        let index = Index::of_group(&node, vacancy.insert(slot.handle()).key().clone());
        self.outputs.push_back(Output::Start(Runner::new(node.clone(), slot, index, call, story)));
    }

    pub(super) fn readmit(&mut self, now: Moment, Readmission { request, sender }: Readmission) {
        match request.message.method() {
            Method::Refer => self.handle_refer(now, request, Some(sender)),
            _ => self.handle_invite(now, &request, Some(sender)),
        }
    }

    /// The node that has sent such a request has given it up, so nobody would be there for a device that rang.
    pub(super) fn refuse_if_late(&self, now: Moment, request: &Incoming) -> Option<Command> {
        let deadline = request.source.server.and_then(|_| request.message.header(Name::CalloutDeadline));
        deadline.and_then(NodeTime::parse).filter(|deadline| self.node.time(now).is_after(*deadline))?;
        tracing::info!(from = %request.source.remote, "a node's {} has come after its deadline", request.message.method());
        Some(request.reject(Rejection::because(Status::REQUEST_TIMEOUT, "the request has come after its deadline")))
    }

    fn tell_all_calls(&self, node: ServerId, change: NodeChange) {
        self.node
            .calls
            .collect(|entry| entry.session_handle.is_none().then(|| entry.mailbox.post(Input::Node(node, change))));
    }
}

//! Passing a request to join or to watch a group call to that call's actor, and starting the call if the group has
//! none.

use dashmap::Entry;

use super::admission::start_trace;
use super::{Dispatcher, DispatcherOutput, ShardWork};
use crate::call::{Call, GroupCall};
use crate::leg::Input;
use crate::observe::LadderParty;
use crate::procedure::group_call::{
    ConferenceSubscription, JoinTarget, conference_clause, controlling_clause, no_such_call,
};
use crate::procedure::{GroupCallKind, PendingJoin};
use crate::server::{ActorState, CallHandle, CallRunner, IndexEntry, tags};
use crate::sip::{Command, IncomingRequest, Rejection};
use crate::time::Moment;

/// The 503 for a request that finds the mailbox of a group call full.
struct Busy {
    /// The shard that has the request's transaction.
    shard: usize,
    response: Command,
}

impl Dispatcher {
    /// Passes a request to join to the group's call, or starts that call. One atomic insertion into
    /// `Node::group_calls` decides which of several simultaneous requests starts the call.
    pub(super) fn join_group_call(&mut self, now: Moment, pending_join: Box<PendingJoin>) {
        let node = self.node.clone();
        let request = &pending_join.join_request;
        let key = request.target.group().map(|group| (request.service, group.clone()));
        let group_entry = match (&request.target, key.map(|key| node.group_calls.entry(key))) {
            (_, Some(vacancy @ Entry::Vacant(_))) => vacancy,
            (_, Some(Entry::Occupied(running))) => {
                // The entry locks a part of the map, so the entry is dropped first.
                let call = *running.get();
                drop(running);
                return self.join_running_call(now, call, pending_join);
            }
            (JoinTarget::Session(session), None) if let Some(call) = tags::parse_session_id(&node, session) => {
                return self.join_running_call(now, call, pending_join);
            }
            (_, None) => return self.refuse_for_no_such_call(now, &pending_join),
        };
        let slot = match node.reserve_call_slot(request.urgency) {
            Ok(slot) => slot,
            Err(refusal) => return self.refuse(now, &pending_join.invite, &refusal),
        };
        let Some(call) = GroupCall::new(&pending_join.join_request, &mut self.env.request_context(now)) else {
            return self.refuse_for_no_such_call(now, &pending_join);
        };
        let call = Call::Group(call.into(), Some(pending_join));

        let trace = call.first_request().map(|invite| {
            self.tracer.assign_call_id(&node, &invite.message, slot.handle(), LadderParty::CALLER);
            start_trace(&node, now, slot.handle(), &call, call.summary(&invite.message, invite.source))
        });
        let index = IndexEntry::of_group(&node, group_entry, slot.handle());
        let runner = CallRunner::new(node.clone(), slot, index, ActorState::Call(call), trace);
        self.outputs.push_back(DispatcherOutput::Start(runner));
    }

    fn join_running_call(&mut self, now: Moment, call: CallHandle, pending_join: Box<PendingJoin>) {
        if let Some(trace) = self.node.calls.read(call, |entry| entry?.trace.clone()) {
            let party = trace.state().ladder.assign_column(pending_join.join_request.user(), None);
            self.tracer.assign_call_id(&self.node, &pending_join.invite.message, call, party);
        }
        let busy = self.busy_response(&pending_join.invite);
        match self.try_post_to_group_call(now, call, Input::Join(pending_join), busy) {
            // The call is just starting or just ending, so the shard tries again after its other work.
            Some(Input::Join(pending_join)) if pending_join.join_request.target.group().is_some() => {
                self.send_work(self.shard, ShardWork::Join(pending_join));
            }
            Some(Input::Join(pending_join)) => self.refuse_for_no_such_call(now, &pending_join),
            _ => {}
        }
    }

    fn refuse_for_no_such_call(&mut self, now: Moment, pending_join: &PendingJoin) {
        let clause = controlling_clause(pending_join.join_request.service, GroupCallKind::Adhoc);
        self.refuse(now, &pending_join.invite, &no_such_call(clause));
    }

    /// Passes a SUBSCRIBE for the conference event package to the call that the request names.
    pub(super) fn subscribe_to_conference(&mut self, now: Moment, subscription: Box<ConferenceSubscription>) {
        let busy = self.busy_response(&subscription.subscribe.request);
        let undelivered = match tags::parse_session_id(&self.node, &subscription.session) {
            Some(call) => self.try_post_to_group_call(now, call, Input::Subscribe(subscription), busy),
            None => Some(Input::Subscribe(subscription)),
        };
        if let Some(Input::Subscribe(subscription)) = undelivered {
            self.refuse(now, &subscription.subscribe.request, &no_such_call(conference_clause(subscription.service)));
        }
    }

    /// Offers a request to a group call, and sends `busy` if the call's mailbox is full. Returns the input if there is
    /// no such group call.
    fn try_post_to_group_call(&mut self, now: Moment, call: CallHandle, input: Input, busy: Busy) -> Option<Input> {
        let mut is_mailbox_full = false;
        let undelivered = self.node.calls.read(call, |entry| {
            let Some(entry) = entry.filter(|entry| entry.is_group) else { return Some(input) };
            // An urgent request is always queued. The limit on transactions bounds the number of such requests.
            if matches!(&input, Input::Join(pending_join) if pending_join.join_request.urgency.is_raised()) {
                entry.mailbox.post(input);
            } else {
                is_mailbox_full = !entry.try_post(input);
            }
            None
        });
        if is_mailbox_full {
            self.execute_at(now, busy.shard, None, busy.response);
        }
        undelivered
    }

    fn busy_response(&self, request: &IncomingRequest) -> Busy {
        let response = request.reject(Rejection::unavailable("the call is too busy"));
        Busy { shard: self.node.shards.of(request.message.call_id()), response }
    }
}

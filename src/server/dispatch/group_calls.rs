//! Passing a request to join or to watch a group call to that call's actor, and starting the call if the group has
//! none.

use dashmap::Entry;

use super::admission::open_story;
use super::{Dispatcher, Output, Work};
use crate::call::Call;
use crate::leg::Input;
use crate::observe::{Counter, Party};
use crate::procedure::group_call::{Destination, Joining, Watcher};
use crate::server::names;
use crate::server::registry::Handle;
use crate::server::runner::{Index, Runner};
use crate::sip::{Command, Incoming, Rejection};
use crate::time::Moment;

/// The 503 for a request that finds the mailbox of a group call full.
struct BusyResponse {
    /// The shard that has the request's transaction.
    shard: usize,
    command: Command,
}

impl Dispatcher {
    /// Passes a request to join to the group's call, or starts that call. One atomic insertion into
    /// [`Node::group_calls`] decides which of several simultaneous requests starts the call.
    pub(super) fn join(&mut self, now: Moment, joining: Box<Joining>) {
        let node = self.node.clone();
        let key = joining.join_request.destination.group().map(|group| (joining.join_request.service, group.clone()));
        let (running, vacancy) = match (&joining.join_request.destination, key.map(|key| node.group_calls.entry(key))) {
            (_, Some(Entry::Occupied(entry))) => (Some(*entry.get()), None),
            (_, Some(Entry::Vacant(entry))) => (None, Some(entry)),
            (Destination::Session(session), None) => (names::read_session(&node, session), None),
            (_, None) => (None, None),
        };
        if let Some(call) = running {
            if let Some(story) = node.calls.read(call, |entry| entry?.story.clone()) {
                let party = story.progress().ladder.seat(joining.join_request.user(), None);
                self.witness.introduce(&node, &joining.invite.message, call, party);
            }

            let busy = self.busy_response(&joining.invite);
            return match self.offer(now, call, Input::Join(joining), busy) {
                // The call is just starting or just ending, so the shard tries again after its other work.
                Some(Input::Join(joining)) if joining.join_request.destination.group().is_some() => {
                    self.outputs.push_back(Output::Pass(self.shard, Work::Join(joining)));
                }
                Some(Input::Join(joining)) => {
                    self.refuse(now, &joining.invite, &joining.no_such_call(), Counter::CallsRefused)
                }
                _ => {}
            };
        }
        let Some(vacancy) = vacancy else {
            return self.refuse(now, &joining.invite, &joining.no_such_call(), Counter::CallsRefused);
        };
        let slot = match node.room_for(joining.join_request.urgency) {
            Ok(slot) => slot,
            Err(refusal) => return self.refuse(now, &joining.invite, &refusal, Counter::CallsRefused),
        };
        match Call::group(joining, &mut self.env.request_context(now)) {
            Ok(call) => {
                let (handle, first) = (slot.handle(), call.first_request());
                if let Some(invite) = first {
                    self.witness.introduce(&node, &invite.message, handle, Party::CALLER);
                }
                let story = first.and_then(|invite| {
                    open_story(&node, now, handle, &call, call.heading(&invite.message, invite.source))
                });
                let index = Index::of_group(&node, vacancy.insert(handle).key().clone());
                self.outputs.push_back(Output::Start(Runner::new(node.clone(), slot, index, call, story)));
            }
            Err(joining) => self.refuse(now, &joining.invite, &joining.no_such_call(), Counter::CallsRefused),
        }
    }

    /// Passes a SUBSCRIBE for the conference event package to the call that the request names.
    pub(super) fn watch(&mut self, now: Moment, watcher: Box<Watcher>) {
        let busy = self.busy_response(&watcher.subscribing.request);
        let undelivered = match names::read_session(&self.node, &watcher.session) {
            Some(call) => self.offer(now, call, Input::Watch(watcher), busy),
            None => Some(Input::Watch(watcher)),
        };
        if let Some(Input::Watch(watcher)) = undelivered {
            self.refuse(now, &watcher.subscribing.request, &watcher.no_such_call(), Counter::SubscriptionsRefused);
        }
    }

    /// Offers a request to a group call, and sends `busy` if the call's mailbox is full. Returns the input if there is
    /// no such group call.
    fn offer(&mut self, now: Moment, call: Handle, input: Input, busy: BusyResponse) -> Option<Input> {
        let mut is_mailbox_full = false;
        let undelivered = self.node.calls.read(call, |entry| {
            let Some(entry) = entry.filter(|entry| entry.is_group) else { return Some(input) };
            // An urgent request is always queued. The limit on transactions bounds the number of such requests.
            if matches!(&input, Input::Join(joining) if joining.join_request.urgency.is_raised()) {
                entry.mailbox.post(input);
            } else {
                is_mailbox_full = !entry.offer(input);
            }
            None
        });
        if is_mailbox_full {
            self.execute_at(now, busy.shard, None, busy.command);
        }
        undelivered
    }

    fn busy_response(&self, request: &Incoming) -> BusyResponse {
        let command = request.reject(Rejection::unavailable("the call is too busy"));
        BusyResponse { shard: self.node.shards.of(request.message.call_id()), command }
    }
}

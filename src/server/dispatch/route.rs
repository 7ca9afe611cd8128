//! Routing a SIP request or a transaction's event to its procedure or to its owner.

use super::Dispatcher;
use crate::leg::Input;
use crate::server::{CallHandle, TransactionOwner, TransactionUser, tags};
use crate::sip::{self, Command, IncomingRequest, LegId, Rejection, TransactionEvent};
use crate::time::Moment;
use crate::wire::sip::{Header, Method, Status};

impl Dispatcher {
    /// Routes a request that has created a new server transaction, by its method and its To tag.
    pub(super) fn dispatch(&mut self, now: Moment, request: Box<IncomingRequest>) {
        use Method::{Invite, Options, Publish, Refer, Register, Subscribe};
        if let Some(refusal) = self.refuse_for_lost_call(now, &request).or_else(|| self.refuse_if_late(now, &request)) {
            return self.transactions.execute(now, None, refusal);
        }
        let (message, to_tag) = (&request.message, request.message.tag_of_to());
        // A request with a To tag that is not ours has no owner either.
        let user = to_tag.and_then(|tag| tags::parse_tag(&self.node, tag));
        let allowed_methods: &[_] = match user.map(|user| user.owner) {
            Some(TransactionOwner::PeerClient) => &[Subscribe, Method::Notify],
            _ => &[Register, Publish, Subscribe, Method::Message, Refer],
        };
        if let Err(rejection) = sip::check_request(message, request.source, allowed_methods) {
            return self.transactions.execute(now, None, request.reject(rejection));
        }
        match (message.method(), to_tag, user) {
            (Register | Publish, ..) => self.handle_registration(now, request),
            (Method::Message, None, _) => self.handle_standalone_request(now, request, None),
            (Refer, ..) | (Invite | Subscribe, None, _) => self.unprotect_and_handle(now, request),
            (_, _, Some(user)) => self.deliver(now, user, TransactionEvent::Request(request)),
            (Options, None, _) => {
                self.detect_fixed_position_restart(now, &request);
                let clock = self.node.directory().partners.node_at(request.source).map(|_| self.node.time(now));
                let response = request.respond(Status::OK, &sip::capabilities().headers(Header::CalloutClock, clock));
                self.transactions.execute(now, None, response);
            }
            _ => self.transactions.execute(now, None, request.reject(Rejection::new(Status::DOES_NOT_EXIST))),
        }
    }

    /// Gives a transaction's event, or a request within a dialog, to its owner.
    pub(super) fn deliver(&mut self, now: Moment, user: TransactionUser, event: TransactionEvent) {
        let TransactionUser { owner, leg } = user;
        match owner {
            TransactionOwner::Notifications => self.with_notifications(now, |notifications, context, commands| {
                notifications.handle_event(context, commands, leg, event)
            }),
            TransactionOwner::Call(call) => {
                let command = self.deliver_to_call(call, leg, event);
                command.into_iter().for_each(|command| self.transactions.execute(now, None, command));
            }
            // Only a call's leg may name a shard in its high bits, so this tag is not one that we have made.
            _ if leg.0 > LegId::MAX_NUMBER => {
                event.default_command().into_iter().for_each(|command| self.transactions.execute(now, None, command))
            }
            TransactionOwner::Presence => self
                .with_presence(now, |presence, context, commands| presence.handle_event(context, commands, leg, event)),
            TransactionOwner::PeerClient => {
                self.with_peer_client(now, |client, context| client.handle_event(context, leg, event))
            }
        }
    }

    /// Posts the event to the call's actor. If the actor cannot receive the event, returns the shard's own reaction.
    fn deliver_to_call(&self, call: CallHandle, leg: LegId, event: TransactionEvent) -> Option<Command> {
        self.node.calls.read(call, |entry| {
            // A leg lives on one shard, so a request that arrives on another shard does not belong to that leg.
            match (entry.filter(|entry| self.node.shards.of_leg(leg, entry.shard) == self.shard), event) {
                (None, event) => event.default_command(),
                // A BYE is never refused: the device sends no second BYE, and would stay listed as a participant.
                (Some(entry), TransactionEvent::Request(request))
                    if entry.shard != self.shard && request.message.method() != Method::Bye =>
                {
                    let busy = request.reject(Rejection::unavailable("the call is too busy"));
                    let is_queued =
                        entry.is_group && entry.try_post(Input::Sip(leg, TransactionEvent::Request(request)));
                    (!is_queued).then_some(busy)
                }
                (Some(entry), event) => {
                    entry.mailbox.post(Input::Sip(leg, event));
                    None
                }
            }
        })
    }
}

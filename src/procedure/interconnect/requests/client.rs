//! Sends the requests of one shard to other servers outside any call: forwarded requests, publications about our users,
//! and probes.

use super::context::{News, PeerContext};
use super::forward::Relay;
use super::pending::{Errand, Errands, RequestClass};
use super::probe::{conclude_probe, send_due_probes};
use super::publisher::Publisher;
use crate::directory::{Function, Partner};
use crate::procedure::context::RequestContext;
use crate::procedure::group_call::Reentry;
use crate::procedure::interconnect::Forward;
use crate::procedure::targets::{ForkTarget, with_asserted_identity};
use crate::sip::{Command, Event, Hop, Incoming, Leg, Rejection, ServerId};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::sip::{Message, Method, Status};

/// The user agent client for the requests of one shard to other servers outside any call.
#[derive(Default)]
pub struct PeerClient {
    errands: Errands,
    publisher: Publisher,
}

impl PeerClient {
    pub fn forward(
        &mut self,
        round: &mut PeerContext<'_, '_>,
        request: Box<Incoming>,
        way_back: Hop,
        forward: Forward,
    ) {
        let leg = self.errands.new_leg();
        let kind = if request.message.method() == Method::Subscribe {
            RequestClass::Subscription
        } else {
            RequestClass::Transaction
        };
        match forward.to.server().filter(|server| self.errands.has_room(*server, kind)) {
            Some(server) => {
                if let Some(relay) = Relay::start(round, leg, server, request, way_back, forward) {
                    self.errands.insert(leg, server, Errand::Relay(relay.into()));
                }
            }
            None => {
                round.commands.push((leg, request.reject(Rejection::unavailable("too much waits for that partner"))))
            }
        }
    }

    /// Asks the node that hosts the call of a group, or that is to host the call, to invite a device.
    pub fn ask_for_reentry(&mut self, round: &mut PeerContext<'_, '_>, node: &Partner, mut reentry: Box<Reentry>) {
        let (leg, service, context) = (self.errands.new_leg(), reentry.service, &*round.context);
        let to = ForkTarget::of_partner((node, Function::Controlling), service, &reentry.user, context);
        let until = context.now + context.directory.partners.server(node.server).response_time;
        let content =
            to.with_deadline(context.directory, until, with_asserted_identity(service, reentry.content(), context));
        let has_room = self.errands.has_room(node.server, RequestClass::Transaction);
        reentry.shunned.push(node.server);
        match has_room.then(|| round.send(leg, &to, service, Method::Message, content)).flatten() {
            Some(branch) => self.errands.insert(leg, node.server, Errand::Reentry(branch, until, reentry)),
            None => round.news.push(News::Unplaced(reentry)),
        }
    }

    /// Publishes the changes of a user of this shard whose bindings or location may have changed.
    pub fn follow_change(&mut self, round: &mut PeerContext<'_, '_>, user: &Identity) {
        self.publisher.follow_change(round.context, user);
        self.publisher.send_due(round, &mut self.errands);
    }

    /// Records that a device of the user may have restarted. A call of [`Self::publish_changes`] must follow.
    pub fn note_start(&mut self, user: &Identity) {
        self.publisher.note_start(user);
    }

    /// Publishes everything again: to all servers at the start, or to one server that may have restarted.
    pub fn publish_anew(
        &mut self,
        context: &RequestContext<'_>,
        server: Option<ServerId>,
        is_own: impl Fn(&Identity) -> bool,
    ) {
        if context.directory.partners.own_role.has(Function::Terminating) {
            self.publisher.start_again(context, server, is_own);
        }
    }

    pub fn handle_event(&mut self, round: &mut PeerContext<'_, '_>, leg: Leg, event: Event) {
        let Some((server, errand)) = self.errands.remove(leg) else {
            return round.commands.extend(event.unwanted().map(|command| (leg, command)));
        };
        match (errand, event) {
            (Errand::Relay(mut relay), event) => {
                if relay.handle_event(round, event).is_continue() {
                    self.errands.insert(leg, server, Errand::Relay(relay));
                }
            }
            (errand, Event::Response { response, .. }) if response.status().is_some_and(|it| !it.is_provisional()) => {
                self.conclude(round, server, errand, Some(&response))
            }
            (errand, Event::Failed { .. }) => self.conclude(round, server, errand, None),
            (errand, event) => {
                round.commands.extend(event.unwanted().map(|command| (leg, command)));
                self.errands.insert(leg, server, errand);
            }
        }
    }

    pub fn handle_timeout(&mut self, round: &mut PeerContext<'_, '_>) {
        while let Some((_, leg)) = self.errands.first_deadline().filter(|(deadline, _)| *deadline <= round.context.now)
        {
            let Some((server, errand)) = self.errands.remove(leg) else { continue };
            if let Some(branch) = errand.timed_request() {
                round.commands.push((leg, Command::Abandon(branch)));
                self.conclude(round, server, errand, None);
            }
        }
        send_due_probes(round, &mut self.errands);
        self.publisher.send_due(round, &mut self.errands);
    }

    /// The deadline leaves out the probes that are due. The server watches those, because any call can make a probe
    /// due.
    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.errands.first_deadline().map(|(deadline, _)| deadline), self.publisher.deadline()])
    }

    fn conclude(
        &mut self,
        round: &mut PeerContext<'_, '_>,
        server: ServerId,
        errand: Errand,
        response: Option<&Message>,
    ) {
        let (now, status) = (round.context.now, response.and_then(Message::status));
        if status.is_none() {
            round.context.directory.partners.server(server).health.suspect(now);
        }
        match errand {
            Errand::Probe(probe) => conclude_probe(round, &mut self.errands, server, *probe, response),
            Errand::Reentry(..) if status.is_some_and(Status::is_success) => {}
            Errand::Reentry(.., reentry) => round.news.push(News::Unplaced(reentry)),
            Errand::Publication(publication) => {
                self.publisher.conclude(round, *publication, response);
                self.publisher.send_due(round, &mut self.errands);
            }
            Errand::Relay(_) => {}
        }
    }
}

//! Sends the requests of one shard to other servers outside any call: forwarded requests, publications about our users,
//! and probes.

use super::context::{PeerContext, PeerEvent};
use super::forward::Forwarder;
use super::pending::{PendingRequest, PendingRequests, RequestClass};
use super::probe::{handle_probe_outcome, send_due_probes};
use super::publisher::Publisher;
use crate::directory::{Function, Partner};
use crate::procedure::interconnect::RequestToForward;
use crate::procedure::{ForkTarget, Reentry, with_asserted_identity};
use crate::sip::{Command, Hop, IncomingRequest, LegId, Rejection, ServerId, TransactionEvent};
use crate::time::{Moment, earliest};
use crate::wire::Identity;
use crate::wire::sip::{Message, Method, Status};

/// The user agent client for the requests of one shard to other servers outside any call.
#[derive(Default)]
pub struct PeerClient {
    requests: PendingRequests,
    pub publisher: Publisher,
}

impl PeerClient {
    pub fn forward(
        &mut self,
        outbound: &mut PeerContext<'_, '_>,
        request: Box<IncomingRequest>,
        return_hop: Hop,
        forward: RequestToForward,
    ) {
        let leg = self.requests.new_leg();
        let is_subscription = request.message.method() == Method::Subscribe;
        let kind = if is_subscription { RequestClass::Subscription } else { RequestClass::Transaction };
        let Some(server) = forward.target.server.filter(|server| self.requests.has_capacity(*server, kind)) else {
            let rejection = Rejection::unavailable("too much waits for that partner");
            return outbound.commands.push((leg, request.reject(rejection)));
        };
        if let Some(forwarder) = Forwarder::start(outbound, leg, server, request, return_hop, forward) {
            self.requests.insert(leg, server, PendingRequest::Forwarder(forwarder.into()));
        }
    }

    /// Asks the node that hosts the call of a group, or that is to host the call, to invite a device.
    pub fn request_reentry(&mut self, outbound: &mut PeerContext<'_, '_>, node: &Partner, mut reentry: Box<Reentry>) {
        let (leg, service, context) = (self.requests.new_leg(), reentry.service, &*outbound.context);
        let to = ForkTarget::of_partner(node, Function::Controlling, service, &reentry.user, context);
        let until = context.now + context.directory.partners.server(node.server).response_time;
        let content =
            to.with_deadline(context.directory, until, with_asserted_identity(service, reentry.content(), context));
        let has_capacity = self.requests.has_capacity(node.server, RequestClass::Transaction);
        reentry.excluded_nodes.push(node.server);
        match has_capacity.then(|| outbound.send(leg, &to, service, Method::Message, content)).flatten() {
            Some(branch) => self.requests.insert(leg, node.server, PendingRequest::Reentry(branch, until, reentry)),
            None => outbound.events.push(PeerEvent::ReentryFailed(reentry)),
        }
    }

    /// Publishes the changes of a user of this shard whose bindings or location may have changed.
    pub fn publish_changes(&mut self, outbound: &mut PeerContext<'_, '_>, user: &Identity) {
        self.publisher.mark_changed(outbound.context, user);
        self.publisher.send_due(outbound, &mut self.requests);
    }

    pub fn handle_event(&mut self, outbound: &mut PeerContext<'_, '_>, leg: LegId, event: TransactionEvent) {
        let Some((server, pending)) = self.requests.remove(leg) else {
            return outbound.commands.extend(event.default_command().map(|command| (leg, command)));
        };
        match (pending, event) {
            (PendingRequest::Forwarder(mut forwarder), event) => {
                if forwarder.handle_event(outbound, event).is_continue() {
                    self.requests.insert(leg, server, PendingRequest::Forwarder(forwarder));
                }
            }
            (pending, TransactionEvent::Response { response, .. })
                if response.status().is_some_and(|it| !it.is_provisional()) =>
            {
                self.handle_outcome(outbound, server, pending, Some(&response))
            }
            (pending, TransactionEvent::Failed { .. }) => self.handle_outcome(outbound, server, pending, None),
            (pending, event) => {
                outbound.commands.extend(event.default_command().map(|command| (leg, command)));
                self.requests.insert(leg, server, pending);
            }
        }
    }

    pub fn handle_timeout(&mut self, outbound: &mut PeerContext<'_, '_>) {
        let now = outbound.context.now;
        while let Some((_, leg)) = self.requests.first_deadline().filter(|(deadline, _)| *deadline <= now) {
            let Some((server, pending)) = self.requests.remove(leg) else { continue };
            if let Some(branch) = pending.timed_request() {
                outbound.commands.push((leg, Command::Abandon(branch)));
                self.handle_outcome(outbound, server, pending, None);
            }
        }
        send_due_probes(outbound, &mut self.requests);
        self.publisher.send_due(outbound, &mut self.requests);
    }

    /// The deadline leaves out the probes that are due. The server watches those, because any call can make a probe
    /// due.
    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.requests.first_deadline().map(|(deadline, _)| deadline), self.publisher.deadline()])
    }

    fn handle_outcome(
        &mut self,
        outbound: &mut PeerContext<'_, '_>,
        server: ServerId,
        pending: PendingRequest,
        response: Option<&Message>,
    ) {
        let (now, status) = (outbound.context.now, response.and_then(Message::status));
        if status.is_none() {
            outbound.context.directory.partners.server(server).health.suspect(now);
        }
        match pending {
            PendingRequest::Probe(probe) => {
                handle_probe_outcome(outbound, &mut self.requests, server, *probe, response)
            }
            PendingRequest::Reentry(..) if status.is_some_and(Status::is_success) => {}
            PendingRequest::Reentry(.., reentry) => outbound.events.push(PeerEvent::ReentryFailed(reentry)),
            PendingRequest::Publication(publication) => {
                self.publisher.handle_outcome(outbound, *publication, response);
                self.publisher.send_due(outbound, &mut self.requests);
            }
            PendingRequest::Forwarder(_) => {}
        }
    }
}

//! Forwards a request to another server, and relays the response. A SUBSCRIBE creates a dialog on each side, and the
//! later requests of those dialogs are forwarded in the same way.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use super::context::PeerContext;
use crate::procedure::interconnect::{RequestToForward, hide_topology, server_timeout};
use crate::procedure::private_call::{forwarded_response_content, relayed_status};
use crate::procedure::{copy_headers, participant_contact};
use crate::sip::{
    Branch, Command, Dialog, Hop, IncomingRequest, LegId, Rejection, ServerId, TRANSACTION_TIMEOUT, TransactionEvent,
};
use crate::state::{LoopGuard, MappedSession};
use crate::time::Moment;
use crate::wire::sip::{Content, Header, Message, Method, Parameters, Status};
use crate::wire::{Service, multipart};

const MAX_SUBSCRIPTION_TIME: Duration = Duration::from_secs(24 * 3600);

const MAX_FORWARDED: usize = 8;

const COPIED_IN_REQUESTS: [Header; 5] =
    [Header::Event, Header::Expires, Header::Accept, Header::SubscriptionState, Header::PAssertedIdentity];

const COPIED_IN_RESPONSES: [Header; 4] = [Header::Expires, Header::MinExpires, Header::SipETag, Header::RetryAfter];

/// A back-to-back user agent for one forwarded MESSAGE, PUBLISH or subscription.
pub struct Forwarder {
    leg: LegId,
    server: ServerId,
    service: Service,
    /// Indexed by [`Side`].
    dialogs: [Dialog; 2],
    forwarded: Vec<ForwardedRequest>,
    hides_topology: bool,
    /// The end of the subscription. `None` for any other request.
    pub expires_at: Option<Moment>,
    _session: Option<Arc<MappedSession>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Sender,
    Partner,
}

/// A received request that awaits the response to its forwarded copy.
struct ForwardedRequest {
    request: Box<IncomingRequest>,
    from: Side,
    copy: Branch,
    _loop_guard: Option<LoopGuard>,
}

impl Forwarder {
    /// Forwards the first request. Returns `None` after refusing the request because the server has no address.
    pub fn start(
        outbound: &mut PeerContext<'_, '_>,
        leg: LegId,
        server: ServerId,
        request: Box<IncomingRequest>,
        return_hop: Hop,
        RequestToForward { service, target, content, session, loop_guard }: RequestToForward,
    ) -> Option<Self> {
        let Some(onward) = target.dialog(service, leg, outbound.identifiers, outbound.context) else {
            let refusal = server_timeout(outbound.context.directory, server, service, &target.request_uri);
            outbound.commands.push((leg, refusal.response(&request, outbound.context.settings)));
            return None;
        };
        let tag = outbound.identifiers.tag(leg, outbound.context.random);
        let dialogs = [Dialog::as_uas(&request, return_hop, &tag), onward];
        let (is_subscription, hides_topology) = (request.message.method() == Method::Subscribe, loop_guard.is_some());
        let expires_at = is_subscription.then(|| outbound.context.now + 2 * TRANSACTION_TIMEOUT);
        let mut forwarder = Self {
            leg,
            server,
            service,
            dialogs,
            forwarded: Vec::new(),
            hides_topology,
            expires_at,
            _session: session,
        };
        forwarder.send(outbound, Side::Sender, request, target.add_target_headers(service, content), loop_guard);
        Some(forwarder)
    }

    /// After `Break`, the caller must drop the forwarder.
    pub fn handle_event(&mut self, outbound: &mut PeerContext<'_, '_>, event: TransactionEvent) -> ControlFlow<()> {
        match event {
            TransactionEvent::Request(request) => self.handle_request(outbound, request),
            TransactionEvent::Response { branch, response, .. }
                if response.status().is_some_and(|it| !it.is_provisional()) =>
            {
                return self.handle_outcome(outbound, branch, Some(response));
            }
            TransactionEvent::Failed { branch, .. } => return self.handle_outcome(outbound, branch, None),
            _ => {}
        }
        Continue(())
    }

    fn handle_request(&mut self, outbound: &mut PeerContext<'_, '_>, mut request: Box<IncomingRequest>) {
        let (message, onward) = (&request.message, &self.dialogs[Side::Partner as usize]);
        // The first NOTIFY may overtake the 200 that creates its dialog.
        let is_partners = message.call_id() == onward.call_id() && message.tag_of_to() == Some(onward.local_tag());
        let from = match message.method() {
            _ if self.expires_at.is_none() => None,
            Method::Notify if is_partners => Some(Side::Partner),
            Method::Subscribe if self.dialogs[Side::Sender as usize].matches(message) => Some(Side::Sender),
            _ => None,
        };
        let checked = from.ok_or(Rejection::new(Status::DOES_NOT_EXIST)).and_then(|from| {
            let (has_capacity, dialog) = (self.forwarded.len() < MAX_FORWARDED, &mut self.dialogs[from as usize]);
            request.decrypt_and_verify(&dialog.security)?;
            if !(has_capacity && dialog.accept_cseq(&request.message)) {
                return Err(Rejection::new(Status::SERVER_INTERNAL_ERROR));
            }
            if from == Side::Sender {
                dialog.refresh_target(&request.message);
                dialog.record_source(request.source);
            }
            Ok(from)
        });
        let from = match checked {
            Ok(from) => from,
            Err(rejection) => return outbound.commands.push((self.leg, request.reject(rejection))),
        };
        // The bodies and the identity from a subscriber have not been checked, and so are not forwarded.
        let is_checked = from == Side::Partner;
        let names = COPIED_IN_REQUESTS.into_iter().filter(|name| is_checked || *name != Header::PAssertedIdentity);
        let parts = multipart::parts_of(&request.message).ok().filter(|_| is_checked);
        let content = copy_headers(Content::new(), names, &request.message).parts(parts.into_iter().flatten());
        self.send(outbound, from, request, self.hide_topology_at_gateway(outbound, content), None);
    }

    fn send(
        &mut self,
        outbound: &mut PeerContext<'_, '_>,
        from: Side,
        request: Box<IncomingRequest>,
        content: Content,
        loop_guard: Option<LoopGuard>,
    ) {
        let content = self.with_contact(from.opposite(), content);
        let dialog = &mut self.dialogs[from.opposite() as usize];
        let (copy, command) = dialog.request_command(request.message.method(), &content, outbound.context.random);
        outbound.commands.push((self.leg, command));
        self.forwarded.push(ForwardedRequest { request, from, copy, _loop_guard: loop_guard });
    }

    fn handle_outcome(
        &mut self,
        outbound: &mut PeerContext<'_, '_>,
        branch: Branch,
        response: Option<Box<Message>>,
    ) -> ControlFlow<()> {
        let Some(ForwardedRequest { request, from, .. }) = self.forwarded.extract_if(.., |it| it.copy == branch).next()
        else {
            return Continue(());
        };
        let (status, content) = match response {
            Some(response) => self.read_response(outbound, from, response),
            None if from == Side::Partner => (Status::REQUEST_TIMEOUT, Content::new()),
            None => {
                let (context, target) = (&outbound.context, self.dialogs[Side::Partner as usize].remote_target());
                context.directory.partners.server(self.server).health.suspect(context.now);
                let rejection = server_timeout(context.directory, self.server, self.service, target).rejection;
                (rejection.status, rejection.into_content(&context.settings.domain))
            }
        };
        let mut content = self.hide_topology_at_gateway(outbound, content);
        if status.is_success() {
            content = self.with_contact(from, content).copy_header(Header::RecordRoute, &request.message);
        }
        let head = request.response_head(self.dialogs[from as usize].local_tag());
        let response = head.write_response(status, &request.security.protect(&content));
        outbound.commands.push((self.leg, Command::Respond { key: request.key, response }));

        let state = Parameters::split_off(request.message.header(Header::SubscriptionState).unwrap_or_default()).0;
        if !status.is_success() || state.eq_ignore_ascii_case("terminated") {
            // The requests that are still being forwarded end with their transactions.
            self.expires_at = None;
        }
        if self.expires_at.is_none() && self.forwarded.is_empty() { Break(()) } else { Continue(()) }
    }

    fn read_response(
        &mut self,
        outbound: &PeerContext<'_, '_>,
        target: Side,
        mut response: Box<Message>,
    ) -> (Status, Content) {
        let status = response.status().unwrap_or(Status::SERVER_INTERNAL_ERROR);
        let dialog = &mut self.dialogs[target.opposite() as usize];
        // A response that fails verification loses its bodies.
        let _ = dialog.security.unprotect(&mut response);
        if target == Side::Sender
            && status.is_success()
            && let Some(expiry) = &mut self.expires_at
        {
            if !dialog.is_confirmed() {
                dialog.confirm(&response);
            }
            let granted = response.seconds_in(Header::Expires).unwrap_or(MAX_SUBSCRIPTION_TIME);
            *expiry = outbound.context.now + granted.min(MAX_SUBSCRIPTION_TIME) + TRANSACTION_TIMEOUT;
        }
        (relayed_status(status), copy_headers(forwarded_response_content(&response), COPIED_IN_RESPONSES, &response))
    }

    fn with_contact(&self, target: Side, content: Content) -> Content {
        let contact = self.expires_at.map(|_| participant_contact(self.service, self.dialogs[target as usize].hop()));
        content.headers(Header::Contact, contact)
    }

    fn hide_topology_at_gateway(&self, outbound: &PeerContext<'_, '_>, content: Content) -> Content {
        if self.hides_topology { hide_topology(&content, &outbound.context.settings.domain) } else { content }
    }
}

impl Side {
    fn opposite(self) -> Self {
        if self == Self::Sender { Self::Partner } else { Self::Sender }
    }
}

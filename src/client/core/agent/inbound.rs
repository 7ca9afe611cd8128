//! Routes each incoming SIP message and media packet to its call or procedure.
//!
//! The hop-by-hop protection is removed here, except from messages that a SIP session decrypts itself.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use super::{Agent, EarlyDatagram};
use crate::client::EndReason;
use crate::client::core::call::Call;
use crate::client::core::emergency::{CallActivity, Counterpart, Notification};
use crate::client::core::handles::{ALERTS, PUBLISHER, REGISTRATION};
use crate::client::core::registration::Registration;
use crate::client::core::{CallNumber, Channel, Output};
use crate::sip::{self, Inbound, IncomingRequest, Rejection};
use crate::time::Moment;
use crate::wire::Urgency;
use crate::wire::rtp::{self, PacketClass};
use crate::wire::sip::{Content, Header, Message, Method, Status};

/// Media can arrive before the 200 response that names its source. This many such packets are kept.
const MAX_EARLY_DATAGRAMS: usize = 64;
/// The time for which a packet from an unknown source is kept.
const EARLY_RETENTION: Duration = Duration::from_secs(2);

impl Agent {
    pub fn handle_inbound(&mut self, now: Moment, inbound: Inbound) {
        match inbound {
            Inbound::Pong(source, mapped) if source.remote == self.context.device.hop.remote => {
                self.with_registration(now, |registration, context| registration.handle_pong(context, mapped))
            }
            Inbound::Closed(hop, cause) if hop.remote == self.context.device.hop.remote => {
                self.with_registration(now, |registration, context| registration.handle_closed(context, cause))
            }
            inbound => self.transactions.handle_inbound(now, inbound),
        }
    }

    pub fn handle_datagram(&mut self, now: Moment, channel: Channel, source: SocketAddr, datagram: &[u8]) {
        let Some(&id) = self.by_source.get(&(channel, source)) else {
            if self.early.len() == MAX_EARLY_DATAGRAMS {
                self.early.pop_front();
            }
            if !self.calls.is_empty() {
                self.early.push_back(EarlyDatagram { arrived_at: now, channel, source, bytes: datagram.to_vec() });
            }
            return;
        };
        let session = self.sessions.get(&id).map(|session| session.service);
        let service = session.or_else(|| Some(self.calls.get(&id)?.service));
        let is_rtcp = !matches!(channel, Channel::Rtp(_)) || rtp::classify(datagram) == PacketClass::Rtcp;
        let srtcp = service.filter(|_| is_rtcp).and_then(|service| self.context.device.csk.security.srtcp(service));
        let decrypted = srtcp.map(|srtcp| srtcp.unprotect(datagram));
        let Some(datagram) = decrypted.as_ref().map_or(Some(datagram), Option::as_deref) else { return };
        if session.is_some() {
            self.with_session(now, id, |session, context| session.handle_datagram(context, channel, datagram));
        } else {
            self.with_call(now, id, |call, context| call.handle_datagram(context, channel, datagram));
        }
    }

    /// Handles a new incoming request.
    pub(super) fn handle_request(&mut self, now: Moment, mut request: Box<IncomingRequest>) {
        let checked = self.check_request(&mut request);
        let message = &request.message;
        let response = match (checked, message.tag_of_to().map(CallNumber::of_tag), message.method()) {
            (Err(rejection), ..) => request.reject(rejection),
            (Ok(()), Some(Some(id)), _) => return self.route_event(now, id, sip::TransactionEvent::Request(request)),
            (Ok(()), None, Method::Message) => match self.receive_message(now, message) {
                Ok(()) => request.respond(Status::OK, &Content::new()),
                Err(rejection) => request.reject(rejection),
            },
            (Ok(()), None, Method::Invite) => match self.receive_invite(now, &request) {
                Ok(()) => return,
                Err(rejection) => request.reject(rejection),
            },
            (Ok(()), None, Method::Options) => request.respond(Status::OK, &sip::capabilities()),
            (Ok(()), ..) => request.reject(Rejection::new(Status::DOES_NOT_EXIST)),
        };
        self.transactions.execute(now, None, response);
    }

    fn check_request(&self, request: &mut IncomingRequest) -> Result<(), Rejection> {
        sip::check_request(&request.message, request.source, &[Method::Notify, Method::Message])?;
        let is_from_other_host = request.source.remote.ip() != self.context.device.hop.remote.ip();
        match (request.message.tag_of_to(), request.message.method()) {
            (None, Method::Invite | Method::Message) if is_from_other_host => {
                Err(Rejection::because(Status::FORBIDDEN, "calls are taken from this client's server only"))
            }
            (None, Method::Invite | Method::Message) | (_, Method::Notify) => {
                request.decrypt_and_verify(&self.context.device.csk.security)
            }
            _ => Ok(()),
        }
    }

    fn receive_message(&mut self, now: Moment, message: &Message) -> Result<(), Rejection> {
        let notification = Notification::read(message, &self.alerts)?;
        if let Some(cause) = notification.info.callout.deregistration {
            self.with_registration(now, |registration, context| registration.handle_log_off(context, cause));
            return Ok(());
        }
        let calls = self.calls_with(&notification.about);
        let activity = calls.iter().filter_map(|id| self.call(*id)).map(Call::activity).max();
        // The server notifies the participants of a call by re-INVITE. So a repeated MESSAGE suggests that the server
        // no longer counts us as a participant.
        if notification.info.callout.is_restatement {
            calls.into_iter().for_each(|id| self.with_call(now, id, Call::probe_now));
        }
        notification.apply(self.context.enter(now, ALERTS), activity.unwrap_or(CallActivity::None))
    }

    fn receive_invite(&mut self, now: Moment, invite: &IncomingRequest) -> Result<(), Rejection> {
        let id = self.context.next_call();
        let (call, call_info) = Call::receive(self.context.enter(now, id), invite)?;
        let urgency = call_info.urgency;
        self.admit_call(now, &call, urgency).inspect_err(|_| {
            if urgency.is_raised() {
                self.context.enter(now, id).record_missed(&call.priority.counterpart);
            }
        })?;
        self.calls.insert(id, call.into());
        self.context.outputs.push_back(Output::NewCall(id, call_info));
        self.with_call(now, id, |call, context| call.commence(context, urgency, &invite.message));
        Ok(())
    }

    /// Decides whether the device has capacity for an incoming call. Only calls that are at least as urgent as the new
    /// call count against the limit.
    fn admit_call(&mut self, now: Moment, new: &Call, urgency: Urgency) -> Result<(), Rejection> {
        let (is_group, max_calls) = (new.kind.is_group(), self.context.device.config.max_calls);
        let is_full = |agent: &Self, ignored: &[CallNumber]| {
            let others = agent.calls().filter(|id| !ignored.contains(id)).filter_map(|id| agent.call(id));
            agent.has_max_calls() && others.filter(|call| call.effective_urgency() >= urgency).count() >= max_calls
        };
        // An existing call with the same counterpart may be a stale duplicate. A group has only one call. A caller who
        // raises an emergency while we are full has lost its earlier call with us.
        let may_have_duplicates = is_group || (urgency == Urgency::Emergency && is_full(self, &[]));
        let duplicates = if may_have_duplicates { self.calls_with(&new.priority.counterpart) } else { Vec::new() };
        for &id in &duplicates {
            let Some(duplicate) = self.call(id) else { continue };
            let is_same_session =
                duplicate.focus.as_ref().is_some_and(|it| it.session == new.session.dialog().remote_target());
            if duplicate.is_calling() && !is_group {
                return Err(busy());
            } else if duplicate.is_ringing() || !is_group {
                self.with_on_demand(now, id, |_, _| Some(EndReason::Lost));
            } else if duplicate.is_calling() || is_same_session {
                // If two INVITEs cross, our own INVITE wins. If the server has lost our leg instead, the probe ends our
                // call, and the server's next INVITE finds us free.
                self.with_call(now, id, Call::probe_now);
                return Err(busy().header(Header::RetryAfter, 1));
            } else {
                self.with_call(now, id, Call::probe_now);
            }
        }
        if !is_full(self, &duplicates) {
            return Ok(());
        }
        BTreeSet::from_iter(self.calls()).into_iter().for_each(|id| self.with_call(now, id, Call::probe_now));
        Err(busy())
    }

    pub(super) fn calls_with(&self, about: &Counterpart) -> Vec<CallNumber> {
        let is_with = |id: &CallNumber| self.call(*id).is_some_and(|call| call.priority.counterpart.is_same(about));
        BTreeSet::from_iter(self.calls().filter(is_with)).into_iter().collect()
    }

    /// Passes a transaction event to its owner: the registration, the publisher, the alerts, a session or a call.
    pub(super) fn route_event(&mut self, now: Moment, id: CallNumber, mut event: sip::TransactionEvent) {
        if let sip::TransactionEvent::Response { response, .. } = &mut event
            && matches!(
                response.method(),
                Method::Register | Method::Publish | Method::Subscribe | Method::Message | Method::Refer
            )
        {
            // A response that fails verification or decryption loses its bodies, and is still processed.
            let _ = self.context.device.csk.security.unprotect(response);
        }
        if id == REGISTRATION && !matches!(event, sip::TransactionEvent::Request(_)) {
            self.with_registration(now, |registration, context| registration.handle_event(context, event));
        } else if id == PUBLISHER {
            let is_registering = self.registration.as_ref().is_some_and(Registration::is_in_progress);
            self.with_publisher(now, |publisher, context| publisher.handle_event(context, event, is_registering));
        } else if id == ALERTS {
            self.with_alerts(now, |alerts, context| alerts.handle_event(context, event));
            if self.alerts.awaits_registration() {
                self.with_registration(now, Registration::renew);
            }
        } else if let Some(session) = self.session_of(id) {
            self.with_session(now, session, |session, context| session.handle_event(context, event));
        } else if self.calls.contains_key(&id) {
            self.with_on_demand(now, id, |call, context| call.handle_event(context, event));
            if self.calls.get(&id).is_some_and(|call| call.awaits_registration()) {
                self.with_registration(now, Registration::renew);
            }
        } else if let Some(command) = event.default_command() {
            self.transactions.execute(now, None, command);
        }
    }

    pub(super) fn replay_early_datagrams(&mut self, now: Moment) {
        self.early.retain(|early| now.since(early.arrived_at) < EARLY_RETENTION);
        for early in std::mem::take(&mut self.early) {
            if self.by_source.contains_key(&(early.channel, early.source)) {
                self.handle_datagram(now, early.channel, early.source, &early.bytes);
            } else {
                self.early.push_back(early);
            }
        }
    }
}

fn busy() -> Rejection {
    Rejection::because(Status::BUSY_HERE, "the device has no room for another call")
}

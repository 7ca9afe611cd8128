//! Routes each incoming SIP message and media packet to its call or procedure.
//!
//! The hop-by-hop protection is removed here, except from messages that a SIP session decrypts itself.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use super::{Agent, EarlyDatagram};
use crate::client::EndReason;
use crate::client::core::call::Call;
use crate::client::core::emergency::{Counterpart, Involvement, Notification};
use crate::client::core::ids::{ALERTS, NO_CALL, PRESENCE};
use crate::client::core::logon::LogOn;
use crate::client::core::{CallId, Channel, Output};
use crate::sip::{self, Inbound, Incoming, Rejection};
use crate::time::Moment;
use crate::wire::rtp::{self, Class};
use crate::wire::sip::{Content, Message, Method, Name, Status};
use crate::wire::urgency::Urgency;

/// Media can arrive before the 200 response that names its source. This many such packets are kept.
const MAX_EARLY_DATAGRAMS: usize = 64;
/// The time for which a packet from an unknown source is kept.
const EARLY_TIME: Duration = Duration::from_secs(2);

impl Agent {
    pub fn handle_inbound(&mut self, now: Moment, inbound: Inbound) {
        match inbound {
            Inbound::Pong(source, mapped) if source.remote == self.device.hop.remote => {
                self.step_log_on(now, |log_on, context| log_on.handle_pong(context, mapped))
            }
            Inbound::Closed(hop, cause) if hop.remote == self.device.hop.remote => {
                self.step_log_on(now, |log_on, context| log_on.handle_closed(context, cause))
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
        let line = self.lines.get(&id).map(|line| line.service);
        let service = line.or_else(|| Some(self.calls.get(&id)?.service));
        let is_rtcp = !matches!(channel, Channel::Rtp(_)) || rtp::classify(datagram) == Class::Rtcp;
        let srtcp = service.filter(|_| is_rtcp).and_then(|service| self.device.vault.shield.srtcp(service));
        let opened = srtcp.map(|srtcp| srtcp.open(datagram));
        let Some(datagram) = opened.as_ref().map_or(Some(datagram), Option::as_deref) else { return };
        if line.is_some() {
            self.step_line(now, id, |line, context, room| line.handle_datagram(context, channel, datagram, room));
        } else {
            self.step(now, id, |call, context| {
                call.handle_datagram(context, channel, datagram);
                None
            });
        }
    }

    /// Handles a new incoming request.
    pub(super) fn dispatch(&mut self, now: Moment, mut request: Box<Incoming>) {
        let checked = self.check(&mut request);
        let message = &request.message;
        let answer = match (checked, message.tag_of_to().map(CallId::of_tag), message.method()) {
            (Err(rejection), ..) => request.reject(rejection),
            (Ok(()), Some(Some(id)), _) => return self.deliver(now, id, sip::Event::Request(request)),
            (Ok(()), None, Method::Message) => match self.receive_message(now, message) {
                Ok(()) => request.respond(Status::OK, &Content::new()),
                Err(rejection) => request.reject(rejection),
            },
            (Ok(()), None, Method::Invite) => match self.receive(now, &request) {
                Ok(()) => return,
                Err(rejection) => request.reject(rejection),
            },
            (Ok(()), None, Method::Options) => request.respond(Status::OK, &sip::capabilities()),
            (Ok(()), ..) => request.reject(Rejection::new(Status::DOES_NOT_EXIST)),
        };
        self.transactions.execute(now, None, answer);
    }

    fn check(&self, request: &mut Incoming) -> Result<(), Rejection> {
        sip::inspect(&request.message, request.source, &[Method::Notify, Method::Message])?;
        let is_stranger = request.source.remote.ip() != self.device.hop.remote.ip();
        match (request.message.tag_of_to(), request.message.method()) {
            (None, Method::Invite | Method::Message) if is_stranger => {
                Err(Rejection::because(Status::FORBIDDEN, "calls are taken from this client's server only"))
            }
            (None, Method::Invite | Method::Message) | (_, Method::Notify) => request.open(&self.device.vault.shield),
            _ => Ok(()),
        }
    }

    fn receive_message(&mut self, now: Moment, message: &Message) -> Result<(), Rejection> {
        let notification = Notification::read(message, self.alerts.as_deref())?;
        if let Some(cause) = notification.info.callout.log_off {
            self.step_log_on(now, |log_on, context| log_on.follow_log_off(context, cause));
            return Ok(());
        }
        let calls = self.calls_with(&notification.about);
        let involvement = calls.iter().filter_map(|id| self.call(*id)).map(Call::involvement).max();
        // The server notifies the participants of a call by re-INVITE. So a repeated MESSAGE suggests that the server
        // no longer counts us as a participant.
        if notification.info.callout.is_repeat {
            calls.into_iter().for_each(|id| self.step_any(now, id, Call::doubt));
        }
        notification.follow(&mut self.context(now, ALERTS), involvement.unwrap_or(Involvement::None))
    }

    fn receive(&mut self, now: Moment, invite: &Incoming) -> Result<(), Rejection> {
        let id = self.context(now, NO_CALL).next_call();
        let (call, particulars) = Call::receive(&mut self.context(now, id), invite)?;
        let urgency = particulars.urgency;
        self.make_room(now, &call, urgency).inspect_err(|_| {
            if urgency.is_raised() {
                self.context(now, id).note_missed(&call.stake.counterpart);
            }
        })?;
        self.calls.insert(id, call.into());
        self.outputs.push_back(Output::Opened(id, particulars));
        self.step_any(now, id, |call, context| call.commence(context, urgency, &invite.message));
        Ok(())
    }

    /// Decides whether the device has capacity for an incoming call. Only calls that are at least as urgent as the new
    /// call count against the limit.
    fn make_room(&mut self, now: Moment, new: &Call, urgency: Urgency) -> Result<(), Rejection> {
        let (is_group, max_calls) = (new.kind.is_group(), self.device.config.max_calls);
        let is_full = |agent: &Self, ignored: &[CallId]| {
            let others = agent.calls().filter(|id| !ignored.contains(id)).filter_map(|id| agent.call(id));
            agent.calls.len() + agent.on_lines.len() >= max_calls
                && others.filter(|call| call.rank() >= urgency).count() >= max_calls
        };
        // An existing call with the same counterpart may be a stale duplicate. A group has only one call. A caller who
        // raises an emergency while we are full has lost its earlier call with us.
        let has_twins = is_group || (urgency == Urgency::Emergency && is_full(self, &[]));
        let twins = if has_twins { self.calls_with(&new.stake.counterpart) } else { Vec::new() };
        for &id in &twins {
            let Some(twin) = self.call(id) else { continue };
            let is_same_session =
                twin.focus.as_ref().is_some_and(|it| it.session == new.session.dialog().remote_target());
            if twin.is_calling() && !is_group {
                return Err(busy());
            } else if twin.is_ringing() || !is_group {
                self.step(now, id, |_, _| Some(EndReason::Lost));
            } else if twin.is_calling() || is_same_session {
                // If two INVITEs cross, our own INVITE wins. If the server has lost our leg instead, the probe ends our
                // call, and the server's next INVITE finds us free.
                self.step_any(now, id, Call::doubt);
                return Err(busy().header(Name::RetryAfter, 1));
            } else {
                self.step_any(now, id, Call::doubt);
            }
        }
        if !is_full(self, &twins) {
            return Ok(());
        }
        BTreeSet::from_iter(self.calls()).into_iter().for_each(|id| self.step_any(now, id, Call::doubt));
        Err(busy())
    }

    pub(super) fn calls_with(&self, about: &Counterpart) -> Vec<CallId> {
        let is_with = |id: &CallId| self.call(*id).is_some_and(|call| call.stake.counterpart.is_same(about));
        BTreeSet::from_iter(self.calls().filter(is_with)).into_iter().collect()
    }

    /// Passes a transaction event to its owner: the registration, the publisher, the alerts, a session or a call.
    pub(super) fn deliver(&mut self, now: Moment, id: CallId, mut event: sip::Event) {
        if let sip::Event::Response { response, .. } = &mut event
            && matches!(
                response.method(),
                Method::Register | Method::Publish | Method::Subscribe | Method::Message | Method::Refer
            )
        {
            // A response that fails verification or decryption loses its bodies, and is still processed.
            let _ = self.device.vault.shield.open(response);
        }
        if id == NO_CALL && !matches!(event, sip::Event::Request(_)) {
            return self.step_log_on(now, |log_on, context| log_on.handle_event(context, event));
        }
        if id == PRESENCE && self.presence.is_some() {
            let is_logging_on = self.log_on.as_ref().is_some_and(|log_on| log_on.is_asking());
            return self.step_presence(now, |presence, context| presence.handle_event(context, event, is_logging_on));
        }
        if id == ALERTS {
            self.step_alerts(now, |alerts, context| alerts.handle_event(context, event));
            if self.alerts.as_ref().is_some_and(|alerts| alerts.awaits_log_on()) {
                self.step_log_on(now, LogOn::renew);
            }
            return;
        }
        if let Some(line) = self.line_of(id) {
            return self.step_line(now, line, |line, context, room| line.handle_event(context, event, room));
        }
        if self.calls.contains_key(&id) {
            self.step(now, id, |call, context| call.handle_event(context, event));
            if self.calls.get(&id).is_some_and(|call| call.awaits_log_on()) {
                self.step_log_on(now, LogOn::renew);
            }
            return;
        }
        if let Some(command) = event.unwanted() {
            self.transactions.execute(now, None, command);
        }
    }

    pub(super) fn replay_early_datagrams(&mut self, now: Moment) {
        for early in
            std::mem::take(&mut self.early).into_iter().filter(|early| now.since(early.arrived_at) < EARLY_TIME)
        {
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

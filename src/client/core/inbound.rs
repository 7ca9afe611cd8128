//! Whom each message and packet is for. They lose the hop's protection here, unless a session is to open them.

use std::net::SocketAddr;
use std::time::Duration;

use super::call::{self, Call};
use super::logon::LogOn;
use super::{ALERTS, Agent, CallId, Channel, NO_CALL, Output, PRESENCE};
use crate::sip::{self, Inbound, Incoming, Rejection};
use crate::time::Moment;
use crate::wire::rtp::{self, Class};
use crate::wire::sip::{Content, Method, Status};

/// Media can overtake the 200 that says where it comes from. So much of it is kept, for so long.
const MAX_EARLY_DATAGRAMS: usize = 64;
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
                self.early.push_back((now, channel, source, datagram.to_vec()));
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
            return self
                .step_line(now, id, |line, context, room| line.handle_datagram(context, channel, datagram, room));
        }
        self.step(now, id, |call, context| {
            call.handle_datagram(context, channel, datagram);
            None
        });
    }

    pub(super) fn dispatch(&mut self, now: Moment, mut request: Box<Incoming>) {
        let checked = self.check(&mut request);
        let message = &request.message;
        let answer = match (checked, message.tag_of_to().map(call::call_of_tag), message.method()) {
            (Err(rejection), ..) => request.reject(rejection),
            (Ok(()), Some(Some(id)), _) => return self.deliver(now, id, sip::Event::Request(request)),
            (Ok(()), None, Method::Message) => {
                let in_call = Vec::from_iter(self.all_calls().map(|call| call.stake.counterpart.clone()));
                match self.step_alerts(now, |alerts, context| alerts.receive(context, message, &in_call)) {
                    Ok(()) => request.respond(Status::OK, &Content::new()),
                    Err(rejection) => request.reject(rejection),
                }
            }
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

    fn receive(&mut self, now: Moment, invite: &Incoming) -> Result<(), Rejection> {
        let id = self.next_id();
        let (call, particulars) = Call::receive(&mut self.context(now, id), invite)?;
        let (urgency, max_calls) = (particulars.urgency, self.device.config.max_calls);
        // Only the calls that are at least as urgent stand in its way.
        if self.calls.len() + self.on_lines.len() >= max_calls
            && self.all_calls().filter(|call| call.rank() >= urgency).count() >= max_calls
        {
            return Err(Rejection::because(Status::BUSY_HERE, "the device has no room for another call"));
        }
        self.calls.insert(id, call.into());
        self.outputs.push_back(Output::Opened(id, particulars));
        self.step(now, id, |call, context| {
            call.commence(context, urgency, &invite.message);
            None
        });
        Ok(())
    }

    pub(super) fn deliver(&mut self, now: Moment, id: CallId, mut event: sip::Event) {
        if let sip::Event::Response { response, .. } = &mut event
            && matches!(
                response.method(),
                Method::Register | Method::Publish | Method::Subscribe | Method::Message | Method::Refer
            )
        {
            // One that fails loses its bodies.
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
        for (at, channel, source, datagram) in std::mem::take(&mut self.early) {
            if now.since(at) >= EARLY_TIME {
                continue;
            }
            if self.by_source.contains_key(&(channel, source)) {
                self.handle_datagram(now, channel, source, &datagram);
            } else {
                self.early.push_back((at, channel, source, datagram));
            }
        }
    }
}

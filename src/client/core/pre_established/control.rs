//! The media ports of a pre-established session: the Connect and Disconnect messages (TS 24.380 9.2.2), and the packets
//! of the call between the two messages.

use super::stale_filter::ConnectKey;
use super::{Phase, PreEstablishedSession};
use crate::client::call_options::Target;
use crate::client::core::call::Call;
use crate::client::core::emergency::CallPriority;
use crate::client::core::media_keys::IncomingKey;
use crate::client::core::{CallProperties, Channel, Context, Focus};
use crate::client::{CallKind, CallOptions, EndReason, Event, Refusal};
use crate::media_plane_control::client::ImplicitRequestOutcome;
use crate::wire::control::session::{self, SessionIdentity, SsrcBlock, cause, code};
use crate::wire::control::{ControlMessage, MessageKind, field};
use crate::wire::rtp::{self, PacketClass};
use crate::wire::sip::{AnswerMode, Status};
use crate::wire::{Description, MediaKind, Ssrc, Warning, WarningCode};

/// The identity that the server sends for a caller who is withheld.
const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";

impl PreEstablishedSession {
    pub fn handle_datagram(&mut self, context: &mut Context, channel: Channel, datagram: &[u8]) {
        let control = (channel == Channel::Control).then(|| ControlMessage::parse_all(datagram).next()).flatten();
        if let Some((ssrc, message)) = &control
            && matches!(message.kind, MessageKind::Connect | MessageKind::Disconnect)
        {
            return self.handle_call_control(context, *ssrc, message);
        }
        let Some(active) = &mut self.active else { return };
        let Phase::Connected(ConnectKey { epoch, .. }) = active.phase else { return };
        match (control, rtp::classify(datagram)) {
            (Some((ssrc, _)), _) if epoch.is_after(ssrc) => return,
            (Some((_, message)), _) => {
                for ssrc in [message.get(field::AUDIO_SSRC), message.video_ssrc()].into_iter().flatten() {
                    self.stale_filter.record_sender(ssrc);
                }
            }
            (None, PacketClass::Media(ssrc)) if !self.stale_filter.admits(context.now, ssrc) => return,
            (None, _) => {}
        }
        active.call.handle_datagram(context, channel, datagram);
        self.leave_if_ended(context, None);
    }

    /// Handles a Connect or Disconnect message.
    fn handle_call_control(&mut self, context: &mut Context, ssrc: Ssrc, message: &ControlMessage) {
        let Some(SessionIdentity { session_type, uri }) = message.get(session::SESSION_IDENTITY) else { return };
        let kind = session_type.as_ref().and_then(CallKind::of);
        let key = ConnectKey { identity: uri, epoch: SsrcBlock::of(ssrc) };
        let connected = match self.active.as_deref().map(|active| &active.phase) {
            Some(Phase::Connected(own)) => Some(own),
            _ => None,
        };
        let is_current = connected == Some(&key);
        let is_retransmission =
            self.stale_filter.is_ended_call(context.now, &key) || (is_current && message.kind == MessageKind::Connect);
        // A restarted server may have lost the connected call. Its next call then has a later epoch than our call.
        let is_later_than = |own: &ConnectKey| key.epoch.is_after(own.epoch.ssrc(MediaKind::Control));
        let is_of_earlier_call = connected.is_some_and(|own| is_retransmission || !(is_current || is_later_than(own)));
        match message.kind {
            // A late Disconnect needs no Acknowledgement. If the server does wait for one, the server has lost the
            // connected call in a restart. The server then releases the session when T56 expires, which ends the call
            // here too.
            MessageKind::Disconnect if is_of_earlier_call => self.stale_filter.add_ended_call(context.now, key),
            _ if is_retransmission => self.acknowledge(context, ssrc, message, code::ACCEPTED),
            MessageKind::Connect => {
                let outcome = self.find_call(context, message, kind).and_then(|()| self.read_key(context, message));
                // The server sends nothing else until it has the Acknowledgement. So the Acknowledgement must go before
                // our first floor or transmission request.
                self.acknowledge(context, ssrc, message, outcome.err().unwrap_or(code::ACCEPTED));
                if outcome.is_ok() {
                    self.connect(context, key, message);
                }
            }
            // Our REFER has no response yet, so this Disconnect may belong to an earlier call. The server will
            // retransmit the Disconnect, and by then the response will have named our call.
            _ if self.awaits_response() && !is_current => {}
            _ => {
                self.acknowledge(context, ssrc, message, code::ACCEPTED);
                let active = self.active.as_ref().filter(|active| match &active.phase {
                    Phase::Connected(_) => true,
                    _ => active.identity.as_ref().is_none_or(|own| *own == key.identity),
                });
                if let Some(reason) = active.map(|active| reason_for(message, &active.phase)) {
                    self.finish_call(context, reason);
                }
                self.stale_filter.add_ended_call(context.now, key);
            }
        }
    }

    /// Finds or creates the call that a Connect is for, and makes that call the active call. The error is the reason
    /// code for the Acknowledgement.
    fn find_call(
        &mut self,
        context: &mut Context,
        connect: &ControlMessage,
        kind: Option<CallKind>,
    ) -> Result<(), u16> {
        let caller = connect.get(session::INVITING_USER);
        match self.active.as_ref().map(|active| &active.phase) {
            Some(Phase::Answered) => return Ok(()),
            Some(Phase::Referring(_)) if caller.is_none() => return Ok(()),
            // A Connect without a caller is for an outgoing call that we have already given up.
            _ if caller.is_none() => return Err(code::NOT_ACCEPTED),
            _ => {}
        }
        let has_capacity = self.free_for_new_call(context);
        if !has_capacity || self.session.as_ref().is_none_or(|session| session.has_queued_reinvites()) {
            return Err(code::BUSY);
        }
        let group = connect.get(session::GROUP);
        let kind = kind.unwrap_or(if group.is_some() { CallKind::Adhoc } else { CallKind::Private });
        let call_info =
            CallProperties::incoming(self.service, kind, caller.filter(|caller| caller.as_str() != ANONYMOUS));
        let priority = CallPriority::incoming(&call_info, group);
        self.start_call(context, call_info, priority, Phase::Ringing);
        Ok(())
    }

    /// Creates the cipher of an incoming call. A call is protected if its pre-established session is protected.
    fn read_key(&mut self, context: &mut Context, connect: &ControlMessage) -> Result<(), u16> {
        let active = self.active.as_mut().filter(|active| !matches!(active.phase, Phase::Referring(_)));
        let is_secure = |call: &&mut Call| call.session.local_description().is_some_and(Description::is_secure);
        let Some(call) = active.map(|active| &mut active.call).filter(is_secure) else { return Ok(()) };
        let offered =
            IncomingKey::secure(call.kind, call.priority.counterpart.id.as_ref(), connect.get(session::PCK_I_MESSAGE));
        let outcome = offered.cipher(context, self.service, call.priority.urgency).map(|cipher| call.cipher = cipher);
        outcome.map_err(|error| {
            self.finish_call(context, error.end_reason());
            code::I_MESSAGE_REFUSED
        })
    }

    fn connect(&mut self, context: &mut Context, key: ConnectKey, connect: &ControlMessage) {
        let (Some(active), Some(mut theirs)) = (&mut self.active, self.theirs.clone()) else { return };
        let Some(mut ours) = active.call.session.local_description().cloned() else { return };
        for media in &mut ours.media {
            match media.kind {
                Some(MediaKind::Control) => media.control.header_ssrc = Some(key.epoch.ssrc(MediaKind::Control)),
                Some(kind) => *media = media.with_ssrc(key.epoch.ssrc(kind)),
                None => {}
            }
        }
        if connect.get(session::MEDIA_STREAMS).is_some_and(|streams| streams.control == 0) {
            theirs.media.retain(|media| media.kind != Some(MediaKind::Control));
        }
        active.identity = Some(key.identity.clone());
        active.call.set_focus(context, Focus { group: connect.get(session::GROUP), session: key.identity.clone() });
        if matches!(active.phase, Phase::Ringing) {
            context.emit(Event::Incoming(AnswerMode::Automatic));
        }
        let implicit = match std::mem::replace(&mut active.phase, Phase::Connected(key)) {
            Phase::Referring(options) if options.has_implicit_request() => implicit_request_state(&options, connect),
            _ => ImplicitRequestOutcome::NotRequested,
        };
        active.call.connect_pre_established(context, &ours, &theirs, implicit);
    }

    /// Sends an Acknowledgement if the message asks for one. Unless the server's SDP names an SSRC, the Acknowledgement
    /// repeats the SSRC of the message, so that the server knows which message is meant.
    fn acknowledge(&self, context: &mut Context, ssrc: Ssrc, message: &ControlMessage, code: u16) {
        let server = self.theirs.as_ref().and_then(|theirs| theirs.stream(MediaKind::Control));
        if let Some((address, wanted)) =
            server.and_then(|media| Some((media.address?, media.control.header_ssrc))).filter(|_| message.ack_required)
        {
            let acknowledgement = ControlMessage::new(MessageKind::Acknowledgement).with(session::REASON_CODE, &code);
            context.send_packet(self.service, Channel::Control, address, acknowledgement.write(wanted.unwrap_or(ssrc)));
        }
    }
}

/// The state of our implicit request to send. The server ignores the implicit request of a user who joins a running
/// call.
fn implicit_request_state(options: &CallOptions, connect: &ControlMessage) -> ImplicitRequestOutcome {
    let has_joined = options.kind == CallKind::Chat
        || matches!(options.target, Target::Session(_))
        || warning_in(connect).and_then(|warning| warning.code) == Some(WarningCode::ALREADY_RUNNING);
    if has_joined { ImplicitRequestOutcome::Ignored } else { ImplicitRequestOutcome::Pending }
}

fn reason_for(disconnect: &ControlMessage, phase: &Phase) -> EndReason {
    let refused = |status| EndReason::Refused(Refusal::new(status, warning_in(disconnect)));
    match (phase, disconnect.get(session::REASON_CAUSE)) {
        (Phase::Referring(_), Some(cause::BUSY)) => refused(Status::BUSY_HERE),
        (Phase::Referring(_), _) => refused(Status::TEMPORARILY_UNAVAILABLE),
        (Phase::Ringing | Phase::Answered, _) => EndReason::Cancelled,
        (Phase::Connected(_), Some(cause::PRIVATE_CALL_TIMER)) => EndReason::DurationLimit,
        (Phase::Connected(_), _) => EndReason::RemoteHangUp,
    }
}

fn warning_in(message: &ControlMessage) -> Option<Warning> {
    message.get(session::WARNING_TEXT).map(Warning::from_text)
}

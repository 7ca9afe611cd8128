//! The participating function's side of one pre-established session: its SIP dialog, and the call control state machine
//! of TS 24.380 9.3.2.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use crate::leg::{CallContext, CallResult, Input, ReleaseCause, disconnect_message, synthetic_response};
use crate::procedure::pre_established::{SessionMessage, merge_call_sdp};
use crate::procedure::{SessionCommand, SessionHandle};
use crate::sip::{IncomingRequest, LegId, LossCause, Session, SessionEvent};
use crate::time::{Moment, earliest};
use crate::wire::control::session::{self, SessionIdentity, SsrcBlock, cause, code};
use crate::wire::control::{ControlMessage, MessageKind};
use crate::wire::refer::session_to_leave;
use crate::wire::sip::{Content, Header, Status, Uri};
use crate::wire::{Description, MediaKind, Ssrc, Urgency};

/// The session's only leg.
pub const LEG: LegId = LegId(0);

/// Timers T55 and T56: the interval between retransmissions of a Connect or a Disconnect. With the standard's three
/// tries at intervals of two seconds, one lost packet would cost more time than the session saves.
const T55_T56: Duration = Duration::from_millis(250);

/// The limit of counters C55 and C56.
const MAX_TRIES: u8 = 16;

/// How long the device may take to respond to the re-INVITE of a call with manual commencement. Waiting for SIP's own
/// 32 s would lose the call, which can still be set up on demand.
const RINGING_TIMEOUT: Duration = Duration::from_secs(8);

/// The most control messages that wait for the Acknowledgement of a Connect.
const MAX_HELD: usize = 64;

/// One pre-established session.
///
/// The states of TS 24.380 9.3.2 are as follows. With a `call`, the state is "G: Pre-established session in use". With
/// no `call` and an `unacknowledged` Disconnect, the state is "G: Call releasing". With neither, the state is "G:
/// Pre-established session not in use".
pub struct PreEstablishedSession {
    pub session_handle: Arc<SessionHandle>,
    pub(super) session: Session,
    /// The device's latest SDP.
    pub(super) remote_sdp: Description,
    /// The SSRCs of the call that is attached or being released, or else of the last call.
    pub(super) ssrc_block: SsrcBlock,
    /// The session's actor has the RTP streams. Otherwise they are in the session's handle or with a call.
    pub(super) holds_idle_streams: bool,
    /// A Connect or a Disconnect that awaits its Acknowledgement.
    pub(super) unacknowledged: Option<Box<Retransmission>>,
    pub(super) call: Option<Box<AttachedCall>>,
    /// The session identity of the last call that ended by Disconnect. A REFER to leave that call may still arrive.
    pub(super) disconnected: Option<Box<str>>,
}

/// A Connect or a Disconnect that is retransmitted until the device acknowledges it.
pub struct Retransmission {
    pub(super) message: ControlMessage,
    pub(super) due: Moment,
    pub(super) tries: u8,
}

/// The call that is using the session.
pub struct AttachedCall {
    pub(super) identity: SessionIdentity,
    /// The deadline for the device's first response to the re-INVITE of a call with manual commencement.
    pub(super) ringing_deadline: Option<Moment>,
    /// The device is the caller, and so is ready for the control messages that follow its Connect.
    pub(super) is_caller: bool,
    /// The Connect of a ringing call, which is sent when the user answers.
    pub(super) connect_after_answer: Option<ControlMessage>,
    /// The device has acknowledged the Connect.
    pub(super) is_acknowledged: bool,
    /// The control messages that wait for that Acknowledgement.
    pub(super) held_control: Vec<Vec<u8>>,
    /// The Disconnect, which is sent when the call has returned the RTP streams.
    pub(super) pending_disconnect: Option<ControlMessage>,
    /// The device's REFER to leave the call. The REFER gets its 200 when the call has returned the RTP streams.
    pub(super) leave_request: Option<Box<IncomingRequest>>,
    /// The call was restored from a snapshot.
    pub(super) is_resumed: bool,
}

impl AttachedCall {
    pub(super) fn new(identity: SessionIdentity) -> Self {
        Self {
            identity,
            ringing_deadline: None,
            is_caller: false,
            connect_after_answer: None,
            is_acknowledged: false,
            held_control: Vec::new(),
            pending_disconnect: None,
            leave_request: None,
            is_resumed: false,
        }
    }
}

impl PreEstablishedSession {
    /// Handles one input. If the result is a release cause, the session has ended and must be dropped.
    pub fn handle(&mut self, context: &mut CallContext<'_>, input: Input) -> Option<ReleaseCause> {
        let step = AssertUnwindSafe(|| self.dispatch(context, input));
        let cause = catch_unwind(step).unwrap_or(Err(ReleaseCause::Panic)).err()?;
        self.close(context, &cause);
        Some(cause)
    }

    fn dispatch(&mut self, context: &mut CallContext<'_>, input: Input) -> CallResult {
        match input {
            Input::Start if self.is_established() => self.disconnect_if_unclaimed(context)?,
            Input::Start => self.establish(context)?,
            Input::Sip(_, event) => {
                if let Some(event) = self.session.handle_event(&mut context.sip(), event) {
                    self.handle_session_event(context, event)?;
                }
            }
            Input::Control(_, datagram) => self.handle_datagram(context, datagram),
            Input::SessionCommand(command) => self.handle_command(context, *command)?,
            Input::Timeout => self.handle_timeout(context)?,
            Input::Bar(barring) => self.session_handle.party.check_barring(self.session_handle.service, &barring)?,
            Input::Stop(stop) => return Err(ReleaseCause::Stopped(stop)),
            _ => {}
        }
        self.offer_idle_media(context)
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([
            self.session.deadline(),
            self.unacknowledged.as_ref().map(|retransmission| retransmission.due),
            self.call.as_ref().and_then(|call| call.ringing_deadline),
        ])
    }

    /// Withdraws the session's handle, releases any call on the session, and ends the SIP session.
    fn close(&mut self, context: &mut CallContext<'_>, cause: &ReleaseCause) {
        context.session_handles.remove(&self.session_handle);
        self.session_handle.detach_call(Some(SessionEvent::Lost(LossCause::SessionExpired)));
        if let Some(leave_request) = self.call.take().and_then(|call| call.leave_request) {
            accept_refer(context, &leave_request);
        }
        if let Some((status, content)) = cause.failure_response(&context.settings.domain) {
            self.session.reject(&mut context.sip(), status, &content);
        }
        self.session.end(&mut context.sip(), &cause.bye_content(self.session_handle.service));
    }

    fn handle_command(&mut self, context: &mut CallContext<'_>, command: SessionCommand) -> CallResult {
        match (command, &mut self.call) {
            (SessionCommand::Evict, _) => return Err(ReleaseCause::Superseded),
            (SessionCommand::Leave(refer), _) => self.handle_leave(context, refer),
            (SessionCommand::Begin(identity), call) => {
                *call = Some(AttachedCall::new(identity).into());
                self.unacknowledged = None;
                self.ssrc_block = self.ssrc_block.next();
            }
            (SessionCommand::ReturnStreams(idle_streams), _) => {
                context.media.adopt_rtp_streams(LEG, idle_streams, self.ssrc_block, None);
                self.detach(context)?;
            }
            (SessionCommand::Readmit(readmission), _) => context.effects.readmission = Some(readmission),
            (SessionCommand::SetUrgency(urgency), _) => context.media.set_urgency(urgency),
            (_, None) => {}
            (SessionCommand::SetIdentity(identity), Some(call)) => call.identity = identity,
            (SessionCommand::Disconnect(message), Some(call)) => call.pending_disconnect = Some(message),
            (_, Some(call)) if call.leave_request.is_some() => {}
            (SessionCommand::Connect(message), Some(call)) => {
                call.is_caller = message.get(session::INVITING_USER).is_none();
                // The caller's grant need not wait for a round trip. If this Connect is lost, the held messages are
                // sent again after the Acknowledgement.
                let early = if call.is_caller { call.held_control.clone() } else { Vec::new() };
                self.send(context, message);
                for bytes in early {
                    context.media.send_control(LEG, bytes);
                }
            }
            (SessionCommand::Ring(content, message), Some(call)) => {
                call.ringing_deadline = Some(context.now + RINGING_TIMEOUT);
                call.connect_after_answer = Some(message);
                self.session.queue_reinvite(&mut context.sip(), content);
            }
            (SessionCommand::Control(bytes), Some(call)) if call.is_acknowledged => {
                context.media.send_control(LEG, bytes)
            }
            (SessionCommand::Control(bytes), Some(call)) => {
                if call.held_control.len() < MAX_HELD {
                    call.held_control.push(bytes.clone());
                }
                if call.is_caller {
                    context.media.send_control(LEG, bytes);
                }
            }
            (SessionCommand::Reinvite(content), _) => {
                // The call counts its re-INVITEs, so it must be told of the queued re-INVITE that this one displaces.
                if self.session.is_reinvite_queue_full() {
                    let response = synthetic_response(Status::REQUEST_TERMINATED);
                    self.session_handle.send_event(SessionEvent::ReinviteRejected(response));
                }
                self.session.queue_reinvite(&mut context.sip(), content);
            }
            (SessionCommand::Reoffer(calls), _) => {
                self.session.reoffer(&mut context.sip(), |ours| merge_call_sdp(ours, &calls))
            }
            (SessionCommand::SendInfo(body), _) => {
                self.session.send_info(&mut context.sip(), self.session_handle.service, body)
            }
            (SessionCommand::AcceptReinvite(content, calls), _) => {
                let Some(reoffer) = self.session.take_deferred() else { return Ok(()) };
                if let Some(sdp) = &reoffer.sdp {
                    self.apply_remote_sdp(context, sdp)?;
                }
                self.session.accept_reoffer(&mut context.sip(), reoffer, content, |ours| merge_call_sdp(ours, &calls));
            }
            (SessionCommand::RejectReinvite(rejection), _) => {
                if let Some(reoffer) = self.session.take_deferred() {
                    self.session.reject_reoffer(&mut context.sip(), reoffer, rejection);
                }
            }
        }
        Ok(())
    }

    /// Handles the device's REFER to leave the call. A device learns the call's session identity only from the Connect,
    /// so before the Connect the REFER names the pre-established session instead.
    fn handle_leave(&mut self, context: &mut CallContext<'_>, refer: Box<IncomingRequest>) {
        let is_meant = |call: &AttachedCall| {
            asks_to_leave(&refer, &call.identity.uri) || asks_to_leave(&refer, &self.session_handle.uri)
        };
        match self.call.as_mut().filter(|call| call.leave_request.is_none() && is_meant(call)) {
            Some(call) => {
                (call.leave_request, self.unacknowledged) = (Some(refer.clone()), None);
                self.session_handle.detach_call(Some(SessionEvent::Bye(refer)));
            }
            None => accept_refer(context, &refer),
        }
    }

    /// Finishes a call that has returned the RTP streams: makes the session free, answers a REFER to leave, and sends
    /// the Disconnect if one is needed.
    pub(super) fn detach(&mut self, context: &mut CallContext<'_>) -> CallResult {
        let Some(call) = self.call.take() else { return Ok(()) };
        let AttachedCall { identity, is_acknowledged, pending_disconnect, leave_request, is_resumed, .. } = *call;
        (self.holds_idle_streams, self.unacknowledged) = (true, None);
        if is_resumed {
            self.ssrc_block = skip_unsaved_calls(self.ssrc_block);
        }
        self.session_handle.detach_call(None);
        self.session.terminate_deferred(&mut context.sip());
        self.session.cancel_reinvites(&mut context.sip());
        context.media.set_urgency(Urgency::Normal);
        // The device may have received a Connect after it sent the REFER. Unless the REFER shows otherwise, the device
        // gets a Disconnect too. A device that was in the same group call before may have meant that earlier time.
        let is_unique = is_acknowledged && self.disconnected.as_deref() != Some(&identity.uri);
        let is_sure = |leave_request: &IncomingRequest| is_unique && asks_to_leave(leave_request, &identity.uri);
        let pending_disconnect = leave_request.as_deref().map_or(pending_disconnect, |leave_request| {
            (!is_sure(leave_request)).then(|| disconnect_message(&identity))
        });
        self.session_handle.set_closing(pending_disconnect.is_some());
        self.offer_idle_media(context)?;
        if let Some(leave_request) = &leave_request {
            accept_refer(context, leave_request);
        }
        if let Some(pending_disconnect) = pending_disconnect {
            self.disconnected = Some(identity.uri.into());
            self.send(context, pending_disconnect);
        }
        Ok(())
    }

    fn handle_session_event(&mut self, context: &mut CallContext<'_>, event: SessionEvent) -> CallResult {
        if let SessionEvent::Reanswered(sdp) | SessionEvent::ReinviteAccepted(_, Some(sdp)) = &event {
            self.apply_remote_sdp(context, sdp)?;
        }
        let is_response = matches!(
            event,
            SessionEvent::Provisional(..) | SessionEvent::ReinviteAccepted(..) | SessionEvent::ReinviteRejected(_)
        );
        if is_response && let Some(call) = &mut self.call {
            call.ringing_deadline = None;
        }
        let is_ringing = self.call.as_ref().is_some_and(|call| call.connect_after_answer.is_some());
        match event {
            SessionEvent::Bye(bye) => {
                self.session_handle.detach_call(Some(SessionEvent::Bye(bye)));
                return Err(ReleaseCause::HungUp(LEG, Content::new()));
            }
            SessionEvent::Lost(loss) => return Err(ReleaseCause::Lost(LEG, loss)),
            SessionEvent::Cancelled => return Err(ReleaseCause::Cancelled),
            SessionEvent::Reoffered(reoffer) if self.call.is_none() => self.handle_idle_reinvite(context, reoffer),
            SessionEvent::Reoffered(reoffer) => {
                self.session.defer(&mut context.sip(), reoffer.clone(), None);
                self.session_handle.send_event(SessionEvent::Reoffered(reoffer));
            }
            SessionEvent::ReinviteAccepted(_, sdp) if is_ringing => {
                if let Some(sdp) = sdp {
                    self.session_handle.send_event(SessionEvent::Reanswered(sdp));
                }
                if let Some(connect) = self.call.as_mut().and_then(|call| call.connect_after_answer.take()) {
                    self.send(context, connect);
                }
            }
            SessionEvent::ReinviteRejected(response) if is_ringing => {
                self.session_handle.detach_call(Some(SessionEvent::Rejected(response)))
            }
            SessionEvent::Acknowledged => {}
            _ if self.call.is_none() => {}
            event => self.session_handle.send_event(event),
        }
        Ok(())
    }

    /// Handles a control packet from the device. An Acknowledgement is for the session, and any other message is passed
    /// to the call.
    fn handle_datagram(&mut self, context: &mut CallContext<'_>, datagram: Vec<u8>) {
        let is_disconnecting = self.call.is_none();
        let is_stale = |ssrc: Ssrc| {
            self.ssrc_block.is_after(ssrc) || (is_disconnecting && ssrc == self.ssrc_block.ssrc(MediaKind::Control))
        };
        let first = ControlMessage::parse_all(&datagram).next();
        let Some((_, message)) = first.filter(|(ssrc, _)| !is_stale(*ssrc)) else { return };
        let is_connecting = self.unacknowledged.is_some() && !is_disconnecting;
        match message.get(session::REASON_CODE).filter(|_| message.kind == MessageKind::Acknowledgement) {
            Some(_) if is_disconnecting => {
                self.unacknowledged = None;
                self.session_handle.set_closing(false);
            }
            Some(code::ACCEPTED) if is_connecting => self.handle_connect_accepted(context),
            Some(code) if is_connecting => self.handle_connect_rejected(code),
            Some(_) => {}
            None if self.call.as_ref().is_some_and(|call| call.is_acknowledged) => {
                self.session_handle.send_to_call(|leg| SessionMessage::Control(leg, datagram))
            }
            None => {}
        }
    }

    /// Handles the Acknowledgement that accepts a Connect.
    fn handle_connect_accepted(&mut self, context: &mut CallContext<'_>) {
        let Some(call) = &mut self.call else { return };
        let has_received_held =
            self.unacknowledged.take().is_some_and(|retransmission| retransmission.tries == 1) && call.is_caller;
        call.is_acknowledged = true;
        let held = std::mem::take(&mut call.held_control);
        if !has_received_held {
            for bytes in held {
                context.media.send_control(LEG, bytes);
            }
        }
        self.session_handle.send_event(SessionEvent::Acknowledged);
    }

    /// Handles an Acknowledgement that rejects a Connect with a reason code.
    fn handle_connect_rejected(&mut self, code: u16) {
        let Some(call) = &mut self.call else { return };
        let pending_disconnect = disconnect_message(&call.identity)
            .with_optional(session::REASON_CAUSE, cause::for_reason_code(code).as_ref());
        (call.pending_disconnect, self.unacknowledged) = (Some(pending_disconnect), None);
        let status = match code {
            code::BUSY => Status::BUSY_HERE,
            code::I_MESSAGE_REFUSED => Status::NOT_ACCEPTABLE_HERE,
            _ => Status::TEMPORARILY_UNAVAILABLE,
        };
        self.session_handle.detach_call(Some(SessionEvent::Rejected(synthetic_response(status))));
    }

    fn handle_timeout(&mut self, context: &mut CallContext<'_>) -> CallResult {
        if self.call.as_mut().is_some_and(|call| context.now.take_if_expired(&mut call.ringing_deadline)) {
            return Err(ReleaseCause::Lost(LEG, LossCause::NoAck));
        }
        if let Some(expired) = self.unacknowledged.take_if(|retransmission| retransmission.due <= context.now) {
            // The session is released, because it would fail the next call too, or leave the device in a call that is
            // over.
            if expired.tries >= MAX_TRIES {
                return Err(ReleaseCause::Lost(LEG, LossCause::NoAck));
            }
            self.transmit(context, expired.message, expired.tries + 1);
        }
        let event = self.session.handle_timeout(&mut context.sip());
        event.map_or(Ok(()), |event| self.handle_session_event(context, event))
    }

    /// Sends a Connect or a Disconnect, and retransmits the message until the device acknowledges it.
    fn send(&mut self, context: &mut CallContext<'_>, message: ControlMessage) {
        self.transmit(context, message, 1);
    }

    /// Sends the message once. `tries` includes this transmission.
    fn transmit(&mut self, context: &mut CallContext<'_>, message: ControlMessage, tries: u8) {
        let of_block = match message.kind {
            MessageKind::Connect => self.ssrc_block.ssrc(MediaKind::Control),
            _ => self.ssrc_block.disconnect_ssrc(),
        };
        let ssrc = self.remote_sdp.control().and_then(|control| control.header_ssrc).unwrap_or(of_block);
        context.media.send_control(LEG, message.write(ssrc));
        self.unacknowledged = Some(Retransmission { message, due: context.now + T55_T56, tries }.into());
    }
}

impl fmt::Display for PreEstablishedSession {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} pre-established session of {}", self.session_handle.service, self.session_handle.party.user.id)
    }
}

/// Whether a REFER asks to leave the session with this URI. Only the opaque parts are compared, because a session
/// identity may be reached at several addresses.
fn asks_to_leave(leave_request: &IncomingRequest, uri: &str) -> bool {
    let [named, ours] =
        [session_to_leave(&leave_request.message), Uri::parse(uri)].map(|uri| uri?.parameters.get("gr"));
    named == ours
}

/// Responds to a REFER with 200. The REFER's transaction may live on another shard.
fn accept_refer(context: &mut CallContext<'_>, refer: &IncomingRequest) {
    let leg = context.identifiers.leg_on_shard_of(LEG, refer.message.call_id());
    context.commands.push((leg, refer.respond(Status::OK, &Content::new().header(Header::ReferSub, false))));
}

/// Skips the SSRC blocks of any calls that began before a restart but were not saved. A Disconnect in the resulting
/// block ends such a call at the device.
pub(super) fn skip_unsaved_calls(ssrc_block: SsrcBlock) -> SsrcBlock {
    const STEP: usize = 8;
    (0..STEP).fold(ssrc_block, |ssrc_block, _| ssrc_block.next())
}

//! The participating function's side of one pre-established session: its SIP dialog, and the call control state machine
//! of TS 24.380 9.3.2.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::leg::{Context, Input, ReleaseCause, disconnect, stand_in};
use crate::procedure::pre_established::{SessionCommand, SessionHandle, SessionMessage, merge};
use crate::sip::{Incoming, Leg, Loss, Report, Session};
use crate::time::{Moment, earliest};
use crate::wire::control::session::{self, Epoch, SessionIdentity, cause, code};
use crate::wire::control::{ControlMessage, Kind};
use crate::wire::referral::session_to_leave;
use crate::wire::rtp::Ssrc;
use crate::wire::sdp::{Description, MediaKind};
use crate::wire::sip::{Content, Name, Status, Uri};
use crate::wire::urgency::Urgency;

/// The session's only leg.
pub const LEG: Leg = Leg(0);

/// Timers T55 and T56: the interval between retransmissions of a Connect or a Disconnect. With the standard's three
/// tries at intervals of two seconds, one lost packet would cost more time than the session saves.
const REPEAT_TIME: Duration = Duration::from_millis(250);

/// The limit of counters C55 and C56.
const MAX_TRIES: u8 = 16;

/// How long the device may take to respond to the re-INVITE of a call with manual commencement. Waiting for SIP's own
/// 32 s would lose the call, which can still be set up on demand.
const RINGING_PATIENCE: Duration = Duration::from_secs(8);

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
    pub(super) theirs: Description,
    /// The SSRCs of the call that is attached or being released, or else of the last call.
    pub(super) epoch: Epoch,
    /// The session's actor has the RTP streams. Otherwise they are in the session's handle or with a call.
    pub(super) holds_idle_streams: bool,
    /// A Connect or a Disconnect that awaits its Acknowledgement.
    pub(super) repeat: Option<Box<Repeat>>,
    pub(super) call: Option<Box<Attached>>,
}

/// A Connect or a Disconnect that is retransmitted until the device acknowledges it.
pub struct Repeat {
    pub(super) message: ControlMessage,
    pub(super) due: Moment,
    pub(super) tries: u8,
}

/// The call that is using the session.
pub struct Attached {
    pub(super) identity: SessionIdentity,
    /// The deadline for the device's first response to the re-INVITE of a call with manual commencement.
    pub(super) ring_by: Option<Moment>,
    /// The device is the caller, and so is ready for the control messages that follow its Connect.
    pub(super) is_expecting: bool,
    /// The Connect of a ringing call, which is sent when the user answers.
    pub(super) after_answer: Option<ControlMessage>,
    /// The device has acknowledged the Connect.
    pub(super) is_acknowledged: bool,
    /// The control messages that wait for that Acknowledgement.
    pub(super) held: Vec<Vec<u8>>,
    /// The Disconnect, which is sent when the call has returned the RTP streams.
    pub(super) farewell: Option<ControlMessage>,
    /// The device's REFER to leave the call. The REFER gets its 200 when the call has returned the RTP streams.
    pub(super) leave: Option<Box<Incoming>>,
    /// The call was restored from a snapshot.
    pub(super) is_resumed: bool,
}

impl Attached {
    pub(super) fn new(identity: SessionIdentity) -> Self {
        Self {
            identity,
            ring_by: None,
            is_expecting: false,
            after_answer: None,
            is_acknowledged: false,
            held: Vec::new(),
            farewell: None,
            leave: None,
            is_resumed: false,
        }
    }
}

impl PreEstablishedSession {
    pub fn handle(&mut self, context: &mut Context<'_>, input: Input) -> Result<(), ReleaseCause> {
        match input {
            Input::Start if self.is_established() => self.dismiss_unclaimed(context)?,
            Input::Start => self.establish(context)?,
            Input::Sip(_, event) => {
                if let Some(report) = self.session.handle_event(&mut context.sip(), event) {
                    self.handle_report(context, report)?;
                }
            }
            Input::Control(_, datagram) => self.handle_datagram(context, datagram),
            Input::Order(order) => self.obey(context, *order)?,
            Input::Timeout => self.handle_timeout(context)?,
            Input::Bar(barring) => self.session_handle.party.check(self.session_handle.service, &barring)?,
            Input::Stop(stop) => return Err(ReleaseCause::Stopped(stop)),
            _ => {}
        }
        self.restock(context)
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([
            self.session.deadline(),
            self.repeat.as_ref().map(|repeat| repeat.due),
            self.call.as_ref().and_then(|call| call.ring_by),
        ])
    }

    /// Withdraws the session's handle, and releases any call on the session. Returns the SIP session, which the caller
    /// must end.
    pub fn close(&mut self, context: &mut Context<'_>) -> &mut Session {
        context.session_handles.remove(&self.session_handle);
        self.session_handle.dismiss_borrower(Some(Report::Lost(Loss::SessionExpired)));
        if let Some(leave) = self.call.take().and_then(|call| call.leave) {
            confirm(context, &leave);
        }
        &mut self.session
    }

    fn obey(&mut self, context: &mut Context<'_>, order: SessionCommand) -> Result<(), ReleaseCause> {
        match (order, &mut self.call) {
            (SessionCommand::Evict, _) => return Err(ReleaseCause::Superseded),
            (SessionCommand::Leave(refer), _) => self.leave(context, refer),
            (SessionCommand::Begin(identity), call) => {
                *call = Some(Attached::new(identity).into());
                self.repeat = None;
                self.epoch = self.epoch.next();
            }
            (SessionCommand::Return(idle_streams), _) => {
                context.media.unpack(LEG, idle_streams, self.epoch, None);
                self.detach(context)?;
            }
            (SessionCommand::Readmit(readmission), _) => context.effects.readmission = Some(readmission),
            (SessionCommand::Mark(urgency), _) => context.media.set_urgency(urgency),
            (_, None) => {}
            (SessionCommand::Rename(identity), Some(call)) => call.identity = identity,
            (SessionCommand::Disconnect(message), Some(call)) => call.farewell = Some(message),
            (_, Some(call)) if call.leave.is_some() => {}
            (SessionCommand::Connect(message), Some(call)) => {
                call.is_expecting = message.get(session::INVITING_USER).is_none();
                // The caller's grant need not wait for a round trip. If this Connect is lost, the held messages are
                // sent again after the Acknowledgement.
                let early = if call.is_expecting { call.held.clone() } else { Vec::new() };
                self.send(context, message);
                for bytes in early {
                    context.media.send_control(LEG, bytes);
                }
            }
            (SessionCommand::Ring(content, message), Some(call)) => {
                (call.ring_by, call.after_answer) = (Some(context.now + RINGING_PATIENCE), Some(message));
                self.session.propose(&mut context.sip(), content);
            }
            (SessionCommand::Control(bytes), Some(call)) if call.is_acknowledged => {
                context.media.send_control(LEG, bytes)
            }
            (SessionCommand::Control(bytes), Some(call)) => {
                if call.held.len() < MAX_HELD {
                    call.held.push(bytes.clone());
                }
                if call.is_expecting {
                    context.media.send_control(LEG, bytes);
                }
            }
            (SessionCommand::Propose(content), _) => {
                // The call counts its re-INVITEs, so it must be told of the queued re-INVITE that this one displaces.
                if self.session.is_full_of_proposals() {
                    self.session_handle.report(Report::ProposalRefused(stand_in(Status::REQUEST_TERMINATED)));
                }
                self.session.propose(&mut context.sip(), content);
            }
            (SessionCommand::Reoffer(calls), _) => self.session.reoffer(&mut context.sip(), |ours| merge(ours, &calls)),
            (SessionCommand::Inform(body), _) => {
                self.session.inform(&mut context.sip(), self.session_handle.service, body)
            }
            (SessionCommand::Accept(content, calls), _) => {
                let Some(reoffer) = self.session.take_deferred() else { return Ok(()) };
                if let Some(sdp) = &reoffer.sdp {
                    self.follow(context, sdp)?;
                }
                self.session.accept_reoffer(&mut context.sip(), reoffer, content, |ours| merge(ours, &calls));
            }
            (SessionCommand::Refuse(rejection), _) => {
                if let Some(reoffer) = self.session.take_deferred() {
                    self.session.refuse_reoffer(&mut context.sip(), reoffer, rejection);
                }
            }
        }
        Ok(())
    }

    /// Handles the device's REFER to leave the call. A device learns the call's session identity only from the Connect,
    /// so before the Connect the REFER names the pre-established session instead.
    fn leave(&mut self, context: &mut Context<'_>, refer: Box<Incoming>) {
        let is_meant = |call: &Attached| {
            asks_to_leave(&refer, &call.identity.uri) || asks_to_leave(&refer, &self.session_handle.uri)
        };
        match self.call.as_mut().filter(|call| call.leave.is_none() && is_meant(call)) {
            Some(call) => {
                (call.leave, self.repeat) = (Some(refer.clone()), None);
                self.session_handle.dismiss_borrower(Some(Report::Bye(refer)));
            }
            None => confirm(context, &refer),
        }
    }

    /// Finishes a call that has returned the RTP streams: makes the session free, answers a REFER to leave, and sends
    /// the Disconnect if one is needed.
    pub(super) fn detach(&mut self, context: &mut Context<'_>) -> Result<(), ReleaseCause> {
        let Some(Attached { identity, is_acknowledged, farewell, leave, is_resumed, .. }) =
            self.call.take().map(|call| *call)
        else {
            return Ok(());
        };
        (self.holds_idle_streams, self.repeat) = (true, None);
        if is_resumed {
            self.epoch = past_unsaved_calls(self.epoch);
        }
        self.session_handle.dismiss_borrower(None);
        self.session.terminate_deferred(&mut context.sip());
        self.session.withdraw_proposals(&mut context.sip());
        context.media.set_urgency(Urgency::Normal);
        // The device may have received a Connect after it sent the REFER. Unless the REFER shows otherwise, the device
        // gets a Disconnect too.
        let is_sure = |leave: &Incoming| is_acknowledged && asks_to_leave(leave, &identity.uri);
        let farewell = leave.as_deref().map_or(farewell, |leave| (!is_sure(leave)).then(|| disconnect(&identity)));
        self.session_handle.set_closing(farewell.is_some());
        self.restock(context)?;
        if let Some(leave) = &leave {
            confirm(context, leave);
        }
        if let Some(farewell) = farewell {
            self.send(context, farewell);
        }
        Ok(())
    }

    fn handle_report(&mut self, context: &mut Context<'_>, report: Report) -> Result<(), ReleaseCause> {
        if let Report::Reanswered(sdp) | Report::ProposalAccepted(_, Some(sdp)) = &report {
            self.follow(context, sdp)?;
        }
        if let (Some(call), Report::Progress(..) | Report::ProposalAccepted(..) | Report::ProposalRefused(_)) =
            (&mut self.call, &report)
        {
            call.ring_by = None;
        }
        let is_ringing = self.call.as_ref().is_some_and(|call| call.after_answer.is_some());
        match report {
            Report::Bye(bye) => {
                self.session_handle.dismiss_borrower(Some(Report::Bye(bye)));
                return Err(ReleaseCause::HungUp(LEG, Content::new()));
            }
            Report::Lost(loss) => return Err(ReleaseCause::Lost(LEG, loss)),
            Report::Cancelled => return Err(ReleaseCause::Cancelled),
            Report::Reoffered(reoffer) if self.call.is_none() => self.modify(context, reoffer),
            Report::Reoffered(reoffer) => {
                self.session.defer(&mut context.sip(), reoffer.clone(), None);
                self.session_handle.report(Report::Reoffered(reoffer));
            }
            Report::ProposalAccepted(_, sdp) if is_ringing => {
                if let Some(sdp) = sdp {
                    self.session_handle.report(Report::Reanswered(sdp));
                }
                if let Some(connect) = self.call.as_mut().and_then(|call| call.after_answer.take()) {
                    self.send(context, connect);
                }
            }
            Report::ProposalRefused(response) if is_ringing => {
                self.session_handle.dismiss_borrower(Some(Report::Refused(response)))
            }
            Report::Acknowledged => {}
            _ if self.call.is_none() => {}
            report => self.session_handle.report(report),
        }
        Ok(())
    }

    /// Handles a control packet from the device. An Acknowledgement is for the session, and any other message is passed
    /// to the call.
    fn handle_datagram(&mut self, context: &mut Context<'_>, datagram: Vec<u8>) {
        let is_disconnecting = self.call.is_none();
        let is_stale =
            |ssrc: Ssrc| self.epoch.is_after(ssrc) || (is_disconnecting && ssrc == self.epoch.ssrc(MediaKind::Control));
        let Some((_, message)) = ControlMessage::parse_all(&datagram).next().filter(|(ssrc, _)| !is_stale(*ssrc))
        else {
            return;
        };
        let is_connecting = self.repeat.is_some() && !is_disconnecting;
        match message.get(session::REASON_CODE).filter(|_| message.kind == Kind::Acknowledgement) {
            Some(_) if is_disconnecting => {
                self.repeat = None;
                self.session_handle.set_closing(false);
            }
            Some(code::ACCEPTED) if is_connecting => self.confirm_connect(context),
            Some(code) if is_connecting => self.handle_rejection(code),
            Some(_) => {}
            None if self.call.as_ref().is_some_and(|call| call.is_acknowledged) => {
                self.session_handle.tell(|leg| SessionMessage::Control(leg, datagram))
            }
            None => {}
        }
    }

    /// Handles the Acknowledgement that accepts a Connect.
    fn confirm_connect(&mut self, context: &mut Context<'_>) {
        let Some(call) = &mut self.call else { return };
        let has_had_them = self.repeat.take().is_some_and(|repeat| repeat.tries == 1) && call.is_expecting;
        call.is_acknowledged = true;
        let held = std::mem::take(&mut call.held);
        if !has_had_them {
            for bytes in held {
                context.media.send_control(LEG, bytes);
            }
        }
        self.session_handle.report(Report::Acknowledged);
    }

    /// Handles an Acknowledgement that rejects a Connect with a reason code.
    fn handle_rejection(&mut self, code: u16) {
        let Some(call) = &mut self.call else { return };
        let farewell = disconnect(&call.identity).with_optional(session::REASON_CAUSE, cause::of_code(code).as_ref());
        (call.farewell, self.repeat) = (Some(farewell), None);
        let status = match code {
            code::BUSY => Status::BUSY_HERE,
            code::KEY_MESSAGE_REFUSED => Status::NOT_ACCEPTABLE_HERE,
            _ => Status::TEMPORARILY_UNAVAILABLE,
        };
        self.session_handle.dismiss_borrower(Some(Report::Refused(stand_in(status))));
    }

    fn handle_timeout(&mut self, context: &mut Context<'_>) -> Result<(), ReleaseCause> {
        if self.call.as_mut().is_some_and(|call| context.now.expires(&mut call.ring_by)) {
            return Err(ReleaseCause::Lost(LEG, Loss::NoAck));
        }
        match self.repeat.take_if(|repeat| repeat.due <= context.now).map(|repeat| *repeat) {
            Some(Repeat { message, tries, .. }) if tries < MAX_TRIES => self.transmit(context, message, tries + 1),
            // The session is released, because it would fail the next call too, or leave the device in a call that is
            // over.
            Some(_) => return Err(ReleaseCause::Lost(LEG, Loss::NoAck)),
            None => {}
        }
        let report = self.session.handle_timeout(&mut context.sip());
        report.map_or(Ok(()), |report| self.handle_report(context, report))
    }

    /// Sends a Connect or a Disconnect, and retransmits the message until the device acknowledges it.
    fn send(&mut self, context: &mut Context<'_>, message: ControlMessage) {
        self.transmit(context, message, 1);
    }

    /// Sends the message once. `tries` includes this transmission.
    fn transmit(&mut self, context: &mut Context<'_>, message: ControlMessage, tries: u8) {
        let own =
            if message.kind == Kind::Connect { self.epoch.ssrc(MediaKind::Control) } else { self.epoch.farewell() };
        let ssrc = self.theirs.control().and_then(|control| control.header_ssrc).unwrap_or(own);
        context.media.send_control(LEG, message.write(ssrc));
        self.repeat = Some(Repeat { message, due: context.now + REPEAT_TIME, tries }.into());
    }
}

impl fmt::Display for PreEstablishedSession {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} pre-established session of {}", self.session_handle.service, self.session_handle.party.user.id)
    }
}

/// Whether a REFER asks to leave the session with this URI. Only the opaque parts are compared, because a session
/// identity may be reached at several addresses.
fn asks_to_leave(leave: &Incoming, uri: &str) -> bool {
    let [named, own] = [session_to_leave(&leave.message), Uri::parse(uri)].map(|uri| uri?.parameters.get("gr"));
    named == own
}

/// Responds to a REFER with 200. The REFER's transaction may live on another shard.
fn confirm(context: &mut Context<'_>, refer: &Incoming) {
    let leg = context.names.place(LEG, refer.message.call_id());
    context.commands.push((leg, refer.respond(Status::OK, &Content::new().header(Name::ReferSub, false))));
}

/// Skips the SSRC blocks of any calls that began before a restart but were not saved. A Disconnect in the resulting
/// block ends such a call at the device.
pub(super) fn past_unsaved_calls(epoch: Epoch) -> Epoch {
    const STEP: usize = 8;
    (0..STEP).fold(epoch, |epoch, _| epoch.next())
}

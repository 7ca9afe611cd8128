//! A leg that uses a device's pre-established session (TS 24.281 10.2.2.3.1.2, TS 24.380 9.3). Where an on-demand leg
//! sends SIP messages, this leg sends commands to the actor of that session.

use std::sync::Arc;

use super::context::CallContext;
use super::release_cause::{ReleaseCause, RestoreError};
use crate::procedure::pre_established::{CallAddress, CallLegId, IdleMedia};
use crate::procedure::{Refusal, SessionCommand, SessionHandle, SessionReservation, session_identity};
use crate::sip::{self, Hop, IncomingRequest, LegId, LossCause, SessionEvent, TRANSACTION_TIMEOUT};
use crate::snapshot;
use crate::time::Moment;
use crate::wire::control::session::{self, MediaStreams, SessionIdentity, cause};
use crate::wire::control::{ControlMessage, MessageKind};
use crate::wire::sdp::Codec;
use crate::wire::sip::{AnswerMode, Content, Header, Message, Method, Status};
use crate::wire::{Description, Identity, Info, MediaKind, Service, SessionType, Warning};

/// The session type and the group of a call, as a Connect message states them.
#[derive(Clone, Debug)]
pub struct ConnectInfo {
    pub session_type: SessionType,
    pub group: Option<Identity>,
}

impl ConnectInfo {
    /// Takes the session type from an info body. A private call has no group.
    pub fn of(info: &Info, group: Option<&Identity>) -> Self {
        let session_type = info.session_type.clone().unwrap_or(SessionType::Private);
        Self { group: group.filter(|_| session_type != SessionType::Private).cloned(), session_type }
    }
}

/// One call's use of a pre-established session.
pub struct PreEstablishedLeg {
    pub leg: LegId,
    pub hop: Hop,
    /// Our SDP, with the streams and directions of this call.
    pub local_sdp: Description,
    pub session_handle: Arc<SessionHandle>,
    /// `None` once the leg has taken the session's ports.
    reservation: Option<SessionReservation>,
    identity: SessionIdentity,
    group: Option<Identity>,
    /// The number of our re-INVITEs to which the device has not responded yet.
    pub pending_reinvites: usize,
    state: LegState,
}

/// The progress of a call on a pre-established session.
pub enum LegState {
    /// The device is the caller. The REFER is kept until we have sent its final response.
    Called(Option<PendingRefer>),
    /// The device is the callee. The SDP is made from the session's, and takes the place of the device's answer.
    Calling(Description),
    Established,
    Ended,
}

pub struct PendingRefer {
    request: Box<IncomingRequest>,
    /// The time at which the device gives the REFER up.
    expires_at: Moment,
}

impl LegState {
    /// The first state of a caller who has sent a REFER.
    pub fn called_by(refer: &IncomingRequest, now: Moment) -> Self {
        Self::Called(Some(PendingRefer { request: refer.clone().into(), expires_at: now + TRANSACTION_TIMEOUT }))
    }
}

impl PreEstablishedLeg {
    /// Makes the leg of a caller or of a callee. [`Self::attach`] must follow.
    pub fn new(
        leg: LegId,
        reservation: SessionReservation,
        ConnectInfo { session_type, group }: ConnectInfo,
        state: LegState,
        session_token: &str,
    ) -> Self {
        let (session_handle, hop) = (reservation.session_handle.clone(), reservation.negotiated().hop);
        let local_sdp = reservation.negotiated().local_sdp.clone();
        let uri = session_identity(session_handle.service, hop, session_token);
        let identity = SessionIdentity { session_type: Some(session_type), uri };
        let reservation = Some(reservation);
        Self { leg, hop, local_sdp, session_handle, reservation, identity, group, pending_reinvites: 0, state }
    }

    /// Gives the session's ports to the leg.
    pub fn attach(&mut self, context: &mut CallContext<'_>) {
        let Some(reservation) = self.reservation.take() else { return };
        self.session_handle.record_call(CallLegId { call: context.identifiers.number(), leg: self.leg });
        let address = CallAddress { leg: self.leg, post: context.identifiers.post() };
        let (IdleMedia { idle_streams, negotiated }, media_channel) =
            reservation.attach(self.identity.clone(), Some(address));
        context.media.adopt_rtp_streams(self.leg, idle_streams, negotiated.ssrc_block, Some(media_channel));
    }

    /// Connects the callee automatically (TS 24.281 6.3.2.2.5.3), or rings the callee first by a re-INVITE that carries
    /// `content` (6.3.2.2.6.3).
    pub fn invite(&self, caller: &Identity, offer: &Description, mode: AnswerMode, content: Content) {
        let connect = self.connect_message(offer).with(session::INVITING_USER, caller);
        let connect = connect.with_optional(session::PCK_I_MESSAGE, offer.i_message().as_ref());
        self.send_command(match mode {
            AnswerMode::Automatic => SessionCommand::Connect(connect),
            AnswerMode::Manual => SessionCommand::Ring(content, connect),
        });
    }

    /// `None` unless the leg is established.
    pub fn snapshot(&self) -> Option<snapshot::PreEstablishedLeg> {
        matches!(self.state, LegState::Established).then(|| snapshot::PreEstablishedLeg {
            leg: self.leg.0,
            local: snapshot::Sdp::of(&self.local_sdp),
            identity: snapshot::SessionIdentity::of(&self.identity),
            group: self.group.clone(),
            pending_reinvites: self.pending_reinvites,
        })
    }

    pub fn restore(
        context: &mut CallContext<'_>,
        service: Service,
        saved: &snapshot::PreEstablishedLeg,
        user: &Identity,
    ) -> Result<Self, RestoreError> {
        let (leg, local_sdp) = (LegId(saved.leg), saved.local.restore(service).ok_or(RestoreError::Unreadable)?);
        let call = CallLegId { call: context.identifiers.number(), leg };
        let reclaimed = context.session_handles.reclaim(user, call, context.identifiers.post());
        let (IdleMedia { idle_streams, negotiated }, media_channel) =
            reclaimed.ok_or_else(|| RestoreError::Session(user.clone()))?;
        let session_handle = media_channel.session_handle.clone();
        context.media.adopt_rtp_streams(leg, idle_streams, negotiated.ssrc_block, Some(media_channel));
        Ok(Self {
            leg,
            hop: negotiated.hop,
            local_sdp,
            session_handle,
            reservation: None,
            identity: saved.identity.restore(),
            group: saved.group.clone(),
            pending_reinvites: saved.pending_reinvites,
            state: LegState::Established,
        })
    }

    /// Sends Disconnect for a call that the controlling function has refused after the REFER had its 200, and returns
    /// the ports to the session.
    pub fn disconnect_refused_call(reservation: SessionReservation, refusal: &Refusal) {
        let session_handle = reservation.session_handle.clone();
        let identity =
            SessionIdentity { session_type: Some(SessionType::Private), uri: session_handle.uri.to_string() };
        let (idle_media, media_channel) = reservation.attach(identity.clone(), None);
        let disconnect = rejection_disconnect(&identity, refusal.rejection.status, refusal.rejection.warning.clone());
        session_handle.send_command(SessionCommand::Disconnect(disconnect));
        media_channel.return_streams(idle_media.idle_streams);
    }

    /// Changes the session identity and the group. This has no effect once the REFER has had its 200, which names the
    /// call.
    pub fn set_session_identity(&mut self, session_token: &str, group: Option<&Identity>) {
        if let LegState::Called(Some(_)) = self.state {
            self.identity.uri = session_identity(self.session_handle.service, self.hop, session_token);
            self.group = group.cloned();
            self.send_command(SessionCommand::SetIdentity(self.identity.clone()));
        }
    }

    /// Sends the 200 to the REFER, unless the REFER has had its final response. The Contact of the 200 is the session
    /// identity, which the device needs to leave the call.
    pub fn accept_refer(&mut self, context: &mut CallContext<'_>, content: Content) {
        let content =
            content.header(Header::ReferSub, false).header(Header::Contact, format_args!("<{}>", self.identity.uri));
        self.respond(context, Status::OK, &content);
    }

    pub fn send_trying(&self, context: &mut CallContext<'_>) {
        if let LegState::Called(Some(refer)) = &self.state {
            context.commands.push((self.leg, refer.request.respond(Status::TRYING, &Content::new())));
        }
    }

    /// Sends the caller Connect, and the 200 to its REFER if that is still due.
    pub fn accept(&mut self, context: &mut CallContext<'_>, answer: Description, content: Content) {
        let LegState::Called(refer) = &self.state else { return };
        let warning = content.value_of(Header::Warning).and_then(Warning::parse).map(|warning| warning.to_string());
        let is_confirmed = content.value_of(Header::PAnswerState).map(|state| state.eq_ignore_ascii_case("Confirmed"));
        let connect = self.connect_message(&answer).with_optional(session::WARNING_TEXT, warning.as_ref());
        self.send_command(SessionCommand::Connect(connect.with_optional(session::ANSWER_STATE, is_confirmed.as_ref())));
        // Connect has no field to say that the call is already an emergency call. If no 200 is left to carry the info
        // body, a re-INVITE carries it.
        let info = Info::from_bodies(content.bodies(), self.session_handle.service).ok().flatten();
        if let (None, Some(info)) = (refer, info.filter(|info| info.urgency().is_raised())) {
            self.queue_reinvite(Content::new().parts([info.to_part(self.session_handle.service)]));
        }
        self.accept_refer(context, content);
        (self.local_sdp, self.state) = (answer, LegState::Established);
        self.local_sdp.drop_initial_parameters();
    }

    /// Rejects the REFER. Also sends Disconnect if the REFER has had its 200, or if the device may give the REFER up
    /// before the response arrives.
    pub fn reject(&mut self, context: &mut CallContext<'_>, status: Status, content: &Content) {
        let LegState::Called(refer) = &self.state else { return };
        if refer.as_ref().is_none_or(|refer| refer.expires_at <= context.now + sip::T1 * 4) {
            let warning = content.value_of(Header::Warning).and_then(Warning::parse);
            self.send_command(SessionCommand::Disconnect(rejection_disconnect(&self.identity, status, warning)));
        }
        self.respond(context, status, content);
        self.state = LegState::Ended;
    }

    pub fn end(&mut self, context: &mut CallContext<'_>, cause: Option<&ReleaseCause>) {
        self.reject(context, Status::SERVER_INTERNAL_ERROR, &Content::new());
        if !matches!(std::mem::replace(&mut self.state, LegState::Ended), LegState::Ended) {
            let cause = cause.and_then(|cause| cause.reason_cause(self.session_handle.service));
            let disconnect = disconnect_message(&self.identity).with_optional(session::REASON_CAUSE, cause.as_ref());
            self.send_command(SessionCommand::Disconnect(disconnect));
        }
    }

    pub fn queue_reinvite(&mut self, content: Content) {
        self.pending_reinvites += 1;
        self.send_command(SessionCommand::Reinvite(content));
    }

    pub fn send_command(&self, command: SessionCommand) {
        self.session_handle.send_command(command);
    }

    /// Turns an event from the session's actor into the event that a SIP session in this state would have given.
    pub fn handle_session_event(&mut self, context: &mut CallContext<'_>, event: SessionEvent) -> Option<SessionEvent> {
        let is_last = matches!(event, SessionEvent::Bye(_) | SessionEvent::Lost(_) | SessionEvent::Rejected(_));
        let translated = match (&mut self.state, event) {
            (LegState::Calling(answer), SessionEvent::Acknowledged) => {
                let sdp = answer.to_part();
                self.state = LegState::Established;
                Some(SessionEvent::Answered(synthetic_response(Status::OK), Some(sdp), self.hop.remote))
            }
            (LegState::Calling(answer), SessionEvent::Reanswered(sdp)) => {
                let later = Description::parse(self.session_handle.service, &sdp.content).ok()?;
                let media = answer.media.iter_mut().zip(later.media);
                for (first, later) in media.filter(|(first, _)| first.address.is_some()) {
                    (first.address, first.rtcp) = (later.address, later.rtcp);
                }
                None
            }
            (LegState::Calling(_), event @ (SessionEvent::Provisional(..) | SessionEvent::Rejected(_))) => Some(event),
            (LegState::Calling(_), SessionEvent::Bye(leave)) if leave.message.method() == Method::Refer => {
                Some(SessionEvent::Rejected(synthetic_response(Status::TEMPORARILY_UNAVAILABLE)))
            }
            (LegState::Calling(_), _) if is_last => Some(SessionEvent::Failed(sip::TransactionFailure::Unreachable)),
            (LegState::Called(_), _) if is_last => {
                self.respond(context, Status::REQUEST_TERMINATED, &Content::new());
                Some(SessionEvent::Cancelled)
            }
            (LegState::Established, SessionEvent::Rejected(_)) => Some(SessionEvent::Lost(LossCause::NoAck)),
            (LegState::Established, event) => {
                if matches!(event, SessionEvent::ReinviteAccepted(..) | SessionEvent::ReinviteRejected(_)) {
                    self.pending_reinvites = self.pending_reinvites.saturating_sub(1);
                }
                Some(event)
            }
            (LegState::Called(_) | LegState::Calling(_), SessionEvent::Reoffered(_)) => {
                self.send_command(SessionCommand::RejectReinvite(sip::Rejection::new(Status::REQUEST_PENDING)));
                None
            }
            _ => None,
        };
        if is_last {
            self.state = LegState::Ended;
        }
        translated
    }

    /// Builds the Connect message. The message lists the media streams only if the call does not use the session's
    /// control channel.
    fn connect_message(&self, call: &Description) -> ControlMessage {
        let main_kind = Codec::required_by(self.session_handle.service).kind();
        let main = self.local_sdp.position(main_kind).unwrap_or_default() as u8 + 1;
        let streams = call.stream(MediaKind::Control).is_none().then_some(MediaStreams { main, control: 0 });
        ControlMessage::new(MessageKind::Connect)
            .requiring_ack()
            .with(session::SESSION_IDENTITY, &self.identity)
            .with_optional(session::GROUP, self.group.as_ref())
            .with_optional(session::MEDIA_STREAMS, streams.as_ref())
    }

    fn respond(&mut self, context: &mut CallContext<'_>, status: Status, content: &Content) {
        if let LegState::Called(refer) = &mut self.state {
            context.commands.extend(refer.take().map(|refer| (self.leg, refer.request.respond(status, content))));
        }
    }
}

pub fn disconnect_message(identity: &SessionIdentity) -> ControlMessage {
    ControlMessage::new(MessageKind::Disconnect).requiring_ack().with(session::SESSION_IDENTITY, identity)
}

/// Builds the Disconnect for a rejected call. The standard has no Warning Text in Disconnect. We add that field,
/// because the caller could not otherwise learn the reason.
fn rejection_disconnect(identity: &SessionIdentity, status: Status, warning: Option<Warning>) -> ControlMessage {
    let is_busy = matches!(status, Status::BUSY_HERE | Status::BUSY_EVERYWHERE);
    let text = warning.map_or_else(|| status.phrase().to_owned(), |warning| warning.to_string());
    disconnect_message(identity)
        .with_optional(session::REASON_CAUSE, is_busy.then_some(&cause::BUSY))
        .with(session::WARNING_TEXT, &text)
}

/// Makes up a SIP response, for an outcome that did not come as a SIP response. One example is an acknowledgement on
/// the control channel.
pub fn synthetic_response(status: Status) -> Box<Message> {
    let text = format!(
        "SIP/2.0 {status}\r\nVia: SIP/2.0/UDP session.invalid\r\nFrom: <sip:session.invalid>\r\nTo: <sip:session.invalid>\r\n\
         Call-ID: session\r\nCSeq: 1 INVITE\r\n\r\n"
    );
    Message::parse(text.into()).expect("it has every header that a response needs").into()
}

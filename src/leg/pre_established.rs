//! A leg that uses a device's pre-established session (TS 24.281 10.2.2.3.1.2, TS 24.380 9.3). Where an on-demand leg
//! sends SIP messages, this leg sends commands to the actor of that session.

use std::sync::Arc;

use super::context::Context;
use super::release_cause::{ReleaseCause, RestoreError};
use crate::procedure::pre_established::{IdleMedia, SessionCommand, SessionHandle, SessionReservation};
use crate::procedure::{CallIdentifiers, Refusal, session_identity};
use crate::saved;
use crate::sip::{self, Hop, Incoming, Leg, Loss, Report, TIMEOUT};
use crate::time::Moment;
use crate::wire::control::session::{self, MediaStreams, SessionIdentity, cause};
use crate::wire::control::{ControlMessage, Kind};
use crate::wire::identity::Identity;
use crate::wire::sdp::{Codec, Description, MediaKind};
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Content, Message, Method, Name, Status};
use crate::wire::warning::Warning;
use crate::wire::xml::info::{Info, SessionType};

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
    pub leg: Leg,
    pub hop: Hop,
    /// Our SDP, with the streams and directions of this call.
    pub local: Description,
    pub session_handle: Arc<SessionHandle>,
    /// `None` once the leg has taken the session's ports.
    reservation: Option<SessionReservation>,
    identity: SessionIdentity,
    group: Option<Identity>,
    /// The number of our re-INVITEs to which the device has not responded yet.
    pub proposals: usize,
    state: State,
}

enum State {
    /// The device is the caller. The REFER is kept until we have sent its final response.
    Called(Option<PendingRefer>),
    /// The device is the callee. The SDP is made from the session's, and takes the place of the device's answer.
    Calling(Description),
    Established,
    Ended,
}

struct PendingRefer {
    request: Box<Incoming>,
    /// The time at which the device gives the REFER up.
    expires_at: Moment,
}

impl PreEstablishedLeg {
    /// Makes the leg of a caller who has sent a REFER. [`Self::attach`] must follow.
    pub fn for_caller(
        leg: Leg,
        reservation: SessionReservation,
        connect_info: ConnectInfo,
        refer: &Incoming,
        now: Moment,
        names: &dyn CallIdentifiers,
    ) -> Self {
        let refer = PendingRefer { request: refer.clone().into(), expires_at: now + TIMEOUT };
        Self::new(leg, reservation, connect_info, State::Called(Some(refer)), names)
    }

    /// Gives the session's ports to the leg.
    pub fn attach(&mut self, context: &mut Context<'_>) {
        if let Some(reservation) = self.reservation.take() {
            self.session_handle.note_call(context.names.number(), self.leg);
            let (stock, media_channel) =
                reservation.attach(self.identity.clone(), Some((self.leg, context.names.post())));
            context.media.unpack(self.leg, stock.idle_streams, stock.terms.epoch, Some(media_channel));
        }
    }

    /// Makes the leg of a callee, with the session's ports. [`Self::invite`] must follow.
    pub fn for_callee(
        context: &mut Context<'_>,
        leg: Leg,
        reservation: SessionReservation,
        connect_info: ConnectInfo,
        offer: &Description,
    ) -> Self {
        let answer = reservation.terms().description(Some(offer));
        let mut callee = Self::new(leg, reservation, connect_info, State::Calling(answer), context.names);
        callee.attach(context);
        callee
    }

    /// Connects the callee automatically (TS 24.281 6.3.2.2.5.3), or rings the callee first by a re-INVITE that carries
    /// `content` (6.3.2.2.6.3).
    pub fn invite(&self, caller: &Identity, offer: &Description, mode: AnswerMode, content: Content) {
        let connect = self.connect(offer).with(session::INVITING_USER, caller);
        let connect = connect.with_optional(session::KEY_MESSAGE, offer.key_message().as_ref());
        self.send_command(match mode {
            AnswerMode::Automatic => SessionCommand::Connect(connect),
            AnswerMode::Manual => SessionCommand::Ring(content, connect),
        });
    }

    /// `None` unless the leg is established.
    pub fn save(&self) -> Option<saved::Lent> {
        matches!(self.state, State::Established).then(|| saved::Lent {
            leg: self.leg.0,
            local: saved::Sdp::of(&self.local),
            identity: saved::SessionIdentity::of(&self.identity),
            group: self.group.clone(),
            proposals: self.proposals,
        })
    }

    pub fn resume(
        context: &mut Context<'_>,
        service: Service,
        saved: &saved::Lent,
        user: &Identity,
    ) -> Result<Self, RestoreError> {
        let (leg, local) = (Leg(saved.leg), saved.local.read(service).ok_or(RestoreError::Unreadable)?);
        let reservation = context.session_handles.reclaim(user, (context.names.number(), leg), context.names.post());
        let (session_handle, IdleMedia { idle_streams, terms }, media_channel) =
            reservation.ok_or_else(|| RestoreError::Session(user.clone()))?;
        context.media.unpack(leg, idle_streams, terms.epoch, Some(media_channel));
        Ok(Self {
            leg,
            hop: terms.hop,
            local,
            session_handle,
            reservation: None,
            identity: saved.identity.read(),
            group: saved.group.clone(),
            proposals: saved.proposals,
            state: State::Established,
        })
    }

    /// Sends Disconnect for a call that the controlling function has refused after the REFER had its 200, and returns
    /// the ports to the session.
    pub fn fail(reservation: SessionReservation, refusal: &Refusal) {
        let session_handle = reservation.session_handle.clone();
        let identity =
            SessionIdentity { session_type: Some(SessionType::Private), uri: session_handle.uri.to_string() };
        let (stock, media_channel) = reservation.attach(identity.clone(), None);
        let rejection = &refusal.rejection;
        session_handle.order(SessionCommand::Disconnect(rejection_disconnect(
            &identity,
            rejection.status,
            rejection.warning.clone(),
        )));
        media_channel.give_back(stock.idle_streams);
    }

    /// Changes the session identity and the group. This has no effect once the REFER has had its 200, which names the
    /// call.
    pub fn rename(&mut self, names: &dyn CallIdentifiers, group: Option<&Identity>) {
        if let State::Called(Some(_)) = self.state {
            (self.identity.uri, self.group) =
                (session_identity(self.session_handle.service, self.hop, names), group.cloned());
            self.send_command(SessionCommand::Rename(self.identity.clone()));
        }
    }

    /// Sends the 200 to the REFER, unless the REFER has had its final response. The Contact of the 200 is the session
    /// identity, which the device needs to leave the call.
    pub fn answer_refer(&mut self, context: &mut sip::Context<'_>, content: Content) {
        let content =
            content.header(Name::ReferSub, false).header(Name::Contact, format_args!("<{}>", self.identity.uri));
        self.respond(context, Status::OK, &content);
    }

    pub fn trying(&self, context: &mut sip::Context<'_>) {
        if let State::Called(Some(refer)) = &self.state {
            context.commands.push((self.leg, refer.request.respond(Status::TRYING, &Content::new())));
        }
    }

    /// Sends the caller Connect, and the 200 to its REFER if that is still due.
    pub fn accept(&mut self, context: &mut sip::Context<'_>, answer: Description, content: Content) {
        let State::Called(refer) = &self.state else { return };
        let warning = content.value_of(Name::Warning).and_then(Warning::parse).map(|warning| warning.to_string());
        let is_confirmed = content.value_of(Name::PAnswerState).map(|state| state.eq_ignore_ascii_case("Confirmed"));
        let connect = self.connect(&answer).with_optional(session::WARNING_TEXT, warning.as_ref());
        self.send_command(SessionCommand::Connect(connect.with_optional(session::ANSWER_STATE, is_confirmed.as_ref())));
        // Connect has no field to say that the call is already an emergency call. If no 200 is left to carry the info
        // body, a re-INVITE carries it.
        let info = Info::among(content.bodies(), self.session_handle.service).ok().flatten();
        if let (None, Some(info)) = (refer, info.filter(|info| info.urgency().is_raised())) {
            self.propose(Content::new().parts([info.to_part(self.session_handle.service)]));
        }
        self.answer_refer(context, content);
        (self.local, self.state) = (answer, State::Established);
        self.local.settle();
    }

    /// Rejects the REFER. Also sends Disconnect if the REFER has had its 200, or if the device may give the REFER up
    /// before the response arrives.
    pub fn refuse(&mut self, context: &mut sip::Context<'_>, status: Status, content: &Content) {
        let State::Called(refer) = &self.state else { return };
        if refer.as_ref().is_none_or(|refer| refer.expires_at <= context.now + sip::T1 * 4) {
            let warning = content.value_of(Name::Warning).and_then(Warning::parse);
            self.send_command(SessionCommand::Disconnect(rejection_disconnect(&self.identity, status, warning)));
        }
        self.respond(context, status, content);
        self.state = State::Ended;
    }

    pub fn end(&mut self, context: &mut sip::Context<'_>, cause: Option<&ReleaseCause>) {
        self.refuse(context, Status::SERVER_INTERNAL_ERROR, &Content::new());
        if !matches!(std::mem::replace(&mut self.state, State::Ended), State::Ended) {
            let cause = cause.and_then(|cause| cause.reason_cause(self.session_handle.service));
            self.send_command(SessionCommand::Disconnect(
                disconnect(&self.identity).with_optional(session::REASON_CAUSE, cause.as_ref()),
            ));
        }
    }

    pub fn propose(&mut self, content: Content) {
        self.proposals += 1;
        self.send_command(SessionCommand::Propose(content));
    }

    pub fn send_command(&self, command: SessionCommand) {
        self.session_handle.order(command);
    }

    /// Turns an event from the session's actor into the event that a SIP session in this state would have given.
    pub fn to_session_event(&mut self, context: &mut sip::Context<'_>, event: Report) -> Option<Report> {
        let is_last = matches!(event, Report::Bye(_) | Report::Lost(_) | Report::Refused(_));
        let translated = match (&mut self.state, event) {
            (State::Calling(answer), Report::Acknowledged) => {
                let sdp = answer.to_part();
                self.state = State::Established;
                Some(Report::Answered(stand_in(Status::OK), Some(sdp), self.hop.remote))
            }
            (State::Calling(answer), Report::Reanswered(sdp)) => {
                let later = Description::parse(self.session_handle.service, &sdp.content).ok()?;
                for (own, later) in answer.media.iter_mut().zip(later.media).filter(|(own, _)| own.address.is_some()) {
                    (own.address, own.rtcp) = (later.address, later.rtcp);
                }
                None
            }
            (State::Calling(_), event @ (Report::Progress(..) | Report::Refused(_))) => Some(event),
            (State::Calling(_), Report::Bye(leave)) if leave.message.method() == Method::Refer => {
                Some(Report::Refused(stand_in(Status::TEMPORARILY_UNAVAILABLE)))
            }
            (State::Calling(_), _) if is_last => Some(Report::Failed(sip::Failure::Unreachable)),
            (State::Called(_), _) if is_last => {
                self.respond(context, Status::REQUEST_TERMINATED, &Content::new());
                Some(Report::Cancelled)
            }
            (State::Established, Report::Refused(_)) => Some(Report::Lost(Loss::NoAck)),
            (State::Established, event) => {
                if matches!(event, Report::ProposalAccepted(..) | Report::ProposalRefused(_)) {
                    self.proposals = self.proposals.saturating_sub(1);
                }
                Some(event)
            }
            (State::Called(_) | State::Calling(_), Report::Reoffered(_)) => {
                self.send_command(SessionCommand::Refuse(sip::Rejection::new(Status::REQUEST_PENDING)));
                None
            }
            _ => None,
        };
        if is_last {
            self.state = State::Ended;
        }
        translated
    }

    fn new(
        leg: Leg,
        reservation: SessionReservation,
        ConnectInfo { session_type, group }: ConnectInfo,
        state: State,
        names: &dyn CallIdentifiers,
    ) -> Self {
        let (session_handle, hop, local) =
            (reservation.session_handle.clone(), reservation.terms().hop, reservation.terms().ours.clone());
        let identity = SessionIdentity {
            session_type: Some(session_type),
            uri: session_identity(session_handle.service, hop, names),
        };
        Self { leg, hop, local, session_handle, reservation: Some(reservation), identity, group, proposals: 0, state }
    }

    /// Builds the Connect message. The message lists the media streams only if the call does not use the session's
    /// control channel.
    fn connect(&self, call: &Description) -> ControlMessage {
        let main =
            self.local.position(Codec::required_by(self.session_handle.service).kind()).unwrap_or_default() as u8 + 1;
        let streams = call.stream(MediaKind::Control).is_none().then_some(MediaStreams { main, control: 0 });
        ControlMessage::new(Kind::Connect)
            .wanting_ack()
            .with(session::SESSION_IDENTITY, &self.identity)
            .with_optional(session::GROUP, self.group.as_ref())
            .with_optional(session::MEDIA_STREAMS, streams.as_ref())
    }

    fn respond(&mut self, context: &mut sip::Context<'_>, status: Status, content: &Content) {
        if let State::Called(refer) = &mut self.state {
            context.commands.extend(refer.take().map(|refer| (self.leg, refer.request.respond(status, content))));
        }
    }
}

pub fn disconnect(identity: &SessionIdentity) -> ControlMessage {
    ControlMessage::new(Kind::Disconnect).wanting_ack().with(session::SESSION_IDENTITY, identity)
}

/// Builds the Disconnect for a rejected call. The standard has no Warning Text in Disconnect. We add that field,
/// because the caller could not otherwise learn the reason.
fn rejection_disconnect(identity: &SessionIdentity, status: Status, warning: Option<Warning>) -> ControlMessage {
    let is_busy = matches!(status, Status::BUSY_HERE | Status::BUSY_EVERYWHERE);
    let text = warning.map_or_else(|| status.phrase().to_owned(), |warning| warning.to_string());
    disconnect(identity)
        .with_optional(session::REASON_CAUSE, is_busy.then_some(&cause::BUSY))
        .with(session::WARNING_TEXT, &text)
}

/// Makes up a SIP response, for an outcome that did not come as a SIP response. One example is an acknowledgement on
/// the control channel.
pub fn stand_in(status: Status) -> Box<Message> {
    let text = format!(
        "SIP/2.0 {status}\r\nVia: SIP/2.0/UDP session.invalid\r\nFrom: <sip:session.invalid>\r\nTo: <sip:session.invalid>\r\n\
         Call-ID: session\r\nCSeq: 1 INVITE\r\n\r\n"
    );
    Message::parse(text.into()).expect("it has every header that a response needs").into()
}

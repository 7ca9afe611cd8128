//! The terminating side of an on-demand call: checking the INVITE, and automatic or manual commencement
//! (TS 24.281 10.2.2.2 and 6.2.3, TS 24.379 11.1.1.2).

use super::originating::RING_TIMEOUT;
use super::{Call, CallPhase, KeyState};
use crate::client::core::context::SESSION_INTERVAL;
use crate::client::core::emergency::CallPriority;
use crate::client::core::headers_and_bodies::Bodies;
use crate::client::core::keep_alive::start_probing;
use crate::client::core::media_keys::IncomingKey;
use crate::client::core::{CallProperties, Context, LEG, offer};
use crate::client::{ClientError, Event, Update};
use crate::sip::{IncomingRequest, Refresher, Rejection, Session};
use crate::wire::sdp::{self, Codec};
use crate::wire::sip::{AnswerMode, Header, Message, Parameters, Status};
use crate::wire::{Description, Urgency};

impl Call {
    /// Checks an incoming INVITE and creates its call. The caller must then call [`Self::commence`].
    pub fn receive(context: &mut Context, invite: &IncomingRequest) -> Result<(Self, CallProperties), Rejection> {
        let unacceptable = |cause: String| Rejection::because(Status::NOT_ACCEPTABLE_HERE, cause);
        let (mut call_info, Bodies { service, info, parts }) =
            CallProperties::read(&context.device.config, &invite.message)?;
        let sdp = parts.iter().find(|part| part.has_type(sdp::CONTENT_TYPE));
        let sdp = sdp.ok_or_else(|| unacceptable("there is no SDP".into()))?;
        let theirs = offer::read(service, sdp).map_err(|error| unacceptable(error.to_string()))?;
        let ours = offer::answer(context, service, &theirs).ok_or_else(|| {
            unacceptable(format!("the SDP has no usable stream with {}", Codec::required_by(service)))
        })?;

        if info.callout.is_contradicted_by(&theirs) {
            let cause = "the SDP is in clear, but the signed body says that the media is protected";
            return Err(unacceptable(cause.into()));
        }
        let priority = CallPriority::incoming(&call_info, info.calling_group.clone());
        call_info.urgency = context.latest_urgency(&priority.counterpart, &info, call_info.urgency);
        // An ad hoc call uses the key of a preconfigured group. Other calls use the key of their group or caller.
        let preconfigured_group = info.preconfigured_group.clone();
        let party = preconfigured_group.as_ref().filter(|_| call_info.kind.is_group());
        let party = party.or(priority.counterpart.id.as_ref());
        let offered = match theirs.is_secure() {
            true => IncomingKey::secure(call_info.kind, party, theirs.i_message()),
            false => IncomingKey::Clear,
        };
        let cipher = offered.cipher(context, service, call_info.urgency).map_err(|error| {
            let refusal = error.refusal_of(service, &info, theirs.i_message().as_deref());
            let (group, urgency) = (info.calling_group.clone(), call_info.urgency);
            let (peer, reason) = (call_info.peer.clone(), error.end_reason());
            context.report(Update::MissedCall { service, peer, group, urgency, reason });
            refusal
        })?;

        // 6.2.3.1.1 step 5: the client refreshes the session.
        let (tag, contact) = (context.new_tag(), context.device.contact(service));
        let route = if context.device.config.registers() { context.device.hop } else { invite.source };
        let session = Session::incoming(LEG, invite, route, &tag, contact, SESSION_INTERVAL, Refresher::Local)?;
        let phase = CallPhase::Ringing { ours: ours.into(), theirs: theirs.into(), until: context.now + RING_TIMEOUT };
        let replaces = invite.message.header(Header::Replaces).map(|value| Parameters::split_off(value).0.into());
        let keys = KeyState { preconfigured_group, stated_at: info.callout.stated_at, ..KeyState::default() };
        Ok((Self { replaces, cipher, keys, ..Self::new(&call_info, session, priority, phase) }, call_info))
    }

    /// Starts automatic commencement (6.2.3.1.1) or manual commencement (6.2.3.2.1).
    pub fn commence(&mut self, context: &mut Context, urgency: Urgency, invite: &Message) {
        self.read_focus(context, invite);
        // Priv-Answer-Mode overrides the user's setting. Otherwise the call is answered automatically only if both the
        // user's setting and the Answer-Mode header say so.
        let mode_in = |name| invite.header(name).and_then(AnswerMode::parse);
        let mode = match (mode_in(Header::PrivAnswerMode), context.device.config.answer_mode) {
            (Some(mode), _) => mode,
            (None, AnswerMode::Automatic) => mode_in(Header::AnswerMode).unwrap_or(AnswerMode::Manual),
            (None, AnswerMode::Manual) => AnswerMode::Manual,
        };
        context.emit(Event::Incoming(mode));
        self.priority.handle_invite(context, urgency, invite);
        start_probing(context, &mut self.session, self.service, urgency);
        match mode {
            AnswerMode::Automatic => drop(self.answer(context)),
            // 6.2.3.2.1 steps 1 to 5: send 180 (Ringing).
            AnswerMode::Manual => {
                let content = context.device.identity_header();
                self.session.send_progress(&mut context.sip(), Status::RINGING, content);
            }
        }
    }

    /// Sends the 200 response with our SDP answer (6.2.3.1.1 steps 1 to 8), and starts to accept media (step 10).
    pub(super) fn answer(&mut self, context: &mut Context) -> Result<(), ClientError> {
        let CallPhase::Ringing { ours, theirs, .. } = &self.phase else { return Err(ClientError::NotRinging) };
        let content = context.device.identity_header();
        self.session.accept(&mut context.sip(), Description::clone(ours), content);
        let theirs = theirs.clone();
        self.expect_media(context, &theirs);
        self.phase = CallPhase::Answered { theirs };
        Ok(())
    }

    /// Takes the Call-ID of the replaced session, once we have answered the call (6.2.3.1.1 step 9).
    pub fn take_replaced(&mut self) -> Option<Box<str>> {
        self.replaces.take_if(|_| !matches!(self.phase, CallPhase::Ringing { .. }))
    }
}

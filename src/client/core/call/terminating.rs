//! The terminating side of an on-demand call: checking the INVITE, and automatic or manual commencement
//! (TS 24.281 10.2.2.2 and 6.2.3, TS 24.379 11.1.1.2).

use super::attempt::RING_TIME;
use super::{Call, KeyState, Stage};
use crate::client::core::context::SESSION_INTERVAL;
use crate::client::core::emergency::Stake;
use crate::client::core::keep_alive::keep_probing;
use crate::client::core::keying::Offered;
use crate::client::core::messages::Bodies;
use crate::client::core::{Context, LEG, Output, Particulars, offer};
use crate::client::{ClientError, Event, Update};
use crate::sip::{Incoming, Refresher, Rejection, Session};
use crate::wire::sdp::{self, Codec, Description};
use crate::wire::sip::{AnswerMode, Message, Name, Parameters, Status};
use crate::wire::urgency::Urgency;

impl Call {
    /// Checks an incoming INVITE and creates its call. The caller must then call [`Self::commence`].
    pub fn receive(context: &mut Context<'_>, invite: &Incoming) -> Result<(Self, Particulars), Rejection> {
        let unacceptable = |cause: String| Rejection::because(Status::NOT_ACCEPTABLE_HERE, cause);
        let (mut particulars, Bodies { service, info, parts }) =
            Particulars::read(&context.device.config, &invite.message)?;
        let sdp = parts.iter().find(|part| part.is(sdp::CONTENT_TYPE));
        let sdp = sdp.ok_or_else(|| unacceptable("there is no SDP".into()))?;
        let theirs = offer::read(service, sdp).map_err(|error| unacceptable(error.to_string()))?;
        let ours = offer::answer(context.device, service, &theirs, context.random).ok_or_else(|| {
            unacceptable(format!("the SDP has no usable stream with {}", Codec::required_by(service)))
        })?;

        if info.callout.is_contradicted_by(&theirs) {
            let cause = "the SDP is in clear, but the signed body says that the media is protected";
            return Err(unacceptable(cause.into()));
        }
        let (lender, stake) =
            (info.preconfigured_group.clone(), Stake::incoming(&particulars, info.calling_group.clone()));
        particulars.urgency = context.latest_urgency(&stake.counterpart, &info, particulars.urgency);
        let party = lender.as_ref().filter(|_| particulars.kind.is_group()).or(stake.counterpart.id.as_ref());
        let offered = match theirs.is_secure() {
            true => Offered::secure(particulars.kind, party, theirs.key_message()),
            false => Offered::Clear,
        };
        let cipher = offered.cipher(context, service, particulars.urgency).map_err(|error| {
            let refusal = error.refusal_of(service, &info, theirs.key_message().as_deref());
            let (group, urgency) = (info.calling_group.clone(), particulars.urgency);
            let (peer, reason) = (particulars.peer.clone(), error.ending());
            context.outputs.push_back(Output::Update(Update::MissedCall { service, peer, group, urgency, reason }));
            refusal
        })?;

        let timer = (SESSION_INTERVAL, Refresher::Local);
        let way_back = if context.device.config.logs_on() { context.device.hop } else { invite.source };
        let session =
            Session::incoming(LEG, invite, way_back, &context.new_tag(), context.device.contact(service), timer)?;
        let stage = Stage::Ringing { ours: ours.into(), theirs: theirs.into(), until: context.now + RING_TIME };
        let replaces = invite.message.header(Name::Replaces).map(|value| Parameters::split_off(value).0.into());
        let keys = KeyState { lender, stated_at: info.callout.stated_at, ..KeyState::default() };
        Ok((Self { replaces, cipher, keys, ..Self::new(&particulars, session, stake, stage) }, particulars))
    }

    /// Starts automatic commencement (6.2.3.1.1) or manual commencement (6.2.3.2.1).
    pub fn commence(&mut self, context: &mut Context<'_>, urgency: Urgency, invite: &Message) {
        self.identify(context, invite);
        let mode_in = |name| invite.header(name).and_then(AnswerMode::parse);
        let mode = match (mode_in(Name::PrivAnswerMode), context.device.config.answer_mode) {
            (Some(mode), _) => mode,
            (None, AnswerMode::Automatic) => mode_in(Name::AnswerMode).unwrap_or(AnswerMode::Manual),
            (None, AnswerMode::Manual) => AnswerMode::Manual,
        };
        context.tell(Event::Incoming(mode));
        self.stake.receive(context, urgency, invite);
        keep_probing(context, &mut self.session, self.service, urgency);
        match mode {
            AnswerMode::Automatic => drop(self.answer(context)),
            AnswerMode::Manual => {
                let content = context.device.identity();
                self.session.progress(&mut context.sip(), Status::RINGING, content);
            }
        }
    }

    /// Sends the 200 response with our SDP answer.
    pub(super) fn answer(&mut self, context: &mut Context<'_>) -> Result<(), ClientError> {
        let Stage::Ringing { ours, theirs, .. } = &self.stage else { return Err(ClientError::NotRinging) };
        let content = context.device.identity();
        self.session.accept(&mut context.sip(), Description::clone(ours), content);
        let theirs = theirs.clone();
        self.expect_media(context, &theirs);
        self.stage = Stage::Answered { theirs };
        Ok(())
    }

    /// Takes the Call-ID of the replaced session, once we have answered the call (6.2.3.1.1 step 9).
    pub fn take_replaced(&mut self) -> Option<Box<str>> {
        self.replaces.take_if(|_| !matches!(self.stage, Stage::Ringing { .. }))
    }
}

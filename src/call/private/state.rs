//! The life of a private call: two parties, from the INVITE to the callee until the release.

use std::net::SocketAddr;

use rand::RngExt;

use crate::control::server::{Arbiter, Inactive, Member};
use crate::leg::{
    CallLeg, Context, Fork, Input, Ports, ReleaseCause, Sessions, Signal, Streams, TRYING_DELAY, build_answer,
    open_paths,
};
use crate::procedure::emergency::PartialRefusal;
use crate::procedure::private_call::{
    max_duration, no_answer, no_port, private_call_role, response_content, unusable_answer,
};
use crate::procedure::{
    CALLEE, CALLER, Emergency, ForkTarget, Invitation, Party, control_answer, control_member, control_offer,
    implicit_request, read_first_sdp,
};
use crate::sip::{Incoming, Leg, Report};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::multipart::{self, Part};
use crate::wire::rtp::Ssrc;
use crate::wire::sdp::{Codec, Direction, MediaKind};
use crate::wire::service::Service;
use crate::wire::sip::{Content, Interruption, Message, Status};
use crate::wire::urgency::Urgency;
use crate::wire::xml::info::Info;

pub struct PrivateCall {
    pub(super) service: Service,
    pub(super) parties: [Party; 2],
    pub(super) streams: [Streams; 2],
    /// The private call timer.
    pub(super) expires_at: Option<Moment>,
    /// By each party.
    pub(super) raised: [Urgency; 2],
    pub(super) lapses_at: Option<Moment>,
    pub(super) called_alias: Option<Identity>,
    pub(super) stage: Stage,
}

pub enum Stage {
    Inviting(Box<Setup>),
    /// With floor or transmission control.
    Arbitrated(Arbiter),
    /// Both send when they like.
    Free {
        /// Every packet puts the media timeout off, so it is worked out only then.
        check_at: Moment,
        /// Any other directions than these mean hold.
        agreed: [Option<Direction>; 2],
        /// Whether each party's media goes to the other.
        flows: [bool; 2],
    },
}

pub struct Setup {
    invitation: Invitation,
    /// What we want in the header of the control messages that we receive.
    header_ssrc: Ssrc,
    ringing: Fork,
    trying_at: Option<Moment>,
    ring_until: Option<Moment>,
    last_progress: Option<Status>,
}

impl PrivateCall {
    pub fn new(invitation: Invitation, parties: [Party; 2], devices: Vec<ForkTarget>) -> Self {
        let (service, called_alias) = (invitation.service, invitation.info.called_alias.clone());
        let emergency = invitation.emergency.as_ref().map(|emergency| &emergency.raised);
        let (urgency, lapses_at) =
            emergency.map(|raised| (raised.alarm.urgency(), raised.lapses_at)).unwrap_or_default();
        let setup = Setup {
            invitation,
            header_ssrc: Ssrc::default(),
            ringing: Fork::new(devices),
            trying_at: None,
            ring_until: None,
            last_progress: None,
        };
        let stage = Stage::Inviting(setup.into());
        Self {
            service,
            parties,
            streams: [CALLER, CALLEE].map(|leg| Streams::new(service, leg, Ports::default())),
            expires_at: None,
            raised: [urgency, Urgency::Normal],
            lapses_at,
            called_alias,
            stage,
        }
    }

    pub fn handle(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        input: Input,
    ) -> Result<(), ReleaseCause> {
        match (input, &mut self.stage) {
            (Input::Start, _) => self.invite_callee(context, sessions)?,
            (Input::Sip(leg, event), _) => self.handle_signal(context, sessions, leg, Signal::Sip(event))?,
            (Input::Lent(leg, report), _) => self.handle_signal(context, sessions, leg, Signal::Keeper(report))?,
            (Input::Control(leg, datagram), Stage::Arbitrated(arbiter)) => {
                arbiter.handle_datagram(
                    &mut context.control(&context.settings.of(self.service).control),
                    leg,
                    &datagram,
                );
            }
            (Input::UnpermittedMedia(leg), Stage::Arbitrated(arbiter)) => {
                arbiter.handle_unpermitted_media(&mut context.control(&context.settings.of(self.service).control), leg);
            }
            (Input::Control(..) | Input::UnpermittedMedia(_) | Input::Order(_), _) => {}
            (Input::Latched(_) | Input::Save | Input::SaveWhole | Input::SaveResumed | Input::Suspend, _) => {}
            (Input::Node(..) | Input::Reenter(_) | Input::GiveWay(_) | Input::AnyChanged, _) => {}
            (
                Input::Bulletin(_) | Input::Join(_) | Input::Watch(_) | Input::KeyFrameRequest(..) | Input::Changed(_),
                _,
            ) => {}
            (Input::StateChanged, _) => self.follow_state(context, sessions),
            (Input::Bar(barring), _) => {
                self.parties.iter().try_for_each(|party| party.check(self.service, &barring))?
            }
            (Input::Timeout, _) => self.handle_timeout(context, sessions)?,
            (Input::Displace | Input::BearerLost(_), _) if self.raised.contains(&Urgency::Emergency) => {}
            (Input::Displace, _) => return Err(ReleaseCause::Displaced),
            (Input::BearerLost(leg), _) => return Err(ReleaseCause::BearerLost(leg)),
            (Input::Stop(stop), _) => return Err(ReleaseCause::Stopped(stop)),
            #[cfg(feature = "internals")]
            (Input::Panic, _) => panic!("a test asked this call to panic"),
        }
        Ok(())
    }

    pub fn deadline(&self) -> Option<Moment> {
        let stage = match &self.stage {
            Stage::Inviting(setup) => earliest([setup.trying_at, setup.ring_until, setup.ringing.deadline()]),
            Stage::Arbitrated(arbiter) => arbiter.deadline(),
            Stage::Free { check_at, .. } => Some(*check_at),
        };
        earliest([self.expires_at, self.lapses_at.filter(|_| self.is_connected()), stage])
    }

    pub fn party(&self, leg: Leg) -> &Party {
        &self.parties[leg.index()]
    }

    pub fn is_connected(&self) -> bool {
        !matches!(self.stage, Stage::Inviting(_))
    }

    pub fn senders(&self) -> Vec<Leg> {
        self.arbiter().map(Arbiter::senders).unwrap_or_default()
    }

    /// 10.2.2.4.1 steps 7 to 9.
    fn invite_callee(&mut self, context: &mut Context<'_>, sessions: &mut Sessions) -> Result<(), ReleaseCause> {
        context.media.set_urgency(self.urgency());
        let Stage::Inviting(setup) = &mut self.stage else { return Ok(()) };
        let (service, callers) = (self.service, &setup.invitation.offer);
        if let CallLeg::Lent(caller) = &mut sessions.caller {
            caller.attach(context);
            // 10.2.2.3.1.2 steps 12 and 13.
            caller.answer_refer(&mut context.sip(), Content::new());
        }
        sessions.caller.prepare_as_caller(context, service);
        self.streams[CALLER.index()].ports =
            Ports::connect(context, CALLER, callers, sessions.caller.hop().remote.ip(), |_| true)
                .map_err(|error| no_port(service, &error))?;
        setup.header_ssrc = Ssrc(context.random.random());
        setup.trying_at = Some(context.now + TRYING_DELAY);
        setup.ring_until = Some(context.now + context.settings.ring_time);
        self.expires_at =
            max_duration(&setup.invitation, &self.parties, context.settings).map(|duration| context.now + duration);
        self.ring(context, sessions)
    }

    /// Invites the devices that are due, all with the same ports. The call fails when none is left.
    fn ring(&mut self, context: &mut Context<'_>, sessions: &mut Sessions) -> Result<(), ReleaseCause> {
        let Stage::Inviting(setup) = &mut self.stage else { return Ok(()) };
        let control = control_offer(self.service, &self.parties[CALLEE.index()], setup.header_ssrc);
        Ok(setup.ringing.advance(
            context,
            sessions,
            (&setup.invitation, Some(&self.parties[CALLEE.index()])),
            &mut self.streams[CALLEE.index()].ports,
            control,
        )?)
    }

    fn handle_signal(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        leg: Leg,
        signal: Signal,
    ) -> Result<(), ReleaseCause> {
        let report = sessions.handle_signal(&mut context.sip(), leg, signal);
        report.map_or(Ok(()), |report| self.handle_report(context, sessions, leg, report))
    }

    /// `leg` is that of a session. Each of the callee's devices has its own.
    fn handle_report(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        leg: Leg,
        report: Report,
    ) -> Result<(), ReleaseCause> {
        let party = if leg == CALLER { CALLER } else { CALLEE };
        match (report, &mut self.stage) {
            (Report::Progress(response, source), _) => self.relay_progress(context, sessions, leg, &response, source),
            (Report::Answered(response, sdp, source), Stage::Inviting(setup)) => {
                if let Some(identity) = setup.ringing.identity_on(leg) {
                    self.parties[CALLEE.index()].public_identity = identity.clone();
                }
                if let Some(client) = setup.ringing.client_on(leg) {
                    self.parties[CALLEE.index()].client = client;
                }
                sessions.keep_only(&mut context.sip(), leg);
                self.connect(context, sessions, (&response, source), sdp)?;
                self.follow_state(context, sessions);
            }
            (Report::Refused(response), Stage::Inviting(setup)) => {
                setup.ringing.note_refusal(leg, self.service, &self.parties[CALLEE.index()].user.id, &response)?;
                sessions.forget(leg);
                self.ring(context, sessions)?;
            }
            (Report::Failed(failure), Stage::Inviting(setup)) => {
                setup.ringing.note_failure(context, leg, self.service, failure);
                sessions.forget(leg);
                self.ring(context, sessions)?;
            }
            (Report::Acknowledged, _) => {
                context.media.release_control(party);
                self.confirm_telling(context, sessions, party);
            }
            (Report::Answered(..) | Report::Refused(_) | Report::Failed(_), _) => {}
            (
                Report::ProposalRefused(_)
                | Report::ProposalAccepted(_, None)
                | Report::Informed(_)
                | Report::ReofferWithdrawn,
                _,
            ) => {}
            (Report::Reoffered(reoffer), _) => self.handle_reoffer(context, sessions, party, reoffer),
            (Report::Reanswered(sdp) | Report::ProposalAccepted(_, Some(sdp)), _) => {
                self.streams[party.index()]
                    .follow_later_answer(context, sessions.of(party), &sdp)
                    .map_err(|_| ReleaseCause::UnusableAnswer(party))?;
                self.confirm_telling(context, sessions, party);
            }
            (Report::Cancelled, _) => return Err(ReleaseCause::Cancelled),
            (Report::Bye(bye), _) => return Err(ReleaseCause::HungUp(party, self.bye_content(context, party, &bye))),
            (Report::Lost(loss), _) => return Err(ReleaseCause::Lost(party, loss)),
        }
        Ok(())
    }

    /// Several devices may bring many, and the caller needs each kind once.
    fn relay_progress(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        leg: Leg,
        response: &Message,
        source: SocketAddr,
    ) {
        let (Stage::Inviting(setup), Some(status)) = (&mut self.stage, response.status()) else { return };
        setup.ringing.note_response(leg);
        if status != Status::TRYING && setup.last_progress.replace(status) != Some(status) {
            setup.trying_at = None;
            let content = self.with_identity(context, CALLEE, response, source, response_content(response));
            sessions.caller.progress(&mut context.sip(), status, content);
        }
    }

    /// The callee has answered: starts the media plane, and answers the caller.
    fn connect(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        (response, source): (&Message, SocketAddr),
        sdp: Option<Part>,
    ) -> Result<(), ReleaseCause> {
        let service = self.service;
        let unusable = |error| unusable_answer(service, &error);
        let answer = read_first_sdp(service, sdp.as_ref(), context.settings).map_err(unusable)?;
        self.streams[CALLEE.index()].follow_answer(context, sessions.of(CALLEE), &answer).map_err(unusable)?;
        let Stage::Inviting(setup) = &self.stage else { return Ok(()) };
        let (invitation, header_ssrc, caller) = (&setup.invitation, setup.header_ssrc, &mut sessions.caller);
        // The caller's streams that the callee has refused go.
        let accepted = |kind| self.streams[CALLEE.index()].ports.has(kind);
        let ports =
            Ports::connect(context, CALLER, &invitation.offer, caller.hop().remote.ip(), accepted).map_err(unusable)?;

        let members = [(CALLER, &invitation.offer), (CALLEE, &answer)].map(|(leg, theirs)| {
            let member = control_member(self.party(leg), theirs, header_ssrc, private_call_role(invitation, leg));
            Member { urgency: self.raised[leg.index()], ..member }
        });
        let offered = invitation.offer.control().unwrap_or_default();
        let flows = [[0, 1], [1, 0]].map(|[from, to]| members[from].may_send && members[to].may_receive);
        let (arbiter, granted) = if ports.has(MediaKind::Control) {
            let mut arbiter = Arbiter::new(service, self.urgency(), [CALLER, CALLEE].into_iter().zip(members));
            let granted = arbiter
                .start(&mut context.control(&context.settings.of(service).control), implicit_request(CALLER, offered));
            (Some(arbiter), granted)
        } else {
            open_paths(context, flows);
            (None, None)
        };
        let control = control_answer(service, self.party(CALLER), offered, header_ssrc, granted);
        let ours = build_answer(context, &invitation.offer, &answer, ports, control);
        let content = self.with_identity(context, CALLEE, response, source, response_content(response));
        let emergency = invitation.emergency.as_deref();
        let partial_refusal = emergency.and_then(|emergency| emergency.partial_refusal.as_deref());
        let mut content = PartialRefusal::warn(partial_refusal, content, &context.settings.domain);
        // A caller whose earlier emergency still stands must know, to be able to cancel it.
        if emergency.is_some_and(|emergency| emergency.notification.is_none()) {
            content = content.first_part(Info { emergency: Some(true), ..Info::default() }.to_part(service));
        }
        caller.accept(&mut context.sip(), ours, content);
        if let Some(partial_refusal) = partial_refusal {
            partial_refusal.explain(context, caller);
        }
        if let Some(Emergency { raised, notification, .. }) = emergency {
            // The INVITE has told the callee. The callee's other devices are told by MESSAGE when the call ends.
            let announced =
                notification.as_ref().map_or(std::slice::from_ref(raised), |notification| &notification.raised);
            for (party, other) in
                [[CALLER, CALLEE], [CALLEE, CALLER]].map(|[own, other]| (self.party(own), self.party(other)))
            {
                context.confirm_telling(service, party, &other.user.id, announced);
            }
        }
        self.streams[CALLER.index()].ports = ports;
        let check_at = context.now + context.settings.media_timeout;
        self.stage = arbiter
            .map_or_else(|| Stage::Free { check_at, agreed: directions(service, sessions), flows }, Stage::Arbitrated);
        Ok(())
    }

    fn handle_timeout(&mut self, context: &mut Context<'_>, sessions: &mut Sessions) -> Result<(), ReleaseCause> {
        let now = context.now;
        let has_expired = now.expires(&mut self.expires_at);
        if self.is_connected() && !has_expired && now.expires(&mut self.lapses_at) {
            self.lapse(context, sessions);
        }
        match &mut self.stage {
            Stage::Inviting(setup) if has_expired || setup.ring_until.is_some_and(|until| until <= now) => {
                return Err(no_answer(self.service).into());
            }
            Stage::Inviting(setup) => {
                if now.expires(&mut setup.trying_at) {
                    sessions.caller.trying(&mut context.sip());
                }
                self.ring(context, sessions)?;
            }
            _ if has_expired => return Err(ReleaseCause::PrivateCallTimer),
            Stage::Arbitrated(arbiter) => {
                let policy = &context.settings.of(self.service).control;
                if let Some(Inactive) = arbiter.handle_timeout(&mut context.control(policy)) {
                    return Err(ReleaseCause::Inactivity);
                }
            }
            Stage::Free { check_at, agreed, .. } if *check_at <= now => {
                let is_on_hold = directions(self.service, sessions) != *agreed;
                let last_packet = if is_on_hold { Some(now) } else { context.media.last_packet() };
                let silent_at = last_packet.map(|last| last + context.settings.media_timeout);
                *check_at = silent_at.filter(|silent_at| *silent_at > now).ok_or(ReleaseCause::NoMedia)?;
            }
            Stage::Free { .. } => {}
        }
        while let Some((leg, report)) = sessions.handle_timeout(&mut context.sip()) {
            self.handle_report(context, sessions, leg, report)?;
        }
        Ok(())
    }

    /// 6.3.2.1.5 and 6.3.2.2.8.1: the identity and the info body go on to the other party.
    fn bye_content(&self, context: &Context<'_>, leg: Leg, bye: &Incoming) -> Content {
        let parts = multipart::parts_of(&bye.message).unwrap_or_default();
        let info = parts.into_iter().find(|part| Info::is_in(part, self.service));
        let cause = Interruption::of(&bye.message).map(Interruption::content).unwrap_or_default();
        self.with_identity(context, leg, &bye.message, bye.source.remote, cause.parts(info))
    }

    fn with_identity(
        &self,
        context: &Context<'_>,
        leg: Leg,
        message: &Message,
        source: SocketAddr,
        content: Content,
    ) -> Content {
        let is_from_partner = context.directory.partners.home_of(&self.party(leg).user.id).is_some();
        self.party(leg).identify(message, is_from_partner || context.settings.trusts(source.ip()), content)
    }
}

/// The direction of the main stream in our description on each leg.
fn directions(service: Service, sessions: &Sessions) -> [Option<Direction>; 2] {
    let kind = Codec::required_by(service).kind();
    let mut directions = sessions.all().map(|session| Some(session.local_description()?.stream(kind)?.direction));
    [directions.next().flatten(), directions.next().flatten()]
}

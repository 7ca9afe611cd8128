//! One call of a client: its state, the user's actions, its timers and its release (TS 24.281 10.2.2.2, TS 24.379
//! 11.1.1.2).

mod group;
mod media;
mod protection;
mod recovery;

use std::net::SocketAddr;
use std::time::Duration;

pub use self::media::sources_in;
use self::protection::KeyState;
pub use self::recovery::keep_probing;
use super::attempt::Attempt;
use super::emergency::{Involvement, Raising, Stake};
use super::keep_alive::MediaKeepAlive;
use super::keying::{Cipher, Keying, Offered};
use super::logon::News;
use super::particulars::{Focus, Particulars};
use super::plane::Plane;
use super::roster::Roster;
use super::{Action, CallId, Channel, Context, LEG, Output, SESSION_INTERVAL, offer};
use crate::client::{CallKind, CallOptions, ClientError, Delay, EndReason, Event, Refusal, Update};
use crate::sip::{self, Command, Incoming, Refresher, Rejection, Report, Session};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::multipart;
use crate::wire::sdp::{self, Codec, Description};
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Content, Interruption, Message, Name, Parameters, Status};
use crate::wire::urgency::Urgency;
use crate::wire::warning::{SESSION_HAS_NO_CALL, WarningCode};
use crate::wire::xml::info::{Info, ReleaseReason};

/// The longest time that a call may ring. The server gives up much earlier, so this matters only if the server is gone.
pub const RING_TIME: Duration = Duration::from_secs(11 * 60);

/// The value of the Reason header with which the initiator releases an ad hoc group call for all participants.
pub const RELEASE_FOR_ALL: &str = "SIP;cause=200;text=\"User requested release\"";

/// The state of one private or group call, whether on demand or on a pre-established session.
pub struct Call {
    pub service: Service,
    pub kind: CallKind,
    /// The user or group that we have called. In an incoming call, the caller.
    peer: Option<Identity>,
    /// The options of an outgoing on-demand call. They are needed to place the call again if an emergency call is lost.
    placed_with: Option<Box<CallOptions>>,
    /// Whether this is our own broadcast call, which ends when we release the permission to send.
    ends_with_turn: bool,
    pub focus: Option<Box<Focus>>,
    roster: Option<Box<Roster>>,
    pub session: Session,
    /// The SIP Call-ID from the Replaces header: the pre-established session that this call replaces.
    replaces: Option<Box<str>>,
    pub stake: Stake,
    /// The end-to-end cipher. It moves into the media plane when the call connects.
    pub cipher: Cipher,
    keys: KeyState,
    stage: Stage,
    keep_alive: MediaKeepAlive,
    /// The addresses from which the server sends this call's media.
    pub sources: Vec<(Channel, SocketAddr)>,
}

/// The progress of a call's set-up.
enum Stage {
    /// We have sent an INVITE and wait for the final response.
    Calling(Box<Attempt>),
    /// We have received an INVITE and wait for the user to answer.
    Ringing {
        ours: Box<Description>,
        theirs: Box<Description>,
        until: Moment,
    },
    /// We have sent 200. The server would drop our media until the server has received the 200.
    Answered {
        theirs: Box<Description>,
    },
    /// The call is on a pre-established session, and waits for the Connect message until this time.
    Waiting(Moment),
    Connected(Box<Plane>),
}

impl Call {
    /// Places an on-demand call. If the call replaces a lost emergency call, `former` is the emergency of that call.
    pub fn place(
        context: &mut Context<'_>,
        options: &CallOptions,
        former: Option<Raising>,
    ) -> Result<Self, ClientError> {
        let mut stake = Stake::of(options);
        let opening = stake.open(context, options, former)?;
        let keying = match Keying::choose(context, options, None, opening.urgency) {
            Ok(keying) => keying,
            Err(error) => {
                stake.withdraw(context, opening);
                return Err(ClientError::no_key(error));
            }
        };
        let (mut attempt, session) = Attempt::start(context, options, opening, keying);
        if former.is_some() {
            attempt.note_loss(context);
        }
        let call = Self::new(&Particulars::of(options), session, stake, Stage::Calling(attempt.into()));
        Ok(Self { placed_with: Some(options.clone().into()), ..call })
    }

    /// Checks an incoming INVITE and creates its call. The caller must then call [`Self::commence`].
    pub fn receive(context: &mut Context<'_>, invite: &Incoming) -> Result<(Self, Particulars), Rejection> {
        let unacceptable = |cause: String| Rejection::because(Status::NOT_ACCEPTABLE_HERE, cause);
        let (mut particulars, group, parts) = Particulars::read(context, &invite.message)?;
        let service = particulars.service;
        let sdp = parts
            .iter()
            .find(|part| part.is(sdp::CONTENT_TYPE))
            .ok_or_else(|| unacceptable("there is no SDP".into()))?;
        let theirs = offer::read(service, sdp).map_err(|error| unacceptable(error.to_string()))?;
        let ours = offer::answer(context.device, service, &theirs, context.random).ok_or_else(|| {
            unacceptable(format!("the SDP has no usable stream with {}", Codec::required_by(service)))
        })?;

        let info = Info::among(&parts, service).ok().flatten().unwrap_or_default();
        if info.callout.is_contradicted_by(&theirs) {
            return Err(unacceptable(
                "the SDP is in clear, but the signed body says that the media is protected".into(),
            ));
        }
        let (lender, stake) = (info.preconfigured_group.clone(), particulars.stake(group.clone()));
        particulars.urgency = context.latest_urgency(&stake.counterpart, &info, particulars.urgency);
        let offered = match theirs.is_secure() {
            true => Offered::secure(
                particulars.kind,
                lender.as_ref().filter(|_| particulars.kind.is_group()).or(stake.counterpart.id.as_ref()),
                theirs.key_message(),
            ),
            false => Offered::Clear,
        };
        let cipher = offered.cipher(context, service, particulars.urgency).map_err(|error| {
            let refusal = error.refusal_of(service, &info, theirs.key_message().as_deref());
            let Particulars { urgency, .. } = particulars;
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

    /// Creates a call on a pre-established session. The call owns the SIP session until [`Self::finish`].
    pub fn on_line(context: &Context<'_>, particulars: &Particulars, session: Session, stake: Stake) -> Self {
        Self::new(particulars, session, stake, Stage::Waiting(context.now + RING_TIME))
    }

    /// Takes the Call-ID of the replaced session, once we have answered the call (6.2.3.1.1 step 9).
    pub fn take_replaced(&mut self) -> Option<Box<str>> {
        self.replaces.take_if(|_| !matches!(self.stage, Stage::Ringing { .. }))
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

    /// Carries out an action of the user. Returns a reason if the action ends the call.
    pub fn act(&mut self, context: &mut Context<'_>, action: Action) -> Result<Option<EndReason>, ClientError> {
        match (action, &mut self.stage) {
            (Action::Answer, _) => self.answer(context).map(|()| None),
            (Action::Decline | Action::HangUp, Stage::Ringing { .. }) => {
                let content = declined().into_content(context.device.hop.local);
                self.session.refuse(&mut context.sip(), Status::TEMPORARILY_UNAVAILABLE, &content);
                Ok(Some(EndReason::HungUp))
            }
            (Action::MakeWay, Stage::Ringing { .. }) => {
                self.session.refuse(&mut context.sip(), Status::BUSY_HERE, &Content::new());
                Ok(Some(EndReason::Preempted))
            }
            (Action::MakeWay, _) => Ok(Some(EndReason::Preempted)),
            (Action::Decline, _) => Err(ClientError::NotRinging),
            (Action::HangUp, _) => Ok(Some(EndReason::HungUp)),
            (Action::Media(action), Stage::Connected(plane)) => plane.act(context, action).map(|()| None),
            (Action::Group(action), Stage::Connected(_)) => self.act_on_group(context, action),
            (Action::Urgency(action), Stage::Connected(_)) => {
                self.stake.act(context, &mut self.session, self.kind, action)?;
                keep_probing(context, &mut self.session, self.service, self.stake.rank());
                Ok(None)
            }
            (Action::Urgency(action), Stage::Calling(_) | Stage::Waiting(_) | Stage::Answered { .. }) => {
                self.stake.act_unconnected(context, action).map(Some)
            }
            (Action::Media(_) | Action::Group(_) | Action::Urgency(_), _) => Err(ClientError::NotConnected),
        }
    }

    pub fn handle_event(&mut self, context: &mut Context<'_>, event: sip::Event) -> Option<EndReason> {
        let report = self.report_of(context, event)?;
        self.handle_report(context, report)
    }

    /// Passes a transaction event to the conference subscription or to the SIP session, whichever owns the event.
    pub fn report_of(&mut self, context: &mut Context<'_>, event: sip::Event) -> Option<Report> {
        if let Some(roster) = self.roster.as_mut().filter(|roster| roster.subscriber.owns(&event)) {
            roster.handle_event(context, event);
            return None;
        }
        self.session.handle_event(&mut context.sip(), event)
    }

    pub fn awaits_log_on(&self) -> bool {
        matches!(&self.stage, Stage::Calling(attempt) if attempt.awaits_log_on())
    }

    pub fn follow_log_on(&mut self, context: &mut Context<'_>, news: News) -> Option<EndReason> {
        match (&mut self.stage, news) {
            (Stage::Calling(attempt), _) => return attempt.follow_log_on(context, &mut self.session, news),
            // The server learns our new flow from any request in the dialog.
            (_, News::NewFlow) => {
                self.stake.hasten(context, &self.session);
                self.session.send_refresh(&mut context.sip());
                if let Some(roster) = &mut self.roster {
                    roster.subscriber.refresh(context);
                }
            }
            (_, News::Renewed | News::Delayed | News::Failed) => {}
        }
        None
    }

    pub fn handle_datagram(&mut self, context: &mut Context<'_>, channel: Channel, datagram: &[u8]) {
        self.confirm(context);
        if let Stage::Connected(plane) = &mut self.stage {
            plane.handle_datagram(context, channel, datagram);
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>) -> Option<EndReason> {
        self.keep_alive.handle_timeout(context, self.service, &self.sources);
        if let Some(roster) = &mut self.roster {
            roster.handle_timeout(context);
        }
        self.stake.handle_timeout(context, &mut self.session, self.kind);
        self.report_missing_key(context);
        if let Some(reason) = self.watch_protection(context) {
            return Some(reason);
        }
        match &mut self.stage {
            Stage::Connected(plane) => plane.handle_timeout(context),
            Stage::Calling(attempt) => {
                if let Some(reason) = attempt.handle_timeout(context, &mut self.session) {
                    return Some(reason);
                }
            }
            Stage::Ringing { until, .. } if *until <= context.now => return Some(EndReason::Cancelled),
            Stage::Waiting(until) if *until <= context.now => return Some(EndReason::ServerLost),
            _ => {}
        }
        let report = self.session.handle_timeout(&mut context.sip())?;
        self.handle_report(context, report)
    }

    pub fn deadline(&self) -> Option<Moment> {
        let stage = match &self.stage {
            Stage::Connected(plane) => plane.deadline(),
            Stage::Ringing { until, .. } | Stage::Waiting(until) => Some(*until),
            Stage::Calling(attempt) => attempt.deadline(),
            // The server transaction reports a timeout if no ACK arrives.
            Stage::Answered { .. } => None,
        };
        earliest([
            stage,
            self.stake.deadline(),
            self.keys.clear_until,
            self.session.deadline(),
            self.keep_alive.deadline(),
            self.roster.as_ref().and_then(|roster| roster.deadline()),
        ])
    }

    /// The urgency of the call, or the higher urgency that we have requested.
    pub fn rank(&self) -> Urgency {
        if let Stage::Calling(attempt) = &self.stage { attempt.opening.urgency } else { self.stake.rank() }
    }

    pub fn involvement(&self) -> Involvement {
        if matches!(self.stage, Stage::Calling(_)) || self.stake.is_asking() {
            Involvement::Asking
        } else {
            Involvement::InCall
        }
    }

    /// Whether our user has raised an emergency in this call that the server has not acknowledged yet.
    pub fn is_raising(&self) -> bool {
        matches!(&self.stage, Stage::Calling(attempt) if attempt.opening.raises_emergency()) || self.stake.is_raising()
    }

    pub fn is_calling(&self) -> bool {
        matches!(self.stage, Stage::Calling(_))
    }

    pub fn is_ringing(&self) -> bool {
        matches!(self.stage, Stage::Ringing { .. })
    }

    /// Checks at once that the server still has this call, and expedites any retry. Used when a message from the server
    /// suggests that the server has lost the call.
    pub fn doubt(&mut self, context: &mut Context<'_>) {
        if let Stage::Calling(attempt) = &mut self.stage {
            attempt.hasten_retry(context.now);
        }
        self.stake.hasten(context, &self.session);
        self.session.probe_now(&mut context.sip());
    }

    pub fn plane(&self) -> Option<&Plane> {
        if let Stage::Connected(plane) = &self.stage { Some(plane) } else { None }
    }

    /// Returns a reason if the call must end by itself. A broadcast call ends after its one transmission (TS 24.581
    /// 6.2.4).
    pub fn ending(&self) -> Option<EndReason> {
        self.plane().filter(|plane| self.ends_with_turn && plane.has_had_turn).map(|_| EndReason::HungUp)
    }

    /// Ends the SIP session, and then finishes the call.
    pub fn end(&mut self, context: &mut Context<'_>, reason: EndReason) {
        // A retransmitted request must not raise the emergency again after the user has cancelled the emergency.
        let raising = self.session.outstanding_request().filter(|_| self.rank().is_raised() || self.stake.is_asking());
        context.commands.extend(raising.map(|branch| (LEG, Command::StopRepeating(branch))));
        let content = context.device.identity().merge(cause_of(&reason));
        self.session.end(&mut context.sip(), &content);
        self.finish(context, reason);
    }

    /// Ends the call locally and tells the user. Sends no SIP request, so a pre-established session stays up.
    pub fn finish(&mut self, context: &mut Context<'_>, reason: EndReason) {
        let goes_on = self.leave_emergency_to_new_call(context, &reason);
        self.session.stop_probing();
        match &mut self.stage {
            Stage::Connected(plane) => plane.finish_receivers(context, |_| true),
            Stage::Calling(attempt) => self.stake.withdraw(context, std::mem::take(&mut attempt.opening)),
            Stage::Ringing { .. } | Stage::Answered { .. } | Stage::Waiting(_) => {}
        }
        self.stake.release(context);
        self.sources.clear();
        if !goes_on {
            context.tell(Event::Ended(reason));
        }
    }

    fn new(particulars: &Particulars, session: Session, stake: Stake, stage: Stage) -> Self {
        let Particulars { service, kind, is_outgoing, is_broadcast, .. } = *particulars;
        Self {
            service,
            kind,
            peer: particulars.peer.clone(),
            placed_with: None,
            keys: KeyState::default(),
            ends_with_turn: is_outgoing && is_broadcast,
            focus: None,
            roster: None,
            session,
            replaces: None,
            cipher: None,
            stake,
            stage,
            keep_alive: MediaKeepAlive::default(),
            sources: Vec::new(),
        }
    }

    fn answer(&mut self, context: &mut Context<'_>) -> Result<(), ClientError> {
        let Stage::Ringing { ours, theirs, .. } = &self.stage else { return Err(ClientError::NotRinging) };
        let content = context.device.identity();
        self.session.accept(&mut context.sip(), Description::clone(ours), content);
        let theirs = theirs.clone();
        self.expect_media(context, &theirs);
        self.stage = Stage::Answered { theirs };
        Ok(())
    }

    /// Handles a report from the SIP session. Returns a reason if the call ends.
    pub fn handle_report(&mut self, context: &mut Context<'_>, report: Report) -> Option<EndReason> {
        let former = self.rank();
        let ending = self.follow_report(context, report).or_else(|| self.watch_protection(context));
        if self.rank() != former {
            let urgency = self.rank();
            keep_probing(context, &mut self.session, self.service, urgency);
        }
        ending
    }

    fn follow_report(&mut self, context: &mut Context<'_>, report: Report) -> Option<EndReason> {
        match report {
            Report::Progress(response, _) => {
                if let (Stage::Calling(attempt), Some(Status::RINGING)) = (&mut self.stage, response.status()) {
                    attempt.note_ringing(context);
                }
            }
            Report::Answered(response, sdp, _) => {
                if let Err(error) = self.take_cipher(context, &response) {
                    return self.lack_key(context, error);
                }
                self.identify(context, &response);
                if let Stage::Calling(attempt) = &mut self.stage {
                    let named = self.focus.as_ref().and_then(|focus| focus.group.clone()).or(attempt.holder.clone());
                    self.stake.connect(context, std::mem::take(&mut attempt.opening), named, &response);
                }
                return self.connect(context, sdp).err();
            }
            Report::ProposalAccepted(response, sdp) => {
                self.stake.conclude(context, &response);
                return self.follow(context, &sdp?).err();
            }
            Report::ProposalRefused(response) if Refusal::of(&response).warning_text() == Some(SESSION_HAS_NO_CALL) => {
                return Some(EndReason::Lost);
            }
            Report::ProposalRefused(response) => {
                let is_retried = self.stake.conclude(context, &response);
                if !is_retried {
                    context.tell(Event::RequestRefused(Refusal::of(&response)));
                }
            }
            Report::Informed(request) => match info_in(&request.message, self.service) {
                Some(info) if info.callout.lacks_key == Some(true) => self.follow_listener(context, info),
                _ => self.stake.handle_info(context, &request.message),
            },
            Report::ReofferWithdrawn => return Some(EndReason::Cancelled),
            Report::Acknowledged => self.confirm(context),
            Report::Reoffered(reoffer) => return self.handle_reoffer(context, reoffer),
            Report::Reanswered(sdp) => return self.follow(context, &sdp).err(),
            Report::Refused(response) => {
                let Stage::Calling(attempt) = &mut self.stage else { return None };
                return attempt.handle_refusal(context, &mut self.session, &mut self.stake, &response);
            }
            Report::Failed(_) if let Stage::Calling(attempt) = &mut self.stage => {
                let delay = if attempt.has_rung { Delay::CallLost } else { Delay::NoAnswer };
                return attempt.handle_failure(context, delay);
            }
            Report::Failed(_) | Report::Lost(_) => return Some(EndReason::ServerLost),
            Report::Cancelled => return Some(EndReason::Cancelled),
            Report::Bye(bye) => return Some(reason_in(&bye.message, self.service)),
        }
        None
    }
}

/// The service's info body in a message. `None` if the body is missing or malformed.
pub fn info_in(message: &Message, service: Service) -> Option<Info> {
    Info::among(&multipart::parts_of(message).ok()?, service).ok()?
}

/// The reason for the release, according to the server's BYE.
pub fn reason_in(bye: &Message, service: Service) -> EndReason {
    match info_in(bye, service).and_then(|info| info.release_reason) {
        Some(ReleaseReason::PrivateCallExpiry) => EndReason::DurationLimit,
        Some(ReleaseReason::AdministratorAction) => EndReason::Administrator,
        None => match Interruption::of(bye) {
            Some(Interruption::Preempted) => EndReason::Preempted,
            Some(Interruption::Timeout | Interruption::ServerError) => EndReason::Lost,
            Some(Interruption::Shutdown) | None => EndReason::RemoteHangUp,
        },
    }
}

/// The Reason header for our BYE. With the header, the server invites us back into a group call. There is no header if
/// our user has chosen to leave.
pub fn cause_of(reason: &EndReason) -> Content {
    match reason {
        EndReason::Preempted => Interruption::Preempted.content(),
        EndReason::ServerLost | EndReason::Lost => Interruption::Timeout.content(),
        EndReason::NoKey(_) => Interruption::ServerError.content(),
        _ => Content::new(),
    }
}

pub fn declined() -> Rejection {
    Rejection::coded(Status::TEMPORARILY_UNAVAILABLE, WarningCode::DECLINED)
}

/// The number of the call that owns one of our dialog tags. See [`Context::new_tag`](super::context::Context::new_tag).
pub fn call_of_tag(tag: &str) -> Option<CallId> {
    u64::from_str_radix(tag.split_once('.')?.0, 16).ok().map(CallId)
}

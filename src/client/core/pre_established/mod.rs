//! The client's side of a pre-established session, which carries one call at a time (TS 24.379 clause 8, TS 24.380
//! 9.2.2).

mod control;
mod past;
mod refer;

use std::net::SocketAddr;
use std::time::Duration;

use self::past::{Key, Past};
use super::call::Call;
use super::emergency::Stake;
use super::keep_alive::MediaKeepAlive;
use super::keying::{Keying, ring_for_media};
use super::logon::News;
use super::{Action, CallId, Channel, Context, GroupAction, LEG, MAX_CHALLENGES, Output, Particulars, messages, offer};
use crate::client::{CallKind, CallOptions, ClientError, EndReason, Event, Refusal, Update};
use crate::sip::{self, Branch, Rejection, Reoffer, Report, Session};
use crate::time::{Moment, earliest};
use crate::wire::multipart::Part;
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Content, Method, Name, Status};
use crate::wire::xml::info::Info;

/// The pause before a lost session is set up again. The pause doubles with each consecutive failure.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_DOUBLINGS: u8 = 8;

/// One pre-established session. The value outlives the SIP session, and sets a new SIP session up after a loss.
pub struct Line {
    /// The number in the session's dialog tag. It comes from the same number space as the call numbers.
    id: CallId,
    pub service: Service,
    /// The SIP session. `None` while there is no SIP session, and while the active call owns the SIP session.
    session: Option<Session>,
    pub running: Option<Box<Running>>,
    /// The server's SDP, once the server has answered.
    theirs: Option<Description>,
    pub sources: Vec<(Channel, SocketAddr)>,
    keep_alive: MediaKeepAlive,
    /// The time at which a lost session is set up again.
    open_at: Option<Moment>,
    challenges: u8,
    failures: u8,
    refer: Option<Box<Refer>>,
    past: Past,
    /// An outgoing call that cannot use this session after all. The agent places the call on demand instead.
    pub handover: Option<Box<Handover>>,
}

/// The call that a pre-established session currently carries.
pub struct Running {
    pub id: CallId,
    pub call: Call,
    phase: Phase,
    /// The call's session identity, once the server has sent the identity.
    identity: Option<String>,
}

/// The progress of a call on a pre-established session.
enum Phase {
    /// We have sent a REFER, and wait for the Connect.
    Referring(Box<CallOptions>),
    /// The server has offered a call, and we have not answered yet.
    Ringing,
    /// We have answered the re-INVITE, and wait for the Connect.
    Answered,
    Connected(Key),
}

/// A REFER that awaits its final response.
struct Refer {
    branch: Branch,
    /// The content is kept so that the REFER can be sent again after a digest challenge.
    content: Content,
    challenges: u8,
    purpose: Purpose,
    /// Whether a provisional response has arrived.
    has_progress: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Start,
    /// The REFER was to start a call that is no longer wanted. A REFER to leave the call could overtake this REFER, and
    /// so waits for a response.
    Regretted,
    Leave,
}

/// An outgoing call that the agent must place on demand instead.
pub struct Handover {
    pub call: CallId,
    pub options: CallOptions,
}

/// Whether the device can accept one more call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Left,
    None,
}

impl Line {
    pub fn new(id: CallId, service: Service) -> Self {
        Self {
            id,
            service,
            session: None,
            running: None,
            theirs: None,
            sources: Vec::new(),
            keep_alive: MediaKeepAlive::default(),
            open_at: None,
            challenges: 0,
            failures: 0,
            refer: None,
            past: Past::default(),
            handover: None,
        }
    }

    /// Whether the session's first INVITE still awaits its final response.
    pub fn is_opening(&self) -> bool {
        self.session.is_some() && self.theirs.is_none() && self.failures == 0
    }

    pub fn is_free(&self) -> bool {
        self.theirs.is_some()
            && self.refer.is_none()
            && self.session.as_ref().is_some_and(|session| !session.has_proposals())
    }

    /// Releases this session if its SIP Call-ID is the one that an INVITE has replaced. A session that has meanwhile
    /// got a call stays.
    pub fn yield_if(&mut self, context: &mut Context<'_>, call_id: &str) {
        if self.session.as_ref().is_some_and(|session| session.dialog().call_id() == call_id) {
            self.lose(context, EndReason::Preempted);
        }
    }

    /// Sends the INVITE that sets the session up, unless the session exists.
    pub fn open(&mut self, context: &mut Context<'_>) {
        if self.session().is_some() {
            return;
        }
        let target = format!("sip:{}-session@{}", self.service.names().prefix, context.device.config.domain);
        context.call = self.id;
        let session = context.outgoing_session(self.service, &target);
        (self.session, self.open_at, self.challenges) = (Some(session), None, 0);
        self.invite(context);
    }

    pub fn follow_log_on(&mut self, context: &mut Context<'_>, news: News) {
        match (&mut self.running, &mut self.session) {
            _ if news.is_failure() => {}
            (Some(running), _) => _ = running.call.follow_log_on(context, news),
            // The server still sends media to the old NAT mappings, so a new session is needed.
            (_, Some(_)) if news == News::NewFlow => self.lose(context, EndReason::HungUp),
            // The refresh finds out whether the server has restarted and lost the session.
            (_, Some(session)) => session.send_refresh(&mut context.sip()),
            (None, None) => self.open(context),
        }
    }

    /// Ends the session and its call, and schedules the set-up of a new session.
    pub fn lose(&mut self, context: &mut Context<'_>, reason: EndReason) {
        self.close(context, reason.clone());
        self.open_at = Some(context.now + FIRST_PAUSE * (1 << self.failures.min(MAX_DOUBLINGS)));
        self.failures = self.failures.saturating_add(1);
        context.outputs.push_back(Output::Update(Update::SessionLost(self.service, reason)));
    }

    pub fn close(&mut self, context: &mut Context<'_>, reason: EndReason) {
        self.finish_call(context, reason);
        let content = context.device.identity();
        if let Some(mut session) = self.session.take() {
            session.end(&mut context.sip(), &content);
        }
        self.abandon_refer(context);
        (self.theirs, self.sources, self.keep_alive, self.open_at) = Default::default();
    }

    pub fn act(&mut self, context: &mut Context<'_>, action: Action) -> Result<(), ClientError> {
        let running = self.running.as_mut().ok_or(ClientError::Ended)?;
        let session = &mut running.call.session;
        match (action, &running.phase) {
            (Action::Answer, Phase::Ringing) => {
                let reoffer = session.take_deferred().ok_or(ClientError::NotRinging)?;
                let content = context.device.identity();
                session.accept_reoffer(&mut context.sip(), reoffer, content, |_| ());
                running.phase = Phase::Answered;
            }
            (Action::Decline | Action::HangUp, Phase::Ringing) => {
                if let Some(reoffer) = session.take_deferred() {
                    session.refuse_reoffer(&mut context.sip(), reoffer, messages::declined());
                }
                self.finish_call(context, EndReason::HungUp);
            }
            (Action::MakeWay, Phase::Ringing) => {
                if let Some(reoffer) = session.take_deferred() {
                    session.refuse_reoffer(&mut context.sip(), reoffer, sip::Rejection::new(Status::BUSY_HERE));
                }
                self.finish_call(context, EndReason::Preempted);
            }
            (Action::Group(GroupAction::EndForAll), Phase::Connected(_)) if running.call.kind == CallKind::Adhoc => {
                self.leave(context, EndReason::HungUp, Content::new().header(Name::Reason, messages::RELEASE_FOR_ALL));
            }
            (action, _) => {
                let ending = running.call.act(context, action)?;
                self.settle(context, ending);
            }
        }
        Ok(())
    }

    pub fn handle_event(&mut self, context: &mut Context<'_>, event: sip::Event, room: Room) {
        if let sip::Event::Response { branch, .. } | sip::Event::Failed { branch, .. } = &event
            && self.refer.as_ref().is_some_and(|refer| refer.branch == *branch)
        {
            return self.conclude_refer(context, event);
        }
        let report = match (&mut self.running, &mut self.session) {
            (Some(running), _) => running.call.report_of(context, event),
            (_, Some(session)) => session.handle_event(&mut context.sip(), event),
            (None, None) => return context.commands.extend(event.unwanted().map(|command| (LEG, command))),
        };
        if let Some(report) = report {
            self.handle_report(context, report, room);
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>) {
        self.keep_alive.handle_timeout(context, self.service, &self.sources);
        if context.now.expires(&mut self.open_at) {
            self.open(context);
        }
        if let Some(report) = self.session().and_then(|session| session.handle_timeout(&mut context.sip())) {
            self.handle_report(context, report, Room::None);
        }
        let ending = self.running.as_mut().and_then(|running| running.call.handle_timeout(context));
        self.settle(context, ending);
    }

    pub fn deadline(&self) -> Option<Moment> {
        let call = self.running.as_ref().and_then(|running| running.call.deadline());
        earliest([call, self.session.as_ref().and_then(Session::deadline), self.open_at, self.keep_alive.deadline()])
    }

    fn session(&mut self) -> Option<&mut Session> {
        self.running.as_mut().map(|running| &mut running.call.session).or(self.session.as_mut())
    }

    fn invite(&mut self, context: &mut Context<'_>) {
        let (Some(session), service, device) = (&mut self.session, self.service, &*context.device) else { return };
        let info = Info { client_id: Some(device.client_id.clone()), ..Info::default() };
        let content = device
            .identity()
            .headers(Name::AcceptContact, service.accept_contact())
            .header(Name::PPreferredService, service.names().icsi)
            .header(Name::Supported, "norefersub, replaces")
            .parts([info.to_part(service)]);
        // The offer carries no key. It says only whether the calls on the session are protected.
        let keying = ring_for_media(&device.config).map_or(Keying::Clear, |_| Keying::Group(None));
        let mut offer = keying.apply(offer::offer(device, &CallOptions::adhoc(service, []), context.random));
        // Without an SSRC in the offer, the server gives each call an SSRC of its own.
        offer.media.iter_mut().for_each(|media| media.control.header_ssrc = None);
        let content = context.authorise(Method::Invite, session.dialog().remote_target(), content);
        session.invite(&mut context.sip(), offer, content);
    }

    fn handle_report(&mut self, context: &mut Context<'_>, report: Report, room: Room) {
        if let Report::Answered(_, Some(sdp), _)
        | Report::Reanswered(sdp)
        | Report::ProposalAccepted(_, Some(sdp))
        | Report::Reoffered(Reoffer { sdp: Some(sdp), .. }) = &report
        {
            self.follow(context, sdp);
        }
        match report {
            Report::Answered(..) if self.theirs.is_none() => self.lose(context, EndReason::UnusableMedia),
            Report::Answered(..) => {
                self.failures = 0;
                context.outputs.push_back(Output::Update(Update::SessionReady(self.service)));
            }
            Report::Refused(response)
                if self.challenges < MAX_CHALLENGES
                    && context.authenticator.learn(&context.device.config, &response) =>
            {
                self.challenges += 1;
                self.invite(context);
            }
            Report::Refused(response) => self.lose(context, EndReason::Refused(Refusal::of(&response))),
            Report::Failed(_) | Report::Lost(_) => self.lose(context, EndReason::ServerLost),
            Report::Bye(bye) => self.lose(context, messages::reason_in(&bye.message, self.service)),
            Report::ReofferWithdrawn => self.finish_call(context, EndReason::Cancelled),
            Report::Reoffered(reoffer) if is_invitation(&reoffer, self.service) => self.ring(context, reoffer, room),
            report => match (&mut self.running, &mut self.session, report) {
                (Some(running), _, report) => {
                    let ending = running.call.handle_report(context, report);
                    self.settle(context, ending);
                }
                (_, Some(session), Report::Reoffered(reoffer)) => {
                    session.accept_reoffer(&mut context.sip(), reoffer, Content::new(), |_| ())
                }
                _ => {}
            },
        }
    }

    /// Applies the server's SDP. An SDP without a control channel is useless here, and is ignored.
    fn follow(&mut self, context: &mut Context<'_>, sdp: &Part) {
        let Some(theirs) = offer::read(self.service, sdp).ok().filter(|theirs| theirs.control().is_some()) else {
            return;
        };
        let sources = offer::sources_in(&theirs);
        if sources != self.sources {
            self.sources = sources;
            self.keep_alive.start(context, self.service, &self.sources);
        }
        self.theirs = Some(theirs);
    }

    /// Handles the re-INVITE that offers a call with manual commencement (6.3.2.2.6.3).
    fn ring(&mut self, context: &mut Context<'_>, reoffer: Reoffer, room: Room) {
        let room = if self.make_way(context) { Room::Left } else { room };
        let read = Particulars::read(&context.device.config, reoffer.message());
        let Some(session) = &mut self.session else { return };
        match read {
            Ok((particulars, bodies)) if room == Room::Left => {
                session.defer(&mut context.sip(), reoffer, Some(Status::RINGING));
                let stake = Stake::incoming(&particulars, bodies.info.calling_group);
                self.begin(context, particulars, stake, Phase::Ringing);
                context.tell(Event::Incoming(AnswerMode::Manual));
            }
            Ok(_) => session.refuse_reoffer(&mut context.sip(), reoffer, Rejection::new(Status::BUSY_HERE)),
            Err(rejection) => session.refuse_reoffer(&mut context.sip(), reoffer, rejection),
        }
    }

    /// Creates the active call, which takes over the SIP session. An incoming call gets its number here.
    fn begin(&mut self, context: &mut Context<'_>, particulars: Particulars, stake: Stake, phase: Phase) {
        let Some(session) = self.session.take() else { return };
        let call = Call::on_line(context, &particulars, session, stake);
        if !particulars.is_outgoing {
            context.call = context.next_call();
            context.outputs.push_back(Output::Opened(context.call, particulars));
        }
        self.running = Some(Running { id: context.call, call, phase, identity: None }.into());
    }

    /// Frees the session, because the server has given the session to another call. Returns whether a call has ended.
    fn make_way(&mut self, context: &mut Context<'_>) -> bool {
        self.hand_over();
        let has_call = self.running.is_some();
        self.finish_call(context, EndReason::RemoteHangUp);
        has_call
    }

    /// Moves an outgoing call whose REFER cannot succeed out of the session, so that the agent places the call on
    /// demand.
    fn hand_over(&mut self) {
        let is_referring = |running: &mut Box<Running>| matches!(running.phase, Phase::Referring(_));
        if let Some(Running { id, call, phase: Phase::Referring(options), .. }) =
            self.running.take_if(is_referring).map(|running| *running)
        {
            self.regret_refer();
            (self.session, self.handover) = (Some(call.session), Some(Handover { call: id, options: *options }.into()));
        }
    }

    /// Leaves the active call if the call has ended. Must run after each input to the call.
    fn settle(&mut self, context: &mut Context<'_>, ending: Option<EndReason>) {
        if let Some(reason) = ending.or_else(|| self.running.as_ref()?.call.ending()) {
            let content = messages::cause_of(&reason);
            self.leave(context, reason, content);
        }
    }

    /// Ends the active call locally and tells the user. Sends no request to release the call.
    fn finish_call(&mut self, context: &mut Context<'_>, reason: EndReason) {
        let Some(Running { mut call, phase, .. }) = self.running.take().map(|running| *running) else { return };
        call.finish(context, reason);
        call.session.terminate_deferred(&mut context.sip());
        call.session.withdraw_proposals(&mut context.sip());
        if let Phase::Connected(key) = phase {
            self.past.add(context.now, key);
        }
        if self.awaits_response() {
            self.abandon_refer(context);
        }
        self.past.retire_senders(context.now);
        self.session = Some(call.session);
    }
}

/// Whether a re-INVITE offers a new call. Any other re-INVITE belongs to the active call, or to the session itself.
fn is_invitation(reoffer: &Reoffer, service: Service) -> bool {
    let info = messages::info_in(reoffer.message(), service);
    info.is_some_and(|info| info.session_type.is_some() && info.calling_user.is_some())
}

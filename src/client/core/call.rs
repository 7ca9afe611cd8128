//! One call of a client: its signalling (TS 24.281 10.2.2.2 and 6.2.3; TS 24.379 11.1.1.2).

use std::net::SocketAddr;
use std::time::Duration;

use super::keep_alive::MediaKeepAlive;
use super::logon::News;
use super::plane::Plane;
use super::{Action, CallId, Channel, Context, Device, LEG, offer};
use crate::client::{CallKind, CallOptions, ClientError, EndReason, Event, Refusal, Track};
use crate::control::Ssrcs;
use crate::control::client::Opening;
use crate::sip::{self, Addressing, Incoming, Refresher, Rejection, Reoffer, Report, Session};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::multipart::{self, Part};
use crate::wire::sdp::{self, Codec, Description};
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Message, Method, Name, Status};
use crate::wire::warning::WarningCode;
use crate::wire::xml::info::{Info, ReleaseReason};
use crate::wire::xml::resource_lists;

const SESSION_INTERVAL: Duration = Duration::from_secs(1800);
/// The server gives up long before; this covers a server that has gone.
const RING_TIME: Duration = Duration::from_secs(11 * 60);
/// One by a core, one by the server, and one for a stale nonce.
const MAX_CHALLENGES: u8 = 3;

/// What does not change during a call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Particulars {
    pub service: Service,
    pub kind: CallKind,
    pub peer: Option<Identity>,
    pub is_outgoing: bool,
}

pub struct Call {
    service: Service,
    session: Session,
    stage: Stage,
    keep_alive: MediaKeepAlive,
    /// Where the server's media comes from.
    pub sources: Vec<(Channel, SocketAddr)>,
}

enum Stage {
    Calling(Box<Attempt>),
    Ringing {
        ours: Box<Description>,
        theirs: Box<Description>,
        until: Moment,
    },
    /// Our 200 is on its way. Until the server has it, what we sent would be dropped.
    Answered {
        theirs: Box<Description>,
    },
    Connected(Box<Plane>),
}

struct Attempt {
    options: CallOptions,
    has_rung: bool,
    challenges: u8,
    log_on: Renewal,
}

/// A server that has forgotten us gets one more try, once we have logged on again.
enum Renewal {
    Unneeded,
    Awaited(Refusal),
    Done,
}

impl Call {
    pub fn place(context: &mut Context<'_>, options: &CallOptions) -> Self {
        let session = new_session(context, options.service);
        let attempt = Attempt { options: options.clone(), has_rung: false, challenges: 0, log_on: Renewal::Unneeded };
        let mut call = Self::new(options.service, session, Stage::Calling(attempt.into()));
        call.invite(context);
        call
    }

    /// Checks an invitation. [`Self::commence`] must follow.
    pub fn receive(context: &mut Context<'_>, invite: &Incoming) -> Result<(Self, Particulars), Rejection> {
        let unacceptable = |cause: String| Rejection::because(Status::NOT_ACCEPTABLE_HERE, cause);
        let malformed = |cause: String| Rejection::because(Status::BAD_REQUEST, cause);
        let parts = multipart::parts_of(&invite.message).map_err(|error| malformed(error.to_string()))?;
        let info_of = |service| parts.iter().find(|part| Info::is_in(part, service)).map(|part| (service, part));
        let (service, info) =
            Service::ALL.into_iter().find_map(info_of).ok_or_else(|| unacceptable("this is not an MC call".into()))?;
        let info =
            Info::parse(service, &info.content).map_err(|error| malformed(format!("malformed info body: {error}")))?;
        let kind = info.session_type.as_ref().map_or(Some(CallKind::Private), CallKind::of);
        let kind = kind.ok_or_else(|| unacceptable("this client takes private calls only".into()))?;
        let sdp = parts
            .iter()
            .find(|part| part.is(sdp::CONTENT_TYPE))
            .ok_or_else(|| unacceptable("there is no SDP".into()))?;
        let theirs = offer::read(service, sdp).map_err(|error| unacceptable(error.to_string()))?;
        let ours = offer::answer(context.device, service, &theirs, context.random).ok_or_else(|| {
            unacceptable(format!("the SDP has no usable stream with {}", Codec::required_by(service)))
        })?;

        let timer = (SESSION_INTERVAL, Refresher::Local);
        let way_back = if context.device.config.logs_on() { context.device.hop } else { invite.source };
        let session =
            Session::incoming(LEG, invite, way_back, &context.new_tag(), contact(context.device, service), timer)?;
        let stage = Stage::Ringing { ours: ours.into(), theirs: theirs.into(), until: context.now + RING_TIME };
        let particulars = Particulars { service, kind, peer: info.calling_user, is_outgoing: false };
        Ok((Self::new(service, session, stage), particulars))
    }

    /// 6.2.3.1.1 or 6.2.3.2.1.
    pub fn commence(&mut self, context: &mut Context<'_>, invite: &Message) {
        let mode_in = |name| invite.header(name).and_then(AnswerMode::parse);
        let mode = match (mode_in(Name::PrivAnswerMode), context.device.config.answer_mode) {
            (Some(mode), _) => mode,
            (None, AnswerMode::Automatic) => mode_in(Name::AnswerMode).unwrap_or(AnswerMode::Manual),
            (None, AnswerMode::Manual) => AnswerMode::Manual,
        };
        context.tell(Event::Incoming(mode));
        match mode {
            AnswerMode::Automatic => drop(self.answer(context)),
            AnswerMode::Manual => {
                let content = context.device.identity();
                self.session.progress(&mut context.sip(), Status::RINGING, content);
            }
        }
    }

    pub fn act(&mut self, context: &mut Context<'_>, action: Action) -> Result<Option<EndReason>, ClientError> {
        match (action, &mut self.stage) {
            (Action::Answer, _) => self.answer(context).map(|()| None),
            (Action::Decline | Action::HangUp, Stage::Ringing { .. }) => {
                let declined = Rejection::coded(Status::TEMPORARILY_UNAVAILABLE, WarningCode::DECLINED);
                let content = declined.into_content(context.device.hop.local);
                self.session.refuse(&mut context.sip(), Status::TEMPORARILY_UNAVAILABLE, &content);
                Ok(Some(EndReason::HungUp))
            }
            (Action::Decline, _) => Err(ClientError::NotRinging),
            (Action::HangUp, _) => Ok(Some(EndReason::HungUp)),
            (Action::Media(action), Stage::Connected(plane)) => plane.act(context, action).map(|()| None),
            (Action::Media(_), _) => Err(ClientError::NotConnected),
        }
    }

    pub fn handle_event(&mut self, context: &mut Context<'_>, event: sip::Event) -> Option<EndReason> {
        let report = self.session.handle_event(&mut context.sip(), event)?;
        self.handle_report(context, report)
    }

    pub fn awaits_log_on(&self) -> bool {
        matches!(&self.stage, Stage::Calling(attempt) if matches!(attempt.log_on, Renewal::Awaited(_)))
    }

    pub fn follow_log_on(&mut self, context: &mut Context<'_>, news: News) -> Option<EndReason> {
        match (&mut self.stage, news) {
            (Stage::Calling(attempt), _) => {
                let Renewal::Awaited(refusal) = &attempt.log_on else { return None };
                if news == News::Failed {
                    return Some(EndReason::Refused(refusal.clone()));
                }
                (attempt.log_on, attempt.challenges, self.session) =
                    (Renewal::Done, 0, new_session(context, self.service));
                self.invite(context);
            }
            // The server learns our new flow from any request in the dialog.
            (_, News::NewFlow) => self.session.send_refresh(&mut context.sip()),
            (_, News::Renewed | News::Failed) => {}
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
        self.keep_alive.handle_timeout(context, &self.sources);
        match &mut self.stage {
            Stage::Connected(plane) => plane.handle_timeout(context),
            Stage::Ringing { until, .. } if *until <= context.now => return Some(EndReason::Cancelled),
            _ => {}
        }
        let report = self.session.handle_timeout(&mut context.sip())?;
        self.handle_report(context, report)
    }

    pub fn deadline(&self) -> Option<Moment> {
        let stage = match &self.stage {
            Stage::Connected(plane) => plane.deadline(),
            Stage::Ringing { until, .. } => Some(*until),
            Stage::Calling(_) | Stage::Answered { .. } => None,
        };
        earliest([stage, self.session.deadline(), self.keep_alive.deadline()])
    }

    pub fn plane(&self) -> Option<&Plane> {
        if let Stage::Connected(plane) = &self.stage { Some(plane) } else { None }
    }

    pub fn end(&mut self, context: &mut Context<'_>, reason: EndReason) {
        if let Stage::Connected(plane) = &mut self.stage {
            plane.finish_receivers(context, |_| true);
        }
        let content = context.device.identity();
        self.session.end(&mut context.sip(), &content);
        self.sources.clear();
        context.tell(Event::Ended(reason));
    }

    fn new(service: Service, session: Session, stage: Stage) -> Self {
        Self { service, session, stage, keep_alive: MediaKeepAlive::default(), sources: Vec::new() }
    }

    fn invite(&mut self, context: &mut Context<'_>) {
        let Stage::Calling(attempt) = &self.stage else { return };
        let (device, options, service) = (&*context.device, &attempt.options, self.service);
        let info = Info {
            session_type: Some(options.kind.session_type()),
            client_id: Some(device.client_id.clone()),
            ..Info::default()
        };
        let content = device
            .identity()
            .headers(Name::AcceptContact, service.accept_contact())
            .header(Name::PPreferredService, service.names().icsi)
            .headers(Name::AnswerMode, options.answer_mode.map(AnswerMode::header_value))
            .headers(Name::PrivAnswerMode, options.forces_answer.then(|| AnswerMode::Automatic.header_value()))
            .parts([info.to_part(service), resource_lists::to_part([&options.callee])]);
        let (offer, target) = (offer::offer(device, options, context.random), device.service_identity(service));
        let content = context.authorise(Method::Invite, &target, content);
        self.session.invite(&mut context.sip(), offer, content);
    }

    fn handle_refusal(&mut self, context: &mut Context<'_>, response: &Message) -> Option<EndReason> {
        let (refusal, config) = (Refusal::of(response), &context.device.config);
        let Stage::Calling(attempt) = &mut self.stage else { return Some(EndReason::Refused(refusal)) };
        let is_forgotten = refusal.warning_code() == Some(WarningCode::USER_UNKNOWN.0) && config.logs_on();
        if attempt.challenges < MAX_CHALLENGES && context.authenticator.learn(config, response) {
            attempt.challenges += 1;
            self.invite(context);
        } else if is_forgotten && matches!(attempt.log_on, Renewal::Unneeded) {
            attempt.log_on = Renewal::Awaited(refusal);
        } else {
            return Some(EndReason::Refused(refusal));
        }
        None
    }

    /// The server's media is to come from where it says.
    fn expect_media(&mut self, context: &mut Context<'_>, theirs: &Description) {
        self.sources = sources_in(theirs);
        self.keep_alive.start(context, &self.sources);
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

    /// Anything from the server shows that it has our 200.
    fn confirm(&mut self, context: &mut Context<'_>) {
        if let (Stage::Answered { theirs }, Some(ours)) = (&self.stage, self.session.local_description()) {
            self.keep_alive.start(context, &self.sources);
            self.stage =
                Stage::Connected(Plane::new(context, self.service, ours, theirs, Opening::NotRequested).into());
        }
    }

    fn handle_report(&mut self, context: &mut Context<'_>, report: Report) -> Option<EndReason> {
        match report {
            Report::Progress(response, _) => {
                if let (Stage::Calling(attempt), Some(Status::RINGING)) = (&mut self.stage, response.status())
                    && !std::mem::replace(&mut attempt.has_rung, true)
                {
                    context.tell(Event::Ringing);
                }
            }
            Report::Answered(_, sdp, _) => return self.connect(context, sdp).err(),
            Report::Acknowledged => self.confirm(context),
            Report::Reoffered(reoffer) => self.handle_reoffer(context, reoffer),
            Report::Reanswered(sdp) => return self.follow(context, &sdp).err(),
            Report::Refused(response) => return self.handle_refusal(context, &response),
            Report::Failed(_) | Report::Lost(_) => return Some(EndReason::ServerLost),
            Report::Cancelled => return Some(EndReason::Cancelled),
            Report::Bye(bye) => return Some(self.reason_in(&bye.message)),
        }
        None
    }

    fn connect(&mut self, context: &mut Context<'_>, sdp: Option<Part>) -> Result<(), EndReason> {
        let theirs = self.read(&sdp.ok_or(EndReason::UnusableMedia)?)?;
        self.expect_media(context, &theirs);
        let (Stage::Calling(attempt), Some(ours)) = (&self.stage, self.session.local_description()) else {
            return Ok(());
        };
        let opening = match theirs.control().unwrap_or_default() {
            _ if !attempt.options.has_implicit_request() => Opening::NotRequested,
            control if control.granted => {
                Opening::Granted(Ssrcs { audio: control.audio_ssrc, video: control.video_ssrc })
            }
            control if control.implicit_request => Opening::Pending,
            _ => Opening::Ignored,
        };
        self.stage = Stage::Connected(Plane::new(context, self.service, ours, &theirs, opening).into());
        Ok(())
    }

    fn handle_reoffer(&mut self, context: &mut Context<'_>, reoffer: Reoffer) {
        match self.follow(context, &reoffer.sdp) {
            Ok(theirs) => self.session.accept_reoffer(&mut context.sip(), reoffer, |ours| {
                for (ours, offered) in ours.media.iter_mut().zip(&theirs.media) {
                    ours.address = ours.address.filter(|_| offered.address.is_some());
                    ours.direction = offered.direction.reversed();
                }
            }),
            Err(reason) => self.session.refuse_reoffer(
                &mut context.sip(),
                reoffer,
                Rejection::because(Status::NOT_ACCEPTABLE_HERE, reason),
            ),
        }
    }

    /// Takes a later description of the server's, which must have the sections of the first.
    fn follow(&mut self, context: &mut Context<'_>, sdp: &Part) -> Result<Description, EndReason> {
        let theirs = self.read(sdp)?;
        if self.session.local_description().is_none_or(|ours| ours.media.len() != theirs.media.len()) {
            return Err(EndReason::UnusableMedia);
        }
        self.confirm(context);
        if let Stage::Connected(plane) = &mut self.stage {
            plane.redirect(&theirs);
        }
        self.expect_media(context, &theirs);
        Ok(theirs)
    }

    fn read(&self, sdp: &Part) -> Result<Description, EndReason> {
        let codec = Codec::required_by(self.service);
        let has_codec = |theirs: &Description| {
            theirs.stream(codec.kind()).is_some_and(|media| media.formats_of(codec).next().is_some())
        };
        offer::read(self.service, sdp).ok().filter(has_codec).ok_or(EndReason::UnusableMedia)
    }

    fn reason_in(&self, bye: &Message) -> EndReason {
        let info =
            multipart::parts_of(bye).unwrap_or_default().into_iter().find(|part| Info::is_in(part, self.service));
        match info.and_then(|info| Info::parse(self.service, &info.content).ok()?.release_reason) {
            Some(ReleaseReason::PrivateCallExpiry) => EndReason::DurationLimit,
            Some(ReleaseReason::AdministratorAction) => EndReason::Administrator,
            None => EndReason::RemoteHangUp,
        }
    }
}

/// The call that one of our tags names.
pub fn call_of_tag(tag: &str) -> Option<CallId> {
    u64::from_str_radix(tag.split_once('.')?.0, 16).ok().map(CallId)
}

fn new_session(context: &mut Context<'_>, service: Service) -> Session {
    let (call_id, tag, device) = (context.new_call_id(), &context.new_tag(), &*context.device);
    let (from, target) = (device.config.public_identity.as_str(), &device.service_identity(service));
    let addressing = Addressing { call_id, from, tag, to: target, target, routes: &device.routes, hop: device.hop };
    Session::outgoing(LEG, addressing, contact(device, service), SESSION_INTERVAL)
}

fn contact(device: &Device, service: Service) -> String {
    format!("<{}>{}", device.hop.local_uri(device.config.user.name()), service.contact_tags())
}

fn sources_in(theirs: &Description) -> Vec<(Channel, SocketAddr)> {
    let of_stream = |(kind, media): (_, &sdp::Media)| match Track::of(kind) {
        Some(track) => [
            media.address.map(|rtp| (Channel::Rtp(track), rtp)),
            media.rtcp_address().map(|rtcp| (Channel::Rtcp(track), rtcp)),
        ],
        None => [media.address.map(|address| (Channel::Control, address)), None],
    };
    theirs.streams().flat_map(of_stream).flatten().collect()
}

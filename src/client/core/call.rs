//! One call of a client: its signalling (TS 24.281 10.2.2.2 and 6.2.3; TS 24.379 11.1.1.2).

use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;

use super::plane::Plane;
use super::{Action, CallId, Channel, Context, Device, offer};
use crate::client::{CallKind, CallOptions, ClientError, EndReason, Event, Refusal, Track};
use crate::control::Ssrcs;
use crate::control::client::Opening;
use crate::sip::{self, Addressing, Incoming, Leg, Refresher, Rejection, Reoffer, Report, Session};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::multipart::{self, Part};
use crate::wire::sdp::{self, Codec, Description, sdp_of};
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Content, Message, Name, Status};
use crate::wire::warning::WarningCode;
use crate::wire::xml::info::{Info, ReleaseReason};
use crate::wire::xml::resource_lists;

const SESSION_INTERVAL: Duration = Duration::from_secs(1800);
/// The server gives up long before; this covers a server that has gone.
const RING_TIME: Duration = Duration::from_secs(11 * 60);
const LEG: Leg = Leg(0);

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
    /// Where the server's media comes from.
    pub sources: Vec<(Channel, SocketAddr)>,
}

enum Stage {
    Calling {
        requests_to_send: bool,
        has_rung: bool,
    },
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

impl Call {
    pub fn place(context: &mut Context<'_>, options: &CallOptions) -> Self {
        let (device, service) = (context.device, options.service);
        let config = &device.config;
        let target = format!("sip:{}@{}", service.names().prefix, config.domain);
        let addressing = Addressing {
            call_id: format!("{:032x}", context.random.random::<u128>()),
            from: config.public_identity.as_str(),
            tag: &tag(context),
            to: &target,
            target: &target,
            hop: device.hop,
        };
        let mut session = Session::outgoing(LEG, addressing, contact(device, service), SESSION_INTERVAL);
        let info = Info {
            session_type: Some(options.kind.session_type()),
            client_id: Some(device.client_id.clone()),
            ..Info::default()
        };
        let content = asserted_identity(device)
            .headers(Name::AcceptContact, service.accept_contact())
            .header(Name::PPreferredService, service.names().icsi)
            .headers(Name::AnswerMode, options.answer_mode.map(AnswerMode::header_value))
            .headers(Name::PrivAnswerMode, options.forces_answer.then(|| AnswerMode::Automatic.header_value()))
            .parts([info.to_part(service), resource_lists::to_part([&options.callee])]);
        let offer = offer::offer(device, options, context.random);
        let requests_to_send = offer.control().is_some_and(|control| control.implicit_request);
        session.invite(&mut context.sip(), offer, content);
        Self { service, session, stage: Stage::Calling { requests_to_send, has_rung: false }, sources: Vec::new() }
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
        let session = Session::incoming(LEG, invite, &tag(context), contact(context.device, service), timer)?;
        let stage = Stage::Ringing { ours: ours.into(), theirs: theirs.into(), until: context.now + RING_TIME };
        let particulars = Particulars { service, kind, peer: info.calling_user, is_outgoing: false };
        Ok((Self { service, session, stage, sources: Vec::new() }, particulars))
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
                let content = asserted_identity(context.device);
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

    pub fn handle_datagram(&mut self, context: &mut Context<'_>, channel: Channel, datagram: &[u8]) {
        self.confirm(context);
        if let Stage::Connected(plane) = &mut self.stage {
            plane.handle_datagram(context, channel, datagram);
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>) -> Option<EndReason> {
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
            Stage::Calling { .. } | Stage::Answered { .. } => None,
        };
        earliest([stage, self.session.deadline()])
    }

    pub fn plane(&self) -> Option<&Plane> {
        if let Stage::Connected(plane) = &self.stage { Some(plane) } else { None }
    }

    pub fn end(&mut self, context: &mut Context<'_>, reason: EndReason) {
        if let Stage::Connected(plane) = &mut self.stage {
            plane.finish_receivers(context, |_| true);
        }
        let content = asserted_identity(context.device);
        self.session.end(&mut context.sip(), &content);
        self.sources.clear();
        context.tell(Event::Ended(reason));
    }

    fn answer(&mut self, context: &mut Context<'_>) -> Result<(), ClientError> {
        let Stage::Ringing { ours, theirs, .. } = &self.stage else { return Err(ClientError::NotRinging) };
        let content = asserted_identity(context.device);
        self.session.accept(&mut context.sip(), Description::clone(ours), content);
        self.sources = sources_in(theirs);
        self.stage = Stage::Answered { theirs: theirs.clone() };
        Ok(())
    }

    /// Anything from the server shows that it has our 200.
    fn confirm(&mut self, context: &mut Context<'_>) {
        if let (Stage::Answered { theirs }, Some(ours)) = (&self.stage, self.session.local_description()) {
            self.stage =
                Stage::Connected(Plane::new(context, self.service, ours, theirs, Opening::NotRequested).into());
        }
    }

    fn handle_report(&mut self, context: &mut Context<'_>, report: Report) -> Option<EndReason> {
        match report {
            Report::Progress(response, _) => {
                if let (Stage::Calling { has_rung: has_rung @ false, .. }, Some(Status::RINGING)) =
                    (&mut self.stage, response.status())
                {
                    *has_rung = true;
                    context.tell(Event::Ringing);
                }
            }
            Report::Answered(response, _) => return self.connect(context, &response).err(),
            Report::Acknowledged => self.confirm(context),
            Report::Reoffered(reoffer) => self.handle_reoffer(context, reoffer),
            Report::Reanswered(sdp) => return self.follow(context, &sdp).err(),
            Report::Refused(response) => return Some(EndReason::Refused(Refusal::of(&response))),
            Report::Failed(_) | Report::Lost(_) => return Some(EndReason::ServerLost),
            Report::Cancelled => return Some(EndReason::Cancelled),
            Report::Bye(bye) => return Some(self.reason_in(&bye.message)),
        }
        None
    }

    fn connect(&mut self, context: &mut Context<'_>, response: &Message) -> Result<(), EndReason> {
        let theirs = self.read(&sdp_of(response).ok().flatten().ok_or(EndReason::UnusableMedia)?)?;
        let (Stage::Calling { requests_to_send, .. }, Some(ours)) = (&self.stage, self.session.local_description())
        else {
            return Ok(());
        };
        let opening = match theirs.control().unwrap_or_default() {
            _ if !requests_to_send => Opening::NotRequested,
            control if control.granted => {
                Opening::Granted(Ssrcs { audio: control.audio_ssrc, video: control.video_ssrc })
            }
            control if control.implicit_request => Opening::Pending,
            _ => Opening::Ignored,
        };
        self.sources = sources_in(&theirs);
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
        self.sources = sources_in(&theirs);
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

fn tag(context: &mut Context<'_>) -> String {
    format!("{:x}.{:x}", context.call.0, context.random.random::<u64>())
}

fn contact(device: &Device, service: Service) -> String {
    format!("<{}>{}", device.hop.local_uri(device.config.user.name()), service.contact_tags())
}

/// A fixed position is on a trusted address, and asserts its own identity.
fn asserted_identity(device: &Device) -> Content {
    Content::new().header(Name::PAssertedIdentity, format_args!("<{}>", device.config.public_identity))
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

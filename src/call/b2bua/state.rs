//! One party's way to a call that another server controls. A participating function or a gateway anchors its media
//! and passes everything on, and decides nothing about who may send (TS 24.581 6.4).

use std::fmt;
use std::net::SocketAddr;

use super::reinvite::Petition;
use super::setup::Setup;
use crate::directory::{Bar, Barring, Function, Seat, Traffic};
use crate::leg::{CallLeg, Context, Input, ReleaseCause, Sessions, Signal, Streams};
use crate::procedure::interconnect::{B2buaRole, Focus, hide_topology};
use crate::procedure::{CALLEE, CALLER, CallKind, Party};
use crate::sip::{Command, Event, Incoming, Leg, Loss, Report, URGENT_PROBE_INTERVAL};
use crate::time::Moment;
use crate::wire::control::{ControlMessage, Priority, Protocol};
use crate::wire::identity::Identity;
use crate::wire::mask::masked;
use crate::wire::rtp::Ssrc;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Interruption, Message, Method, Name, Status};
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::MediaStatement;
use crate::wire::xml::info::Info;
use crate::wire::{multipart, rtcp};

pub struct B2bua {
    pub(super) service: Service,
    pub(super) station: B2buaRole,
    pub(super) traffic: Traffic,
    pub(super) kind: CallKind,
    /// The caller, and the callee or the group.
    pub(super) parties: [Identity; 2],
    pub(super) called_alias: Option<Identity>,
    pub(super) focus: Focus,
    pub(super) seat: Option<Seat>,
    pub(super) urgency: Urgency,
    /// By the controlling function's last statement.
    pub(super) is_clear_for_raiser: bool,
    pub(super) streams: [Streams; 2],
    /// What each side wants in the header of its control messages.
    pub(super) header_ssrcs: [Option<Ssrc>; 2],
    /// Until the callee has answered.
    pub(super) setup: Option<Box<Setup>>,
    /// Until the controlling function has answered it.
    pub(super) last_petition: Option<Box<Petition>>,
}

impl B2bua {
    pub fn handle(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        input: Input,
    ) -> Result<(), ReleaseCause> {
        let outcome = match input {
            Input::Start => self.start(context, sessions),
            Input::Sip(leg, event) => self.handle_signal(context, sessions, leg, Signal::Sip(event)),
            Input::Lent(leg, report) => self.handle_signal(context, sessions, leg, Signal::Keeper(report)),
            Input::Control(leg, datagram) => {
                self.relay_control(context, leg, datagram);
                Ok(())
            }
            Input::Bar(barring) => self.check(context, &barring),
            Input::Timeout => self.handle_timeout(context, sessions),
            Input::Displace | Input::BearerLost(_) if self.urgency == Urgency::Emergency => Ok(()),
            Input::Displace => Err(ReleaseCause::Displaced),
            Input::BearerLost(leg) => Err(ReleaseCause::BearerLost(leg)),
            Input::Stop(stop) => Err(ReleaseCause::Stopped(stop)),
            #[cfg(feature = "internals")]
            Input::Panic => panic!("a test asked this call to panic"),
            _ => Ok(()),
        };
        self.watch_focus(context, sessions);
        outcome.map_err(|ending| self.shown_ending(context, ending))
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.setup.as_ref()?.deadline()
    }

    pub fn is_connected(&self) -> bool {
        self.setup.is_none()
    }

    pub fn is_gateway(&self) -> bool {
        matches!(self.station, B2buaRole::Gateway(_))
    }

    pub fn parties(&self) -> &[Identity; 2] {
        &self.parties
    }

    pub fn kind(&self) -> CallKind {
        self.kind
    }

    pub fn rank(&self) -> (Urgency, Priority) {
        (self.urgency, self.user().map(|party| party.profile.priority).unwrap_or_default())
    }

    fn handle_signal(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        leg: Leg,
        signal: Signal,
    ) -> Result<(), ReleaseCause> {
        // The controlling function asks whether the device still has the call, which only the device can say.
        if let Signal::Sip(Event::Request(request)) = &signal
            && request.message.method() == Method::Options
            && leg == self.focus_side()
            && self.is_connected()
            && let Some(next) = sessions.of(opposite(leg)).session_mut()
        {
            next.doubt(context.now);
        }
        let report = sessions.handle_signal(&mut context.sip(), leg, signal);
        report.map_or(Ok(()), |report| self.handle_report(context, sessions, leg, report))
    }

    fn handle_report(
        &mut self,
        context: &mut Context<'_>,
        sessions: &mut Sessions,
        leg: Leg,
        report: Report,
    ) -> Result<(), ReleaseCause> {
        let side = if leg == CALLER { CALLER } else { CALLEE };
        match report {
            Report::Progress(response, source) => self.relay_progress(context, sessions, leg, (&response, source)),
            Report::Answered(response, sdp, source) => {
                self.connect(context, sessions, leg, (&response, source), sdp)?
            }
            Report::Refused(response) => self.handle_refusal(context, sessions, leg, &response)?,
            Report::Failed(failure) => self.handle_failure(context, sessions, leg, failure)?,
            Report::Acknowledged => context.media.release_control(side),
            Report::Reoffered(reoffer) => self.handle_reoffer(context, sessions, side, reoffer),
            Report::ReofferWithdrawn => self.withdraw_petition(),
            Report::Reanswered(sdp) => self.follow_later_answer(context, sessions, side, &sdp)?,
            Report::ProposalAccepted(response, sdp) => {
                if let Some(sdp) = &sdp {
                    self.follow_later_answer(context, sessions, side, sdp)?;
                }
                self.conclude_petition(context, sessions, side, &response);
            }
            // The user cannot follow a change of the protection, and is invited afresh once this leg has gone.
            Report::ProposalRefused(response)
                if side != self.focus_side() && response.status() == Some(Status::NOT_ACCEPTABLE_HERE) =>
            {
                return Err(ReleaseCause::Lost(side, Loss::OfferRefused));
            }
            Report::ProposalRefused(response) => self.conclude_petition(context, sessions, side, &response),
            Report::Informed(request) => {
                let reports_key =
                    || self.info_of(&request.message).is_some_and(|info| info.callout.lacks_key.is_some());
                if let Some(body) =
                    self.info_body_of(&request.message).filter(|_| side == self.focus_side() || reports_key())
                {
                    sessions.of(opposite(side)).inform(&mut context.sip(), self.service, body);
                }
            }
            Report::Cancelled => return Err(ReleaseCause::Cancelled),
            Report::Bye(bye) => {
                if side == self.focus_side() && Interruption::of(&bye.message) == Some(Interruption::Shutdown) {
                    self.ask_for_reentry(context, sessions, true);
                }
                let content = self.shown(context, self.bye_content(context, side, &bye));
                if self.is_connected()
                    && let CallLeg::OnDemand(next) = sessions.of(opposite(side))
                {
                    next.end(&mut context.sip(), &content);
                    Command::answer_after_the_last_request(context.commands, bye.key);
                }
                return Err(ReleaseCause::HungUp(side, content));
            }
            Report::Lost(loss) => {
                if side == self.focus_side() {
                    self.ask_for_reentry(context, sessions, false);
                }
                return Err(ReleaseCause::Lost(side, loss));
            }
        }
        Ok(())
    }

    fn handle_timeout(&mut self, context: &mut Context<'_>, sessions: &mut Sessions) -> Result<(), ReleaseCause> {
        self.keep_ringing(context, sessions)?;
        while let Some((leg, report)) = sessions.handle_timeout(&mut context.sip()) {
            self.handle_report(context, sessions, leg, report)?;
        }
        Ok(())
    }

    fn check(&self, context: &Context<'_>, barring: &Barring) -> Result<(), ReleaseCause> {
        let Some(party) = self.user() else { return Ok(()) };
        let (user, group) = (&party.user.id, &self.parties[CALLEE.index()]);
        // Of a group that another system controls, only that system knows the members.
        if self.focus.partner.node.is_some()
            && barring.groups.contains(group)
            && !context.directory.is_member(user, group)
        {
            return Err(ReleaseCause::Barred(user.clone(), Bar::NoLongerMember));
        }
        party.check(self.service, barring)
    }

    /// The user's own probes end here, so an urgent call that the controlling function has lost is noticed here too.
    fn watch_focus(&self, context: &Context<'_>, sessions: &mut Sessions) {
        let Some(focus) = sessions.of(self.focus_side()).session_mut().filter(|_| self.is_connected()) else { return };
        match self.urgency {
            Urgency::Emergency => focus.probe_every(context.now, URGENT_PROBE_INTERVAL, Content::new()),
            _ => focus.stop_probing(),
        }
    }

    /// The call control of a pre-established session is for one hop alone.
    fn relay_control(&self, context: &mut Context<'_>, from: Leg, mut datagram: Vec<u8>) {
        if ControlMessage::parse_all(&datagram).all(|(_, message)| message.kind.protocol() != Protocol::Session) {
            let to = opposite(from);
            if let Some(ssrc) = self.header_ssrcs[to.index()] {
                rtcp::set_sender(&mut datagram, ssrc);
            }
            context.media.send_control(to, datagram);
        }
    }

    /// 6.3.2.1.5 and 6.3.2.2.8.1. Reason says whether an ad hoc call is to end for all.
    fn bye_content(&self, context: &Context<'_>, side: Leg, bye: &Incoming) -> Content {
        let content = Content::new().copy(Name::Reason, &bye.message).parts(self.info_body_of(&bye.message));
        self.with_identity(context, side, (&bye.message, bye.source.remote), content)
    }

    /// A server's P-Asserted-Identity goes on as it is. A device's does if we believe it.
    pub(super) fn with_identity(
        &self,
        context: &Context<'_>,
        side: Leg,
        (message, source): (&Message, SocketAddr),
        content: Content,
    ) -> Content {
        match self.user().filter(|_| side != self.focus_side()) {
            Some(party) => party.identify(message, context.settings.trusts(source.ip()), content),
            None => content.copy(Name::PAssertedIdentity, message),
        }
    }

    /// As the other side may see it.
    pub(super) fn shown(&self, context: &Context<'_>, content: Content) -> Content {
        if self.is_gateway() { hide_topology(&content, &context.settings.domain) } else { content }
    }

    fn shown_ending(&self, context: &Context<'_>, ending: ReleaseCause) -> ReleaseCause {
        match ending {
            ReleaseCause::Refused(mut refusal) if self.is_gateway() => {
                refusal.rejection.content = hide_topology(&refusal.rejection.content, &context.settings.domain);
                if let Some(warning) = &mut refusal.rejection.warning {
                    warning.text = masked(&warning.text);
                }
                refusal.into()
            }
            other => other,
        }
    }

    pub(super) fn follow_urgency(&mut self, context: &mut Context<'_>, info: &Info) {
        self.urgency = info.urgency_stated(self.urgency).unwrap_or(self.urgency);
        context.media.set_urgency(self.urgency);
        self.is_clear_for_raiser =
            info.callout.media.map_or(self.is_clear_for_raiser, |it| it == MediaStatement::NoKey);
    }

    fn info_body_of(&self, message: &Message) -> Option<multipart::Part> {
        multipart::parts_of(message).ok()?.into_iter().find(|part| Info::is_in(part, self.service))
    }

    pub(super) fn info_of(&self, message: &Message) -> Option<Info> {
        Info::parse(self.service, &self.info_body_of(message)?.content).ok()
    }

    pub(super) fn is_private(&self) -> bool {
        self.traffic == Traffic::PrivateCalls
    }

    /// `None` at a gateway.
    pub fn user(&self) -> Option<&Party> {
        match &self.station {
            B2buaRole::Originating(party) | B2buaRole::Terminating(party) => Some(party),
            B2buaRole::Gateway(_) => None,
        }
    }

    /// A call has one record in a cluster: that of the node which controls it, unless that node has fallen silent.
    pub fn is_recorded_elsewhere(&self, ending: &ReleaseCause) -> bool {
        let is_silent = match ending {
            ReleaseCause::Lost(leg, loss) => *leg == self.focus_side() && *loss != Loss::Forgotten,
            _ => self.focus_side() == CALLEE && self.setup.as_ref().is_some_and(|setup| setup.has_no_response()),
        };
        self.focus.partner.node.is_some() && !is_silent
    }

    /// The side on which the controlling function is.
    pub(super) fn focus_side(&self) -> Leg {
        if self.station.called_function() == Function::Controlling { CALLEE } else { CALLER }
    }
}

impl fmt::Display for B2bua {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [caller, callee] = &self.parties;
        write!(f, "{} leg of a call from {caller}", self.service)?;
        if callee != caller {
            write!(f, " to {callee}")?;
        }
        write!(f, ", controlled by {},", self.focus.partner)
    }
}

pub fn opposite(side: Leg) -> Leg {
    if side == CALLER { CALLEE } else { CALLER }
}

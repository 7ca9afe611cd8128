//! One call of a client: its state, the user's actions, its timers and its release (TS 24.281 10.2.2.2, TS 24.379
//! 11.1.1.2).

mod attempt;
mod group;
mod media;
mod protection;
mod recovery;
mod terminating;

use std::net::SocketAddr;

use self::attempt::{Attempt, RING_TIME};
use super::emergency::{Involvement, Raising, Stake};
use super::keep_alive::{MediaKeepAlive, keep_probing};
use super::keying::{Cipher, Keying};
use super::logon::News;
use super::messages::{cause_of, declined, info_in, reason_in};
use super::particulars::{Focus, Particulars};
use super::plane::Plane;
use super::roster::Roster;
use super::{Action, Channel, Context, LEG};
use crate::client::{CallKind, CallOptions, ClientError, Delay, EndReason, Event, Refusal};
use crate::sip::{self, Command, Report, Session};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Status};
use crate::wire::urgency::Urgency;
use crate::wire::warning::SESSION_HAS_NO_CALL;
use crate::wire::xml::extension::Stamp;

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

/// The signalling state of a call's end-to-end protection.
#[derive(Default)]
struct KeyState {
    /// The preconfigured group whose key an ad hoc call uses.
    lender: Option<Identity>,
    /// The timestamp of the server's last statement about the protection. It prevents the replay of an earlier
    /// statement.
    stated_at: Option<Stamp>,
    /// Whether we have told the server that we lack the key.
    has_reported: bool,
    /// The time at which the call ends if its media is still in clear without permission.
    clear_until: Option<Moment>,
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

    /// Creates a call on a pre-established session. The call owns the SIP session until [`Self::finish`].
    pub fn on_line(context: &Context<'_>, particulars: &Particulars, session: Session, stake: Stake) -> Self {
        Self::new(particulars, session, stake, Stage::Waiting(context.now + RING_TIME))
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

    /// Handles a report from the SIP session. Returns a reason if the call ends.
    pub fn handle_report(&mut self, context: &mut Context<'_>, report: Report) -> Option<EndReason> {
        let former = self.rank();
        let ending = self.follow_report(context, report).or_else(|| self.watch_protection(context));
        let urgency = self.rank();
        if urgency != former {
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

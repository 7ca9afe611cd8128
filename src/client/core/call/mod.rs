//! One call of a client: its state, the user's actions, its timers and its release (TS 24.281 10.2.2.2, TS 24.379
//! 11.1.1.2).

mod group;
mod media;
mod originating;
mod protection;
mod recovery;
mod terminating;

use self::originating::{CallAttempt, RING_TIMEOUT};
use super::conference::ConferenceSubscription;
use super::emergency::{CallActivity, CallPriority, OwnEmergency};
use super::headers_and_bodies::{bye_reason_header, declined, end_reason_in, info_in};
use super::keep_alive::{MediaKeepAlive, start_probing};
use super::media_keys::{Cipher, OutgoingKey};
use super::media_plane::MediaPlane;
use super::registration::RegistrationEvent;
use super::{Action, CallProperties, Channel, Context, Focus, LEG, MediaSource};
use crate::client::{CallKind, CallOptions, ClientError, Delay, EndReason, Event, Refusal};
use crate::sip::{self, Command, Session, SessionEvent};
use crate::time::{Moment, earliest};
use crate::wire::sip::{Content, Status};
use crate::wire::xml::StatementTime;
use crate::wire::{Description, Identity, SESSION_HAS_NO_CALL, Service, Urgency};

/// The state of one private or group call, whether on demand or on a pre-established session.
pub struct Call {
    pub service: Service,
    pub kind: CallKind,
    /// The user or group that we have called. In an incoming call, the caller.
    peer: Option<Identity>,
    /// The options of an outgoing on-demand call. They are needed to place the call again if an emergency call is lost.
    placed_with: Option<Box<CallOptions>>,
    /// Whether this is our own broadcast call, which ends when we release the permission to send.
    is_own_broadcast: bool,
    pub focus: Option<Box<Focus>>,
    conference: Option<Box<ConferenceSubscription>>,
    pub session: Session,
    /// The SIP Call-ID from the Replaces header: the pre-established session that this call replaces.
    replaces: Option<Box<str>>,
    pub priority: CallPriority,
    /// The end-to-end cipher. It moves into the media plane when the call connects.
    pub cipher: Cipher,
    keys: KeyState,
    phase: CallPhase,
    keep_alive: MediaKeepAlive,
    /// The addresses from which the server sends this call's media.
    pub sources: Vec<MediaSource>,
}

/// The progress of a call's set-up.
enum CallPhase {
    /// We have sent an INVITE and wait for the final response.
    Calling(Box<CallAttempt>),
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
    Connected(Box<MediaPlane>),
}

/// The signalling state of a call's end-to-end protection.
#[derive(Default)]
struct KeyState {
    /// The preconfigured group whose key an ad hoc call uses.
    preconfigured_group: Option<Identity>,
    /// The timestamp of the server's last statement about the protection. It prevents the replay of an earlier
    /// statement.
    stated_at: Option<StatementTime>,
    /// Whether we have told the server that we lack the key.
    has_reported: bool,
    /// The time at which the call ends if its media is still in clear without permission.
    clear_until: Option<Moment>,
}

impl Call {
    /// Places an on-demand call. If the call replaces a lost emergency call, `former` is the emergency of that call.
    pub fn place(
        context: &mut Context,
        options: &CallOptions,
        former: Option<OwnEmergency>,
    ) -> Result<Self, ClientError> {
        let mut priority = CallPriority::of(options);
        let mut initial = priority.prepare_invite(context, options, former)?;
        let key = OutgoingKey::choose(context, options, None, initial.urgency).map_err(ClientError::no_key);
        let key = key.inspect_err(|_| priority.undo_request(context, &mut initial))?;
        let (mut attempt, session) = CallAttempt::start(context, options, initial, key);
        if former.is_some() {
            attempt.report_lost_call(context);
        }
        let call = Self::new(&CallProperties::of(options), session, priority, CallPhase::Calling(attempt.into()));
        Ok(Self { placed_with: Some(options.clone().into()), ..call })
    }

    /// Creates a call on a pre-established session. The call owns the SIP session until [`Self::finish`].
    pub fn on_pre_established(
        now: Moment,
        call_info: &CallProperties,
        session: Session,
        priority: CallPriority,
    ) -> Self {
        Self::new(call_info, session, priority, CallPhase::Waiting(now + RING_TIMEOUT))
    }

    /// Carries out an action of the user. Returns a reason if the action ends the call.
    pub fn act(&mut self, context: &mut Context, action: Action) -> Result<Option<EndReason>, ClientError> {
        match (action, &mut self.phase) {
            (Action::Answer, _) => self.answer(context).map(|()| None),
            // TS 24.281 6.2.3.2.1: a declined call gets 480 with warning 110.
            (Action::Decline | Action::HangUp, CallPhase::Ringing { .. }) => {
                let content = declined().into_content(context.device.hop.local);
                self.session.reject(&mut context.sip(), Status::TEMPORARILY_UNAVAILABLE, &content);
                Ok(Some(EndReason::HungUp))
            }
            (Action::MakeWay, CallPhase::Ringing { .. }) => {
                self.session.reject(&mut context.sip(), Status::BUSY_HERE, &Content::new());
                Ok(Some(EndReason::Preempted))
            }
            (Action::MakeWay, _) => Ok(Some(EndReason::Preempted)),
            (Action::Decline, _) => Err(ClientError::NotRinging),
            (Action::HangUp, _) => Ok(Some(EndReason::HungUp)),
            (Action::Media(action), CallPhase::Connected(plane)) => plane.act(context, action).map(|()| None),
            (Action::Group(action), CallPhase::Connected(_)) => self.act_on_group(context, action),
            (Action::Urgency(action), CallPhase::Connected(_)) => {
                self.priority.act(context, &mut self.session, action)?;
                start_probing(context, &mut self.session, self.service, self.priority.effective_urgency());
                Ok(None)
            }
            (Action::Urgency(action), CallPhase::Calling(_) | CallPhase::Waiting(_) | CallPhase::Answered { .. }) => {
                self.priority.act_unconnected(context, action).map(Some)
            }
            (Action::Media(_) | Action::Group(_) | Action::Urgency(_), _) => Err(ClientError::NotConnected),
        }
    }

    pub fn handle_event(&mut self, context: &mut Context, event: sip::TransactionEvent) -> Option<EndReason> {
        let event = self.route_event(context, event)?;
        self.handle_session_event(context, event)
    }

    /// Passes a transaction event to the conference subscription or to the SIP session, whichever owns the event.
    pub fn route_event(&mut self, context: &mut Context, event: sip::TransactionEvent) -> Option<SessionEvent> {
        if let Some(conference) = self.conference.as_mut().filter(|conference| conference.subscriber.owns(&event)) {
            conference.handle_event(context, event);
            return None;
        }
        self.session.handle_event(&mut context.sip(), event)
    }

    pub fn awaits_registration(&self) -> bool {
        matches!(&self.phase, CallPhase::Calling(attempt) if attempt.awaits_registration())
    }

    pub fn handle_registration(&mut self, context: &mut Context, event: RegistrationEvent) -> Option<EndReason> {
        match (&mut self.phase, event) {
            (CallPhase::Calling(attempt), _) => return attempt.handle_registration(context, &mut self.session, event),
            // The server learns our new flow from any request in the dialog.
            (_, RegistrationEvent::NewFlow) => {
                self.priority.retransmit_now(context, &self.session);
                self.session.send_refresh(&mut context.sip());
                if let Some(conference) = &mut self.conference {
                    conference.subscriber.refresh(context);
                }
            }
            (_, RegistrationEvent::Renewed | RegistrationEvent::Delayed | RegistrationEvent::Failed) => {}
        }
        None
    }

    pub fn handle_datagram(&mut self, context: &mut Context, channel: Channel, datagram: &[u8]) {
        self.connect_incoming(context);
        if let CallPhase::Connected(plane) = &mut self.phase {
            plane.handle_datagram(context, channel, datagram);
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context) -> Option<EndReason> {
        self.keep_alive.handle_timeout(context, self.service, &self.sources);
        if let Some(conference) = &mut self.conference {
            conference.handle_timeout(context);
        }
        self.priority.handle_timeout(context, &mut self.session);
        self.report_missing_key(context);
        if let Some(reason) = self.enforce_protection(context) {
            return Some(reason);
        }
        match &mut self.phase {
            CallPhase::Connected(plane) => plane.handle_timeout(context),
            CallPhase::Calling(attempt) => {
                if let Some(reason) = attempt.handle_timeout(context, &mut self.session) {
                    return Some(reason);
                }
            }
            CallPhase::Ringing { until, .. } if *until <= context.now => return Some(EndReason::Cancelled),
            CallPhase::Waiting(until) if *until <= context.now => return Some(EndReason::ServerLost),
            _ => {}
        }
        let event = self.session.handle_timeout(&mut context.sip())?;
        self.handle_session_event(context, event)
    }

    pub fn deadline(&self) -> Option<Moment> {
        let phase = match &self.phase {
            CallPhase::Connected(plane) => plane.deadline(),
            CallPhase::Ringing { until, .. } | CallPhase::Waiting(until) => Some(*until),
            CallPhase::Calling(attempt) => attempt.deadline(),
            // The server transaction reports a timeout if no ACK arrives.
            CallPhase::Answered { .. } => None,
        };
        earliest([
            phase,
            self.priority.deadline(),
            self.keys.clear_until,
            self.session.deadline(),
            self.keep_alive.deadline(),
            self.conference.as_ref().and_then(|conference| conference.deadline()),
        ])
    }

    /// The urgency of the call, or the higher urgency that we have requested.
    pub fn effective_urgency(&self) -> Urgency {
        let CallPhase::Calling(attempt) = &self.phase else { return self.priority.effective_urgency() };
        attempt.initial.urgency
    }

    pub fn activity(&self) -> CallActivity {
        let is_pending = self.is_calling() || self.priority.has_pending_request();
        if is_pending { CallActivity::RequestPending } else { CallActivity::InCall }
    }

    /// Whether our user has raised an emergency in this call that the server has not acknowledged yet.
    pub fn is_raising(&self) -> bool {
        matches!(&self.phase, CallPhase::Calling(attempt) if attempt.initial.raises_emergency())
            || self.priority.is_raising()
    }

    pub fn is_calling(&self) -> bool {
        matches!(self.phase, CallPhase::Calling(_))
    }

    pub fn is_ringing(&self) -> bool {
        matches!(self.phase, CallPhase::Ringing { .. })
    }

    /// Checks at once that the server still has this call, and expedites any retry. Used when a message from the server
    /// suggests that the server has lost the call.
    pub fn probe_now(&mut self, context: &mut Context) {
        if let CallPhase::Calling(attempt) = &mut self.phase {
            attempt.expedite_retry(context.now);
        }
        self.priority.retransmit_now(context, &self.session);
        self.session.probe_now(&mut context.sip());
    }

    pub fn plane(&self) -> Option<&MediaPlane> {
        if let CallPhase::Connected(plane) = &self.phase { Some(plane) } else { None }
    }

    /// Returns a reason if the call must end by itself. A broadcast call ends after its one transmission (TS 24.581
    /// 6.2.4).
    pub fn automatic_end(&self) -> Option<EndReason> {
        self.plane().filter(|plane| self.is_own_broadcast && plane.has_released).map(|_| EndReason::HungUp)
    }

    /// Ends the SIP session, and then finishes the call.
    pub fn end(&mut self, context: &mut Context, reason: EndReason) {
        // A retransmitted request must not raise the emergency again after the user has cancelled the emergency.
        let is_urgent = self.effective_urgency().is_raised() || self.priority.has_pending_request();
        let urgent_request = self.session.outstanding_request().filter(|_| is_urgent);
        context.commands.extend(urgent_request.map(|branch| (LEG, Command::StopRetransmitting(branch))));
        let content = context.device.identity_header().merge(bye_reason_header(&reason));
        self.session.end(&mut context.sip(), &content);
        self.finish(context, reason);
    }

    /// Ends the call locally and tells the user. Sends no SIP request, so a pre-established session stays up.
    pub fn finish(&mut self, context: &mut Context, reason: EndReason) {
        let is_replaced = self.schedule_replacement_call(context, &reason);
        self.session.stop_probing();
        match &mut self.phase {
            CallPhase::Connected(plane) => plane.finish_receivers(context, |_| true),
            CallPhase::Calling(attempt) => self.priority.undo_request(context, &mut attempt.initial),
            CallPhase::Ringing { .. } | CallPhase::Answered { .. } | CallPhase::Waiting(_) => {}
        }
        self.priority.release(context);
        self.sources.clear();
        if !is_replaced {
            context.emit(Event::Ended(reason));
        }
    }

    fn new(call_info: &CallProperties, session: Session, priority: CallPriority, phase: CallPhase) -> Self {
        let CallProperties { service, kind, is_outgoing, is_broadcast, .. } = *call_info;
        Self {
            service,
            kind,
            peer: call_info.peer.clone(),
            placed_with: None,
            keys: KeyState::default(),
            is_own_broadcast: is_outgoing && is_broadcast,
            focus: None,
            conference: None,
            session,
            replaces: None,
            cipher: None,
            priority,
            phase,
            keep_alive: MediaKeepAlive::default(),
            sources: Vec::new(),
        }
    }

    /// Handles an event of the SIP session. Returns a reason if the call ends.
    pub fn handle_session_event(&mut self, context: &mut Context, event: SessionEvent) -> Option<EndReason> {
        let former = self.effective_urgency();
        let end_reason = self.apply_session_event(context, event).or_else(|| self.enforce_protection(context));
        let urgency = self.effective_urgency();
        if urgency != former {
            start_probing(context, &mut self.session, self.service, urgency);
        }
        end_reason
    }

    fn apply_session_event(&mut self, context: &mut Context, event: SessionEvent) -> Option<EndReason> {
        match event {
            SessionEvent::Provisional(response, _) => {
                if let (CallPhase::Calling(attempt), Some(Status::RINGING)) = (&mut self.phase, response.status()) {
                    attempt.handle_ringing(context);
                }
            }
            SessionEvent::Answered(response, sdp, _) => {
                if let Err(error) = self.create_cipher(context, &response) {
                    return self.handle_missing_key(context, error);
                }
                self.read_focus(context, &response);
                if let CallPhase::Calling(attempt) = &mut self.phase {
                    let named = self.focus.as_ref().and_then(|focus| focus.group.clone()).or(attempt.holder.clone());
                    let initial = std::mem::take(&mut attempt.initial);
                    self.priority.handle_invite_accepted(context, initial, named, &response);
                }
                return self.connect_outgoing(context, sdp).err();
            }
            SessionEvent::ReinviteAccepted(response, sdp) => {
                self.priority.handle_reinvite_response(context, &response);
                return self.apply_remote_sdp(context, &sdp?).err();
            }
            SessionEvent::ReinviteRejected(response) => {
                let refusal = Refusal::of(&response);
                if refusal.warning_text() == Some(SESSION_HAS_NO_CALL) {
                    return Some(EndReason::Lost);
                }
                let is_retried = self.priority.handle_reinvite_response(context, &response);
                if !is_retried {
                    context.emit(Event::RequestRefused(refusal));
                }
            }
            SessionEvent::Info(request) => match info_in(&request.message, self.service) {
                Some(info) if info.callout.lacks_key == Some(true) => self.handle_listener_lacks_key(context, info),
                _ => self.priority.handle_info(context, &request.message),
            },
            SessionEvent::ReofferCancelled => return Some(EndReason::Cancelled),
            SessionEvent::Acknowledged => self.connect_incoming(context),
            SessionEvent::Reoffered(reoffer) => return self.handle_reoffer(context, reoffer),
            SessionEvent::Reanswered(sdp) => return self.apply_remote_sdp(context, &sdp).err(),
            SessionEvent::Rejected(response) => {
                let CallPhase::Calling(attempt) = &mut self.phase else { return None };
                return attempt.handle_refusal(context, &mut self.session, &mut self.priority, &response);
            }
            SessionEvent::Failed(_) if let CallPhase::Calling(attempt) = &mut self.phase => {
                let delay = if attempt.has_rung { Delay::CallLost } else { Delay::NoAnswer };
                return attempt.handle_failure(context, delay);
            }
            SessionEvent::Failed(_) | SessionEvent::Lost(_) => return Some(EndReason::ServerLost),
            SessionEvent::Cancelled => return Some(EndReason::Cancelled),
            SessionEvent::Bye(bye) => return Some(end_reason_in(&bye.message, self.service)),
        }
        None
    }
}

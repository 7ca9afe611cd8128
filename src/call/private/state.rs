//! The state of a private call, and the handling of its inputs from the start until the release.

use std::net::SocketAddr;

use rand::RngExt;

use crate::leg::{
    CallContext, CallResult, ConnectInfo, IncomingLeg, Input, ReferResponse, ReleaseCause, Sides, TwoPartySetup,
    side_of,
};
use crate::media_plane_control::server::{ControlServer, Inactive};
use crate::procedure::private_call::{forwarded_response_content, max_duration, no_answer};
use crate::procedure::{
    CALLEE, CALLER, CallIdentifiers, CallKind, CallParty, Invitation, PrivateCallPlan, Refusal, RequestContext,
    focus_contact, info_body_of,
};
use crate::sip::{IncomingRequest, LegId, SessionEvent};
use crate::time::{Moment, earliest};
use crate::wire::sdp::{Codec, Direction};
use crate::wire::sip::{ByeReason, Content, Message};
use crate::wire::{Identity, Service, Ssrc, Urgency};

/// A private call whose controlling function is this server. Each array has the caller's value and then the callee's.
pub struct PrivateCall {
    pub service: Service,
    pub(super) parties: [CallParty; 2],
    pub sides: Sides,
    /// The private call timer.
    pub(super) expires_at: Option<Moment>,
    /// The urgency that each party has raised.
    pub(super) raised: [Urgency; 2],
    /// The time limit of the emergency.
    pub(super) emergency_expires_at: Option<Moment>,
    pub(super) called_alias: Option<Identity>,
    pub(super) stage: PrivateCallStage,
}

pub enum PrivateCallStage {
    /// The callee has not answered yet.
    Inviting(Box<PrivateSetup>),
    /// Connected, with floor or transmission control.
    WithControl(ControlServer),
    /// Connected, without floor or transmission control. Both parties send when they like.
    WithoutControl {
        /// When to check for the media timeout. Every packet postpones the timeout, so it is computed only at this
        /// time.
        check_at: Moment,
        /// The directions of the main stream when the call connected. Other directions mean that the call is on hold.
        agreed: [Option<Direction>; 2],
        /// Whether each party's media goes to the other party.
        flows: [bool; 2],
    },
}

/// The state of a private call until the callee answers.
pub struct PrivateSetup {
    pub(super) two_party: TwoPartySetup,
    /// The SSRC that we ask for in the header of the control messages that we receive.
    pub(super) control_ssrc: Ssrc,
}

impl PrivateCall {
    pub fn new(
        request: &IncomingRequest,
        plan: PrivateCallPlan,
        identifiers: &dyn CallIdentifiers,
        request_context: &mut RequestContext<'_>,
    ) -> Result<Self, Refusal> {
        let PrivateCallPlan { invitation, parties, devices, return_hop: hop, reservation } = plan;
        let (service, connect_info) = (invitation.service, ConnectInfo::of(&invitation.info, None));
        let contact = focus_contact(service, hop, &identifiers.session_token());
        let clause = CallKind::Private.originating_clause(service);
        let caller = IncomingLeg { leg: CALLER, request, hop, contact, reservation, connect_info, clause };
        let caller = caller.build(identifiers, request_context)?;
        Ok(Self {
            service,
            parties,
            sides: Sides::new(service, caller),
            expires_at: None,
            raised: initial_urgencies(&invitation),
            emergency_expires_at: invitation.emergency.as_ref().and_then(|emergency| emergency.state.expires_at),
            called_alias: invitation.info.called_alias.clone(),
            stage: PrivateCallStage::Inviting(Box::new(PrivateSetup {
                two_party: TwoPartySetup::new(invitation, devices),
                control_ssrc: Ssrc::default(),
            })),
        })
    }

    pub fn handle(&mut self, context: &mut CallContext<'_>, input: Input) -> CallResult {
        let settings = context.settings;
        match (input, &mut self.stage) {
            (Input::Start, PrivateCallStage::Inviting(setup)) => {
                context.media.set_urgency(self.raised[CALLER.index()]);
                // 10.2.2.3.1.2 steps 12 and 13: a REFER gets its 200 before the callee is invited.
                setup.two_party.start(context, &mut self.sides, ReferResponse::AtOnce, settings.ring_time)?;
                setup.control_ssrc = Ssrc(context.random.random());
                // 10.2.2.4.1 step 9: start the private call timer.
                let limit = max_duration(&setup.two_party.invitation, &self.parties, settings);
                self.expires_at = limit.map(|limit| context.now + limit);
                setup.send_due_invites(context, &mut self.sides, &self.parties[CALLEE.index()])?;
            }
            (input @ (Input::Sip(..) | Input::PreEstablished(..)), _) => {
                if let Some((leg, event)) = self.sides.legs.handle_input(context, input) {
                    self.handle_session_event(context, leg, event)?;
                }
            }
            (Input::Control(leg, datagram), PrivateCallStage::WithControl(control_server)) => {
                control_server.handle_datagram(&mut context.control_of(self.service), leg, &datagram);
            }
            (Input::UnpermittedMedia(leg), PrivateCallStage::WithControl(control_server)) => {
                control_server.handle_unpermitted_media(&mut context.control_of(self.service), leg);
            }
            (Input::PrivateEmergencyEnded, _) => self.sync_emergency_state(context),
            (Input::Bar(barring), _) => {
                self.parties.iter().try_for_each(|party| party.check_barring(self.service, &barring))?
            }
            (Input::Timeout, _) => self.handle_timeout(context)?,
            // The other inputs are for group calls, for the call's actor, or for another stage.
            _ => {}
        }
        Ok(())
    }

    pub fn deadline(&self) -> Option<Moment> {
        let stage = match &self.stage {
            PrivateCallStage::Inviting(setup) => setup.two_party.deadline(),
            PrivateCallStage::WithControl(control_server) => control_server.deadline(),
            PrivateCallStage::WithoutControl { check_at, .. } => Some(*check_at),
        };
        earliest([self.expires_at, self.emergency_expires_at.filter(|_| self.is_connected()), stage])
    }

    pub fn party(&self, side: LegId) -> &CallParty {
        &self.parties[side.index()]
    }

    pub fn is_connected(&self) -> bool {
        !matches!(self.stage, PrivateCallStage::Inviting(_))
    }

    pub fn control_server(&self) -> Option<&ControlServer> {
        if let PrivateCallStage::WithControl(control_server) = &self.stage { Some(control_server) } else { None }
    }

    fn handle_session_event(&mut self, context: &mut CallContext<'_>, leg: LegId, event: SessionEvent) -> CallResult {
        let (side, callee, sides) = (side_of(leg), &mut self.parties[CALLEE.index()], &mut self.sides);
        match (event, &mut self.stage) {
            (SessionEvent::Provisional(response, source), PrivateCallStage::Inviting(setup)) => {
                setup.forward_provisional(context, sides, callee, leg, &response, source);
            }
            (SessionEvent::Answered(response, sdp, source), PrivateCallStage::Inviting(setup)) => {
                setup.two_party.fork.record_answer(leg, callee);
                sides.legs.keep_only_callee(context, leg);
                let answer = setup.two_party.read_answer(context, sdp.as_ref())?;
                setup.two_party.connect_streams(context, sides, &answer)?;
                // 10.2.2.3.1.1 steps 1, 3 and 4 on a 200: pass the Warning headers and the P-Asserted-Identity on.
                let content = with_identity(context, callee, &response, source, forwarded_response_content(&response));
                self.stage = setup.accept_caller(context, sides, &self.parties, &answer, content);
                self.sync_emergency_state(context);
            }
            (SessionEvent::Rejected(response), PrivateCallStage::Inviting(setup)) => {
                sides.legs.remove(context, leg);
                setup.two_party.fork.record_rejection(leg, &callee.user.id, &response)?;
                setup.send_due_invites(context, sides, callee)?;
            }
            (SessionEvent::Failed(failure), PrivateCallStage::Inviting(setup)) => {
                setup.two_party.fork.handle_failure(context, &mut sides.legs, leg, failure);
                setup.send_due_invites(context, sides, callee)?;
            }
            // A connected call has no initial INVITE in progress.
            (SessionEvent::Provisional(..) | SessionEvent::Answered(..), _) => {}
            (SessionEvent::Rejected(_) | SessionEvent::Failed(_), _) => {}
            (SessionEvent::Acknowledged, _) => {
                context.media.release_control(side);
                self.confirm_notified(context, side);
            }
            (SessionEvent::Reoffered(reoffer), _) => self.handle_reoffer(context, side, reoffer),
            (SessionEvent::Reanswered(sdp) | SessionEvent::ReinviteAccepted(_, Some(sdp)), _) => {
                sides.apply_later_answer(context, side, &sdp)?;
                self.confirm_notified(context, side);
            }
            (SessionEvent::ReinviteAccepted(_, None) | SessionEvent::ReinviteRejected(_), _) => {}
            (SessionEvent::Info(_) | SessionEvent::ReofferCancelled, _) => {}
            (SessionEvent::Cancelled, _) => return Err(ReleaseCause::Cancelled),
            (SessionEvent::Bye(bye), _) => {
                return Err(ReleaseCause::HungUp(side, self.bye_content(context, side, &bye)));
            }
            (SessionEvent::Lost(loss), _) => return Err(ReleaseCause::Lost(side, loss)),
        }
        Ok(())
    }

    fn handle_timeout(&mut self, context: &mut CallContext<'_>) -> CallResult {
        let now = context.now;
        let has_expired = now.take_if_expired(&mut self.expires_at);
        if self.is_connected() && !has_expired && now.take_if_expired(&mut self.emergency_expires_at) {
            // The emergency has reached its time limit.
            self.lower_urgency(context, [Urgency::Normal; 2]);
        }
        match &mut self.stage {
            PrivateCallStage::Inviting(setup) if has_expired => {
                return Err(no_answer(setup.two_party.fork.clause).into());
            }
            PrivateCallStage::Inviting(setup) => {
                setup.two_party.handle_timeout(context, &mut self.sides.legs)?;
                setup.send_due_invites(context, &mut self.sides, &self.parties[CALLEE.index()])?;
            }
            // 10.2.2.4.1, on expiry of the private call timer.
            _ if has_expired => return Err(ReleaseCause::PrivateCallTimer),
            PrivateCallStage::WithControl(control_server) => {
                if let Some(Inactive) = control_server.handle_timeout(&mut context.control_of(self.service)) {
                    return Err(ReleaseCause::Inactivity);
                }
            }
            PrivateCallStage::WithoutControl { check_at, agreed, .. } if *check_at <= now => {
                let is_on_hold = directions(self.service, &self.sides) != *agreed;
                let last_packet = if is_on_hold { Some(now) } else { context.media.last_packet() };
                let silent_at = last_packet.map(|last| last + context.settings.media_timeout);
                *check_at = silent_at.filter(|silent_at| *silent_at > now).ok_or(ReleaseCause::NoMedia)?;
            }
            PrivateCallStage::WithoutControl { .. } => {}
        }
        while let Some((leg, event)) = self.sides.legs.handle_timeout(context) {
            self.handle_session_event(context, leg, event)?;
        }
        Ok(())
    }

    /// 6.3.2.1.5 and 6.3.2.2.8.1: the sender's identity and the info body of a BYE go on to the other party.
    fn bye_content(&self, context: &CallContext<'_>, side: LegId, bye: &IncomingRequest) -> Content {
        let info = info_body_of(&bye.message, self.service);
        let reason = ByeReason::of(&bye.message).map(ByeReason::content).unwrap_or_default();
        with_identity(context, self.party(side), &bye.message, bye.source.remote, reason.parts(info))
    }
}

/// The urgency of each party at the start. Only the caller can have raised an emergency.
pub fn initial_urgencies(invitation: &Invitation) -> [Urgency; 2] {
    let callers = invitation.emergency.as_ref().map(|emergency| emergency.state.kind.urgency());
    [callers.unwrap_or_default(), Urgency::Normal]
}

/// Adds the P-Asserted-Identity of the party who sent `message`. The message's own header is used only if the message
/// comes from a partner system or a trusted address.
pub fn with_identity(
    context: &CallContext<'_>,
    sender: &CallParty,
    message: &Message,
    source: SocketAddr,
    content: Content,
) -> Content {
    let is_from_partner = context.directory.partners.home_of(&sender.user.id).is_some();
    sender.add_asserted_identity(message, is_from_partner || context.settings.trusts(source.ip()), content)
}

/// The direction of the main stream in our SDP on each side.
pub fn directions(service: Service, sides: &Sides) -> [Option<Direction>; 2] {
    let kind = Codec::required_by(service).kind();
    [CALLER, CALLEE].map(|side| Some(sides.local_sdp(side)?.stream(kind)?.direction))
}

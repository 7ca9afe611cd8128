//! The stages of a back-to-back call, and the handling of its inputs from the start until the release.

use super::setup::B2buaSetup;
use super::state::B2bua;
use crate::directory::Function;
use crate::leg::{
    CallContext, CallLeg, CallResult, ConnectInfo, IncomingLeg, Input, LegEvent, LegSet, Ports, ReleaseCause, Streams,
    TwoPartySetup, opposite, side_of,
};
use crate::procedure::interconnect::{B2buaPlan, traffic_of};
use crate::procedure::private_call::originating_clause;
use crate::procedure::{
    CALLEE, CALLER, CallIdentifiers, CallKind, Readmission, Refusal, RequestContext, focus_contact, participant_contact,
};
use crate::sip::{Command, IncomingRequest, LegId, LossCause, SessionEvent, TransactionEvent, URGENT_PROBE_INTERVAL};
use crate::time::Moment;
use crate::wire::sdp::Description;
use crate::wire::sip::{ByeReason, Content, Method, Status};
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::MediaStatement;

/// A call that another server controls, and in which this server is a back-to-back user agent.
pub struct B2buaCall {
    pub b2bua: B2bua,
    pub(super) stage: B2buaStage,
}

pub enum B2buaStage {
    /// The callee's side has not answered yet.
    Inviting(Box<B2buaSetup>),
    Connected,
}

impl B2buaCall {
    /// Returns the caller's leg and the call.
    pub fn new(
        request: &IncomingRequest,
        plan: B2buaPlan,
        identifiers: &dyn CallIdentifiers,
        request_context: &mut RequestContext<'_>,
    ) -> Result<(CallLeg, Self), Refusal> {
        let (invitation, hop) = (plan.invitation, plan.return_hop);
        let (service, info) = (invitation.service, &invitation.info);
        let caller = IncomingLeg {
            leg: CALLER,
            request,
            hop,
            contact: match plan.role.called_function() {
                Function::Controlling => focus_contact(service, hop, identifiers),
                Function::Terminating => participant_contact(service, hop),
            },
            reservation: plan.reservation,
            connect_info: ConnectInfo::of(info, info.request_uri.as_ref()),
            clause: originating_clause(service),
        };
        let caller = caller.build(identifiers, request_context)?;
        let b2bua = B2bua {
            service,
            role: plan.role,
            traffic: traffic_of(info),
            kind: info.session_type.as_ref().map_or(CallKind::Unknown, CallKind::of),
            parties: [invitation.caller.clone(), invitation.callee.clone()],
            called_alias: info.called_alias.clone(),
            focus: plan.focus,
            shared_permit: plan.shared_permit,
            urgency: plan.urgency,
            is_clear_for_raiser: info.callout.media == Some(MediaStatement::NoKey),
            streams: [CALLER, CALLEE].map(|side| Streams::new(service, side, Ports::default())),
            header_ssrcs: [invitation.offer.control().and_then(|control| control.header_ssrc), None],
            pending_reinvite: None,
        };
        let setup = B2buaSetup {
            first_target: plan.targets.first().cloned(),
            shared: TwoPartySetup::new(invitation, plan.targets),
            partial_refusal: plan.partial_refusal,
            _loop_guard: plan.loop_guard,
            redirections: 0,
            affiliation_retries: 0,
            retry_at: None,
            silent_nodes: Some(Vec::new()),
            readmission: plan.sender.map(|sender| Readmission { request: request.clone().into(), sender }.into()),
        };
        Ok((caller, Self { b2bua, stage: B2buaStage::Inviting(setup.into()) }))
    }

    pub fn handle(&mut self, context: &mut CallContext<'_>, legs: &mut LegSet, input: Input) -> CallResult {
        let outcome = match (input, &mut self.stage) {
            (Input::Start, B2buaStage::Inviting(setup)) => self.b2bua.start(context, legs, setup),
            (Input::Sip(leg, event), _) => self.handle_leg_event(context, legs, leg, LegEvent::Sip(event)),
            (Input::PreEstablished(leg, event), _) => {
                self.handle_leg_event(context, legs, leg, LegEvent::PreEstablished(event))
            }
            (Input::Control(leg, datagram), _) => {
                self.b2bua.forward_control(context, leg, datagram);
                Ok(())
            }
            (Input::Bar(barring), _) => self.b2bua.check_barring(context, &barring),
            (Input::Timeout, _) => self.handle_timeout(context, legs),
            (Input::PreEmpt | Input::BearerLost(_), _) if self.b2bua.urgency == Urgency::Emergency => Ok(()),
            (Input::PreEmpt, _) => Err(ReleaseCause::PreEmpted),
            (Input::BearerLost(leg), _) => Err(ReleaseCause::BearerLost(leg)),
            // The other inputs are for calls that this server controls, or for the call's actor.
            _ => Ok(()),
        };
        self.probe_focus_in_emergency(context, legs);
        outcome.map_err(|cause| self.b2bua.hide_topology_in_refusal(context, cause))
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.setup()?.deadline()
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.stage, B2buaStage::Connected)
    }

    /// A call has one record in a cluster. The node that controls the call writes it, unless that node is silent.
    pub fn is_recorded_elsewhere(&self, cause: &ReleaseCause) -> bool {
        let focus_side = self.b2bua.focus_side();
        let is_silent = match cause {
            ReleaseCause::Lost(side, loss) => *side == focus_side && *loss != LossCause::DialogUnknown,
            _ => focus_side == CALLEE && self.setup().is_some_and(|setup| setup.silent_nodes.is_some()),
        };
        self.b2bua.focus.partner.node.is_some() && !is_silent
    }

    fn setup(&self) -> Option<&B2buaSetup> {
        if let B2buaStage::Inviting(setup) = &self.stage { Some(setup) } else { None }
    }

    /// The caller's SDP offer, until the call has connected.
    fn pending_offer(&self) -> Option<&Description> {
        self.setup().map(|setup| &setup.shared.invitation.offer)
    }

    fn handle_leg_event(
        &mut self,
        context: &mut CallContext<'_>,
        legs: &mut LegSet,
        leg: LegId,
        event: LegEvent,
    ) -> CallResult {
        // The controlling function asks by OPTIONS whether the device still has the call. Only the device knows that.
        if let LegEvent::Sip(TransactionEvent::Request(request)) = &event
            && request.message.method() == Method::Options
            && leg == self.b2bua.focus_side()
            && self.is_connected()
        {
            legs.side(opposite(leg)).probe_once(context.now);
        }
        legs.handle_event(context, leg, event)
            .map_or(Ok(()), |event| self.handle_session_event(context, legs, leg, event))
    }

    fn handle_session_event(
        &mut self,
        context: &mut CallContext<'_>,
        legs: &mut LegSet,
        leg: LegId,
        event: SessionEvent,
    ) -> CallResult {
        let (side, b2bua) = (side_of(leg), &mut self.b2bua);
        let is_from_focus = side == b2bua.focus_side();
        match (event, &mut self.stage) {
            (SessionEvent::Provisional(response, source), B2buaStage::Inviting(setup)) => {
                b2bua.forward_provisional(context, legs, setup, leg, &response, source);
            }
            (SessionEvent::Answered(response, sdp, source), B2buaStage::Inviting(setup)) => {
                let answer = b2bua.connect_callee(context, legs, setup, leg, sdp.as_ref())?;
                b2bua.accept_caller(context, legs, setup, &response, source, &answer);
                self.stage = B2buaStage::Connected;
            }
            (SessionEvent::Rejected(response), B2buaStage::Inviting(setup)) => {
                b2bua.handle_rejection(context, legs, setup, leg, &response)?;
            }
            (SessionEvent::Failed(failure), B2buaStage::Inviting(setup)) => {
                setup.shared.fork.handle_failure(context, legs, leg, failure);
                b2bua.send_due_messages(context, legs, setup)?;
            }
            // A connected call has no initial INVITE in progress.
            (
                SessionEvent::Provisional(..)
                | SessionEvent::Answered(..)
                | SessionEvent::Rejected(_)
                | SessionEvent::Failed(_),
                B2buaStage::Connected,
            ) => {}
            (SessionEvent::Acknowledged, _) => context.media.release_control(side),
            (SessionEvent::Reoffered(reoffer), _) => b2bua.handle_reoffer(context, legs, side, reoffer),
            (SessionEvent::ReofferCancelled, _) => b2bua.handle_reinvite_cancel(),
            (SessionEvent::Reanswered(sdp), _) => b2bua.apply_later_answer(context, legs, side, &sdp)?,
            (SessionEvent::ReinviteAccepted(response, sdp), _) => {
                if let Some(sdp) = &sdp {
                    b2bua.apply_later_answer(context, legs, side, sdp)?;
                }
                b2bua.handle_reinvite_response(context, legs, side, &response);
            }
            // The device cannot accept a change of the media protection. It gets a new INVITE once this leg has ended.
            (SessionEvent::ReinviteRejected(response), _)
                if !is_from_focus && response.status() == Some(Status::NOT_ACCEPTABLE_HERE) =>
            {
                return Err(ReleaseCause::Lost(side, LossCause::OfferRejected));
            }
            (SessionEvent::ReinviteRejected(response), _) => {
                b2bua.handle_reinvite_response(context, legs, side, &response)
            }
            (SessionEvent::Info(request), _) => b2bua.forward_info(context, legs, side, &request.message),
            (SessionEvent::Cancelled, _) => return Err(ReleaseCause::Cancelled),
            (SessionEvent::Bye(bye), _) => return Err(self.handle_bye(context, legs, side, &bye)),
            (SessionEvent::Lost(loss), _) => {
                if is_from_focus {
                    self.b2bua.request_reentry(context, legs, self.pending_offer(), None);
                }
                return Err(ReleaseCause::Lost(side, loss));
            }
        }
        Ok(())
    }

    /// Passes a BYE on. The 200 to the BYE waits for the next hop's response.
    fn handle_bye(
        &self,
        context: &mut CallContext<'_>,
        legs: &mut LegSet,
        side: LegId,
        bye: &IncomingRequest,
    ) -> ReleaseCause {
        let b2bua = &self.b2bua;
        if side == b2bua.focus_side() && ByeReason::of(&bye.message) == Some(ByeReason::Shutdown) {
            b2bua.request_reentry(context, legs, self.pending_offer(), Some(b2bua.focus.partner.server));
        }
        let content = b2bua.hide_topology_at_gateway(context, b2bua.bye_content(context, side, bye));
        if self.is_connected()
            && let Some(next) = legs.side(opposite(side)).session_mut()
        {
            next.end(&mut context.sip(), &content);
            Command::defer_response_until_last_request(context.commands, bye.key);
        }
        ReleaseCause::HungUp(side, content)
    }

    fn handle_timeout(&mut self, context: &mut CallContext<'_>, legs: &mut LegSet) -> CallResult {
        if let B2buaStage::Inviting(setup) = &mut self.stage {
            self.b2bua.send_due_messages(context, legs, setup)?;
        }
        while let Some((leg, event)) = legs.handle_timeout(context) {
            self.handle_session_event(context, legs, leg, event)?;
        }
        Ok(())
    }

    /// The device's own probes end at this server. So in an emergency this server probes the controlling function, to
    /// notice when that function has lost the call.
    fn probe_focus_in_emergency(&self, context: &CallContext<'_>, legs: &mut LegSet) {
        let focus = legs.side(self.b2bua.focus_side()).session_mut();
        let Some(focus) = focus.filter(|_| self.is_connected()) else { return };
        match self.b2bua.urgency {
            Urgency::Emergency => focus.probe_every(context.now, URGENT_PROBE_INTERVAL, Content::new()),
            _ => focus.stop_probing(),
        }
    }
}

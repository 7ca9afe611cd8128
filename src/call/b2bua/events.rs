//! A back-to-back call, and the handling of its inputs from the start until the release.

use super::setup::B2buaSetup;
use super::state::B2bua;
use crate::directory::Function;
use crate::leg::{
    CallContext, CallResult, ConnectInfo, IncomingLeg, Input, ReleaseCause, Sides, TwoPartySetup, opposite, side_of,
};
use crate::procedure::interconnect::{B2buaPlan, traffic_of};
use crate::procedure::{
    CALLEE, CALLER, CallIdentifiers, CallKind, Readmission, Refusal, RequestContext, focus_contact, participant_contact,
};
use crate::sip::{IncomingRequest, LegId, LossCause, SessionEvent, TransactionEvent, URGENT_PROBE_INTERVAL};
use crate::time::Moment;
use crate::wire::Urgency;
use crate::wire::sip::{ByeReason, Content, Method, Status};
use crate::wire::xml::MediaStatement;

/// A call that another server controls, and in which this server is a back-to-back user agent.
pub struct B2buaCall {
    pub b2bua: B2bua,
    /// `None` once the callee's side has answered.
    pub(super) setup: Option<Box<B2buaSetup>>,
}

impl B2buaCall {
    pub fn new(
        request: &IncomingRequest,
        plan: B2buaPlan,
        identifiers: &dyn CallIdentifiers,
        request_context: &mut RequestContext<'_>,
    ) -> Result<Self, Refusal> {
        let (invitation, hop) = (plan.invitation, plan.return_hop);
        let (service, info) = (invitation.service, &invitation.info);
        let kind = CallKind::of_info(info);
        let caller = IncomingLeg {
            leg: CALLER,
            request,
            hop,
            contact: match plan.role.called_function() {
                Function::Controlling => focus_contact(service, hop, &identifiers.session_token()),
                Function::Terminating => participant_contact(service, hop),
            },
            reservation: plan.reservation,
            connect_info: ConnectInfo::of(info, info.request_uri.as_ref()),
            clause: kind.originating_clause(service),
        };
        let caller = caller.build(identifiers, request_context)?;
        let b2bua = B2bua {
            service,
            role: plan.role,
            traffic: traffic_of(info),
            kind,
            parties: [invitation.caller.clone(), invitation.callee.clone()],
            called_alias: info.called_alias.clone(),
            focus: plan.focus,
            shared_permit: plan.shared_permit,
            urgency: plan.urgency,
            is_clear_for_originator: info.callout.media == Some(MediaStatement::NoKey),
            sides: Sides::new(service, caller),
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
        Ok(Self { b2bua, setup: Some(setup.into()) })
    }

    pub fn handle(&mut self, context: &mut CallContext<'_>, input: Input) -> CallResult {
        let outcome = match (input, &mut self.setup) {
            (Input::Start, Some(setup)) => self.b2bua.start(context, setup),
            (input @ (Input::Sip(..) | Input::PreEstablished(..)), _) => self.handle_leg_input(context, input),
            (Input::Control(leg, datagram), _) => {
                self.b2bua.forward_control(context, leg, datagram);
                Ok(())
            }
            (Input::Bar(barring), _) => self.b2bua.check_barring(context, &barring),
            (Input::Timeout, _) => self.handle_timeout(context),
            // The other inputs are for calls that this server controls, or for the call's actor.
            _ => Ok(()),
        };
        self.probe_focus_in_emergency(context);
        outcome.map_err(|cause| self.b2bua.hide_topology_in_refusal(context, cause))
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.setup.as_ref()?.deadline()
    }

    pub fn is_connected(&self) -> bool {
        self.setup.is_none()
    }

    /// A call has one record in a cluster. The node that controls the call writes it, unless that node is silent.
    pub fn is_recorded_elsewhere(&self, cause: &ReleaseCause) -> bool {
        let focus_side = self.b2bua.focus_side();
        let is_silent = match cause {
            ReleaseCause::Lost(side, loss) => *side == focus_side && *loss != LossCause::DialogUnknown,
            _ => focus_side == CALLEE && self.setup.as_ref().is_some_and(|setup| setup.silent_nodes.is_some()),
        };
        self.b2bua.focus.partner.node.is_some() && !is_silent
    }

    fn handle_leg_input(&mut self, context: &mut CallContext<'_>, input: Input) -> CallResult {
        // The controlling function asks by OPTIONS whether the device still has the call. Only the device knows that.
        if let Input::Sip(leg, TransactionEvent::Request(request)) = &input
            && request.message.method() == Method::Options
            && *leg == self.b2bua.focus_side()
            && self.is_connected()
        {
            self.b2bua.sides.leg(opposite(*leg)).probe_once(context.now);
        }
        // Between two SIP sessions, `handle_bye` responds to a BYE.
        if let Input::Sip(leg, _) = input
            && self.is_connected()
            && self.b2bua.sides.leg(opposite(leg)).session().is_some()
            && let Some(session) = self.b2bua.sides.leg(side_of(leg)).session_mut()
        {
            session.defer_bye_response();
        }
        let event = self.b2bua.sides.legs.handle_input(context, input);
        event.map_or(Ok(()), |(leg, event)| self.handle_session_event(context, leg, event))
    }

    fn handle_session_event(&mut self, context: &mut CallContext<'_>, leg: LegId, event: SessionEvent) -> CallResult {
        let (side, b2bua) = (side_of(leg), &mut self.b2bua);
        let is_from_focus = side == b2bua.focus_side();
        match (event, &mut self.setup) {
            (SessionEvent::Provisional(response, source), Some(setup)) => {
                b2bua.forward_provisional(context, setup, leg, &response, source);
            }
            (SessionEvent::Answered(response, sdp, source), Some(setup)) => {
                let answer = b2bua.connect_callee(context, setup, leg, sdp.as_ref())?;
                b2bua.accept_caller(context, setup, &response, source, &answer);
                self.setup = None;
            }
            (SessionEvent::Rejected(response), Some(setup)) => {
                b2bua.handle_rejection(context, setup, leg, &response)?;
            }
            (SessionEvent::Failed(failure), Some(setup)) => {
                setup.shared.fork.handle_failure(context, &mut b2bua.sides.legs, leg, failure);
                b2bua.send_due_messages(context, setup)?;
            }
            // A connected call has no initial INVITE in progress.
            (SessionEvent::Provisional(..) | SessionEvent::Answered(..), None) => {}
            (SessionEvent::Rejected(_) | SessionEvent::Failed(_), None) => {}
            (SessionEvent::Acknowledged, _) => context.media.release_control(side),
            (SessionEvent::Reoffered(reoffer), _) => b2bua.handle_reoffer(context, side, reoffer),
            (SessionEvent::ReofferCancelled, _) => b2bua.handle_reinvite_cancel(),
            (SessionEvent::Reanswered(sdp), _) => b2bua.sides.apply_later_answer(context, side, &sdp)?,
            (SessionEvent::ReinviteAccepted(response, sdp), _) => {
                if let Some(sdp) = &sdp {
                    b2bua.sides.apply_later_answer(context, side, sdp)?;
                }
                b2bua.handle_reinvite_response(context, side, &response);
            }
            // The device cannot accept a change of the media protection. It gets a new INVITE once this leg has ended.
            (SessionEvent::ReinviteRejected(response), _)
                if !is_from_focus && response.status() == Some(Status::NOT_ACCEPTABLE_HERE) =>
            {
                return Err(ReleaseCause::Lost(side, LossCause::OfferRejected));
            }
            (SessionEvent::ReinviteRejected(response), _) => b2bua.handle_reinvite_response(context, side, &response),
            (SessionEvent::Info(request), _) => b2bua.forward_info(context, side, &request.message),
            (SessionEvent::Cancelled, _) => return Err(ReleaseCause::Cancelled),
            (SessionEvent::Bye(bye), _) => return Err(self.handle_bye(context, side, &bye)),
            (SessionEvent::Lost(loss), setup) => {
                if is_from_focus {
                    b2bua.request_reentry(context, setup.as_deref(), None);
                }
                return Err(ReleaseCause::Lost(side, loss));
            }
        }
        Ok(())
    }

    /// Passes a BYE on. The 200 to the BYE waits for the next hop's response.
    fn handle_bye(&mut self, context: &mut CallContext<'_>, side: LegId, bye: &IncomingRequest) -> ReleaseCause {
        let b2bua = &mut self.b2bua;
        if side == b2bua.focus_side() && ByeReason::of(&bye.message) == Some(ByeReason::Shutdown) {
            b2bua.request_reentry(context, self.setup.as_deref(), Some(b2bua.focus.partner.server));
        }
        let content = b2bua.hide_topology_at_gateway(context, b2bua.bye_content(context, side, bye));
        let from = b2bua.sides.leg(side).session().map(|session| session.leg());
        if self.setup.is_none()
            && let Some(next) = b2bua.sides.leg(opposite(side)).session_mut()
        {
            match from {
                Some(from) => next.forward_bye(&mut context.sip(), from, bye, &content),
                // A pre-established session has responded to its BYE or REFER already.
                None => next.end(&mut context.sip(), &content),
            }
        }
        ReleaseCause::HungUp(side, content)
    }

    fn handle_timeout(&mut self, context: &mut CallContext<'_>) -> CallResult {
        if let Some(setup) = &mut self.setup {
            self.b2bua.send_due_messages(context, setup)?;
        }
        while let Some((leg, event)) = self.b2bua.sides.legs.handle_timeout(context) {
            self.handle_session_event(context, leg, event)?;
        }
        Ok(())
    }

    /// The device's own probes end at this server. So in an emergency this server probes the controlling function, to
    /// notice when that function has lost the call.
    fn probe_focus_in_emergency(&mut self, context: &CallContext<'_>) {
        let (side, is_connected) = (self.b2bua.focus_side(), self.is_connected());
        let Some(focus) = self.b2bua.sides.leg(side).session_mut().filter(|_| is_connected) else { return };
        match self.b2bua.urgency {
            Urgency::Emergency => focus.probe_every(context.now, URGENT_PROBE_INTERVAL, Content::new()),
            _ => focus.stop_probing(),
        }
    }
}

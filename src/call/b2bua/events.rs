//! The stages of a back-to-back call, and the handling of its inputs from the start until the release.

use super::setup::B2buaSetup;
use super::state::B2bua;
use crate::directory::Function;
use crate::leg::{
    CallLeg, CallResult, ConnectInfo, Context, IncomingLeg, Input, LegEvent, LegSet, Ports, ReleaseCause, Streams,
    TwoPartySetup, opposite, side_of,
};
use crate::procedure::interconnect::{B2buaPlan, traffic_of};
use crate::procedure::private_call::originating_clause;
use crate::procedure::{
    CALLEE, CALLER, CallIdentifiers, CallKind, Readmission, Refusal, RequestContext, focus, plain_contact,
};
use crate::sip::{Command, Event, Incoming, Leg, Loss, Report, URGENT_PROBE_INTERVAL};
use crate::time::Moment;
use crate::wire::sdp::Description;
use crate::wire::sip::{Content, Interruption, Method, Status};
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::MediaStatement;

/// A call that another server controls, and in which this server is a back-to-back user agent.
pub struct B2buaCall {
    pub b2bua: B2bua,
    pub(super) stage: Stage,
}

pub enum Stage {
    /// The callee's side has not answered yet.
    Inviting(Box<B2buaSetup>),
    Connected,
}

impl B2buaCall {
    /// Returns the caller's leg and the call.
    pub fn new(
        request: &Incoming,
        plan: B2buaPlan,
        names: &dyn CallIdentifiers,
        request_context: &mut RequestContext<'_>,
    ) -> Result<(CallLeg, Self), Refusal> {
        let (invitation, hop) = (plan.invitation, plan.way_back);
        let (service, info) = (invitation.service, &invitation.info);
        let caller = IncomingLeg {
            leg: CALLER,
            request,
            hop,
            contact: match plan.station.called_function() {
                Function::Controlling => focus(service, hop, names),
                Function::Terminating => plain_contact(service, hop),
            },
            reservation: plan.reservation,
            connect_info: ConnectInfo::of(info, info.request_uri.as_ref()),
            clause: originating_clause(service),
        };
        let caller = caller.build(names, request_context)?;
        let b2bua = B2bua {
            service,
            station: plan.station,
            traffic: traffic_of(info),
            kind: info.session_type.as_ref().map_or(CallKind::Unknown, CallKind::of),
            parties: [invitation.caller.clone(), invitation.callee.clone()],
            called_alias: info.called_alias.clone(),
            focus: plan.focus,
            seat: plan.seat,
            urgency: plan.urgency,
            is_clear_for_raiser: info.callout.media == Some(MediaStatement::NoKey),
            streams: [CALLER, CALLEE].map(|side| Streams::new(service, side, Ports::default())),
            header_ssrcs: [invitation.offer.control().and_then(|control| control.header_ssrc), None],
            pending_reinvite: None,
        };
        let setup = B2buaSetup {
            first_target: plan.devices.first().cloned(),
            shared: TwoPartySetup::new(invitation, plan.devices),
            partial_refusal: plan.partial_refusal,
            _loop_guard: plan.passage,
            redirections: 0,
            affiliation_retries: 0,
            retry_at: None,
            silent_nodes: Some(Vec::new()),
            readmission: plan.sender.map(|sender| Readmission { request: request.clone().into(), sender }.into()),
        };
        Ok((caller, Self { b2bua, stage: Stage::Inviting(setup.into()) }))
    }

    pub fn handle(&mut self, context: &mut Context<'_>, legs: &mut LegSet, input: Input) -> CallResult {
        let outcome = match (input, &mut self.stage) {
            (Input::Start, Stage::Inviting(setup)) => self.b2bua.start(context, legs, setup),
            (Input::Sip(leg, event), _) => self.handle_leg_event(context, legs, leg, LegEvent::Sip(event)),
            (Input::Lent(leg, event), _) => self.handle_leg_event(context, legs, leg, LegEvent::PreEstablished(event)),
            (Input::Control(leg, datagram), _) => {
                self.b2bua.forward_control(context, leg, datagram);
                Ok(())
            }
            (Input::Bar(barring), _) => self.b2bua.check_barring(context, &barring),
            (Input::Timeout, _) => self.handle_timeout(context, legs),
            (Input::Displace | Input::BearerLost(_), _) if self.b2bua.urgency == Urgency::Emergency => Ok(()),
            (Input::Displace, _) => Err(ReleaseCause::Displaced),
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
        matches!(self.stage, Stage::Connected)
    }

    /// A call has one record in a cluster. The node that controls the call writes it, unless that node is silent.
    pub fn is_recorded_elsewhere(&self, cause: &ReleaseCause) -> bool {
        let focus_side = self.b2bua.focus_side();
        let is_silent = match cause {
            ReleaseCause::Lost(side, loss) => *side == focus_side && *loss != Loss::Forgotten,
            _ => focus_side == CALLEE && self.setup().is_some_and(|setup| setup.silent_nodes.is_some()),
        };
        self.b2bua.focus.partner.node.is_some() && !is_silent
    }

    fn setup(&self) -> Option<&B2buaSetup> {
        if let Stage::Inviting(setup) = &self.stage { Some(setup) } else { None }
    }

    /// The caller's SDP offer, until the call has connected.
    fn pending_offer(&self) -> Option<&Description> {
        self.setup().map(|setup| &setup.shared.invitation.offer)
    }

    fn handle_leg_event(
        &mut self,
        context: &mut Context<'_>,
        legs: &mut LegSet,
        leg: Leg,
        event: LegEvent,
    ) -> CallResult {
        // The controlling function asks by OPTIONS whether the device still has the call. Only the device knows that.
        if let LegEvent::Sip(Event::Request(request)) = &event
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
        context: &mut Context<'_>,
        legs: &mut LegSet,
        leg: Leg,
        event: Report,
    ) -> CallResult {
        let (side, b2bua) = (side_of(leg), &mut self.b2bua);
        let is_from_focus = side == b2bua.focus_side();
        match (event, &mut self.stage) {
            (Report::Progress(response, source), Stage::Inviting(setup)) => {
                b2bua.forward_provisional(context, legs, setup, leg, &response, source);
            }
            (Report::Answered(response, sdp, source), Stage::Inviting(setup)) => {
                let answer = b2bua.connect_callee(context, legs, setup, leg, sdp.as_ref())?;
                b2bua.accept_caller(context, legs, setup, &response, source, &answer);
                self.stage = Stage::Connected;
            }
            (Report::Refused(response), Stage::Inviting(setup)) => {
                b2bua.handle_rejection(context, legs, setup, leg, &response)?;
            }
            (Report::Failed(failure), Stage::Inviting(setup)) => {
                setup.shared.fork.handle_failure(context, legs, leg, failure);
                b2bua.send_due_messages(context, legs, setup)?;
            }
            // A connected call has no initial INVITE in progress.
            (
                Report::Progress(..) | Report::Answered(..) | Report::Refused(_) | Report::Failed(_),
                Stage::Connected,
            ) => {}
            (Report::Acknowledged, _) => context.media.release_control(side),
            (Report::Reoffered(reoffer), _) => b2bua.handle_reoffer(context, legs, side, reoffer),
            (Report::ReofferWithdrawn, _) => b2bua.handle_reinvite_cancel(),
            (Report::Reanswered(sdp), _) => b2bua.apply_later_answer(context, legs, side, &sdp)?,
            (Report::ProposalAccepted(response, sdp), _) => {
                if let Some(sdp) = &sdp {
                    b2bua.apply_later_answer(context, legs, side, sdp)?;
                }
                b2bua.handle_reinvite_response(context, legs, side, &response);
            }
            // The device cannot accept a change of the media protection. It gets a new INVITE once this leg has ended.
            (Report::ProposalRefused(response), _)
                if !is_from_focus && response.status() == Some(Status::NOT_ACCEPTABLE_HERE) =>
            {
                return Err(ReleaseCause::Lost(side, Loss::OfferRefused));
            }
            (Report::ProposalRefused(response), _) => b2bua.handle_reinvite_response(context, legs, side, &response),
            (Report::Informed(request), _) => b2bua.forward_info(context, legs, side, &request.message),
            (Report::Cancelled, _) => return Err(ReleaseCause::Cancelled),
            (Report::Bye(bye), _) => return Err(self.handle_bye(context, legs, side, &bye)),
            (Report::Lost(loss), _) => {
                if is_from_focus {
                    self.b2bua.request_reentry(context, legs, self.pending_offer(), None);
                }
                return Err(ReleaseCause::Lost(side, loss));
            }
        }
        Ok(())
    }

    /// Passes a BYE on. The 200 to the BYE waits for the next hop's response.
    fn handle_bye(&self, context: &mut Context<'_>, legs: &mut LegSet, side: Leg, bye: &Incoming) -> ReleaseCause {
        let b2bua = &self.b2bua;
        if side == b2bua.focus_side() && Interruption::of(&bye.message) == Some(Interruption::Shutdown) {
            b2bua.request_reentry(context, legs, self.pending_offer(), Some(b2bua.focus.partner.server));
        }
        let content = b2bua.hide_topology_at_gateway(context, b2bua.bye_content(context, side, bye));
        if self.is_connected()
            && let Some(next) = legs.side(opposite(side)).session_mut()
        {
            next.end(&mut context.sip(), &content);
            Command::answer_after_the_last_request(context.commands, bye.key);
        }
        ReleaseCause::HungUp(side, content)
    }

    fn handle_timeout(&mut self, context: &mut Context<'_>, legs: &mut LegSet) -> CallResult {
        if let Stage::Inviting(setup) = &mut self.stage {
            self.b2bua.send_due_messages(context, legs, setup)?;
        }
        while let Some((leg, event)) = legs.handle_timeout(context) {
            self.handle_session_event(context, legs, leg, event)?;
        }
        Ok(())
    }

    /// The device's own probes end at this server. So in an emergency this server probes the controlling function, to
    /// notice when that function has lost the call.
    fn probe_focus_in_emergency(&self, context: &Context<'_>, legs: &mut LegSet) {
        let focus = legs.side(self.b2bua.focus_side()).session_mut();
        let Some(focus) = focus.filter(|_| self.is_connected()) else { return };
        match self.b2bua.urgency {
            Urgency::Emergency => focus.probe_every(context.now, URGENT_PROBE_INTERVAL, Content::new()),
            _ => focus.stop_probing(),
        }
    }
}

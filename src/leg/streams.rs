//! The media streams of one leg, and the later offers and answers that change them (RFC 3261 14).

use super::call_leg::CallLeg;
use super::context::CallContext;
use super::offer_answer::{Ports, check_reoffer, has_implicit_request, set_implicit_request, update_answer};
use crate::procedure::emergency::{EmergencyDecision, EmergencyDetails, check_resource_priority};
use crate::procedure::{
    Clause, EmergencyAuthorisation, MediaError, PartialRefusal, Refusal, SdpSource, read_info, read_sdp,
    take_location_report,
};
use crate::sip::{Hop, LegId, Reoffer};
use crate::wire::sip::{Content, Header, Message, Status};
use crate::wire::xml::CalloutExtension;
use crate::wire::{Description, Indications, Info, Part, Service, Urgency, multipart};

/// A peer that keeps answering with an address that another stream already has gets at most this many new offers.
const MAX_PORT_CHANGES: u8 = 8;

/// Our ports for the media streams of one leg.
#[derive(Clone, Copy, Debug)]
pub struct Streams {
    pub ports: Ports,
    pub leg: LegId,
    service: Service,
    port_changes: u8,
}

/// What an accepted re-INVITE has asked for, apart from its SDP offer.
pub struct ReinviteOutcome {
    /// The emergency indications that were authorised.
    pub granted: Option<Indications>,
    pub details: EmergencyDetails,
    pub has_implicit_request: bool,
}

/// The contents of our 200 to a re-INVITE or UPDATE.
pub struct ReofferResponse {
    /// The offer that the 200 answers.
    pub offer: Option<Description>,
    pub content: Content,
    pub partial_refusal: Option<Box<PartialRefusal>>,
    /// The answer accepts the offer's implicit request.
    pub has_implicit_request: bool,
}

impl Streams {
    pub fn new(service: Service, leg: LegId, ports: Ports) -> Self {
        Self { ports, leg, service, port_changes: 0 }
    }

    /// Gives the ports back to the relay.
    pub fn release(&mut self, context: &mut CallContext<'_>) {
        context.media.remove(self.leg);
        self.ports = Ports::default();
    }

    /// Connects the streams to the addresses in an SDP answer. If one of our ports has to change for that, sends a new
    /// offer.
    pub fn apply_answer(
        &mut self,
        context: &mut CallContext<'_>,
        call_leg: &mut CallLeg,
        answer: &Description,
    ) -> Result<(), MediaError> {
        call_leg.configure_relay(context.media, self.leg, self.service);
        self.reconnect(context, answer, call_leg.hop())?;
        if call_leg.local_description().is_some_and(|ours| self.ports.differ_from(ours)) {
            self.port_changes += 1;
            if self.port_changes > MAX_PORT_CHANGES {
                return Err(MediaError::NoPort);
            }
            call_leg.reoffer(context, |ours| self.ports.write_into(ours));
        }
        Ok(())
    }

    pub fn apply_later_answer(
        &mut self,
        context: &mut CallContext<'_>,
        call_leg: &mut CallLeg,
        sdp: &Part,
    ) -> Result<(), MediaError> {
        let sdp_source = SdpSource::in_dialog(call_leg.hop(), context.directory);
        let answer = read_sdp(self.service, Some(sdp), context.settings, sdp_source)?;
        self.apply_answer(context, call_leg, &answer)
    }

    /// Responds to a re-INVITE or UPDATE. `urgency` is the call's present urgency. Returns `None` if the request was
    /// rejected.
    pub fn handle_reoffer(
        &mut self,
        context: &mut CallContext<'_>,
        call_leg: &mut CallLeg,
        reoffer: Reoffer,
        authorisation: &EmergencyAuthorisation<'_>,
        urgency: Urgency,
    ) -> Option<ReinviteOutcome> {
        let source = reoffer.source();
        let mut check = || {
            let offer = reoffer.sdp.as_ref().zip(call_leg.local_description());
            let offer = offer.map(|(sdp, ours)| self.read_reoffer(context, sdp, ours, source));
            let offer = offer.transpose().map_err(not_acceptable)?;
            let (decision, details) = authorise_reinvite(context, reoffer.message(), authorisation, urgency)?;
            self.apply_reoffer(context, offer.as_ref(), source)?;
            Ok((offer, decision, details))
        };
        let (offer, EmergencyDecision { granted, partial_refusal }, details) = match check() {
            Ok(checked) => checked,
            Err(refusal) => {
                call_leg.refuse_reoffer(context, reoffer, refusal);
                return None;
            }
        };
        // TS 24.281 6.4: only a re-INVITE that raises the call's urgency can carry an implicit request.
        let has_implicit_request =
            matches!(granted, Some(Indications::Raise { .. })) && offer.as_ref().is_some_and(has_implicit_request);
        // Callout's own client gives its emergency requests an ID. That client uses this timestamp to order the 200
        // among the emergency notifications.
        let stated_at = (granted.is_some() && details.request_id.is_some()).then(|| context.emergency_state_time());
        let callout = CalloutExtension { stated_at, ..CalloutExtension::default() };
        let content =
            Content::new().parts(stated_at.map(|_| Info { callout, ..Info::default() }.to_part(self.service)));
        let response = ReofferResponse { offer, content, partial_refusal, has_implicit_request };
        self.accept_reoffer(context, call_leg, reoffer, response);
        Some(ReinviteOutcome { granted, details, has_implicit_request })
    }

    /// Sends the 200 to a re-INVITE or UPDATE. Any offer must have been through [`Self::apply_reoffer`].
    pub fn accept_reoffer(
        &self,
        context: &mut CallContext<'_>,
        call_leg: &mut CallLeg,
        reoffer: Reoffer,
        response: ReofferResponse,
    ) {
        let ReofferResponse { offer, content, partial_refusal, has_implicit_request } = response;
        let content = PartialRefusal::add_warning(partial_refusal.as_deref(), content, &context.settings.domain);
        call_leg.accept_reoffer(context, reoffer, content, |ours| {
            if let Some(offer) = &offer {
                update_answer(ours, offer, self.ports);
            }
            set_implicit_request(ours, has_implicit_request);
        });
        call_leg.explain_partial_refusal(context, partial_refusal.as_deref());
    }

    /// Connects the streams to the addresses in the offer of a re-INVITE or UPDATE, if the request has an offer.
    pub fn apply_reoffer(
        &mut self,
        context: &mut CallContext<'_>,
        offer: Option<&Description>,
        source: Hop,
    ) -> Result<(), Refusal> {
        offer.map_or(Ok(()), |offer| self.reconnect(context, offer, source).map_err(not_acceptable))
    }

    fn read_reoffer(
        &self,
        context: &CallContext<'_>,
        sdp: &Part,
        ours: &Description,
        source: Hop,
    ) -> Result<Description, MediaError> {
        let offer =
            read_sdp(self.service, Some(sdp), context.settings, SdpSource::in_dialog(source, context.directory))?;
        check_reoffer(ours, &offer, self.ports).map(|()| offer)
    }

    /// Connects the streams that are in use to the addresses in the peer's new SDP.
    fn reconnect(&mut self, context: &mut CallContext<'_>, sdp: &Description, source: Hop) -> Result<(), MediaError> {
        self.ports = Ports::connect(context, self.leg, sdp, source.remote.ip(), |kind| self.ports.has(kind))?;
        Ok(())
    }
}

/// The 488 for a later offer that cannot be accepted.
pub fn not_acceptable(error: MediaError) -> Refusal {
    Refusal::with_cause(Status::NOT_ACCEPTABLE_HERE, Clause::sip("14.2"), error)
}

/// Authorises the emergency indications of a re-INVITE, and checks its Resource-Priority.
fn authorise_reinvite(
    context: &mut CallContext<'_>,
    request: &Message,
    authorisation: &EmergencyAuthorisation<'_>,
    urgency: Urgency,
) -> Result<(EmergencyDecision, EmergencyDetails), Refusal> {
    let (service, user) = (authorisation.service, &authorisation.party.user.id);
    let request_context = context.request_context();
    let mut parts = multipart::parts_of(request).map_err(Refusal::malformed)?;
    let info = read_info(&parts, service)?.unwrap_or_default();
    authorisation.check_not_cancelled(&info, &request_context)?;
    let indications = Indications::of_reinvite(service, &info, user)?;
    let decision = authorisation.authorise(indications, urgency, &request_context)?;
    let priorities = request.list(Header::ResourcePriority);
    check_resource_priority(service, priorities, decision.urgency(urgency), request_context.settings)?;
    let is_raising = matches!(decision.granted, Some(Indications::Raise { .. }));
    let report = is_raising.then(|| take_location_report(service, user, &mut parts, &request_context)).flatten();
    let CalloutExtension { request_id, cancellation_time, .. } = info.callout;
    Ok((decision, EmergencyDetails { report, request_id, cancellation_time, ..EmergencyDetails::default() }))
}

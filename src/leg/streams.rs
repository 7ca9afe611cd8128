//! The media streams of one leg, and the later offers and answers that change them (RFC 3261 14).

use std::net::IpAddr;

use super::call_leg::CallLeg;
use super::context::Context;
use super::offer_answer::{Ports, check_reoffer, reanswer, requests_to_send, set_request_to_send};

use crate::procedure::emergency::{
    Details, EmergencyAuthorisation, EmergencyDecision, PartialRefusal, check_resource_priority, state_timestamp,
};
use crate::procedure::{Clause, MediaError, Refusal, SdpSource, info_among, location_report_of, read_sdp};
use crate::sip::{Hop, Leg, Reoffer};
use crate::wire::multipart::{self, Part};
use crate::wire::rights::Claim;
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Name, Status};
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::Extension;
use crate::wire::xml::info::Info;

/// A peer that keeps answering with an address that another stream already has gets at most this many new offers.
const MAX_PORT_CHANGES: u8 = 8;

/// Our ports for the media streams of one leg.
#[derive(Clone, Copy, Debug)]
pub struct Streams {
    pub ports: Ports,
    leg: Leg,
    service: Service,
    port_changes: u8,
}

/// What an accepted re-INVITE has asked for, apart from its SDP offer.
pub struct ReinviteOutcome {
    /// The emergency indications that were authorised.
    pub granted: Option<Claim>,
    pub details: Details,
    pub requests_to_send: bool,
}

impl Streams {
    pub fn new(service: Service, leg: Leg, ports: Ports) -> Self {
        Self { ports, leg, service, port_changes: 0 }
    }

    pub fn leg(&self) -> Leg {
        self.leg
    }

    /// Gives the ports back to the relay.
    pub fn release(&mut self, context: &mut Context<'_>) {
        context.media.remove(self.leg);
        self.ports = Ports::default();
    }

    /// Connects the streams to the addresses in an SDP answer. If one of our ports has to change for that, sends a new
    /// offer.
    pub fn apply_answer(
        &mut self,
        context: &mut Context<'_>,
        session: &mut CallLeg,
        answer: &Description,
    ) -> Result<(), MediaError> {
        session.prepare(context.media, self.leg, self.service);
        let ports = self.reconnect(context, answer, session.hop().remote.ip())?;
        if session.local_description().is_some_and(|ours| ports.have_moved_from(ours)) {
            self.port_changes += 1;
            if self.port_changes > MAX_PORT_CHANGES {
                return Err(MediaError::NoPort);
            }
            session.reoffer(&mut context.sip(), |ours| ports.write_into(ours));
        }
        Ok(())
    }

    pub fn apply_later_answer(
        &mut self,
        context: &mut Context<'_>,
        session: &mut CallLeg,
        sdp: &Part,
    ) -> Result<(), MediaError> {
        let sdp_source = SdpSource::in_dialog(session.hop(), context.directory);
        let answer = read_sdp(self.service, Some(sdp), context.settings, sdp_source)?;
        self.apply_answer(context, session, &answer)
    }

    /// Responds to a re-INVITE or UPDATE. `urgency` is the call's present urgency. Returns `None` if the request was
    /// rejected.
    pub fn handle_reoffer(
        &mut self,
        context: &mut Context<'_>,
        session: &mut CallLeg,
        reoffer: Reoffer,
        authorisation: &EmergencyAuthorisation<'_>,
        urgency: Urgency,
    ) -> Option<ReinviteOutcome> {
        let source = reoffer.source();
        let mut check = || {
            let offer = reoffer.sdp.as_ref().zip(session.local_description());
            let offer = offer
                .map(|(sdp, ours)| self.read_reoffer(context, sdp, ours, source))
                .transpose()
                .map_err(not_acceptable)?;
            let (decision, details) = authorise_reinvite(context, reoffer.message(), authorisation, urgency)?;
            let ports = offer
                .as_ref()
                .map(|offer| self.reconnect(context, offer, source.remote.ip()))
                .transpose()
                .map_err(not_acceptable)?;
            Ok::<_, Refusal>((offer.zip(ports), decision, details))
        };
        let (offer, EmergencyDecision { granted, partial_refusal }, details) = match check() {
            Ok(checked) => checked,
            Err(refusal) => {
                session.refuse_reoffer(&mut context.sip(), reoffer, *refusal.rejection.clone());
                context.refusals.push(refusal);
                return None;
            }
        };
        // TS 24.281 6.4: only a re-INVITE that raises the call's urgency can carry an implicit request.
        let requests_to_send = matches!(granted, Some(Claim::Raise { .. }))
            && offer.as_ref().is_some_and(|(offer, _)| requests_to_send(offer));
        // Callout's own client gives its emergency requests an ID. That client uses this timestamp to order the 200
        // among the emergency notifications.
        let stated_at =
            (granted.is_some() && details.request_id.is_some()).then(|| state_timestamp(&context.request_context()));
        let info =
            stated_at.map(|_| Info { callout: Extension { stated_at, ..Extension::default() }, ..Info::default() });
        let content = Content::new().parts(info.map(|info| info.to_part(self.service)));
        let content = PartialRefusal::warn(partial_refusal.as_deref(), content, &context.settings.domain);
        session.accept_reoffer(&mut context.sip(), reoffer, content, |ours| {
            if let Some((offer, ports)) = &offer {
                reanswer(ours, offer, *ports);
            }
            set_request_to_send(ours, requests_to_send);
        });
        session.explain_partial_refusal(context, partial_refusal.as_deref());
        Some(ReinviteOutcome { granted, details, requests_to_send })
    }

    fn read_reoffer(
        &self,
        context: &Context<'_>,
        sdp: &Part,
        ours: &Description,
        source: Hop,
    ) -> Result<Description, MediaError> {
        let offer =
            read_sdp(self.service, Some(sdp), context.settings, SdpSource::in_dialog(source, context.directory))?;
        check_reoffer(ours, &offer, self.ports).map(|()| offer)
    }

    /// Connects the streams that are in use to the addresses in the peer's new SDP.
    pub fn reconnect(
        &mut self,
        context: &mut Context<'_>,
        theirs: &Description,
        signalling: IpAddr,
    ) -> Result<Ports, MediaError> {
        let in_use = self.ports;
        self.ports = Ports::connect(context, self.leg, theirs, signalling, |kind| in_use.has(kind))?;
        Ok(self.ports)
    }
}

/// The 488 for a later offer that cannot be accepted.
pub fn not_acceptable(error: MediaError) -> Refusal {
    Refusal::open(Status::NOT_ACCEPTABLE_HERE, Clause::sip("14.2"), error)
}

/// Authorises the emergency indications of a re-INVITE, and checks its Resource-Priority.
fn authorise_reinvite(
    context: &mut Context<'_>,
    request: &Message,
    authorisation: &EmergencyAuthorisation<'_>,
    urgency: Urgency,
) -> Result<(EmergencyDecision, Details), Refusal> {
    let (service, user, request_context) =
        (authorisation.service, &authorisation.party.user.id, context.request_context());
    let mut parts = multipart::parts_of(request).map_err(Refusal::malformed)?;
    let info = info_among(&parts, service)?.unwrap_or_default();
    authorisation.check_not_cancelled(&info, &request_context)?;
    let claim = Claim::of_reinvite(service, &info, user)?;
    let decision = authorisation.judge(claim, urgency, &request_context)?;
    check_resource_priority(
        service,
        request.list(Name::ResourcePriority),
        decision.urgency(urgency),
        request_context.settings,
    )?;
    let report = matches!(decision.granted, Some(Claim::Raise { .. }))
        .then(|| location_report_of(service, user, &mut parts, &request_context));
    let Extension { request_id, as_of, .. } = info.callout;
    Ok((decision, Details { report: report.flatten(), request_id, as_of, ..Details::default() }))
}

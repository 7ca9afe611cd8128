//! re-INVITEs across a back-to-back call.
//!
//! A re-INVITE from the user waits for the controlling function's response. A re-INVITE from the controlling function
//! gets its 200 at once and is then passed on. So the two can never wait for each other.

use super::state::{B2bua, PendingReinvite};
use crate::leg::{
    CallContext, ReofferResponse, adopt_formats, check_reoffer, has_implicit_request, not_acceptable, opposite,
    set_implicit_request, update_answer,
};
use crate::procedure::interconnect::{AuthorisedInfo, authorise_before_forwarding};
use crate::procedure::private_call::{forwarded_response_content, refusal_by_callee};
use crate::procedure::{
    CALLEE, CALLER, EmergencyAuthorisation, MediaError, Refusal, SdpSource, drop_info_bodies, info_of, read_info,
    read_sdp, take_location_report,
};
use crate::sip::{LegId, MAX_QUEUED_REINVITES, Rejection, Reoffer};
use crate::wire::sip::{Content, Header, Message, Status};
use crate::wire::xml::CalloutExtension;
use crate::wire::{Description, EmergencyKind, Indications, Info, Part, Service, Urgency, WarningCode, multipart, sdp};

impl B2bua {
    pub fn handle_reoffer(&mut self, context: &mut CallContext<'_>, side: LegId, reoffer: Reoffer) {
        let outcome = if side == self.focus_side() {
            self.handle_focus_reinvite(context, &reoffer)
        } else {
            self.handle_user_reinvite(context, &reoffer)
        };
        if let Err(refusal) = outcome {
            self.sides.leg(side).refuse_reoffer(context, reoffer, refusal);
        }
    }

    /// Handles the final response to one of our re-INVITEs. The controlling function's response decides the response to
    /// the user's pending re-INVITE.
    pub fn handle_reinvite_response(&mut self, context: &mut CallContext<'_>, from: LegId, response: &Message) {
        if from != self.focus_side() {
            return;
        }
        let (side, status) = (opposite(from), response.status().unwrap_or(Status::SERVER_INTERNAL_ERROR));
        if self.sides.leg(from).has_queued_reinvites() {
            let info = self.pending_reinvite.as_mut().and_then(|last| last.earlier.pop_front()?);
            self.apply_granted_urgency(context, info.filter(|info| is_granted(info, response)));
            return;
        }
        let Some(mut pending) = self.pending_reinvite.take() else { return };
        self.sides.leg(side).end_deferral();
        pending.info.take_if(|info| !is_granted(info, response));
        // An offer that the controlling function has accepted although the user has cancelled it.
        let mut unwanted = None;
        match (pending.is_cancelled, status.is_success()) {
            // The urgency that the re-INVITE asked for stays, but its change of directions is undone.
            (true, true) => {
                self.apply_granted_urgency(context, pending.info);
                unwanted = pending.offer;
            }
            (true, false) => {}
            (false, true) => {
                let answer = sdp::sdp_of(response).ok().flatten();
                let answer = answer.and_then(|sdp| Description::parse(self.service, &sdp.content).ok());
                let content = self.hide_topology_at_gateway(context, forwarded_response_content(response));
                // If we state the request's urgency to the user again, that statement has the timestamp of the 200.
                if let Some(request) = &mut pending.info {
                    let stated_at = info_of(response, self.service).and_then(|info| info.callout.stated_at);
                    request.callout = CalloutExtension { stated_at, ..CalloutExtension::default() };
                }
                self.accept_user_reinvite(context, *pending, content, answer.as_ref());
            }
            (false, false) => {
                let clause = self.kind.terminating_clause(self.service);
                let refusal = refusal_by_callee(clause, &self.focus.partner, response, status);
                let content = self.hide_topology_at_gateway(context, refusal.rejection.content);
                let rejection = Rejection { content, ..*refusal.rejection };
                self.sides.leg(side).reject_reoffer(context, pending.reoffer, rejection);
            }
        }
        let Some(agreed) = self.sides.local_sdp(side).cloned() else { return };
        if unwanted.is_some_and(|offer| !keeps_directions(&agreed, &offer)) {
            self.sides.leg(from).reoffer(context, |ours| revert_directions(ours, &agreed));
        } else {
            self.sides.leg(from).change_local_sdp(|ours| revert_directions(ours, &agreed));
        }
    }

    pub fn handle_reinvite_cancel(&mut self) {
        if let Some(pending) = &mut self.pending_reinvite {
            pending.is_cancelled = true;
        }
    }

    /// Accepts a re-INVITE from the controlling function, and passes it on to the user.
    fn handle_focus_reinvite(&mut self, context: &mut CallContext<'_>, reoffer: &Reoffer) -> Result<(), Refusal> {
        let (side, user_side) = (self.focus_side(), opposite(self.focus_side()));
        let (info, parts) = bodies_of(reoffer.message(), self.service)?;
        // The controlling function may change the formats, to give a user who has joined a group call the formats of
        // the other participants.
        let offer = self.read_offer(context, side, reoffer, adopt_formats_and_protection)?;
        let user = self.sides.leg(user_side);
        let is_secure = offer.as_ref().map(Description::is_secure);
        if !user.can_change_protection()
            && is_secure.is_some_and(|offered| user.local_description().map(Description::is_secure) != Some(offered))
        {
            return Err(not_acceptable(MediaError::Changed));
        }
        self.sides.streams[side.index()].apply_reoffer(context, offer.as_ref(), reoffer.source())?;
        let ports = self.sides.streams[side.index()].ports;
        self.sides.leg(side).accept_reoffer(context, reoffer.clone(), Content::new(), |ours| {
            if let Some(offer) = &offer {
                adopt_formats_and_protection(ours, offer);
                update_answer(ours, offer, ports);
            }
        });
        if info.is_none() && parts.is_empty() {
            self.sides.leg(user_side).reoffer(context, |ours| {
                if let Some(offer) = &offer {
                    adopt_formats_and_protection(ours, offer);
                    set_directions(ours, offer, |direction| direction);
                }
            });
            return Ok(());
        }
        if let Some(info) = &info {
            self.apply_stated_urgency(context, info);
        }
        let content = self.content_of(context, reoffer.message(), info.as_ref(), parts);
        if let Some(is_secure) = is_secure {
            self.sides.leg(user_side).change_local_sdp(|ours| ours.set_secure(is_secure));
        }
        self.sides.leg(user_side).queue_reinvite(context, content);
        Ok(())
    }

    /// Passes a re-INVITE from the user on to the controlling function. A re-INVITE that only changes the user's
    /// addresses is accepted here.
    fn handle_user_reinvite(&mut self, context: &mut CallContext<'_>, reoffer: &Reoffer) -> Result<(), Refusal> {
        let (side, request) = (opposite(self.focus_side()), reoffer.message());
        let offer = self.read_offer(context, side, reoffer, |_, _| ())?;
        let (info, mut parts) = bodies_of(request, self.service)?;
        let says_more = info.is_some() || !parts.is_empty() || request.header(Header::ResourcePriority).is_some();
        let descriptions = self.sides.local_sdp(side).zip(offer.as_ref());
        let is_only_moving = !says_more && descriptions.is_none_or(|(ours, offer)| keeps_directions(ours, offer));
        let (partial_refusal, earlier) = Default::default();
        let mut pending =
            PendingReinvite { reoffer: reoffer.clone(), offer, info, partial_refusal, is_cancelled: false, earlier };
        if is_only_moving {
            self.accept_user_reinvite(context, pending, Content::new(), None);
            return Ok(());
        }
        if let Some(party) = self.user() {
            let (service, request_context) = (self.service, context.request_context());
            let info = pending.info.take().unwrap_or_default();
            let target = if side == CALLER || !self.is_private() { CALLEE } else { CALLER };
            let target = &self.parties[target.index()];
            let called_alias = self.called_alias.as_ref().filter(|_| side == CALLER);
            let authorisation =
                EmergencyAuthorisation { service, scope: self.traffic.scope(), party, target, called_alias };
            let indications = Indications::of_reinvite(service, &info, &party.user.id)?;
            let is_raising = matches!(indications, Some(Indications::Raise { .. }));
            let AuthorisedInfo { info, partial_refusal } =
                authorise_before_forwarding(&authorisation, indications, info, self.urgency, &request_context)?;
            if is_raising
                && let Some(report) = take_location_report(service, &party.user.id, &mut parts, &request_context)
            {
                parts.push(report.body);
            }
            (pending.info, pending.partial_refusal) = (Some(info), partial_refusal);
        }
        let content = self.content_of(context, request, pending.info.as_ref(), parts);
        let focus = self.sides.leg(opposite(side));
        if let Some(offer) = &pending.offer {
            focus.change_local_sdp(|ours| {
                set_directions(ours, offer, |direction| direction);
                set_implicit_request(ours, has_implicit_request(offer));
            });
        }
        focus.queue_reinvite(context, content);
        self.sides.leg(side).defer(context, reoffer);
        if let Some(former) = self.pending_reinvite.take() {
            pending.earlier = former.earlier;
            pending.earlier.push_back(former.info);
            pending.earlier.truncate(MAX_QUEUED_REINVITES - 1);
        }
        self.pending_reinvite = Some(pending.into());
        Ok(())
    }

    /// Sends the 200 to the user's re-INVITE. `focus_answer` is the controlling function's SDP answer, which says
    /// whether an implicit request is accepted.
    fn accept_user_reinvite(
        &mut self,
        context: &mut CallContext<'_>,
        PendingReinvite { reoffer, offer, info, partial_refusal, .. }: PendingReinvite,
        content: Content,
        focus_answer: Option<&Description>,
    ) {
        let side = opposite(self.focus_side());
        let (user, streams) = (self.sides.legs.side(side), &mut self.sides.streams[side.index()]);
        if let Err(refusal) = streams.apply_reoffer(context, offer.as_ref(), reoffer.source()) {
            return user.reject_reoffer(context, reoffer, *refusal.rejection);
        }
        let has_implicit_request = focus_answer.is_some_and(has_implicit_request);
        let response = ReofferResponse { offer, content, partial_refusal, has_implicit_request };
        streams.accept_reoffer(context, user, reoffer, response);
        let former = self.urgency;
        let stated = self.apply_granted_urgency(context, info);
        // An older re-INVITE that is still queued for the user would leave the user with an outdated urgency, so the
        // new urgency is sent after it.
        if let Some(info) = stated.filter(|_| self.urgency != former && self.sides.leg(side).has_queued_reinvites()) {
            let calling_group = (!self.is_private()).then(|| self.parties[CALLEE.index()].clone());
            // On a pre-established session, a re-INVITE with a session type would mean a new call.
            let info = Info { calling_group, client_id: None, session_type: None, ..info };
            self.sides.leg(side).notify_urgency(context, self.service, self.urgency, [info.to_part(self.service)]);
        }
    }

    /// Applies the info body of a re-INVITE that the controlling function has accepted. Returns the body if it has
    /// decided the urgency.
    fn apply_granted_urgency(&mut self, context: &mut CallContext<'_>, info: Option<Info>) -> Option<Info> {
        // An imminent peril does not end an emergency. A cancellation ends only the kind of state that it names.
        let stated = info.filter(|info| match info.urgency() {
            Urgency::Normal => EmergencyKind::of(self.urgency).is_some_and(|kind| info.indication(kind) == Some(false)),
            raised => raised >= self.urgency,
        })?;
        self.apply_stated_urgency(context, &stated);
        Some(stated)
    }

    /// Parses the offer in a re-INVITE, and checks it against our SDP on that side. `prepare` first changes a copy of
    /// our SDP.
    fn read_offer(
        &self,
        context: &CallContext<'_>,
        side: LegId,
        reoffer: &Reoffer,
        prepare: fn(&mut Description, &Description),
    ) -> Result<Option<Description>, Refusal> {
        let Some((sdp, mut ours)) = reoffer.sdp.as_ref().zip(self.sides.local_sdp(side).cloned()) else {
            return Ok(None);
        };
        let sdp_source = SdpSource::in_dialog(reoffer.source(), context.directory);
        let mut offer = read_sdp(self.service, Some(sdp), context.settings, sdp_source).map_err(not_acceptable)?;
        if self.is_gateway() {
            offer.mask_addresses();
        }
        prepare(&mut ours, &offer);
        check_reoffer(&ours, &offer, self.sides.streams[side.index()].ports).map_err(not_acceptable)?;
        Ok(Some(offer))
    }

    fn content_of(
        &self,
        context: &CallContext<'_>,
        request: &Message,
        info: Option<&Info>,
        parts: Vec<Part>,
    ) -> Content {
        let content =
            self.hide_topology_at_gateway(context, Content::new().copy_header(Header::ResourcePriority, request));
        content.parts(info.map(|info| info.to_part(self.service))).parts(parts)
    }
}

/// The controlling function decides the formats and the protection of a group call.
fn adopt_formats_and_protection(ours: &mut Description, offer: &Description) {
    adopt_formats(ours, offer);
    ours.set_secure(offer.is_secure());
}

/// Whether the controlling function has granted the request. A request for imminent peril during an emergency gets 200
/// with warning 149, and changes nothing.
fn is_granted(request: &Info, response: &Message) -> bool {
    let is_outranked = request.urgency() == Urgency::ImminentPeril && WarningCode::INFO_PENDING.is_in(response);
    response.status().is_some_and(|status| status.is_success()) && !is_outranked
}

/// The info body of a request, and the request's other bodies except the SDP.
fn bodies_of(request: &Message, service: Service) -> Result<(Option<Info>, Vec<Part>), Refusal> {
    let mut parts = multipart::parts_of(request).map_err(Refusal::malformed)?;
    let info = read_info(&parts, service)?;
    parts.retain(|part| !part.has_type(sdp::CONTENT_TYPE));
    drop_info_bodies(&mut parts);
    Ok((info, parts))
}

/// Sets our SDP towards the controlling function back to the directions that are `agreed` with the user.
fn revert_directions(ours: &mut Description, agreed: &Description) {
    set_directions(ours, agreed, |direction| direction.reversed());
    set_implicit_request(ours, false);
}

fn set_directions(ours: &mut Description, other: &Description, convert: fn(sdp::Direction) -> sdp::Direction) {
    for media in ours.media.iter_mut().filter(|media| media.address.is_some()) {
        media.direction =
            media.kind.and_then(|kind| other.stream(kind)).map_or(media.direction, |other| convert(other.direction));
    }
}

fn keeps_directions(ours: &Description, offer: &Description) -> bool {
    ours.streams()
        .all(|(kind, media)| offer.stream(kind).is_none_or(|offered| offered.direction == media.direction.reversed()))
}

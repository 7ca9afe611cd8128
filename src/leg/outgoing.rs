//! Inviting one target, on demand or over its pre-established session (TS 24.281 6.3.2.2.5 and 6.3.2.2.6), with
//! failover to the target's next hop (RFC 3263 4.3). Private, group and back-to-back calls all use this file.

use super::call_leg::CallLeg;
use super::context::CallContext;
use super::offer_answer::{Ports, build_offer};
use super::pre_established::{ConnectInfo, LegState, PreEstablishedLeg};
use super::set::LegSet;
use super::streams::Streams;
use crate::directory::{Directory, Function};
use crate::procedure::interconnect::response_timeout;
use crate::procedure::{
    CallParty, Commencement, ForkTarget, MediaError, SessionReservation, focus_contact, participant_contact,
};
use crate::sip::{Hop, LegId, ServerId, Session};
use crate::time::Moment;
use crate::wire::control::MAX_LONG_FIELD_LENGTH;
use crate::wire::sdp::ControlParameters;
use crate::wire::sip::{AnswerMode, Content, Header, Status};
use crate::wire::{Description, Identity, Info, Service, SessionType, Urgency};

/// The invitation of one target. It makes one attempt at a time, and each attempt is a leg of its own.
///
/// When an attempt has ended, [`Self::next_hop`] says whether another attempt is to be made.
pub struct OutgoingInvite {
    /// The target's `hops` are the hops that are still to be tried.
    pub target: ForkTarget,
    attempt: Option<Attempt>,
    /// The last attempt used or replaced a pre-established session. If that attempt fails, a plain INVITE follows on
    /// the same hop.
    has_fallback: bool,
}

/// One INVITE on one hop, or one call set-up on a pre-established session.
struct Attempt {
    leg: LegId,
    hop: Hop,
    /// The attempt fails if it has had no response at all by this time.
    response_deadline: Option<Moment>,
    /// The target has sent a provisional response other than 100.
    has_rung: bool,
}

/// The contents of an invitation that are the same for every hop.
pub struct InviteParameters<'a> {
    pub service: Service,
    pub caller: &'a Identity,
    /// The invited user, if this server may use that user's pre-established sessions.
    pub callee: Option<&'a CallParty>,
    pub connect_info: ConnectInfo,
    /// The argument for [`CallContext::session_token`].
    pub mapped_session: Option<&'a str>,
    pub commencement: Commencement,
    pub urgency: Urgency,
    pub info: &'a Info,
    /// The headers and bodies that pass through unchanged.
    pub forwarded: Content,
    /// The description whose streams and formats our offer has.
    pub offer: &'a Description,
    pub control: ControlParameters,
}

/// How an attempt reaches a device.
enum Delivery {
    /// By an INVITE, with the value of Replaces if the call takes the place of a pre-established session.
    OnDemand { replaces: Option<String> },
    /// By a Connect on the reserved session, which a re-INVITE precedes if commencement is manual.
    PreEstablished(SessionReservation, AnswerMode),
}

impl OutgoingInvite {
    pub fn new(target: ForkTarget) -> Self {
        Self { target, attempt: None, has_fallback: false }
    }

    /// The leg of the attempt that is in progress.
    pub fn leg(&self) -> Option<LegId> {
        self.attempt.as_ref().map(|attempt| attempt.leg)
    }

    /// The hop for the next attempt. `None` while an attempt is in progress, and when no hop is left.
    pub fn next_hop(&self) -> Option<Hop> {
        self.target.hops.front().copied().filter(|_| self.attempt.is_none())
    }

    /// The time at which the attempt fails over. `None` after any response, and if only SIP's own timeout applies.
    pub fn response_deadline(&self) -> Option<Moment> {
        self.attempt.as_ref()?.response_deadline
    }

    pub fn has_rung(&self) -> bool {
        self.attempt.as_ref().is_some_and(|attempt| attempt.has_rung)
    }

    /// Gives the target up if its next hop leads to a cluster node that is lost. Returns that node.
    pub fn skip_lost_node(&mut self, directory: &Directory) -> Option<ServerId> {
        let server = self.target.server.or(self.next_hop().and_then(|hop| hop.server));
        let node = server.filter(|id| self.attempt.is_none() && directory.partners.server(*id).health.is_lost())?;
        self.target.hops.clear();
        Some(node)
    }

    /// Makes an attempt on the next hop, if an attempt is due, and adds the attempt to `legs` as `leg`.
    ///
    /// `streams` get ports unless they have ports already, so the targets of a fork share theirs.
    pub fn send(
        &mut self,
        context: &mut CallContext<'_>,
        legs: &mut LegSet,
        leg: LegId,
        streams: &mut Streams,
        invite: InviteParameters<'_>,
    ) -> Result<(), MediaError> {
        let Some(hop) = self.next_hop() else { return Ok(()) };
        if self.has_fallback {
            streams.release(context);
        }
        let delivery = self.choose_delivery(context, &invite);
        self.has_fallback = !matches!(delivery, Delivery::OnDemand { replaces: None });
        if !self.has_fallback {
            self.target.hops.pop_front();
        }
        let InviteParameters { service, info, offer, forwarded, .. } = invite;
        let mut response_deadline = None;
        let call_leg = match delivery {
            // Only the first attempt at an unforked target comes here, so the media streams have been reserved under
            // this same `leg`.
            Delivery::PreEstablished(reservation, mode) => {
                let state = LegState::Calling(reservation.negotiated().remote_sdp_for_call(Some(offer)));
                let session_token = context.session_token(invite.mapped_session);
                let mut callee = PreEstablishedLeg::new(leg, reservation, invite.connect_info, state, &session_token);
                callee.attach(context);
                callee.invite(invite.caller, offer, mode, forwarded.prepend_part(info.to_part(service)));
                streams.ports = Ports::of_pre_established(&callee.local_sdp, offer);
                CallLeg::PreEstablished(callee.into())
            }
            Delivery::OnDemand { replaces } => {
                if streams.ports == Ports::default() {
                    streams.ports = Ports::reserve(context, streams.leg, hop.remote.ip(), offer)?;
                }
                let can_fail_over = (!self.target.hops.is_empty() && !self.has_fallback)
                    || self.target.has_standby_node(context.directory);
                response_deadline = response_timeout(context.directory, hop, can_fail_over, invite.urgency)
                    .map(|timeout| context.now + timeout);
                let forwarded = forwarded.headers(Header::Replaces, replaces);
                let mut content = self.target.invite_content(service, invite.commencement, info, forwarded);
                if let Some(deadline) = response_deadline {
                    content = self.target.with_deadline(context.directory, deadline, content);
                }
                // TS 24.281 10.2.2.4.1 steps 7 and 8, and 22.4.2.1.1 steps 5 and 7: send the INVITE with an SDP offer
                // that is based on the caller's offer.
                let offer = build_offer(context, streams.ports, hop.remote.ip(), offer, invite.control);
                let mut session = self.new_session(context, service, leg, hop, invite.mapped_session);
                session.invite(&mut context.sip(), offer, content);
                CallLeg::OnDemand(session)
            }
        };
        legs.add(call_leg);
        self.attempt = Some(Attempt { leg, hop, response_deadline, has_rung: false });
        Ok(())
    }

    /// Any provisional response shows that the hop is alive.
    pub fn record_provisional(&mut self, status: Status) {
        if let Some(attempt) = &mut self.attempt {
            attempt.response_deadline = None;
            attempt.has_rung |= status != Status::TRYING;
        }
    }

    /// Ends the attempt after a failure response. Only a 503 leads to the next hop (RFC 3263 4.3). A device that has
    /// lost its pre-established session rejects Replaces with 481 or 420, and then gets a plain INVITE.
    pub fn record_rejection(&mut self, status: Status) {
        let needs_fallback = self.has_fallback && matches!(status, Status::DOES_NOT_EXIST | Status::BAD_EXTENSION);
        if status != Status::SERVICE_UNAVAILABLE && !needs_fallback {
            self.target.hops.clear();
        }
        self.attempt = None;
    }

    /// Ends the attempt after a transport failure, or when no response has come. Both lead to the next hop (RFC 3263
    /// 4.3). Returns the hop that has failed.
    pub fn record_failure(&mut self, context: &CallContext<'_>) -> Option<Hop> {
        let hop = self.attempt.take()?.hop;
        if let Some(server) = hop.server {
            context.directory.partners.server(server).health.suspect(context.now);
        }
        Some(hop)
    }

    /// Ends the attempt when the ring time is over. The hop has responded or is the last, so no other hop is tried. The
    /// plain INVITE still follows an attempt on a pre-established session, unless the device has rung.
    pub fn record_ring_timeout(&mut self, context: &CallContext<'_>) {
        if self.has_rung() || !self.has_fallback {
            self.target.hops.clear();
        }
        if !self.has_rung() {
            self.record_failure(context);
        }
        self.attempt = None;
    }

    /// Only the first attempt may use a pre-established session, so that a dead session does not lose the call.
    fn choose_delivery(&mut self, context: &CallContext<'_>, invite: &InviteParameters<'_>) -> Delivery {
        const PLAIN_INVITE: Delivery = Delivery::OnDemand { replaces: None };
        let InviteParameters { service, callee, commencement, info, offer, .. } = *invite;
        // The first attempt sets the flag, so every later attempt is on demand.
        let is_first_attempt = !std::mem::replace(&mut self.target.is_on_demand, true);
        let Some(device_mode) = self.target.answer_mode.filter(|_| is_first_attempt) else { return PLAIN_INVITE };
        let reservation = callee.and_then(|callee| context.session_handles.reserve(service, callee, offer));
        let Some(reservation) = reservation else { return PLAIN_INVITE };
        // A Connect message has no fields for these properties of a call.
        let fits_connect = info.broadcast.is_none()
            && info.preconfigured_group.is_none()
            && offer.i_message().is_none_or(|message| message.len() <= MAX_LONG_FIELD_LENGTH)
            && !matches!(info.session_type, Some(SessionType::VideoPush | SessionType::VideoPull));
        let replacing = || Delivery::OnDemand { replaces: Some(reservation.session_handle.replaces()) };
        match (commencement, device_mode) {
            _ if info.urgency().is_raised() => replacing(),
            (Commencement::Forced | Commencement::ForcedManual(_), _) => replacing(),
            // Only the device can decide between the caller's Answer-Mode and its own user's setting.
            (Commencement::Requested(AnswerMode::Automatic), AnswerMode::Manual) => PLAIN_INVITE,
            _ if !fits_connect => PLAIN_INVITE,
            (Commencement::Requested(mode), _) | (Commencement::Unspecified, mode) => {
                Delivery::PreEstablished(reservation, mode)
            }
        }
    }

    fn new_session(
        &self,
        context: &mut CallContext<'_>,
        service: Service,
        leg: LegId,
        hop: Hop,
        mapped_session: Option<&str>,
    ) -> Session {
        let from = service.participating_psi(&context.settings.domain);
        let tag = context.identifiers.tag(leg, context.random);
        let addresses = self.target.dialog_addresses(context.identifiers.call_id(context.random), &from, &tag, hop);
        let contact = match self.target.function {
            Some(Function::Controlling) => participant_contact(service, hop),
            _ => focus_contact(service, hop, &context.session_token(mapped_session)),
        };
        Session::outgoing(leg, addresses, contact, context.settings.session_interval)
    }
}

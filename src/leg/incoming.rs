//! The leg of a user or server that calls us by INVITE or REFER, and the 100, 18x and 200 that it gets. Private, group
//! and back-to-back calls all use this file.

use std::time::Duration;

use super::call_leg::CallLeg;
use super::context::CallContext;
use super::offer_answer::Ports;
use super::pre_established::{ConnectInfo, LegState, PreEstablishedLeg};
use super::set::LegSet;
use crate::procedure::{
    CallIdentifiers, Clause, MediaError, PartialRefusal, Refusal, RequestContext, SessionReservation,
};
use crate::sip::{Hop, IncomingRequest, LegId, Refresher, Session};
use crate::time::Moment;
use crate::wire::sip::{Content, Status};
use crate::wire::{Description, MediaKind, Service};

/// RFC 3261 17.2.1: no 100 is needed if another response is sent within this time.
const TRYING_DELAY: Duration = Duration::from_millis(200);

/// An admitted INVITE or REFER, with all that is needed to make the caller's leg.
pub struct IncomingLeg<'a> {
    pub leg: LegId,
    pub request: &'a IncomingRequest,
    /// The hop for our later requests to the caller.
    pub hop: Hop,
    /// The value of our Contact header in the responses to an INVITE.
    pub contact: String,
    /// The caller's pre-established session, if the request is a REFER.
    pub reservation: Option<SessionReservation>,
    pub connect_info: ConnectInfo,
    /// The clause that a refusal cites.
    pub clause: Clause,
}

/// When the REFER that starts a call on a pre-established session gets its 200.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReferResponse {
    /// Before the callee is invited (TS 24.281 10.2.2.3.1.2 steps 12 and 13).
    AtOnce,
    /// When the controlling function has accepted the call (TS 24.281 22.3.2.2.1 step 11).
    WhenAccepted,
}

/// The provisional responses to a caller who waits for the final response.
pub struct WaitingCaller {
    pub leg: LegId,
    trying_at: Option<Moment>,
    last_progress: Option<Status>,
}

impl IncomingLeg<'_> {
    /// Makes the leg, and sends nothing. [`CallLeg::start_incoming`] must follow.
    pub fn build(
        self,
        identifiers: &dyn CallIdentifiers,
        context: &mut RequestContext<'_>,
    ) -> Result<CallLeg, Refusal> {
        let Self { leg, request, hop, contact, reservation, connect_info, clause } = self;
        if let Some(reservation) = reservation {
            let state = LegState::called_by(request, context.now);
            let caller = PreEstablishedLeg::new(leg, reservation, connect_info, state, &identifiers.session_token());
            return Ok(CallLeg::PreEstablished(caller.into()));
        }
        let tag = identifiers.tag(leg, context.random);
        Session::incoming(leg, request, hop, &tag, contact, context.settings.session_interval, Refresher::Remote)
            .map(CallLeg::OnDemand)
            .map_err(|rejection| Refusal::new(rejection, clause, "Session-Expires is below 90"))
    }
}

impl CallLeg {
    /// Starts the caller's leg, and connects the offered streams that are `wanted` to the relay.
    pub fn start_incoming(
        &mut self,
        context: &mut CallContext<'_>,
        service: Service,
        refer_response: ReferResponse,
        offer: &Description,
        wanted: impl Fn(MediaKind) -> bool,
    ) -> Result<Ports, MediaError> {
        if let Self::PreEstablished(caller) = self {
            caller.attach(context);
            if refer_response == ReferResponse::AtOnce {
                caller.accept_refer(context, Content::new());
            }
        }
        self.configure_relay(context.media, self.leg(), service);
        if self.hop().server.is_some() {
            // The peer is another server, which cannot read our control messages before it has our 200. So we hold the
            // control messages back until its ACK arrives.
            context.media.defer_control(self.leg());
            // A server gets its 100 at once, because it times our response and cannot send CANCEL before the 100.
            self.send_trying(context);
        }
        Ports::connect(context, self.leg(), offer, self.hop().remote.ip(), wanted)
    }

    /// Sends the caller the 200, which starts the session timer (RFC 4028). If a part of the caller's emergency request
    /// was refused, the 200 has warning 149 and an INFO follows.
    pub fn accept(
        &mut self,
        context: &mut CallContext<'_>,
        answer: Description,
        content: Content,
        partial_refusal: Option<&PartialRefusal>,
    ) {
        let content = PartialRefusal::add_warning(partial_refusal, content, &context.settings.domain);
        match self {
            Self::OnDemand(session) => session.accept(&mut context.sip(), answer, content),
            Self::PreEstablished(pre_established) => pre_established.accept(context, answer, content),
        }
        self.explain_partial_refusal(context, partial_refusal);
    }

    /// Sends the INFO that warning 149 in a 200 has announced, and logs the refused part.
    pub fn explain_partial_refusal(&mut self, context: &mut CallContext<'_>, refusal: Option<&PartialRefusal>) {
        let Some(refusal @ PartialRefusal { service, info, .. }) = refusal else { return };
        self.send_info(context, *service, info.to_part(*service));
        context.refusals.push(refusal.for_log());
    }
}

impl WaitingCaller {
    pub fn new(leg: LegId) -> Self {
        Self { leg, trying_at: None, last_progress: None }
    }

    /// Starts the timer for the 100.
    pub fn start(&mut self, now: Moment) {
        self.trying_at = Some(now + TRYING_DELAY);
    }

    /// Whether a provisional response from a callee is to be passed on. A 100 is for one hop only. Several devices may
    /// send the same status, and the caller needs that status once.
    pub fn needs(&self, status: Status) -> bool {
        status != Status::TRYING && self.last_progress != Some(status)
    }

    pub fn has_had_progress(&self) -> bool {
        self.last_progress.is_some()
    }

    /// Sends an 18x, after which no 100 is needed.
    pub fn send_progress(
        &mut self,
        context: &mut CallContext<'_>,
        leg: &mut CallLeg,
        status: Status,
        content: Content,
    ) {
        (self.trying_at, self.last_progress) = (None, Some(status));
        leg.send_progress(context, status, content);
    }

    pub fn handle_timeout(&mut self, context: &mut CallContext<'_>, legs: &mut LegSet) {
        if context.now.take_if_expired(&mut self.trying_at) {
            legs.with(self.leg, |caller| caller.send_trying(context));
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.trying_at
    }
}

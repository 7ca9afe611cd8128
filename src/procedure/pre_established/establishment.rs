//! Admits the INVITE that establishes a pre-established session (TS 24.379 8.2.2).
//!
//! TS 24.281 has calls on such a session, but no clause that establishes one. So MCVideo uses the procedure of MCPTT.
//! `src/pre_established/` runs the session afterwards.

use crate::procedure::registration::{authenticate_sender, determine_sender};
use crate::procedure::{
    CallParty, Clause, Refusal, RequestContext, addressed_function, forbidden, read_first_sdp, read_info,
    require_control, unacceptable_media,
};
use crate::sip::{Hop, IncomingRequest};
use crate::wire::sdp::sdp_of;
use crate::wire::{Description, Service, WarningCode, multipart};

/// The name of the function in the public service identity for pre-established sessions.
pub const SESSION_FUNCTION: &str = "session";

/// An INVITE for a pre-established session that has passed the checks.
pub struct SessionRequest {
    pub service: Service,
    pub party: CallParty,
    pub offer: Description,
    pub return_hop: Hop,
}

pub fn establishment_clause() -> Clause {
    Clause::of(Service::McPtt, "", "8.2.2")
}

impl SessionRequest {
    /// Returns `None` for an INVITE to any other public service identity.
    pub fn admit(invite: &IncomingRequest, context: &mut RequestContext<'_>) -> Option<Result<Self, Refusal>> {
        let (service, function) = addressed_function(&invite.message, invite.source, context.settings)?;
        (function == Some(SESSION_FUNCTION)).then(|| Self::check(service, invite, context))
    }

    fn check(service: Service, invite: &IncomingRequest, context: &mut RequestContext<'_>) -> Result<Self, Refusal> {
        let (sender, message) = (authenticate_sender(invite, context)?, &invite.message);
        let parts = multipart::parts_of(message).map_err(Refusal::malformed)?;
        let client = read_info(&parts, service)?.and_then(|info| info.client_id);
        let clause = establishment_clause();
        let party = determine_sender(service, message, &sender, client.as_deref(), clause, context)
            .map_err(|unknown| forbidden(WarningCode::NOT_AUTHORISED, clause, unknown.reason))?;
        // The session needs a control channel, because Connect is sent on that channel.
        let offer = read_first_sdp(service, sdp_of(message).ok().flatten().as_ref(), context.settings);
        let offer = offer.and_then(require_control).map_err(|error| unacceptable_media(clause, error))?;
        Ok(Self { service, party, offer, return_hop: sender.return_hop(invite) })
    }
}

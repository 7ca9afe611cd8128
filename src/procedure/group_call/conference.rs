//! Admits a subscription to the conference event of a group call (TS 24.281 9.2.3.4.1, TS 24.379 10.1.3.4.1).

use crate::procedure::registration::determine_sender;
use crate::procedure::{CallParty, Clause, Refusal, RequestContext, Sender, session_in_uri};
use crate::sip::{IncomingRequest, SubscribeRequest};
use crate::wire::sip::Status;
use crate::wire::{Service, WarningCode};

/// A SUBSCRIBE to the list of the participants in a call.
#[derive(Debug)]
pub struct ConferenceSubscription {
    pub service: Service,
    /// The opaque part of the session identity.
    pub session: String,
    pub subscribe: SubscribeRequest,
    pub party: CallParty,
}

impl ConferenceSubscription {
    pub fn admit(
        service: Service,
        request: &IncomingRequest,
        sender: &Sender,
        context: &RequestContext<'_>,
    ) -> Result<Self, Refusal> {
        let session = session_in_uri(request.message.request_uri()).unwrap_or_default().to_owned();
        let party = determine_sender(service, &request.message, sender, None, conference_clause(service), context)?;
        let (notify_hop, user) = (sender.return_hop(request), party.user.id.clone());
        let subscribe = SubscribeRequest { request: request.clone().into(), notify_hop, user };
        Ok(Self { service, session, subscribe, party })
    }
}

pub fn no_such_call(clause: Clause) -> Refusal {
    let reason = "the session identity is that of no running call of this kind";
    Refusal::with_warning(Status::NOT_FOUND, WarningCode::NO_SUCH_CALL, clause, reason)
}

pub fn conference_clause(service: Service) -> Clause {
    Clause::of(service, "9.2.3.4.1", "10.1.3.4.1")
}

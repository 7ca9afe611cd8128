//! The result of a SUBSCRIBE that the server accepts.

use super::context::RequestContext;
use super::refusal::Refusal;
use crate::procedure::affiliation::PresenceSubscription;
use crate::procedure::group_call::ConferenceSubscription;
use crate::procedure::interconnect::{RequestToForward, forward_subscription};
use crate::sip::Hop;
use crate::state::MappedSession;

/// A SUBSCRIBE that has passed the checks.
pub enum AdmittedSubscription {
    Presence(PresenceSubscription),
    Conference(Box<ConferenceSubscription>),
    /// The SUBSCRIBE goes on to another server. The hop leads back to the subscriber.
    Forwarded(Box<RequestToForward>, Hop),
}

/// Routes a conference subscription to the other server that has the call, if `may_forward` allows that. Otherwise the
/// subscription is for a call in this node.
pub fn route_conference_subscription(
    subscription: ConferenceSubscription,
    may_forward: impl Fn(&MappedSession) -> bool,
    context: &RequestContext<'_>,
) -> Result<AdmittedSubscription, Refusal> {
    let Some(session) = context.state.sessions.find(&subscription.session).filter(|session| may_forward(session))
    else {
        return Ok(AdmittedSubscription::Conference(subscription.into()));
    };
    let forward = forward_subscription(&subscription, session, context)?;
    Ok(AdmittedSubscription::Forwarded(forward.into(), subscription.subscribe.notify_hop))
}

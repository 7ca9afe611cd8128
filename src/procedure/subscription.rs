//! The result of a SUBSCRIBE that the server accepts.

use super::context::RequestContext;
use super::refusal::Refusal;
use crate::directory::MappedSession;
use crate::procedure::affiliation::PresenceSubscription;
use crate::procedure::group_call::Watcher;
use crate::procedure::interconnect::{Forward, forward_subscription};
use crate::sip::Hop;

/// A SUBSCRIBE that has passed the checks.
pub enum Subscription {
    Presence(PresenceSubscription),
    Conference(Box<Watcher>),
    /// The SUBSCRIBE goes on to another server. The hop leads back to the subscriber.
    Forwarded(Box<Forward>, Hop),
}

/// Routes a conference subscription to the other server that has the call, if `may_forward` allows that. Otherwise the
/// subscription is for a call in this node.
pub fn route_conference_subscription(
    watcher: Watcher,
    may_forward: impl Fn(&MappedSession) -> bool,
    context: &RequestContext<'_>,
) -> Result<Subscription, Refusal> {
    let Some(session) = context.directory.sessions.find(&watcher.session).filter(|session| may_forward(session)) else {
        return Ok(Subscription::Conference(watcher.into()));
    };
    let request = &watcher.subscribing.request.message;
    let forward = forward_subscription(watcher.service, &watcher.party, request, session, context)?;
    Ok(Subscription::Forwarded(forward.into(), watcher.subscribing.way_back))
}

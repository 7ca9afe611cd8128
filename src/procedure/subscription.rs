use super::context::RequestContext;
use super::refusal::Refusal;
use crate::directory::MappedSession;
use crate::procedure::affiliation::Watch;
use crate::procedure::group_call::Watcher;
use crate::procedure::interconnect::{Forward, forward_subscription};
use crate::sip::Hop;

/// A SUBSCRIBE that has passed.
pub enum Subscription {
    Presence(Watch),
    Conference(Box<Watcher>),
    /// With the way back to the subscriber.
    Forwarded(Box<Forward>, Hop),
}

/// To its call, or to the server that has it, if it may go there.
pub fn route_conference_subscription(
    watcher: Watcher,
    may_go: impl Fn(&MappedSession) -> bool,
    context: &RequestContext<'_>,
) -> Result<Subscription, Refusal> {
    let Some(session) = context.directory.sessions.find(&watcher.session).filter(|session| may_go(session)) else {
        return Ok(Subscription::Conference(watcher.into()));
    };
    let request = &watcher.subscribing.request.message;
    let forward = forward_subscription(watcher.service, &watcher.party, request, session, context)?;
    Ok(Subscription::Forwarded(forward.into(), watcher.subscribing.way_back))
}

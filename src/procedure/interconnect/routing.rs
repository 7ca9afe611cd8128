//! Finds the server that has a function, and checks that a request may and can go to that server.

use std::sync::Arc;
use std::time::Duration;

use crate::directory::{Directory, Function, Partner, TrafficKind};
use crate::procedure::{CallRequest, Clause, ForkTarget, Refusal, RequestContext, forbidden, no_controlling_function};
use crate::sip::{Hop, Rejection, ServerId};
use crate::state::MappedSession;
use crate::wire::sip::{Message, Status, Uri};
use crate::wire::{Identity, Service, Urgency, Warning, WarningCode};

/// If there is another hop to try, a hop is given up after this time without a response. SIP's own timeout of 32 s
/// would lose the call.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(2);

/// A controlling function in another server.
pub struct RemoteController {
    pub partner: Arc<Partner>,
    /// The running call in that server, if the request is for such a call.
    pub session: Option<Arc<MappedSession>>,
}

impl RemoteController {
    pub fn of(partner: &Arc<Partner>) -> Self {
        Self { partner: partner.clone(), session: None }
    }

    /// Returns `None` unless `session` is the opaque part of a session identity that stands for a call in another
    /// server.
    pub fn of_session(session: &str, context: &RequestContext<'_>) -> Option<Self> {
        let session = context.state.sessions.find(session)?;
        Some(Self { partner: session.partner.clone(), session: Some(session) })
    }
}

/// Finds the server that has the controlling function for the user or group `id`. Returns `None` for this node.
///
/// This node never forwards the request of a partner to another partner: it controls that call, or refuses the call.
pub fn find_controller(
    request: &CallRequest<'_>,
    id: &Identity,
    clause: Clause,
    context: &RequestContext<'_>,
) -> Result<Option<RemoteController>, Refusal> {
    if request.is_from_partner() {
        return Ok(None);
    }
    Ok(find_partner(Function::Controlling, id, clause, context)?.map(RemoteController::of))
}

/// The partner that has a function for this user or group, or `None` if this node has it.
pub fn find_partner<'a>(
    function: Function,
    id: &Identity,
    clause: Clause,
    context: &RequestContext<'a>,
) -> Result<Option<&'a Arc<Partner>>, Refusal> {
    let partners = &context.directory.partners;
    let partner = partners.with_function(function, id);
    if partner.is_none() && !(partners.local_role.has(function) && context.directory.covers(id)) {
        let reason = format_args!("no partner has the {} function of {id}", function.name());
        return Err(no_controlling_function(clause, reason));
    }
    Ok(partner)
}

/// Checks that policy allows a request to a partner, and that the server of the partner is up. An urgent request is
/// tried even if the server seems to be down.
pub fn check_reachable(
    partner: &Partner,
    service: Service,
    traffic: Option<TrafficKind>,
    urgency: Urgency,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    check_policy(partner, service, traffic, WarningCode::NOT_AUTHORISED_WITH_PARTNER)?;
    if context.directory.partners.server(partner.server).health.is_down() && !urgency.is_raised() {
        let target = partner.identity_of(Function::Controlling, service);
        return Err(server_timeout(context.directory, partner.server, service, target));
    }
    Ok(())
}

/// Makes the checks of [`check_reachable`], and returns the target for a function of the partner.
pub fn partner_target(
    partner: &Partner,
    function: Function,
    service: Service,
    traffic: Option<TrafficKind>,
    user: &Identity,
    urgency: Urgency,
    context: &RequestContext<'_>,
) -> Result<ForkTarget, Refusal> {
    check_reachable(partner, service, traffic, urgency, context)?;
    Ok(ForkTarget::of_partner(partner, function, service, user, context))
}

pub fn check_policy(
    partner: &Partner,
    service: Service,
    traffic: Option<TrafficKind>,
    code: WarningCode,
) -> Result<(), Refusal> {
    if partner.allows(service, traffic) {
        return Ok(());
    }
    let reason = match traffic.filter(|_| partner.allows(service, None)) {
        Some(traffic) => format!("partners.{}.allow leaves out {}", partner.name, traffic.name()),
        None => format!("partners.{}.services leaves out {service}", partner.name),
    };
    Err(forbidden(code, interconnect_clause(service), reason))
}

/// 504 for a server that does not respond. From a 503, a client would conclude that this server is unavailable.
pub fn server_timeout(directory: &Directory, server: ServerId, service: Service, target: &str) -> Refusal {
    let (server, host) = (directory.partners.server(server), Uri::parse(target).map_or(target, |uri| uri.host));
    let rejection = Rejection::because(Status::SERVER_TIMEOUT, format_args!("the server for {host} does not respond"));
    let reason = format_args!("{server} does not respond at {}", server.route.uri);
    Refusal::new(rejection, interconnect_clause(service), reason)
}

/// Whether the refusal of another server concerns the route to a user, and not the user.
pub fn is_routing_failure(response: &Message) -> bool {
    const CODES: [WarningCode; 3] = [
        WarningCode::NO_CONTROLLING_FUNCTION,
        WarningCode::NOT_AUTHORISED_WITH_PARTNER,
        WarningCode::NOT_AUTHORISED_BY_PARTNER,
    ];
    matches!(response.status(), Some(Status::SERVER_TIMEOUT | Status::LOOP_DETECTED))
        || Warning::codes_of(response).any(|code| CODES.contains(&code))
}

/// How long an INVITE over this hop may go without any response. `None` leaves the limit to the SIP transaction.
pub fn response_timeout(directory: &Directory, hop: Hop, has_next_hop: bool, urgency: Urgency) -> Option<Duration> {
    let of_server = hop.server.map(|id| directory.partners.server(id)).and_then(|server| match urgency {
        Urgency::Normal => Some(server.response_time),
        // An urgent call waits for a node that restarts.
        _ => server.node.is_some().then(|| server.response_time + server.resume_time),
    });
    of_server.into_iter().chain(has_next_hop.then_some(FAILOVER_TIMEOUT)).min()
}

pub fn interconnect_clause(service: Service) -> Clause {
    Clause::of(service, "6.9", "6.8")
}

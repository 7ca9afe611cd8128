//! Finds the function that the request of another server is addressed to.

use crate::directory::{Function, ServerRole};
use crate::procedure::{RequestContext, addressed_function, claims_focus, parse_psi_user, session_in_uri};
use crate::sip::IncomingRequest;
use crate::wire::Service;
use crate::wire::sip::{Header, Message, Method, Uri};

/// Returns `None` for a request that is not addressed to one of the functions that servers address.
pub fn partner_function(request: &IncomingRequest, context: &RequestContext<'_>) -> Option<(Service, Function)> {
    let IncomingRequest { message, source, .. } = request;
    match context.directory.partners.local_role {
        _ if context.directory.partners.servers.is_empty() => None,
        ServerRole::Gateway => function_behind_gateway(message, context),
        _ => match addressed_function(message, *source, context.settings)? {
            (service, Some(name)) => Some((service, Function::from_name(name)?)),
            (service, None) => {
                source.server.and(session_in_uri(message.request_uri())).map(|_| (service, Function::Controlling))
            }
        },
    }
}

/// A gateway accepts requests for the functions behind it, whatever host the Request-URI has.
fn function_behind_gateway(request: &Message, context: &RequestContext<'_>) -> Option<(Service, Function)> {
    let (target, partners) = (request.request_uri(), &context.directory.partners.all);
    let mut all = Service::ALL.into_iter().flat_map(|service| Function::ALL.map(|function| (service, function)));
    let configured =
        all.find(|(service, function)| partners.iter().any(|it| it.identity_of(*function, *service) == target));
    let by_name = || match parse_psi_user(Uri::parse(target)?.user?)? {
        (service, Some(name)) => Some((service, Function::from_name(name)?)),
        (service, None) => session_in_uri(target).map(|_| (service, Function::Controlling)),
    };
    // The Request-URI may be unknown, as in an INVITE that has followed a 302.
    let by_headers = || {
        let service =
            Service::ALL.into_iter().find(|it| request.has_list_item(Header::PAssertedService, it.names().icsi))?;
        Some((service, if claims_focus(request) { Function::Terminating } else { Function::Controlling }))
    };
    configured.or_else(by_name).or_else(by_headers).filter(|_| request.method() != Method::Register)
}

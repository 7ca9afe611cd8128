//! Finds the function that the request of another server is addressed to.

use crate::directory::{Function, Role};
use crate::procedure::{RequestContext, addressed_function, claims_focus, function_named, session_in_uri};
use crate::sip::Incoming;
use crate::wire::service::Service;
use crate::wire::sip::{Message, Method, Name, Uri};

/// Returns `None` for a request that is not addressed to one of the functions that servers address.
pub fn partner_function(request: &Incoming, context: &RequestContext<'_>) -> Option<(Service, Function)> {
    match context.directory.partners.own_role {
        _ if context.directory.partners.servers.is_empty() => None,
        Role::Gateway => function_behind_gateway(&request.message, context),
        _ => match addressed_function(request, context.settings)? {
            (service, Some(name)) => Some((service, Function::named(name)?)),
            (service, None) => request
                .source
                .server
                .and(session_in_uri(request.message.request_uri()))
                .map(|_| (service, Function::Controlling)),
        },
    }
}

/// A gateway accepts requests for the functions behind it, whatever host the Request-URI has.
fn function_behind_gateway(request: &Message, context: &RequestContext<'_>) -> Option<(Service, Function)> {
    let (target, partners) = (request.request_uri(), &context.directory.partners.all);
    let mut all = Service::ALL.into_iter().flat_map(|service| Function::ALL.map(|function| (service, function)));
    let configured =
        all.find(|(service, function)| partners.iter().any(|it| it.identity_of(*function, *service) == target));
    let by_name = || match function_named(Uri::parse(target)?.user?)? {
        (service, Some(name)) => Some((service, Function::named(name)?)),
        (service, None) => session_in_uri(target).map(|_| (service, Function::Controlling)),
    };
    // The Request-URI may be unknown, as in an INVITE that has followed a 302.
    let by_headers = || {
        let service = Service::ALL.into_iter().find(|it| request.lists(Name::PAssertedService, it.names().icsi))?;
        Some((service, if claims_focus(request) { Function::Terminating } else { Function::Controlling }))
    };
    configured.or_else(by_name).or_else(by_headers).filter(|_| request.method() != Method::Register)
}

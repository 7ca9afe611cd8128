//! Functional aliases in a request for a call: the alias of the caller, and an alias that is called.

use std::sync::Arc;

use crate::directory::Function;
use crate::procedure::{CallParty, Clause, Refusal, RequestContext, no_called_party};
use crate::sip::Rejection;
use crate::wire::sip::Status;
use crate::wire::xml::presence::MembershipKind;
use crate::wire::{Identity, Info, Service};

/// Returns the functional alias that a user claims, if the alias is active for that user.
pub fn active_alias(
    service: Service,
    party: &CallParty,
    claimed: Option<Identity>,
    context: &RequestContext<'_>,
) -> Option<Identity> {
    let (partners, home) = (&context.directory.partners, context.directory.partners.home_of(&party.user.id));
    // A partner is believed about the alias of its user, if the partner also owns the alias.
    let is_vouched_for = |alias: &Identity| {
        home.zip(partners.with_function(Function::Controlling, alias))
            .is_some_and(|(home, owner)| Arc::ptr_eq(home, owner))
    };
    let is_held = |alias: &Identity| {
        context.holdings().holds(&party.user, None, service, MembershipKind::Aliases, alias)
            && !(context.directory.is_known_only_to_partner(alias)
                && context.holdings().awaits_partner(&party.user.id, service, alias))
    };
    claimed.filter(|alias| is_vouched_for(alias) || is_held(alias))
}

/// Determines the callee of a private call, which may be addressed to a functional alias.
///
/// If the request says that it calls an alias, the caller gets a 300 that names the holder, and calls again. If the
/// request does not say so, the call goes straight to the holder.
pub fn resolve_callee(
    service: Service,
    called: Identity,
    info: &mut Info,
    context: &RequestContext<'_>,
) -> Result<Identity, Refusal> {
    let clause = Clause::of(service, "10.2.2.4.2", "11.1.1.4.2");
    let holders = |alias: &Identity| context.holdings().holders(service, alias);
    if info.calls_alias != Some(true) && context.directory.alias(&called).is_none() {
        info.called_alias = info.called_alias.take().filter(|alias| holders(alias).contains(&called));
        return Ok(called);
    }
    let Some(holder) = holders(&called).into_iter().next() else {
        return Err(no_called_party(clause, format_args!("nobody holds the alias {called}")));
    };
    if info.calls_alias == Some(true) {
        let info = Info { request_uri: Some(holder), ..Info::default() };
        return Err(Refusal::routine(Rejection::new(Status::MULTIPLE_CHOICES), clause).with_info(service, &info));
    }
    info.called_alias = Some(called);
    Ok(holder)
}

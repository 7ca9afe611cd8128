//! Affiliation and functional aliases at the participating function (TS 24.281 8.2.2.2.3 and 20.2.2.2.3). A PUBLISH
//! lists all the groups or aliases that a device wants.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::RngExt;

use super::remote_bindings::{MAX_EXPIRES, RemoteDevices};
use crate::directory::User;
use crate::procedure::registration::{authenticate_sender, determine_sender};
use crate::procedure::{
    AcceptedRequest, CallParty, Clause, Refusal, RequestContext, RequestResult, addressed_service, find_body, read_info,
};
use crate::sip::{IncomingRequest, Rejection};
use crate::state::Binding;
use crate::wire::sip::{Content, Header, Status};
use crate::wire::xml::presence::{self, ClientMemberships, MembershipKind};
use crate::wire::{Identity, Right, Service, multipart};

const MAX_PUBLICATION_ID_LENGTH: usize = 128;

/// The outcome of an attempt to affiliate a device implicitly.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ImplicitAffiliation {
    AlreadyAffiliated,
    Added,
    /// The user has as many affiliations as the profile allows.
    OverLimit,
}

/// The groups, or the functional aliases, that one PUBLISH asks for.
struct RequestedSet<'a> {
    service: Service,
    user: &'a User,
    /// The client ID of the device. `None` means every device of the user.
    client: Option<&'a str>,
    ids: BTreeSet<Identity>,
}

/// Handles the PUBLISH of the presence event from a client.
pub fn publish_presence(request: &IncomingRequest, context: &mut RequestContext<'_>) -> RequestResult {
    let (message, service) = (&request.message, addressed_service(request, context)?);
    let sender = authenticate_sender(request, context)?;
    let parts = multipart::parts_of(message).map_err(Refusal::malformed)?;
    let info = read_info(&parts, service)?.unwrap_or_default();
    let document = find_body(&parts, presence::CONTENT_TYPE).map(presence::parse).transpose();
    let document = document.map_err(|error| Refusal::malformed(format_args!("malformed PIDF body: {error}")))?;
    let tuples = document.iter().flatten().flatten().flat_map(|statement| &statement.clients);
    let named_client = tuples.map(|(client, _)| &**client).next();
    let clause = affiliation_clause(service);
    let party =
        determine_sender(service, message, &sender, info.client_id.as_deref().or(named_client), clause, context)?;
    let user = served_user(service, &party, info.request_uri.as_ref(), context)?;
    let Some(time) = message.seconds_in(Header::Expires).filter(|time| time.is_zero() || *time >= MAX_EXPIRES) else {
        let rejection = Rejection::new(Status::INTERVAL_TOO_BRIEF).header(Header::MinExpires, MAX_EXPIRES.as_secs());
        return Err(Refusal::new(rejection, clause, "Expires is neither 0 nor 4294967295"));
    };

    let bindings = context.state.bindings.of(&user.id, context.now);
    let is_bound = |client: &&str| bindings.iter().any(|binding| &*binding.client_id == *client);
    let client = if user.id == party.user.id { Some(&*party.client_id) } else { named_client };
    if user.id != party.user.id && client.is_some_and(|client| !is_bound(&client)) {
        return Err(Refusal::with_cause(Status::NOT_FOUND, clause, "the tuple names no client of that user"));
    }
    // A PUBLISH without a body is a refresh. With an expiry of zero, such a PUBLISH leaves all groups.
    let statements = document.clone().unwrap_or([time.is_zero().then(ClientMemberships::default), None]);
    let mut changed_users = vec![user.id.clone()];
    // The aliases come first, because only an alias can make the request fail.
    for (kind, statement) in MembershipKind::ALL.into_iter().zip(statements).rev() {
        let Some(statement) = statement else { continue };
        let ids = statement.clients.iter().flat_map(|(_, ids)| ids).filter(|_| !time.is_zero()).cloned().collect();
        let requested = RequestedSet { service, user: &user, client, ids };
        match kind {
            MembershipKind::Groups => affiliate(&requested, context),
            MembershipKind::Aliases => {
                changed_users.extend(activate(&requested, &party, statement.takes_over, context)?)
            }
        }
        let id = statement.id.filter(|id| id.len() <= MAX_PUBLICATION_ID_LENGTH).map(Arc::from);
        change_devices(&requested, |binding| binding.publications[kind.index()] = id.clone(), context);
    }
    let content = Content::new()
        .header(Header::SipETag, format_args!("{:x}", context.random.random::<u64>()))
        .header(Header::Expires, time.min(MAX_EXPIRES).as_secs());
    let log_message = format!("{} has published its groups or aliases for {service}", user.id);
    Ok(AcceptedRequest { changed_users, ..AcceptedRequest::new(content, log_message) })
}

/// Affiliates one device to one more group, as joining a chat call does.
pub fn affiliate_implicitly(
    service: Service,
    party: &CallParty,
    group: &Identity,
    context: &RequestContext<'_>,
) -> ImplicitAffiliation {
    if is_affiliated(service, party, group, context) {
        return ImplicitAffiliation::AlreadyAffiliated;
    }
    let (user, client) = (&*party.user, Some(&*party.client_id));
    // For the user of another server, that server has enforced the limit.
    if context.directory.partners.home_of(&user.id).is_some() {
        let add_group = |binding: &mut Binding| {
            if binding.client_id == party.client_id {
                binding.holdings[MembershipKind::Groups.index()] =
                    binding.held(MembershipKind::Groups).iter().chain([group]).cloned().collect();
            }
        };
        RemoteDevices { service, user, context }.change_bindings(std::slice::from_ref(&party.client_id), add_group);
        return ImplicitAffiliation::Added;
    }
    let bindings = context.bindings_of(&user.id, service);
    let of_device = bindings.iter().filter(|binding| binding.client_id == party.client_id);
    let ids = of_device.flat_map(|binding| binding.held(MembershipKind::Groups)).chain([group]).cloned().collect();
    affiliate(&RequestedSet { service, user, client, ids }, context);
    match is_affiliated(service, party, group, context) {
        true => ImplicitAffiliation::Added,
        false => ImplicitAffiliation::OverLimit,
    }
}

/// Whether the device of `party` is affiliated to `group`.
pub fn is_affiliated(service: Service, party: &CallParty, group: &Identity, context: &RequestContext<'_>) -> bool {
    context.holdings().holds(&party.user, Some(&party.client_id), service, MembershipKind::Groups, group)
}

/// The user that a request is about. This is the sender, unless the sender names another user and may act for others.
pub fn served_user(
    service: Service,
    sender: &CallParty,
    named: Option<&Identity>,
    context: &RequestContext<'_>,
) -> Result<Arc<User>, Refusal> {
    let Some(other) = named.filter(|named| **named != sender.user.id) else { return Ok(sender.user.clone()) };
    let refusal = |status, reason| Refusal::with_status(status, affiliation_clause(service), reason);
    if !sender.profile.allows(Right::AffiliateOthers) {
        let reason = format!("profile {} lacks {}", sender.profile.name, Right::AffiliateOthers);
        return Err(refusal(Status::FORBIDDEN, reason));
    }
    context.directory.user(other).cloned().ok_or_else(|| refusal(Status::NOT_FOUND, format!("{other} is not a user")))
}

/// Sets the affiliations of a device. A group that is not allowed, or that exceeds the limit, is left out without an
/// error. The groups that the user has already take precedence.
fn affiliate(requested @ RequestedSet { service, user, ids, .. }: &RequestedSet<'_>, context: &RequestContext<'_>) {
    // This call only makes sure that a fixed position has a binding.
    change_devices(requested, |_| (), context);
    let limit = user.profile(*service, None).and_then(|profile| profile.max_affiliations);
    let limit = limit.map_or(usize::MAX, |limit| limit as usize);
    context.state.bindings.change(&user.id, context.now, |bindings| {
        let stays = |binding: &Binding, id: &Identity| !requested.concerns(binding) || ids.contains(id);
        let of_service = bindings.iter().filter(|binding| binding.service == *service);
        let kept = of_service.flat_map(|it| it.held(MembershipKind::Groups).iter().filter(move |id| stays(it, id)));
        let mut all = BTreeSet::from_iter(kept.cloned());
        let fits = |id: &&Identity| all.contains(*id) || (all.len() < limit && all.insert((*id).clone()));
        let mut allowed =
            Vec::from_iter(ids.iter().filter(|id| context.directory.may_hold(&user.id, MembershipKind::Groups, id)));
        // The groups that a partner may still refuse come last.
        allowed.sort_by_key(|id| context.directory.is_known_only_to_partner(id));
        let granted: Arc<[_]> = allowed.into_iter().filter(fits).cloned().collect();
        for binding in bindings.iter_mut().filter(|binding| requested.concerns(binding)) {
            binding.holdings[MembershipKind::Groups.index()] = granted.clone();
        }
    });
}

/// Activates either all the requested aliases or none. Returns the users who have lost an alias by a take-over.
fn activate(
    requested @ RequestedSet { service, user, ids, .. }: &RequestedSet<'_>,
    sender: &CallParty,
    takes_over: bool,
    context: &RequestContext<'_>,
) -> Result<Vec<Identity>, Refusal> {
    if user.id != sender.user.id {
        return Err(refused_alias(*service, "only its user can activate an alias".into()));
    }
    let _one_at_a_time = context.state.alias_lock.lock();
    let takes_over = takes_over && sender.profile.allows(Right::TakeOverAlias);
    let mut takeovers = Vec::new();
    for id in ids.iter().filter(|id| !context.directory.is_known_only_to_partner(id)) {
        let former_holder = check_alias_activation(*service, &user.id, id, takes_over, context)?;
        takeovers.extend(former_holder.map(|former_holder| (former_holder, id)));
    }
    for (former_holder, id) in &takeovers {
        context.state.bindings.release(former_holder, context.now, *service, MembershipKind::Aliases, id);
    }
    let set_aliases = |binding: &mut Binding| {
        binding.holdings[MembershipKind::Aliases.index()] = ids.iter().cloned().collect();
        binding.takes_over = takes_over;
    };
    change_devices(requested, set_aliases, context);
    Ok(takeovers.into_iter().map(|(former_holder, _)| former_holder).collect())
}

/// Checks that a user may activate an alias. Returns the holder who would lose the alias by a take-over.
pub fn check_alias_activation(
    service: Service,
    user: &Identity,
    id: &Identity,
    takes_over: bool,
    context: &RequestContext<'_>,
) -> Result<Option<Identity>, Refusal> {
    let alias = context.directory.alias(id).filter(|alias| alias.users.contains(user));
    let alias = alias.ok_or_else(|| refused_alias(service, format!("{id} is not an alias of yours")))?;
    let mut others = context.holdings().holders(service, id);
    others.retain(|holder| holder != user);
    match alias.max_holders.is_some_and(|limit| others.len() >= limit) {
        false => Ok(None),
        true if takes_over && alias.may_be_taken_over => Ok(others.pop()),
        true => Err(refused_alias(service, format!("{id} is held by another user"))),
    }
}

/// Applies `change` to the bindings that the request concerns. A fixed position gets a binding when it first needs one.
fn change_devices(requested: &RequestedSet<'_>, change: impl FnMut(&mut Binding), context: &RequestContext<'_>) {
    context.state.bindings.change(&requested.user.id, context.now, |bindings| {
        let is_fixed = requested.client == Some(Binding::FIXED_CLIENT);
        if is_fixed && !bindings.iter().any(|binding| requested.concerns(binding)) {
            bindings.push(Binding::of_fixed_position(requested.service, requested.user, context.now + MAX_EXPIRES));
        }
        bindings.iter_mut().filter(|binding| requested.concerns(binding)).for_each(change);
    });
}

impl RequestedSet<'_> {
    fn concerns(&self, binding: &Binding) -> bool {
        binding.service == self.service && self.client.is_none_or(|client| client == &*binding.client_id)
    }
}

pub fn affiliation_clause(service: Service) -> Clause {
    Clause::of(service, "8.2.2.2.3", "9.2.2.2.3")
}

fn refused_alias(service: Service, cause: String) -> Refusal {
    Refusal::with_cause(Status::FORBIDDEN, Clause::of(service, "20.2.2.2.3", "9A.2.2.2.3"), cause)
}

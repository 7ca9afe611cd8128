//! Affiliation and functional aliases at the controlling function (TS 24.281 8.2.2.3.3 and 20.2.2.3.3). The
//! participating function of a user publishes the groups, the aliases and the registered devices of the user.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;

use super::participating::check_alias_activation;
use super::remote_bindings::{MAX_EXPIRES, RemoteDevices};
use crate::directory::TrafficKind;
use crate::procedure::emergency::mark_deliveries_unconfirmed;
use crate::procedure::interconnect::{PeerRequest, check_policy, imported_client};
use crate::procedure::registration::MAX_CLIENT_ID_LENGTH;
use crate::procedure::{AcceptedRequest, Clause, Refusal, RequestContext, RequestResult, find_body};
use crate::state::{Binding, BindingRoute};
use crate::wire::sip::{Content, Header, Status};
use crate::wire::xml::XmlError;
use crate::wire::xml::presence::{self, MembershipKind, MembershipStatus};
use crate::wire::{Identity, Right, WarningCode};

/// Handles a PUBLISH of the presence event from another server.
pub fn handle_peer_publish(peer_request: PeerRequest<'_>, context: &mut RequestContext<'_>) -> RequestResult {
    let (service, clause) = (peer_request.service, Clause::of(peer_request.service, "8.2.2.3.3", "9.2.2.3.3"));
    let refusal = |status, code: WarningCode, reason: String| {
        Refusal::with_warning(status, code.for_service(service), clause, reason)
    };
    let user = peer_request.info.calling_user.as_ref().and_then(|id| context.directory.user(id)).ok_or_else(|| {
        refusal(Status::FORBIDDEN, WarningCode::NOT_A_MEMBER, "its user is in no group and no alias here".into())
    })?;
    let time = peer_request.request.message.seconds_in(Header::Expires).unwrap_or(MAX_EXPIRES);
    let document = find_body(&peer_request.other_parts, presence::CONTENT_TYPE);
    let document = document.ok_or_else(|| Refusal::malformed("the request has no PIDF body"))?;
    let malformed = |error: XmlError| Refusal::malformed(format_args!("malformed PIDF body: {error}"));
    let clients = |names: Vec<String>| {
        let usable = names.into_iter().filter(|name| !time.is_zero() && name.len() <= MAX_CLIENT_ID_LENGTH);
        let limit = context.settings.of(service).max_devices as usize;
        Vec::from_iter(usable.take(limit).map(|name| imported_client(&user.id, &name)))
    };

    let (devices, mut changed_users) = (RemoteDevices { service, user, context }, vec![user.id.clone()]);
    match MembershipStatus::parse(document, &user.id).map_err(malformed)? {
        None => {
            let statements = presence::parse(document).map_err(malformed)?.into_iter().flatten();
            let names = statements.take(1).flat_map(|statement| statement.clients).map(|(client, _)| client);
            devices.record_registrations(&clients(names.collect()), time);
        }
        Some(status) if context.directory.alias(&status.subject).is_some() => {
            let _one_at_a_time = context.state.alias_lock.lock();
            if status.holders.is_empty() || time.is_zero() {
                devices.set_holders(MembershipKind::Aliases, &status.subject, &[]);
            } else {
                changed_users.extend(devices.activate_alias(&status)?);
            }
        }
        Some(MembershipStatus { subject, holders, .. }) => {
            let traffic = Some(TrafficKind::GroupCalls);
            check_policy(&peer_request.partner, service, traffic, WarningCode::NOT_AUTHORISED_BY_PARTNER)?;
            if context.directory.group(&subject).is_none() {
                let reason = format!("{subject} names no group");
                return Err(refusal(Status::NOT_FOUND, WarningCode::NO_SUCH_GROUP, reason));
            }
            if !context.directory.may_hold(&user.id, MembershipKind::Groups, &subject) {
                let reason = format!("{subject} is disabled, or has no member {}", user.id);
                return Err(refusal(Status::FORBIDDEN, WarningCode::NOT_A_MEMBER, reason));
            }
            devices.set_holders(MembershipKind::Groups, &subject, &clients(holders));
        }
    }
    if peer_request.info.callout.has_started {
        mark_deliveries_unconfirmed(&user.id, context);
    }
    let content = Content::new()
        .header(Header::SipETag, format_args!("{:x}", context.random.random::<u64>()))
        .header(Header::Expires, time.as_secs());
    let log_message = format!("{} has told us of {}", peer_request.partner, user.id);
    Ok(AcceptedRequest { changed_users, ..AcceptedRequest::new(content, log_message) })
}

impl RemoteDevices<'_> {
    /// Activates a functional alias for the user. Returns the user who loses the alias by a take-over.
    fn activate_alias(&self, status: &MembershipStatus) -> Result<Option<Identity>, Refusal> {
        let (&Self { service, user, context }, alias) = (self, &status.subject);
        let may_take_over = user.profile(service, None).is_some_and(|profile| profile.allows(Right::TakeOverAlias));
        let takes_over = status.takes_over && may_take_over;
        let former_holder = check_alias_activation(service, &user.id, alias, takes_over, context)?;
        if let Some(former_holder) = &former_holder {
            context.state.bindings.release(former_holder, context.now, service, MembershipKind::Aliases, alias);
        }
        self.set_holders(MembershipKind::Aliases, alias, &[Binding::fixed_client()]);
        Ok(former_holder)
    }

    /// Records that `clients` are registered for `time`, and that the user's other devices are not.
    fn record_registrations(&self, clients: &[Arc<str>], time: Duration) {
        self.change_bindings(clients, |binding| {
            let has_registered = clients.contains(&binding.client_id);
            if has_registered {
                binding.expires_at = self.context.now + time;
            } else if binding.route == (BindingRoute::Partner { has_registered: true }) {
                binding.holdings[MembershipKind::Groups.index()] = Arc::default();
            }
            binding.route = BindingRoute::Partner { has_registered };
        });
    }

    /// Gives the group or the alias `id` to `clients`, and takes it from the user's other devices.
    fn set_holders(&self, kind: MembershipKind, id: &Identity, clients: &[Arc<str>]) {
        self.change_bindings(clients, |binding| {
            let others = binding.held(kind).iter().filter(|held| *held != id);
            binding.holdings[kind.index()] =
                others.chain(clients.contains(&binding.client_id).then_some(id)).cloned().collect();
        });
    }
}

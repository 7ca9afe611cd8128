//! The controlling function hears from a user's participating function of its groups and aliases (TS 24.281 8.2.2.3.3
//! and 20.2.2.3.3), and of the devices with which it is logged on.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use rand::RngExt;

use super::imported_client;
use super::routing::check_policy;
use super::visit::Visit;
use crate::call::logon::MAX_CLIENT_ID_LENGTH;
use crate::call::presence::FOR_EVER;
use crate::call::{Accepted, Clause, Desk, Refusal};
use crate::directory::{Binding, Reach, Traffic, User};
use crate::wire::identity::Identity;
use crate::wire::rights::Right;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Name, Status};
use crate::wire::warning::WarningCode;
use crate::wire::xml::XmlError;
use crate::wire::xml::presence::{self, Holders, Topic};

impl Desk<'_> {
    pub(super) fn take_standing(&mut self, visit: Visit<'_>) -> Result<Accepted, Refusal> {
        let (service, clause) = (visit.service, Clause::of(visit.service, "8.2.2.3.3", "9.2.2.3.3"));
        let refusal = |status, code, reason: String| Refusal::in_service(status, (code, service), clause, reason);
        let user = visit.info.calling_user.as_ref().and_then(|id| self.directory.user(id)).ok_or_else(|| {
            refusal(Status::FORBIDDEN, WarningCode::NOT_A_MEMBER, "its user is in no group and no alias here".into())
        })?;
        let time = visit.request.message.seconds_in(Name::Expires).unwrap_or(FOR_EVER);
        let document = visit.other_parts.iter().find(|part| part.is(presence::CONTENT_TYPE));
        let document = &document.ok_or_else(|| Refusal::malformed("the request has no PIDF body"))?.content;
        let malformed = |error: XmlError| Refusal::malformed(format_args!("malformed PIDF body: {error}"));
        let clients = |names: Vec<String>| {
            let usable = names.into_iter().filter(|name| !time.is_zero() && name.len() <= MAX_CLIENT_ID_LENGTH);
            let limit = self.settings.of(service).max_devices as usize;
            Vec::from_iter(usable.take(limit).map(|name| imported_client(&user.id, &name)))
        };

        let mut changed = vec![user.id.clone()];
        match Holders::parse(document, &user.id).map_err(malformed)? {
            None => {
                let statements = presence::parse(document).map_err(malformed)?.into_iter().flatten();
                let names = statements.take(1).flat_map(|statement| statement.clients).map(|(client, _)| client);
                self.note_log_on((service, user), &clients(names.collect()), time);
            }
            Some(Holders { subject, holders, takes_over }) if self.directory.alias(&subject).is_some() => {
                let is_wanted = !holders.is_empty() && !time.is_zero();
                changed.extend(self.take_alias((service, user), &subject, is_wanted, takes_over)?);
            }
            Some(Holders { subject, holders, .. }) => {
                check_policy(
                    &visit.partner,
                    (service, Some(Traffic::GroupCalls)),
                    WarningCode::NOT_AUTHORISED_BY_PARTNER,
                )?;
                if self.directory.group(&subject).is_none() {
                    return Err(refusal(
                        Status::NOT_FOUND,
                        WarningCode::NO_SUCH_GROUP,
                        format!("{subject} names no group"),
                    ));
                }
                if !self.directory.may_have(&user.id, Topic::Groups, &subject) {
                    let reason = format!("{subject} is disabled, or has no member {}", user.id);
                    return Err(refusal(Status::FORBIDDEN, WarningCode::NOT_A_MEMBER, reason));
                }
                self.set_holders((service, user), (Topic::Groups, &subject), &clients(holders));
            }
        }
        if visit.info.callout.has_started {
            self.doubt_telling(&user.id);
        }
        let content = Content::new()
            .header(Name::SipETag, format_args!("{:x}", self.random.random::<u64>()))
            .header(Name::Expires, time.as_secs());
        Ok(Accepted {
            changed,
            what: format!("{} has told us of {}", visit.partner, user.id),
            ..Accepted::new(content)
        })
    }

    /// Changes the bindings of another server's user, having given each of these clients one.
    pub(in crate::call) fn change_visitor(
        &self,
        (service, user): (Service, &User),
        clients: &[Arc<str>],
        change: impl FnMut(&mut Binding),
    ) {
        self.directory.bindings.change(&user.id, self.now, |bindings| {
            for client in clients {
                if !bindings.iter().any(|known| (known.service, &known.client_id) == (service, client)) {
                    let (identity, reach) = (user.public_identity.clone(), Reach::Partner { is_logged_on: false });
                    bindings.push(Binding::new(service, client.clone(), identity, reach, self.now + FOR_EVER));
                }
            }
            bindings.iter_mut().filter(|binding| binding.service == service).for_each(change);
            let is_idle = |binding: &Binding| binding.holdings.iter().all(|held| held.is_empty());
            bindings.retain(|binding| binding.reach != Reach::Partner { is_logged_on: false } || !is_idle(binding));
            // Those that its server has forgotten without a word go first.
            let limit = Service::ALL.len() * (self.settings.of(service).max_devices as usize + 1);
            bindings.drain(..bindings.len().saturating_sub(limit));
        });
    }

    /// Activates or deactivates it. Gives the user from whom it has been taken over.
    fn take_alias(
        &self,
        (service, user): (Service, &User),
        alias: &Identity,
        is_wanted: bool,
        takes_over: bool,
    ) -> Result<Option<Identity>, Refusal> {
        let _one_at_a_time = self.directory.activating.lock().unwrap_or_else(PoisonError::into_inner);
        let takes_over = takes_over && user.profile(service, None).is_some_and(|own| own.allows(Right::TakeOverAlias));
        let loser = if is_wanted { self.contest_alias(service, &user.id, alias, takes_over)? } else { None };
        if let Some(loser) = &loser {
            self.directory.bindings.release(loser, self.now, (service, Topic::Aliases), alias);
        }
        let holder = is_wanted.then(Binding::fixed_client);
        self.set_holders((service, user), (Topic::Aliases, alias), holder.as_slice());
        Ok(loser)
    }

    fn note_log_on(&self, (service, user): (Service, &User), clients: &[Arc<str>], time: Duration) {
        self.change_visitor((service, user), clients, |binding| {
            let is_logged_on = clients.contains(&binding.client_id);
            if is_logged_on {
                binding.expires_at = self.now + time;
            } else if binding.reach == (Reach::Partner { is_logged_on: true }) {
                binding.holdings[Topic::Groups.index()] = Arc::default();
            }
            binding.reach = Reach::Partner { is_logged_on };
        });
    }

    fn set_holders(&self, user: (Service, &User), (topic, id): (Topic, &Identity), clients: &[Arc<str>]) {
        self.change_visitor(user, clients, |binding| {
            let others = binding.held(topic).iter().filter(|held| *held != id);
            binding.holdings[topic.index()] =
                others.chain(clients.contains(&binding.client_id).then_some(id)).cloned().collect();
        });
    }
}

//! The participating function tells each controlling function which of our users hold its groups and aliases (TS 24.281
//! 8.2.2.2.6 and 20.2.2.2.6). The function that controls a user's own calls also learns the registrations and the
//! location of the user, by which ad hoc calls select users.
//!
//! The publisher compares the present state with the state that it has published. So no change is lost while a partner
//! is down.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::context::{PeerContext, PeerEvent};
use super::pending::{PendingRequest, PendingRequests};
use super::publication::{DeviceState, Publication, PublishedState, Subject};
use crate::directory::{Function, Partner, TrafficKind, User};
use crate::procedure::affiliation::MAX_EXPIRES;
use crate::procedure::interconnect::partner_target;
use crate::procedure::{RequestContext, with_asserted_identity};
use crate::sip::ServerId;
use crate::state::Binding;
use crate::time::{Moment, earliest};
use crate::wire::sip::{Message, Status};
use crate::wire::xml::presence::MembershipKind;
use crate::wire::{Identity, Service, Urgency, Warning, WarningCode};

/// The limit on the users with a pending request to one partner. Each user has one request at a time.
const MAX_USERS_IN_FLIGHT: usize = 32;

/// This limit keeps a pass over all users from stalling the shard.
const USERS_PER_PASS: usize = 256;

/// The pause after a partner has failed to accept a publication.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// Keeps the controlling functions of other servers up to date about the users of one shard.
#[derive(Default)]
pub struct Publisher {
    /// By the partner's name.
    peers: BTreeMap<String, PeerPublications>,
}

/// The publications to one partner.
struct PeerPublications {
    partner: Arc<Partner>,
    /// The published state of each user and subject. `None` marks a state that the partner may have forgotten.
    published: BTreeMap<Identity, BTreeMap<Subject, Option<PublishedState>>>,
    waiting: BTreeSet<Identity>,
    /// The users with a device that may have restarted since the last PUBLISH.
    started: BTreeSet<Identity>,
    in_flight: BTreeSet<Identity>,
    paused_until: Moment,
}

impl Publisher {
    pub fn mark_changed(&mut self, context: &RequestContext<'_>, user: &Identity) {
        if context.directory.partners.home_of(user).is_none() {
            for peer in self.peers.values_mut() {
                peer.waiting.insert(user.clone());
            }
        }
    }

    /// Records that a device of the user may have restarted. A call of `PeerClient::publish_changes` must follow.
    pub fn record_device_start(&mut self, user: &Identity) {
        for peer in self.peers.values_mut() {
            peer.started.insert(user.clone());
        }
    }

    /// Publishes everything again: to all servers at the start, or to one server that may have restarted.
    pub fn republish(
        &mut self,
        context: &RequestContext<'_>,
        server: Option<ServerId>,
        is_on_shard: impl Fn(&Identity) -> bool,
    ) {
        let partners = &context.directory.partners;
        if !partners.local_role.has(Function::Terminating) {
            return;
        }
        let controlling = || partners.all.iter().filter(|partner| partner.role.has(Function::Controlling));
        self.peers.retain(|name, _| controlling().any(|partner| partner.name == *name));
        for partner in controlling().filter(|partner| server.is_none_or(|server| server == partner.server)) {
            let peer = self.peers.entry(partner.name.clone()).or_insert_with(|| PeerPublications::new(partner.clone()));
            peer.partner = partner.clone();
            peer.published.values_mut().flat_map(BTreeMap::values_mut).for_each(|state| *state = None);
            let users = context.directory.users().map(|user| &user.id);
            peer.waiting.extend(users.filter(|id| is_on_shard(id) && partners.home_of(id).is_none()).cloned());
            peer.paused_until = Moment::START;
        }
    }

    pub fn send_due(&mut self, outbound: &mut PeerContext<'_, '_>, requests: &mut PendingRequests) {
        for peer in self.peers.values_mut() {
            for _ in 0..USERS_PER_PASS {
                if peer.deadline().is_none_or(|at| at > outbound.context.now) {
                    break;
                }
                let Some(user) = peer.waiting.pop_first() else { break };
                // A user with a pending request is examined again when the response arrives.
                if !peer.in_flight.contains(&user)
                    && let Some(next) = peer.next_for(outbound.context, &user)
                {
                    peer.send(outbound, requests, next);
                }
            }
        }
    }

    pub fn handle_outcome(
        &mut self,
        outbound: &mut PeerContext<'_, '_>,
        publication: Publication,
        response: Option<&Message>,
    ) {
        // A wrong key counts as a missing response. The operator must correct the key, and the users must not lose
        // their groups meanwhile.
        let key_errors = [WarningCode::INTEGRITY_CHECK_FAILED, WarningCode::CANNOT_DECRYPT];
        let is_unread = response.into_iter().flat_map(Warning::codes_of).any(|code| key_errors.contains(&code));
        if let Some(peer) = self.peers.get_mut(&publication.partner.name) {
            peer.handle_outcome(outbound, publication, response.and_then(Message::status).filter(|_| !is_unread));
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest(self.peers.values().map(PeerPublications::deadline))
    }
}

impl PeerPublications {
    fn new(partner: Arc<Partner>) -> Self {
        let (published, waiting, started, in_flight) = Default::default();
        Self { partner, published, waiting, started, in_flight, paused_until: Moment::START }
    }

    fn deadline(&self) -> Option<Moment> {
        (!self.waiting.is_empty() && self.in_flight.len() < MAX_USERS_IN_FLIGHT).then_some(self.paused_until)
    }

    /// The first subject of this user whose state differs from the published state.
    fn next_for(&mut self, context: &RequestContext<'_>, user: &Identity) -> Option<Publication> {
        let states = context.directory.user(user).map(|user| self.current_states(context, user)).unwrap_or_default();
        let published = self.published.get(user);
        let has_changed_state = |(subject, state): &(&Subject, &PublishedState)| {
            published.and_then(|published| published.get(*subject)?.as_ref()) != Some(*state)
        };
        let new = states.iter().find(has_changed_state).map(|(subject, _)| subject);
        let gone = || published?.keys().find(|subject| !states.contains_key(*subject));
        // Any PUBLISH can say that a device has started. If nothing else has changed, an earlier PUBLISH is repeated.
        let is_starting = self.started.contains(user);
        let repeat = || states.keys().find(|subject| is_starting && **subject != Subject::Location);
        let subject = new.or_else(gone).or_else(repeat)?.clone();
        let state = states.get(&subject).cloned();
        let has_started = subject != Subject::Location && self.started.remove(user);
        Some(Publication { partner: self.partner.clone(), user: user.clone(), subject, state, has_started })
    }

    fn current_states(&self, context: &RequestContext<'_>, user: &User) -> BTreeMap<Subject, PublishedState> {
        let directory = context.directory;
        let is_partners = |id: &Identity| {
            directory.partners.with_function(Function::Controlling, id).is_some_and(|it| it.name == self.partner.name)
        };
        let mut devices = BTreeMap::<Subject, Vec<DeviceState>>::new();
        for service in Service::ALL {
            let mut bindings = context.bindings_of(&user.id, service);
            if user.contact.is_some() && user.profile(service, None).is_some() {
                let fixed = bindings.extract_if(.., |binding| &*binding.client_id == Binding::FIXED_CLIENT).last();
                let fixed = fixed.unwrap_or_else(|| Binding::of_fixed_position(service, user, context.now));
                let holdings = [
                    fixed.groups_as_fixed_position(user, directory).into(),
                    fixed.held(MembershipKind::Aliases).into(),
                ];
                bindings.push(Binding { holdings, expires_at: Moment::START + MAX_EXPIRES, ..fixed });
            }
            for binding @ Binding { client_id, expires_at, takes_over, .. } in &bindings {
                let held = MembershipKind::ALL.into_iter().flat_map(|kind| {
                    let ids = binding.held(kind).iter().filter(|id| is_partners(id));
                    ids.map(move |id| Subject::Membership(service, kind, id.clone()))
                });
                for subject in held.chain(is_partners(&user.id).then_some(Subject::Registration(service))) {
                    let state =
                        DeviceState { client: client_id.clone(), expires_at: *expires_at, takes_over: *takes_over };
                    devices.entry(subject).or_default().push(state);
                }
            }
        }
        let place = context.state.locations.get(&user.id).filter(|_| is_partners(&user.id));
        let place = place.map(|place| (Subject::Location, PublishedState::Location(*place)));
        devices.into_iter().map(|(subject, devices)| (subject, PublishedState::Devices(devices))).chain(place).collect()
    }

    fn send(&mut self, outbound: &mut PeerContext<'_, '_>, requests: &mut PendingRequests, publication: Publication) {
        let (service, traffic) = match publication.subject {
            Subject::Membership(service, MembershipKind::Groups, _) => (service, Some(TrafficKind::GroupCalls)),
            Subject::Registration(service) | Subject::Membership(service, ..) => (service, None),
            Subject::Location => {
                let user = outbound.context.directory.user(&publication.user);
                let usable =
                    self.partner.services.iter().find(|it| user.is_some_and(|user| user.profile(**it, None).is_some()));
                (usable.copied().unwrap_or(Service::McPtt), None)
            }
        };
        let leg = requests.new_leg();
        let (method, content) = publication.write(service, outbound.context.now);
        let (function, user) = (Function::Controlling, &publication.user);
        let target = partner_target(&self.partner, function, service, traffic, user, Urgency::Normal, outbound.context);
        let sent = target.map(|to| {
            let content = to.add_target_headers(service, with_asserted_identity(service, content, outbound.context));
            outbound.send(leg, &to, service, method, content)
        });
        match sent {
            Ok(Some(_)) => {
                self.in_flight.insert(publication.user.clone());
                requests.insert(leg, self.partner.server, PendingRequest::Publication(publication.into()));
            }
            unsent => self.handle_outcome(outbound, publication, unsent.err().map(|refusal| refusal.rejection.status)),
        }
    }

    fn handle_outcome(
        &mut self,
        outbound: &mut PeerContext<'_, '_>,
        Publication { user, subject, state, has_started, .. }: Publication,
        status: Option<Status>,
    ) {
        self.in_flight.remove(&user);
        self.waiting.insert(user.clone());
        let published = self.published.entry(user.clone()).or_default();
        if is_worth_retrying(status) {
            // The request may have arrived all the same, so the state at the partner is unknown.
            published.insert(subject, None);
            self.started.extend(has_started.then_some(user));
            self.paused_until = outbound.context.now + RETRY_INTERVAL;
            return;
        }
        if let Subject::Membership(service, kind, id) = &subject {
            let is_held = state.is_some() && status.is_some_and(Status::is_success);
            let has_changed = outbound.context.state.record_partner_confirmation(&user, *service, id, is_held);
            let is_refused = state.is_some() && !is_held;
            if is_refused {
                outbound.context.state.bindings.release(&user, outbound.context.now, *service, *kind, id);
            }
            if has_changed || is_refused {
                outbound.events.push(PeerEvent::UserChanged(user.clone()));
            }
        }
        match state {
            Some(state) => published.insert(subject, Some(state)),
            None => published.remove(&subject),
        };
        if published.is_empty() {
            self.published.remove(&user);
        }
    }
}

fn is_worth_retrying(status: Option<Status>) -> bool {
    status.is_none_or(|status| status == Status::REQUEST_TIMEOUT || (500..600).contains(&status.0))
}

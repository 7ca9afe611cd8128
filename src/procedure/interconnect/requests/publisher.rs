//! The participating function tells each controlling function which of our users hold its groups and aliases (TS 24.281
//! 8.2.2.2.6 and 20.2.2.2.6). The function that controls a user's own calls also learns the registrations and the
//! location of the user, by which ad hoc calls select users.
//!
//! The publisher compares the present state with the state that it has published. So no change is lost while a partner
//! is down.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::context::{News, PeerContext};
use super::pending::{Errand, Errands};
use super::publication::{DeviceFact, Fact, Publication, Subject};
use crate::directory::{Binding, Function, Partner, Traffic, User};
use crate::procedure::affiliation::FOR_EVER;
use crate::procedure::context::RequestContext;
use crate::procedure::interconnect::reach_partner;
use crate::procedure::targets::with_asserted_identity;
use crate::sip::ServerId;
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::sip::{Message, Status};
use crate::wire::urgency::Urgency;
use crate::wire::warning::{Warning, WarningCode};
use crate::wire::xml::presence::Topic;

/// The limit on the users with a pending request to one partner. Each user has one request at a time.
const WINDOW: usize = 32;

/// This limit keeps a pass over all users from stalling the shard.
const USERS_IN_A_ROUND: usize = 256;

/// The pause after a partner has failed to accept a publication.
const RETRY_TIME: Duration = Duration::from_secs(5);

/// Keeps the controlling functions of other servers up to date about the users of one shard.
#[derive(Default)]
pub struct Publisher {
    /// By the partner's name.
    lanes: BTreeMap<String, Lane>,
}

/// The publications to one partner.
struct Lane {
    partner: Arc<Partner>,
    /// The published state of each user and subject. `None` marks a state that the partner may have forgotten.
    told: BTreeMap<Identity, BTreeMap<Subject, Option<Fact>>>,
    waiting: BTreeSet<Identity>,
    /// The users with a device that may have restarted since the last PUBLISH.
    started: BTreeSet<Identity>,
    under_way: BTreeSet<Identity>,
    paused_until: Moment,
}

impl Publisher {
    pub fn follow_change(&mut self, context: &RequestContext<'_>, user: &Identity) {
        if context.directory.partners.home_of(user).is_none() {
            for lane in self.lanes.values_mut() {
                lane.waiting.insert(user.clone());
            }
        }
    }

    pub fn note_start(&mut self, user: &Identity) {
        for lane in self.lanes.values_mut() {
            lane.started.insert(user.clone());
        }
    }

    pub fn start_again(
        &mut self,
        context: &RequestContext<'_>,
        server: Option<ServerId>,
        is_own: impl Fn(&Identity) -> bool,
    ) {
        let partners = &context.directory.partners;
        self.lanes
            .retain(|name, _| partners.all.iter().any(|it| it.name == *name && it.role.has(Function::Controlling)));
        let is_meant = |partner: &&Arc<Partner>| {
            partner.role.has(Function::Controlling) && server.is_none_or(|it| it == partner.server)
        };
        for partner in partners.all.iter().filter(is_meant) {
            let lane = self.lanes.entry(partner.name.clone()).or_insert_with(|| Lane::new(partner.clone()));
            lane.partner = partner.clone();
            lane.told.values_mut().flat_map(BTreeMap::values_mut).for_each(|fact| *fact = None);
            let served = context
                .directory
                .users()
                .map(|user| &user.id)
                .filter(|id| is_own(id) && partners.home_of(id).is_none());
            lane.waiting.extend(served.cloned());
            lane.paused_until = Moment::START;
        }
    }

    pub fn send_due(&mut self, round: &mut PeerContext<'_, '_>, errands: &mut Errands) {
        for lane in self.lanes.values_mut() {
            for _ in 0..USERS_IN_A_ROUND {
                if lane.deadline().is_none_or(|at| at > round.context.now) {
                    break;
                }
                let Some(user) = lane.waiting.pop_first() else { break };
                // A user with a pending request is examined again when the response arrives.
                if !lane.under_way.contains(&user)
                    && let Some(next) = lane.next_for(round.context, &user)
                {
                    lane.send(round, errands, next);
                }
            }
        }
    }

    pub fn conclude(&mut self, round: &mut PeerContext<'_, '_>, publication: Publication, response: Option<&Message>) {
        // A wrong key counts as a missing response. The operator must correct the key, and the users must not lose
        // their groups meanwhile.
        let is_unread = response
            .into_iter()
            .flat_map(Warning::codes_of)
            .any(|code| [WarningCode::INTEGRITY_CHECK_FAILED, WarningCode::CANNOT_DECRYPT].contains(&code));
        if let Some(lane) = self.lanes.get_mut(&publication.partner.name) {
            lane.conclude(round, publication, response.and_then(Message::status).filter(|_| !is_unread));
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest(self.lanes.values().map(Lane::deadline))
    }
}

impl Lane {
    fn new(partner: Arc<Partner>) -> Self {
        Self {
            partner,
            told: BTreeMap::new(),
            waiting: BTreeSet::new(),
            started: BTreeSet::new(),
            under_way: BTreeSet::new(),
            paused_until: Moment::START,
        }
    }

    fn deadline(&self) -> Option<Moment> {
        (!self.waiting.is_empty() && self.under_way.len() < WINDOW).then_some(self.paused_until)
    }

    /// The first subject of this user whose state differs from the published state.
    fn next_for(&mut self, context: &RequestContext<'_>, user: &Identity) -> Option<Publication> {
        let facts = context.directory.user(user).map(|user| self.facts_of(context, user)).unwrap_or_default();
        let told = self.told.get(user);
        let is_news =
            |(subject, fact): &(&Subject, &Fact)| told.and_then(|told| told.get(*subject)?.as_ref()) != Some(*fact);
        let new = facts.iter().find(is_news).map(|(subject, fact)| (subject, Some(fact.clone())));
        let gone = || Some((told?.keys().find(|subject| !facts.contains_key(*subject))?, None));
        // Any PUBLISH can say that a device has started. If nothing else has changed, an earlier PUBLISH is repeated.
        let is_starting = self.started.contains(user);
        let repeat = || {
            facts
                .iter()
                .find(|(subject, _)| is_starting && **subject != Subject::Location)
                .map(|(subject, fact)| (subject, Some(fact.clone())))
        };
        let (subject, fact) = new.or_else(gone).or_else(repeat)?;
        let has_started = *subject != Subject::Location && self.started.remove(user);
        Some(Publication {
            partner: self.partner.clone(),
            user: user.clone(),
            subject: subject.clone(),
            fact,
            has_started,
        })
    }

    fn facts_of(&self, context: &RequestContext<'_>, user: &User) -> BTreeMap<Subject, Fact> {
        let directory = context.directory;
        let is_partners = |id: &Identity| {
            directory.partners.with(Function::Controlling, id).is_some_and(|it| it.name == self.partner.name)
        };
        let mut devices = BTreeMap::<Subject, Vec<DeviceFact>>::new();
        for service in Service::ALL {
            let mut bindings = directory.bindings.of(&user.id, context.now);
            bindings.retain(|binding| binding.service == service);
            if user.contact.is_some() && user.profile(service, None).is_some() {
                let own = bindings.extract_if(.., |binding| &*binding.client_id == Binding::FIXED_CLIENT).last();
                let own = own.unwrap_or_else(|| Binding::of_fixed_position(service, user, context.now));
                let groups = BTreeSet::from_iter(
                    directory
                        .groups_of_fixed_position(user, service)
                        .into_iter()
                        .chain(own.held(Topic::Groups).to_vec()),
                );
                let holdings = [groups.into_iter().collect(), own.held(Topic::Aliases).into()];
                bindings.push(Binding { holdings, expires_at: Moment::START + FOR_EVER, ..own });
            }
            for binding @ Binding { client_id, expires_at, takes_over, .. } in &bindings {
                let held =
                    Topic::ALL.into_iter().flat_map(|topic| binding.held(topic).iter().map(move |id| (topic, id)));
                let held = held
                    .filter(|(_, id)| is_partners(id))
                    .map(|(topic, id)| Subject::Holding(service, topic, id.clone()));
                for subject in held.chain(is_partners(&user.id).then_some(Subject::LogOn(service))) {
                    let fact =
                        DeviceFact { client: client_id.clone(), expires_at: *expires_at, takes_over: *takes_over };
                    devices.entry(subject).or_default().push(fact);
                }
            }
        }
        let place = directory
            .locations
            .get(&user.id)
            .filter(|_| is_partners(&user.id))
            .map(|place| (Subject::Location, Fact::Place(*place)));
        devices.into_iter().map(|(subject, devices)| (subject, Fact::Devices(devices))).chain(place).collect()
    }

    fn send(&mut self, round: &mut PeerContext<'_, '_>, errands: &mut Errands, publication: Publication) {
        let (service, traffic) = match publication.subject {
            Subject::Holding(service, Topic::Groups, _) => (service, Some(Traffic::GroupCalls)),
            Subject::LogOn(service) | Subject::Holding(service, ..) => (service, None),
            Subject::Location => {
                let user = round.context.directory.user(&publication.user);
                let usable =
                    self.partner.services.iter().find(|it| user.is_some_and(|user| user.profile(**it, None).is_some()));
                (usable.copied().unwrap_or(Service::McPtt), None)
            }
        };
        let function = (&*self.partner, Function::Controlling);
        let leg = errands.new_leg();
        let (method, content) = publication.write(service, round.context.now);
        let sent =
            reach_partner(function, (service, traffic), &publication.user, Urgency::Normal, round.context).map(|to| {
                let content = to.addressed(service, with_asserted_identity(service, content, round.context));
                round.send(leg, &to, service, method, content)
            });
        match sent {
            Ok(Some(_)) => {
                self.under_way.insert(publication.user.clone());
                errands.insert(leg, self.partner.server, Errand::Publication(publication.into()));
            }
            unsent => self.conclude(round, publication, unsent.err().map(|refusal| refusal.rejection.status)),
        }
    }

    fn conclude(
        &mut self,
        round: &mut PeerContext<'_, '_>,
        Publication { user, subject, fact, has_started, .. }: Publication,
        status: Option<Status>,
    ) {
        self.under_way.remove(&user);
        self.waiting.insert(user.clone());
        let told = self.told.entry(user.clone()).or_default();
        if is_worth_retrying(status) {
            // The request may have arrived all the same, so the state at the partner is unknown.
            told.insert(subject, None);
            self.started.extend(has_started.then_some(user));
            self.paused_until = round.context.now + RETRY_TIME;
            return;
        }
        if let Subject::Holding(service, topic, id) = &subject {
            let is_held = fact.is_some() && status.is_some_and(Status::is_success);
            let has_changed = round.context.directory.confirm(&user, (*service, id), is_held);
            let is_refused = fact.is_some() && !is_held;
            if is_refused {
                round.context.directory.bindings.release(&user, round.context.now, (*service, *topic), id);
            }
            if has_changed || is_refused {
                round.news.push(News::Changed(user.clone()));
            }
        }
        match fact {
            Some(fact) => told.insert(subject, Some(fact)),
            None => told.remove(&subject),
        };
        if told.is_empty() {
            self.told.remove(&user);
        }
    }
}

fn is_worth_retrying(status: Option<Status>) -> bool {
    status.is_none_or(|status| status == Status::REQUEST_TIMEOUT || (500..600).contains(&status.0))
}

//! Subscriptions to a user's affiliations and aliases (TS 24.281 8.2.2.2.4 and 8.2.2.2.5).

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::participating::{affiliation_clause, served_user};
use crate::directory::{Barring, Binding, Reach, User};
use crate::procedure::registration::{determine_sender, identify_sender};
use crate::procedure::{CallIdentifiers, Refusal, RequestContext, info_among};
use crate::sip::{Command, Event, Hop, Incoming, Leg, Notice, Notifier, Subscribing};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::multipart::{self, Part};
use crate::wire::service::Service;
use crate::wire::sip::Content;
use crate::wire::xml::presence::{self, Statement, Topic};

/// The subscriptions of one shard to affiliations and functional aliases.
#[derive(Default)]
pub struct Watchers {
    /// The notifier files each subscription under the watched user.
    notifier: Notifier<Part>,
    /// The document that each subscription was last sent.
    last_documents: BTreeMap<Leg, (Service, Part)>,
    subscribers: BTreeMap<Leg, Subscriber>,
    last_leg: u32,
}

/// An admitted subscription, which [`PresenceSubscriptions::accept`] takes together with the SUBSCRIBE.
pub struct PresenceSubscription {
    service: Service,
    watched: Identity,
    way_back: Hop,
    subscriber: Subscriber,
}

/// The device that has subscribed.
struct Subscriber {
    user: Identity,
    client: Arc<str>,
}

/// Whether a subscriber is sent a document that it has had already.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NotifyPolicy {
    /// Every SUBSCRIBE must be followed by a NOTIFY.
    Always,
    IfChanged,
}

impl Notice for Part {
    fn content(&self, _: &Identity, _: u32) -> Content {
        Content::new().parts([self.clone()])
    }
}

pub fn admit_presence_subscription(
    service: Service,
    request: &Incoming,
    context: &mut RequestContext<'_>,
) -> Result<PresenceSubscription, Refusal> {
    let sender = identify_sender(request, context)?;
    let parts = multipart::parts_of(&request.message).map_err(Refusal::malformed)?;
    let info = info_among(&parts, service)?.unwrap_or_default();
    let client = info.client_id.as_deref();
    let party = determine_sender(service, &request.message, &sender, client, affiliation_clause(service), context)?;
    Ok(PresenceSubscription {
        service,
        watched: served_user(service, &party, info.request_uri.as_ref(), context)?.id.clone(),
        way_back: sender.way_back(request),
        subscriber: Subscriber { user: party.user.id.clone(), client: party.client.clone() },
    })
}

fn presence_of(service: Service, user: &User, context: &RequestContext<'_>) -> Part {
    let mut bindings = context.directory.bindings.of(&user.id, context.now);
    bindings.retain(|binding| binding.service == service);
    if user.contact.is_some() && !bindings.iter().any(|binding| binding.reach == Reach::Fixed) {
        bindings.push(Binding::of_fixed_position(service, user, context.now));
    }
    let statement = |topic: Topic| {
        let of_client = |binding: &Binding| match (&binding.reach, topic) {
            (Reach::Fixed, Topic::Groups) => {
                let groups = context.directory.groups_of_fixed_position(user, service).into_iter();
                Vec::from_iter(BTreeSet::from_iter(groups.chain(binding.held(topic).to_vec())))
            }
            _ => binding.held(topic).to_vec(),
        };
        let clients: Vec<_> =
            bindings.iter().map(|binding| (binding.client_id.to_string(), of_client(binding))).collect();
        let id =
            bindings.iter().rev().find_map(|binding| binding.publications[topic.index()].as_deref()).map(str::to_owned);
        let held = clients.iter().flat_map(|(_, ids)| ids);
        let unsettled = held.filter(|id| context.directory.awaits_partner(&user.id, service, id)).cloned().collect();
        Some(Statement { clients, id, unsettled, takes_over: false })
    };
    presence::to_part(service, &user.id, &Topic::ALL.map(statement), true)
}

impl Watchers {
    pub fn accept(
        &mut self,
        context: &mut RequestContext<'_>,
        commands: &mut Vec<(Leg, Command)>,
        names: &dyn CallIdentifiers,
        request: Box<Incoming>,
        subscription: PresenceSubscription,
    ) {
        let PresenceSubscription { service, watched, way_back, subscriber } = subscription;
        let legs = std::iter::repeat_with(|| {
            self.last_leg = self.last_leg % Leg::MAX_NUMBER + 1;
            Leg(self.last_leg)
        });
        let Some(leg) = legs.take(Leg::MAX_NUMBER as usize).find(|leg| !self.notifier.has(*leg)) else { return };
        self.subscribers.insert(leg, subscriber);
        let tag = names.tag(leg, context.random);
        let contact = format!("<{}>", way_back.local_uri(service.names().prefix));
        let subscribing = Subscribing { request, way_back, user: watched.clone() };
        self.notifier.accept(&mut sip(context, commands), leg, subscribing, &tag, contact);
        self.notify(context, commands, leg, service, &watched, NotifyPolicy::Always);
    }

    pub fn handle_event(
        &mut self,
        context: &mut RequestContext<'_>,
        commands: &mut Vec<(Leg, Command)>,
        leg: Leg,
        event: Event,
    ) {
        let refreshed = self.notifier.handle_event(&mut sip(context, commands), leg, event);
        if let Some((user, service)) = refreshed.zip(self.last_documents.get(&leg).map(|(service, _)| *service)) {
            self.notify(context, commands, leg, service, &user, NotifyPolicy::Always);
        }
        self.remove_ended();
    }

    /// Notifies the subscribers of a user whose groups or aliases may have changed.
    pub fn follow_change(
        &mut self,
        context: &mut RequestContext<'_>,
        commands: &mut Vec<(Leg, Command)>,
        user: &Identity,
    ) {
        for leg in self.notifier.of(user) {
            if let Some(&(service, _)) = self.last_documents.get(&leg) {
                self.notify(context, commands, leg, service, user, NotifyPolicy::IfChanged);
            }
        }
    }

    /// Ends the subscriptions of the devices that `barring` names.
    pub fn bar(&mut self, context: &mut RequestContext<'_>, commands: &mut Vec<(Leg, Command)>, barring: &Barring) {
        for (leg, Subscriber { user, client }) in &self.subscribers {
            if self.last_documents.get(leg).is_some_and(|(service, _)| barring.of(*service, user, client).is_some()) {
                // RFC 6665 4.1.3: the subscriber may try again, and is then authorised afresh.
                self.notifier.end(&mut sip(context, commands), *leg, "deactivated");
            }
        }
    }

    pub fn handle_timeout(&mut self, context: &mut RequestContext<'_>, commands: &mut Vec<(Leg, Command)>) {
        self.notifier.handle_timeout(&mut sip(context, commands));
        self.remove_ended();
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.notifier.deadline()
    }

    fn notify(
        &mut self,
        context: &mut RequestContext<'_>,
        commands: &mut Vec<(Leg, Command)>,
        leg: Leg,
        service: Service,
        user: &Identity,
        policy: NotifyPolicy,
    ) {
        let Some(document) = context.directory.user(user).map(|user| presence_of(service, user, context)) else {
            return;
        };
        let former = self.last_documents.insert(leg, (service, document.clone()));
        if policy == NotifyPolicy::Always || former.is_none_or(|(_, former)| former != document) {
            self.notifier.restate(&mut sip(context, commands), leg, [document]);
        }
    }

    /// Removes the entries of ended subscriptions. This happens only when they are half of all entries, so that the
    /// cost for each subscription is small.
    fn remove_ended(&mut self) {
        if self.last_documents.len() > 2 * self.notifier.count() {
            self.last_documents.retain(|leg, _| self.notifier.has(*leg));
            self.subscribers.retain(|leg, _| self.notifier.has(*leg));
        }
    }
}

fn sip<'a>(context: &'a mut RequestContext<'_>, commands: &'a mut Vec<(Leg, Command)>) -> crate::sip::Context<'a> {
    crate::sip::Context { now: context.now, random: context.random, commands }
}

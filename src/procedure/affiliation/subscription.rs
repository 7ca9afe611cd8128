//! Subscriptions to a user's affiliations and aliases (TS 24.281 8.2.2.2.4 and 8.2.2.2.5).

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::participating::{affiliation_clause, served_user};
use crate::directory::User;
use crate::procedure::registration::{authenticate_sender, determine_sender};
use crate::procedure::{CallIdentifiers, Refusal, RequestContext, read_info};
use crate::sip::{Command, Hop, IncomingRequest, LegId, Notifier, NotifyContent, SubscribeRequest, TransactionEvent};
use crate::state::{Barring, Binding, BindingRoute};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::multipart::{self, Part};
use crate::wire::service::Service;
use crate::wire::sip::Content;
use crate::wire::xml::presence::{self, Topic, TopicStatus};

/// The subscriptions of one shard to affiliations and functional aliases.
#[derive(Default)]
pub struct PresenceSubscriptions {
    /// The notifier files each subscription under the watched user.
    notifier: Notifier<Part>,
    /// The document that each subscription was last sent.
    last_documents: BTreeMap<LegId, (Service, Part)>,
    subscribers: BTreeMap<LegId, Subscriber>,
    last_leg: u32,
}

/// An admitted subscription, which [`PresenceSubscriptions::accept`] takes together with the SUBSCRIBE.
pub struct PresenceSubscription {
    service: Service,
    watched: Identity,
    return_hop: Hop,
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

impl NotifyContent for Part {
    fn content(&self, _: &Identity, _: u32) -> Content {
        Content::new().parts([self.clone()])
    }
}

pub fn admit_presence_subscription(
    service: Service,
    request: &IncomingRequest,
    context: &mut RequestContext<'_>,
) -> Result<PresenceSubscription, Refusal> {
    let sender = authenticate_sender(request, context)?;
    let parts = multipart::parts_of(&request.message).map_err(Refusal::malformed)?;
    let info = read_info(&parts, service)?.unwrap_or_default();
    let client = info.client_id.as_deref();
    let party = determine_sender(service, &request.message, &sender, client, affiliation_clause(service), context)?;
    Ok(PresenceSubscription {
        service,
        watched: served_user(service, &party, info.request_uri.as_ref(), context)?.id.clone(),
        return_hop: sender.return_hop(request),
        subscriber: Subscriber { user: party.user.id.clone(), client: party.client_id.clone() },
    })
}

fn presence_of(service: Service, user: &User, context: &RequestContext<'_>) -> Part {
    let mut bindings = context.state.bindings.of(&user.id, context.now);
    bindings.retain(|binding| binding.service == service);
    if user.contact.is_some() && !bindings.iter().any(|binding| binding.route == BindingRoute::Fixed) {
        bindings.push(Binding::of_fixed_position(service, user, context.now));
    }
    let statement = |topic: Topic| {
        let of_client = |binding: &Binding| match (&binding.route, topic) {
            (BindingRoute::Fixed, Topic::Groups) => {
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
        let pending = held.filter(|id| context.holdings().awaits_partner(&user.id, service, id)).cloned().collect();
        Some(TopicStatus { clients, id, pending, takes_over: false })
    };
    presence::to_part(service, &user.id, &Topic::ALL.map(statement), true)
}

impl PresenceSubscriptions {
    pub fn accept(
        &mut self,
        context: &mut RequestContext<'_>,
        commands: &mut Vec<(LegId, Command)>,
        identifiers: &dyn CallIdentifiers,
        request: Box<IncomingRequest>,
        subscription: PresenceSubscription,
    ) {
        let PresenceSubscription { service, watched, return_hop, subscriber } = subscription;
        let legs = std::iter::repeat_with(|| {
            self.last_leg = self.last_leg % LegId::MAX_NUMBER + 1;
            LegId(self.last_leg)
        });
        let Some(leg) = legs.take(LegId::MAX_NUMBER as usize).find(|leg| !self.notifier.contains(*leg)) else { return };
        self.subscribers.insert(leg, subscriber);
        let tag = identifiers.tag(leg, context.random);
        let contact = format!("<{}>", return_hop.local_uri(service.names().prefix));
        let subscribing = SubscribeRequest { request, notify_hop: return_hop, user: watched.clone() };
        self.notifier.accept(&mut sip(context, commands), leg, subscribing, &tag, contact);
        self.notify(context, commands, leg, service, &watched, NotifyPolicy::Always);
    }

    pub fn handle_event(
        &mut self,
        context: &mut RequestContext<'_>,
        commands: &mut Vec<(LegId, Command)>,
        leg: LegId,
        event: TransactionEvent,
    ) {
        let refreshed = self.notifier.handle_event(&mut sip(context, commands), leg, event);
        if let Some((user, service)) = refreshed.zip(self.last_documents.get(&leg).map(|(service, _)| *service)) {
            self.notify(context, commands, leg, service, &user, NotifyPolicy::Always);
        }
        self.remove_ended();
    }

    /// Notifies the subscribers of a user whose groups or aliases may have changed.
    pub fn notify_change(
        &mut self,
        context: &mut RequestContext<'_>,
        commands: &mut Vec<(LegId, Command)>,
        user: &Identity,
    ) {
        for leg in self.notifier.legs_of(user) {
            if let Some(&(service, _)) = self.last_documents.get(&leg) {
                self.notify(context, commands, leg, service, user, NotifyPolicy::IfChanged);
            }
        }
    }

    /// Ends the subscriptions of the devices that `barring` names.
    pub fn terminate_barred(
        &mut self,
        context: &mut RequestContext<'_>,
        commands: &mut Vec<(LegId, Command)>,
        barring: &Barring,
    ) {
        for (leg, Subscriber { user, client }) in &self.subscribers {
            if self.last_documents.get(leg).is_some_and(|(service, _)| barring.of(*service, user, client).is_some()) {
                // RFC 6665 4.1.3: the subscriber may try again, and is then authorised afresh.
                self.notifier.terminate(&mut sip(context, commands), *leg, "deactivated");
            }
        }
    }

    pub fn handle_timeout(&mut self, context: &mut RequestContext<'_>, commands: &mut Vec<(LegId, Command)>) {
        self.notifier.handle_timeout(&mut sip(context, commands));
        self.remove_ended();
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.notifier.deadline()
    }

    fn notify(
        &mut self,
        context: &mut RequestContext<'_>,
        commands: &mut Vec<(LegId, Command)>,
        leg: LegId,
        service: Service,
        user: &Identity,
        policy: NotifyPolicy,
    ) {
        let Some(document) = context.directory.user(user).map(|user| presence_of(service, user, context)) else {
            return;
        };
        let former = self.last_documents.insert(leg, (service, document.clone()));
        if policy == NotifyPolicy::Always || former.is_none_or(|(_, former)| former != document) {
            self.notifier.notify_full_state(&mut sip(context, commands), leg, [document]);
        }
    }

    /// Removes the entries of ended subscriptions. This happens only when they are half of all entries, so that the
    /// cost for each subscription is small.
    fn remove_ended(&mut self) {
        if self.last_documents.len() > 2 * self.notifier.count() {
            self.last_documents.retain(|leg, _| self.notifier.contains(*leg));
            self.subscribers.retain(|leg, _| self.notifier.contains(*leg));
        }
    }
}

fn sip<'a>(context: &'a mut RequestContext<'_>, commands: &'a mut Vec<(LegId, Command)>) -> crate::sip::SipContext<'a> {
    crate::sip::SipContext { now: context.now, random: context.random, commands }
}

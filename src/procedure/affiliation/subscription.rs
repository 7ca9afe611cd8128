//! Subscriptions to a user's affiliations and aliases (TS 24.281 8.2.2.2.4 and 8.2.2.2.5).

use std::collections::BTreeMap;
use std::sync::Arc;

use super::participating::{affiliation_clause, served_user};
use crate::directory::User;
use crate::procedure::registration::{authenticate_sender, determine_sender};
use crate::procedure::{CallIdentifiers, Commands, LegNumbers, Refusal, RequestContext, read_info};
use crate::sip::{
    Hop, IncomingRequest, LegId, Notifier, NotifyContent, SipContext, SubscribeRequest, TransactionEvent,
};
use crate::state::{Barring, Binding, BindingRoute};
use crate::time::Moment;
use crate::wire::sip::Content;
use crate::wire::xml::presence::{self, ClientMemberships, MembershipKind};
use crate::wire::{Identity, Part, Service, multipart};

/// The subscriptions of one shard to affiliations and functional aliases.
#[derive(Default)]
pub struct PresenceSubscriptions {
    /// The notifier files each subscription under the watched user.
    notifier: Notifier<Part>,
    subscribers: BTreeMap<LegId, Subscriber>,
    leg_numbers: LegNumbers,
}

/// An admitted subscription, which [`PresenceSubscriptions::accept`] takes together with the SUBSCRIBE.
pub struct PresenceSubscription {
    return_hop: Hop,
    subscriber: Subscriber,
}

/// The device that has subscribed, and the user whose groups and aliases the device watches.
struct Subscriber {
    service: Service,
    user: Identity,
    client: Arc<str>,
    watched: Identity,
    last_document: Option<Part>,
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
    let watched = served_user(service, &party, info.request_uri.as_ref(), context)?.id.clone();
    let subscriber =
        Subscriber { service, user: party.user.id.clone(), client: party.client_id, watched, last_document: None };
    Ok(PresenceSubscription { return_hop: sender.return_hop(request), subscriber })
}

fn presence_of(service: Service, user: &User, context: &RequestContext<'_>) -> Part {
    let mut bindings = context.bindings_of(&user.id, service);
    if user.contact.is_some() && !bindings.iter().any(|binding| binding.route == BindingRoute::Fixed) {
        bindings.push(Binding::of_fixed_position(service, user, context.now));
    }
    let statement = |kind: MembershipKind| {
        let of_client = |binding: &Binding| match (&binding.route, kind) {
            (BindingRoute::Fixed, MembershipKind::Groups) => binding.groups_as_fixed_position(user, context.directory),
            _ => binding.held(kind).to_vec(),
        };
        let clients =
            Vec::from_iter(bindings.iter().map(|binding| (binding.client_id.to_string(), of_client(binding))));
        let id = bindings.iter().rev().find_map(|binding| binding.publications[kind.index()].as_deref());
        let held = clients.iter().flat_map(|(_, ids)| ids);
        let pending = held.filter(|id| context.holdings().awaits_partner(&user.id, service, id)).cloned().collect();
        Some(ClientMemberships { clients, id: id.map(str::to_owned), pending, takes_over: false })
    };
    presence::to_part(service, &user.id, &MembershipKind::ALL.map(statement), presence::Purpose::Notify)
}

impl PresenceSubscriptions {
    pub fn accept(
        &mut self,
        context: &mut RequestContext<'_>,
        commands: &mut Commands,
        identifiers: &dyn CallIdentifiers,
        request: Box<IncomingRequest>,
        PresenceSubscription { return_hop, subscriber }: PresenceSubscription,
    ) {
        let Some(leg) = self.leg_numbers.next_free(|leg| self.notifier.contains(*leg)) else { return };
        let tag = identifiers.tag(leg, context.random);
        let contact = format!("<{}>", return_hop.local_uri(subscriber.service.names().prefix));
        let subscribing = SubscribeRequest { request, notify_hop: return_hop, user: subscriber.watched.clone() };
        self.subscribers.insert(leg, subscriber);
        self.notifier.accept(&mut sip(context, commands), leg, subscribing, &tag, contact);
        self.notify(context, commands, leg, NotifyPolicy::Always);
    }

    pub fn handle_event(
        &mut self,
        context: &mut RequestContext<'_>,
        commands: &mut Commands,
        leg: LegId,
        event: TransactionEvent,
    ) {
        let is_refreshed = self.notifier.handle_event(&mut sip(context, commands), leg, event).is_some();
        if is_refreshed {
            self.notify(context, commands, leg, NotifyPolicy::Always);
        }
        self.remove_ended();
    }

    /// Notifies the subscribers of a user whose groups or aliases may have changed.
    pub fn notify_change(&mut self, context: &mut RequestContext<'_>, commands: &mut Commands, user: &Identity) {
        for leg in self.notifier.legs_of(user) {
            self.notify(context, commands, leg, NotifyPolicy::IfChanged);
        }
    }

    /// Ends the subscriptions of the devices that `barring` names.
    pub fn terminate_barred(&mut self, context: &mut RequestContext<'_>, commands: &mut Commands, barring: &Barring) {
        for (leg, Subscriber { service, user, client, .. }) in &self.subscribers {
            if barring.of(*service, user, client).is_some() {
                // RFC 6665 4.1.3: the subscriber may try again, and is then authorised afresh.
                self.notifier.terminate(&mut sip(context, commands), *leg, "deactivated");
            }
        }
    }

    pub fn handle_timeout(&mut self, context: &mut RequestContext<'_>, commands: &mut Commands) {
        self.notifier.handle_timeout(&mut sip(context, commands));
        self.remove_ended();
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.notifier.deadline()
    }

    fn notify(&mut self, context: &mut RequestContext<'_>, commands: &mut Commands, leg: LegId, policy: NotifyPolicy) {
        let Some(subscriber) = self.subscribers.get_mut(&leg) else { return };
        let Some(user) = context.directory.user(&subscriber.watched) else { return };
        let document = presence_of(subscriber.service, user, context);
        let former = subscriber.last_document.replace(document.clone());
        if policy == NotifyPolicy::Always || former.as_ref() != Some(&document) {
            self.notifier.notify_full_state(&mut sip(context, commands), leg, [document]);
        }
    }

    /// Removes the entries of ended subscriptions. This happens only when they are half of all entries, so that the
    /// cost for each subscription is small.
    fn remove_ended(&mut self) {
        if self.subscribers.len() > 2 * self.notifier.count() {
            self.subscribers.retain(|leg, _| self.notifier.contains(*leg));
        }
    }
}

fn sip<'a>(context: &'a mut RequestContext<'_>, commands: &'a mut Commands) -> SipContext<'a> {
    SipContext { now: context.now, random: context.random, commands }
}

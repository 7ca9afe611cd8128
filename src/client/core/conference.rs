//! The subscription to the conference event package, which tells who is in a group call (TS 24.281 9.2.3.2).

use std::collections::BTreeSet;
use std::time::Duration;

use super::Context;
use super::subscriber::{Subscriber, SubscriptionEvent};
use crate::client::Event;
use crate::sip;
use crate::time::{Moment, earliest};
use crate::wire::sip::Header;
use crate::wire::xml::conference;
use crate::wire::{Identity, Info, Service};

/// Limits the memory that a server can make the client use.
const MAX_PARTICIPANTS: usize = 20_000;
/// A long participant list arrives as one full document followed by partial documents. So a user who is missing from a
/// full document counts as having left only after this time.
const PAGING_TIME: Duration = Duration::from_secs(2);

/// Tracks the participants of one group call, and reports who joins and leaves.
pub struct ConferenceSubscription {
    pub subscriber: Subscriber,
    pub participants: BTreeSet<Identity>,
    /// The known participants whom the documents since the last full document have not listed.
    unconfirmed: BTreeSet<Identity>,
    /// The time at which the unconfirmed participants count as having left.
    prune_at: Option<Moment>,
}

impl ConferenceSubscription {
    pub fn subscribe(context: &mut Context, service: Service, session: &str, group: Option<Identity>) -> Self {
        let content = context
            .device
            .identity_header()
            .header(Header::Accept, conference::CONTENT_TYPE)
            .headers(Header::AcceptContact, service.accept_contact())
            .header(Header::PPreferredService, service.names().icsi)
            .parts([Info { request_uri: group, ..Info::default() }.to_part(service)]);
        let subscriber = Subscriber::start(context, session.to_owned(), conference::EVENT, content);
        Self { subscriber, participants: BTreeSet::new(), unconfirmed: BTreeSet::new(), prune_at: None }
    }

    pub fn handle_event(&mut self, context: &mut Context, event: sip::TransactionEvent) {
        let parts = match self.subscriber.handle_event(context, event) {
            Some(SubscriptionEvent::Notify(parts)) => parts,
            Some(SubscriptionEvent::Refusal(refusal)) => return context.emit(Event::RequestRefused(refusal)),
            None => return,
        };
        let body = parts.iter().find(|part| part.has_type(conference::CONTENT_TYPE));
        let Some(Ok(roster)) = body.map(|body| conference::Roster::parse(&body.content)) else { return };
        if roster.is_full && !self.participants.is_empty() {
            (self.unconfirmed, self.prune_at) = (self.participants.clone(), Some(context.now + PAGING_TIME));
        }
        for conference::RosterEntry { user, is_present } in roster.users {
            self.unconfirmed.remove(&user);
            if is_present { self.add_participant(context, user) } else { self.remove_participant(context, user) }
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context) {
        self.subscriber.handle_timeout(context);
        if context.now.take_if_expired(&mut self.prune_at) {
            for user in std::mem::take(&mut self.unconfirmed) {
                self.remove_participant(context, user);
            }
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.subscriber.deadline(), self.prune_at])
    }

    fn add_participant(&mut self, context: &mut Context, user: Identity) {
        if self.participants.len() < MAX_PARTICIPANTS && self.participants.insert(user.clone()) {
            context.emit(Event::Joined(user));
        }
    }

    fn remove_participant(&mut self, context: &mut Context, user: Identity) {
        if self.participants.remove(&user) {
            context.emit(Event::Left(user));
        }
    }
}

//! The conference event package: notifying subscribers of who is in the call (TS 24.281 9.2.3, RFC 4575).
//!
//! Changes are collected for a short time, and the XML is written once for all subscribers. So when all members join at
//! once, each subscriber gets a few notifications, and not one for each member.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::leg::{CallContext, KeyOwner};
use crate::procedure::focus_contact;
use crate::sip::{LegId, Notifier, NotifyContent, SubscribeRequest, TransactionEvent};
use crate::snapshot;
use crate::time::{Moment, earliest};
use crate::wire::sip::{Content, Header};
use crate::wire::xml::conference::{Roster, RosterEntry, SerialisedRoster};
use crate::wire::{Identity, Info, Service};

/// The shortest time between two rounds of notifications.
const NOTIFY_INTERVAL: Duration = Duration::from_secs(1);

/// The default value of Expires in a NOTIFY (TS 24.281 9.2.3).
const NOTIFY_EXPIRES: u32 = 3600;

/// With this many users a notification fits in a SIP message, even if the identities are long and encrypted.
const USERS_PER_PAGE: usize = 64;

/// A subscriber gets the full state again if its queue is longer than the full state by more than this many pages.
const MAX_BACKLOG: usize = 8;

/// The roster of a group call, and the subscriptions to that roster.
pub struct Conference {
    service: Service,
    group: Identity,
    /// The value of P-Asserted-Identity.
    focus: Arc<str>,
    notifier: Notifier<Arc<Page>>,
    /// The number of devices with which each user is in the call.
    present: BTreeMap<Identity, u32>,
    /// The users who are in the call according to the notifications so far.
    notified: BTreeSet<Identity>,
    /// The pages of the full state for `notified`. They are written when a subscriber first needs them.
    full_state: Option<Vec<Arc<Page>>>,
    /// The users who have joined or left since the last round.
    changed: BTreeSet<Identity>,
    no_round_before: Moment,
}

/// The content of one NOTIFY, which all subscribers share.
struct Page {
    service: Service,
    group: Identity,
    focus: Arc<str>,
    roster: SerialisedRoster,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RosterState {
    Full,
    Partial,
}

impl NotifyContent for Arc<Page> {
    fn content(&self, subscriber: &Identity, version: u32) -> Content {
        let info =
            Info { request_uri: Some(subscriber.clone()), calling_group: Some(self.group.clone()), ..Info::default() };
        Content::new()
            .header(Header::PAssertedIdentity, &self.focus)
            .header(Header::Expires, NOTIFY_EXPIRES)
            .parts([info.to_part(self.service), self.roster.to_part(version)])
    }
}

impl Conference {
    pub fn new(service: Service, group: Identity, focus: &str) -> Self {
        Self {
            service,
            group,
            focus: focus.into(),
            notifier: Notifier::default(),
            present: BTreeMap::new(),
            notified: BTreeSet::new(),
            full_state: None,
            changed: BTreeSet::new(),
            no_round_before: Moment::START,
        }
    }

    pub fn is_present(&self, user: &Identity) -> bool {
        self.present.contains_key(user)
    }

    pub fn join(&mut self, user: &Identity) {
        *self.present.entry(user.clone()).or_default() += 1;
        self.changed.insert(user.clone());
    }

    pub fn leave(&mut self, user: &Identity) {
        let Some(devices) = self.present.get_mut(user) else { return };
        *devices -= 1;
        if *devices == 0 {
            self.present.remove(user);
            // A user of whom the subscribers were never notified needs no notification now.
            if self.notified.contains(user) {
                self.changed.insert(user.clone());
            } else {
                self.changed.remove(user);
            }
        }
    }

    pub fn unsubscribe(&mut self, context: &mut CallContext<'_>, user: &Identity) {
        for leg in self.notifier.legs_of(user) {
            self.notifier.terminate(&mut context.sip(), leg, "noresource");
        }
    }

    pub fn subscribe(&mut self, context: &mut CallContext<'_>, leg: LegId, subscribe: SubscribeRequest) {
        let contact = focus_contact(self.service, subscribe.notify_hop, &context.identifiers.session_token());
        if self.notifier.count() == 0 {
            self.apply_changes();
        }
        let tag = context.identifiers.tag(leg, context.random);
        self.notifier.accept(&mut context.sip(), leg, subscribe, &tag, contact);
        self.notify_full_state(context, leg);
    }

    pub fn legs(&self) -> impl Iterator<Item = LegId> {
        self.notifier.backlogs().into_iter().map(|(leg, _)| leg)
    }

    pub fn snapshot(&self, context: &CallContext<'_>, leg: LegId) -> Option<snapshot::Subscription> {
        self.notifier.snapshot(leg, context.clocks(), |dialog| context.snapshot_route(dialog))
    }

    /// Restores a subscription. The participants must have been restored first. If the subscription cannot be restored,
    /// the subscriber learns that at its next refresh.
    pub fn restore(&mut self, context: &mut CallContext<'_>, leg: LegId, saved: &snapshot::Subscription) {
        let route =
            context.restore_route(&saved.dialog.route, self.service, KeyOwner { user: &saved.user, client: None });
        if let Some((hop, security)) = route.ok().filter(|_| self.is_present(&saved.user)) {
            if self.notifier.count() == 0 {
                self.apply_changes();
            }
            self.notifier.restore(leg, saved, hop, security, context.clocks());
            self.notify_full_state(context, leg);
        }
    }

    pub fn has(&self, leg: LegId) -> bool {
        self.notifier.contains(leg)
    }

    /// Handles an event of a subscription. Also responds to requests on a leg that is unknown.
    pub fn handle_event(&mut self, context: &mut CallContext<'_>, leg: LegId, event: TransactionEvent) {
        if self.notifier.handle_event(&mut context.sip(), leg, event).is_some() {
            self.notify_full_state(context, leg);
        }
    }

    pub fn handle_timeout(&mut self, context: &mut CallContext<'_>) {
        self.notifier.handle_timeout(&mut context.sip());
        if self.next_round_at().is_none_or(|at| at > context.now) {
            return;
        }
        self.no_round_before = context.now + NOTIFY_INTERVAL;
        let changes = self.apply_changes();
        let pages = self.write_pages(&changes, RosterState::Partial);
        for (leg, backlog) in self.notifier.backlogs() {
            match backlog > self.notified.len() / USERS_PER_PAGE + MAX_BACKLOG {
                true => self.notify_full_state(context, leg),
                false => self.notifier.notify(&mut context.sip(), leg, pages.iter().cloned()),
            }
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.notifier.deadline(), self.next_round_at()])
    }

    pub fn close(&mut self, context: &mut CallContext<'_>) {
        for (leg, _) in self.notifier.backlogs() {
            self.notifier.terminate(&mut context.sip(), leg, "noresource");
        }
    }

    fn next_round_at(&self) -> Option<Moment> {
        (self.notifier.count() > 0 && !self.changed.is_empty()).then_some(self.no_round_before)
    }

    /// Brings `notified` up to date. Returns each user whose state has changed, and whether that user is now in the
    /// call.
    fn apply_changes(&mut self) -> Vec<RosterEntry> {
        self.full_state = None;
        let mut changes = Vec::new();
        for user in std::mem::take(&mut self.changed) {
            let is_present = self.present.contains_key(&user);
            let is_new = if is_present { self.notified.insert(user.clone()) } else { self.notified.remove(&user) };
            if is_new {
                changes.push(RosterEntry { user, is_present });
            }
        }
        changes
    }

    fn notify_full_state(&mut self, context: &mut CallContext<'_>, leg: LegId) {
        let pages = self.full_state.take().unwrap_or_else(|| {
            let all_present =
                Vec::from_iter(self.notified.iter().map(|user| RosterEntry { user: user.clone(), is_present: true }));
            self.write_pages(&all_present, RosterState::Full)
        });
        self.notifier.notify_full_state(&mut context.sip(), leg, self.full_state.insert(pages).iter().cloned());
    }

    /// Splits the users into pages. The full state has one page even if it is empty. Its later pages are partial states
    /// that add to the first page.
    fn write_pages(&self, users: &[RosterEntry], extent: RosterState) -> Vec<Arc<Page>> {
        let is_full_state = extent == RosterState::Full;
        let chunks = users.chunks(USERS_PER_PAGE).chain((is_full_state && users.is_empty()).then_some(users));
        let page = |(number, users): (usize, &[RosterEntry])| {
            let roster = Roster { is_full: is_full_state && number == 0, users: users.to_vec() }.write(&self.group);
            Arc::new(Page { service: self.service, group: self.group.clone(), focus: self.focus.clone(), roster })
        };
        chunks.enumerate().map(page).collect()
    }
}

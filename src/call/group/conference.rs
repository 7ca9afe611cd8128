//! Telling subscribers who is in the call (TS 24.281 9.2.3, RFC 4575).
//!
//! Changes are gathered, and written once for everyone. So when all join at once, each subscriber gets a few
//! notifications, not one for each who joins.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::leg::{Context, KeyOwner};
use crate::saved;
use crate::sip::{Event, Leg, Notice, Notifier, Subscribing};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Name};
use crate::wire::xml::conference::{Roster, Written};
use crate::wire::xml::info::Info;

/// Between two rounds of notifications.
const GATHERING_TIME: Duration = Duration::from_secs(1);

/// What TS 24.281 9.2.3 gives a NOTIFY by default.
const NOTIFY_EXPIRES: u32 = 3600;

/// So that a notification fits a SIP message, however long the identities and even if they are encrypted.
const USERS_ON_A_PAGE: usize = 64;

/// A subscriber that is further behind than the whole roster and this gets the whole roster instead.
const MAX_BACKLOG: usize = 8;

pub struct Conference {
    service: Service,
    group: Identity,
    /// The value of P-Asserted-Identity.
    focus: Arc<str>,
    notifier: Notifier<Arc<Page>>,
    /// With how many devices each user is in the call.
    present: BTreeMap<Identity, u32>,
    /// As the subscribers have been told.
    told: BTreeSet<Identity>,
    /// `told`, once someone has needed it.
    whole: Option<Vec<Arc<Page>>>,
    changed: BTreeSet<Identity>,
    quiet_until: Moment,
}

struct Page {
    service: Service,
    group: Identity,
    focus: Arc<str>,
    roster: Written,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Extent {
    Whole,
    Changes,
}

impl Notice for Arc<Page> {
    fn content(&self, subscriber: &Identity, version: u32) -> Content {
        let info =
            Info { request_uri: Some(subscriber.clone()), calling_group: Some(self.group.clone()), ..Info::default() };
        Content::new()
            .header(Name::PAssertedIdentity, &self.focus)
            .header(Name::Expires, NOTIFY_EXPIRES)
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
            told: BTreeSet::new(),
            whole: None,
            changed: BTreeSet::new(),
            quiet_until: Moment::START,
        }
    }

    pub fn is_present(&self, user: &Identity) -> bool {
        self.present.contains_key(user)
    }

    pub fn enter(&mut self, user: &Identity) {
        *self.present.entry(user.clone()).or_default() += 1;
        self.changed.insert(user.clone());
    }

    pub fn leave(&mut self, user: &Identity) {
        let Some(devices) = self.present.get_mut(user) else { return };
        *devices -= 1;
        if *devices == 0 {
            self.present.remove(user);
            // One who was never told of need not be remembered.
            if self.told.contains(user) {
                self.changed.insert(user.clone());
            } else {
                self.changed.remove(user);
            }
        }
    }

    pub fn unsubscribe(&mut self, context: &mut Context<'_>, user: &Identity) {
        for leg in self.notifier.of(user) {
            self.notifier.end(&mut context.sip(), leg, "noresource");
        }
    }

    pub fn subscribe(&mut self, context: &mut Context<'_>, leg: Leg, subscribing: Subscribing, contact: String) {
        if self.notifier.count() == 0 {
            self.take_changes();
        }
        let tag = context.names.tag(leg, context.random);
        self.notifier.accept(&mut context.sip(), leg, subscribing, &tag, contact);
        self.restate(context, leg);
    }

    pub fn legs(&self) -> impl Iterator<Item = Leg> {
        self.notifier.backlogs().into_iter().map(|(leg, _)| leg)
    }

    pub fn save(&self, context: &Context<'_>, leg: Leg) -> Option<saved::Subscription> {
        self.notifier.save(leg, context.clocks(), |dialog| context.save_way(dialog))
    }

    /// Once the participants have entered. One that cannot be resumed is told so when it next refreshes.
    pub fn resume(&mut self, context: &mut Context<'_>, leg: Leg, saved: &saved::Subscription) {
        let way = context.resume_way(&saved.dialog.way, self.service, KeyOwner { user: &saved.user, client: None });
        if let Some(way) = way.ok().filter(|_| self.is_present(&saved.user)) {
            if self.notifier.count() == 0 {
                self.take_changes();
            }
            self.notifier.resume(leg, saved, way, context.clocks());
            self.restate(context, leg);
        }
    }

    pub fn has(&self, leg: Leg) -> bool {
        self.notifier.has(leg)
    }

    /// It answers for a leg that it does not know, too.
    pub fn handle_event(&mut self, context: &mut Context<'_>, leg: Leg, event: Event) {
        if self.notifier.handle_event(&mut context.sip(), leg, event).is_some() {
            self.restate(context, leg);
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context<'_>) {
        self.notifier.handle_timeout(&mut context.sip());
        if self.round_at().is_none_or(|at| at > context.now) {
            return;
        }
        self.quiet_until = context.now + GATHERING_TIME;
        let changes = self.take_changes();
        let pages = self.write(&changes, Extent::Changes);
        for (leg, backlog) in self.notifier.backlogs() {
            match backlog > self.told.len() / USERS_ON_A_PAGE + MAX_BACKLOG {
                true => self.restate(context, leg),
                false => self.notifier.notify(&mut context.sip(), leg, pages.iter().cloned()),
            }
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.notifier.deadline(), self.round_at()])
    }

    pub fn close(&mut self, context: &mut Context<'_>) {
        for (leg, _) in self.notifier.backlogs() {
            self.notifier.end(&mut context.sip(), leg, "noresource");
        }
    }

    fn round_at(&self) -> Option<Moment> {
        (self.notifier.count() > 0 && !self.changed.is_empty()).then_some(self.quiet_until)
    }

    /// Brings `told` up to date. Gives each user of whom that is news, and whether it is present.
    fn take_changes(&mut self) -> Vec<(Identity, bool)> {
        self.whole = None;
        let mut news = Vec::new();
        for user in std::mem::take(&mut self.changed) {
            let is_present = self.present.contains_key(&user);
            let is_news = if is_present { self.told.insert(user.clone()) } else { self.told.remove(&user) };
            if is_news {
                news.push((user, is_present));
            }
        }
        news
    }

    fn restate(&mut self, context: &mut Context<'_>, leg: Leg) {
        let pages = self.whole.take().unwrap_or_else(|| {
            let all_present = Vec::from_iter(self.told.iter().map(|user| (user.clone(), true)));
            self.write(&all_present, Extent::Whole)
        });
        self.notifier.restate(&mut context.sip(), leg, self.whole.insert(pages).iter().cloned());
    }

    /// A whole roster has a page even if it is empty, and its later pages add to the first.
    fn write(&self, users: &[(Identity, bool)], extent: Extent) -> Vec<Arc<Page>> {
        let is_whole = extent == Extent::Whole;
        let chunks = users.chunks(USERS_ON_A_PAGE).chain((is_whole && users.is_empty()).then_some(users));
        let page = |(number, users): (usize, &[(Identity, bool)])| {
            let roster = Roster { is_full: is_whole && number == 0, users: users.to_vec() }.write(&self.group);
            Arc::new(Page { service: self.service, group: self.group.clone(), focus: self.focus.clone(), roster })
        };
        chunks.enumerate().map(page).collect()
    }
}

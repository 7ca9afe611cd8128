//! The notifier's side of subscriptions (RFC 6665). A subscription has at most one outstanding NOTIFY, so a slow
//! subscriber delays only its own notifications.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::{Branch, Command, Dialog, Hop, IncomingRequest, LegId, SipContext, TransactionEvent};
use crate::security::SecurityContext;
use crate::snapshot::{self, Clocks};
use crate::time::Moment;
use crate::wire::Identity;
use crate::wire::sip::{Content, Header, Method, Status};

/// The longest time for which a subscription is granted.
const MAX_EXPIRES: Duration = Duration::from_secs(3600);
/// When a user has more subscriptions than this, the user's oldest subscription ends.
const MAX_SUBSCRIPTIONS_PER_USER: usize = 32;

/// The information that one NOTIFY carries.
pub trait NotifyContent {
    /// Builds the headers and the body. `version` counts the notifications of the subscription, from 1.
    fn content(&self, subscriber: &Identity, version: u32) -> Content;
}

/// A SUBSCRIBE that has passed every check.
#[derive(Debug)]
pub struct SubscribeRequest {
    pub request: Box<IncomingRequest>,
    /// The hop for the NOTIFY requests.
    pub notify_hop: Hop,
    pub user: Identity,
}

/// A set of subscriptions to one event package, with the notifications that wait to be sent.
pub struct Notifier<N> {
    subscriptions: BTreeMap<LegId, Subscription<N>>,
    by_user: BTreeMap<Identity, Vec<LegId>>,
    expiries: BTreeSet<(Moment, LegId)>,
}

struct Subscription<N> {
    dialog: Dialog,
    user: Identity,
    contact: String,
    /// The value of the Event header of the SUBSCRIBE.
    event: String,
    expires_at: Moment,
    version: u32,
    outstanding: Option<Branch>,
    queued: VecDeque<N>,
}

impl<N: NotifyContent> Notifier<N> {
    /// Creates a subscription and responds with 200. The caller must then call [`Self::notify_full_state`].
    pub fn accept(
        &mut self,
        context: &mut SipContext<'_>,
        leg: LegId,
        SubscribeRequest { request, notify_hop, user }: SubscribeRequest,
        tag: &str,
        contact: String,
    ) {
        let legs_of_user = self.by_user.entry(user.clone()).or_default();
        legs_of_user.push(leg);
        if legs_of_user.len() > MAX_SUBSCRIPTIONS_PER_USER {
            let oldest = legs_of_user[0];
            self.terminate(context, oldest, "rejected");
        }
        let subscription = Subscription {
            dialog: Dialog::as_uas(&request, notify_hop, tag),
            user,
            contact,
            event: request.message.header(Header::Event).unwrap_or_default().into(),
            expires_at: context.now,
            version: 0,
            outstanding: None,
            queued: VecDeque::new(),
        };
        self.subscriptions.insert(leg, subscription);
        self.accept_subscribe(context, leg, &request);
    }

    /// Returns the subscriber if the event refreshed the subscription. The caller must then call
    /// [`Self::notify_full_state`].
    pub fn handle_event(
        &mut self,
        context: &mut SipContext<'_>,
        leg: LegId,
        event: TransactionEvent,
    ) -> Option<Identity> {
        let Some(subscription) = self.subscriptions.get_mut(&leg) else {
            context.commands.extend(event.default_command().map(|command| (leg, command)));
            return None;
        };
        match event {
            TransactionEvent::Request(request)
                if request.message.method() == Method::Subscribe && subscription.dialog.matches(&request.message) =>
            {
                if !subscription.dialog.accept_cseq(&request.message) {
                    context.commands.push((leg, request.respond(Status::SERVER_INTERNAL_ERROR, &Content::new())));
                    return None;
                }
                subscription.dialog.refresh_target(&request.message);
                subscription.dialog.record_source(request.source);
                let user = subscription.user.clone();
                self.accept_subscribe(context, leg, &request);
                return Some(user);
            }
            TransactionEvent::Response { branch, response, .. } if subscription.outstanding == Some(branch) => {
                match response.status()? {
                    status if status.is_provisional() => {}
                    status if status.is_success() => {
                        subscription.outstanding = None;
                        self.send_next(context, leg);
                    }
                    _ => drop(self.remove(leg)),
                }
            }
            TransactionEvent::Failed { .. } => drop(self.remove(leg)),
            other => context.commands.extend(other.default_command().map(|command| (leg, command))),
        }
        None
    }

    /// Sends the full state, which replaces any notifications that are still queued.
    pub fn notify_full_state(
        &mut self,
        context: &mut SipContext<'_>,
        leg: LegId,
        notifications: impl IntoIterator<Item = N>,
    ) {
        if let Some(subscription) = self.subscriptions.get_mut(&leg) {
            subscription.queued.clear();
        }
        self.notify(context, leg, notifications);
    }

    pub fn notify(&mut self, context: &mut SipContext<'_>, leg: LegId, notifications: impl IntoIterator<Item = N>) {
        if let Some(subscription) = self.subscriptions.get_mut(&leg) {
            subscription.queued.extend(notifications);
            self.send_next(context, leg);
        }
    }

    /// Terminates a subscription. `reason` is one of the reasons of RFC 6665 4.1.3.
    pub fn terminate(&mut self, context: &mut SipContext<'_>, leg: LegId, reason: &str) {
        if let Some(mut subscription) = self.remove(leg) {
            subscription.send(context, leg, &format!("terminated;reason={reason}"), Content::new());
        }
    }

    /// Returns each subscription with the number of notifications that are queued for it.
    pub fn backlogs(&self) -> Vec<(LegId, usize)> {
        self.subscriptions.iter().map(|(leg, subscription)| (*leg, subscription.queued.len())).collect()
    }

    pub fn legs_of(&self, user: &Identity) -> Vec<LegId> {
        self.by_user.get(user).cloned().unwrap_or_default()
    }

    pub fn contains(&self, leg: LegId) -> bool {
        self.subscriptions.contains_key(&leg)
    }

    pub fn count(&self) -> usize {
        self.subscriptions.len()
    }

    pub fn snapshot(
        &self,
        leg: LegId,
        clocks: Clocks,
        route: impl FnOnce(&Dialog) -> snapshot::SavedRoute,
    ) -> Option<snapshot::Subscription> {
        let Subscription { dialog, user, contact, event, expires_at, version, .. } = self.subscriptions.get(&leg)?;
        Some(snapshot::Subscription {
            dialog: dialog.snapshot(route(dialog)),
            user: user.clone(),
            contact: contact.clone(),
            event: event.clone(),
            expires: clocks.to_unix_millis(*expires_at),
            version: *version,
        })
    }

    /// Restores a subscription. The caller must then call [`Self::notify_full_state`].
    pub fn restore(
        &mut self,
        leg: LegId,
        saved: &snapshot::Subscription,
        hop: Hop,
        security: SecurityContext,
        clocks: Clocks,
    ) {
        /// The version jumps this far, in order to pass every notification that was sent but not saved.
        const VERSION_JUMP: u32 = 1000;
        let subscription = Subscription {
            dialog: Dialog::restore(&saved.dialog, hop, security),
            user: saved.user.clone(),
            contact: saved.contact.clone(),
            event: saved.event.clone(),
            expires_at: clocks.to_moment(saved.expires),
            version: saved.version.saturating_add(VERSION_JUMP),
            outstanding: None,
            queued: VecDeque::new(),
        };
        self.by_user.entry(saved.user.clone()).or_default().push(leg);
        self.expiries.insert((subscription.expires_at, leg));
        self.subscriptions.insert(leg, subscription);
    }

    pub fn handle_timeout(&mut self, context: &mut SipContext<'_>) {
        while let Some(&(_, leg)) = self.expiries.first().filter(|(expiry, _)| *expiry <= context.now) {
            self.terminate(context, leg, "timeout");
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.expiries.first().map(|(expiry, _)| *expiry)
    }

    /// Sets the expiry and responds with 200. A subscription with `Expires: 0` has no timer, and ends with its last
    /// notification.
    fn accept_subscribe(&mut self, context: &mut SipContext<'_>, leg: LegId, request: &IncomingRequest) {
        let Some(subscription) = self.subscriptions.get_mut(&leg) else { return };
        let time = request.message.seconds_in(Header::Expires).unwrap_or(MAX_EXPIRES).min(MAX_EXPIRES);
        self.expiries.remove(&(subscription.expires_at, leg));
        subscription.expires_at = context.now + time;
        if !time.is_zero() {
            self.expiries.insert((subscription.expires_at, leg));
        }
        let content = Content::new()
            .header(Header::Contact, &subscription.contact)
            .header(Header::Expires, time.as_secs())
            .copy_header(Header::RecordRoute, &request.message);
        let response = request.response_head(subscription.dialog.local_tag()).write_response(Status::OK, &content);
        context.commands.push((leg, Command::Respond { key: request.key, response }));
    }

    fn send_next(&mut self, context: &mut SipContext<'_>, leg: LegId) {
        let is_idle = |subscription: &&mut Subscription<N>| subscription.outstanding.is_none();
        let Some(subscription) = self.subscriptions.get_mut(&leg).filter(is_idle) else { return };
        let Some(notification) = subscription.queued.pop_front() else { return };
        let left = subscription.expires_at.since(context.now);
        let is_last = left.is_zero() && subscription.queued.is_empty();
        let state = if is_last {
            "terminated;reason=timeout".into()
        } else {
            format!("active;expires={}", left.as_secs().max(1))
        };
        subscription.version += 1;
        subscription.send(context, leg, &state, notification.content(&subscription.user, subscription.version));
        if is_last {
            self.remove(leg);
        }
    }

    fn remove(&mut self, leg: LegId) -> Option<Subscription<N>> {
        let subscription = self.subscriptions.remove(&leg)?;
        self.expiries.remove(&(subscription.expires_at, leg));
        let legs_of_user = self.by_user.get_mut(&subscription.user)?;
        legs_of_user.retain(|other| *other != leg);
        if legs_of_user.is_empty() {
            self.by_user.remove(&subscription.user);
        }
        Some(subscription)
    }
}

impl<N> Default for Notifier<N> {
    fn default() -> Self {
        Self { subscriptions: BTreeMap::new(), by_user: BTreeMap::new(), expiries: BTreeSet::new() }
    }
}

impl<N> Subscription<N> {
    fn send(&mut self, context: &mut SipContext<'_>, leg: LegId, state: &str, content: Content) {
        let content = content
            .header(Header::Event, &self.event)
            .header(Header::SubscriptionState, state)
            .header(Header::Contact, &self.contact);
        let (branch, command) = self.dialog.request_command(Method::Notify, &content, context.random);
        self.outstanding = Some(branch);
        context.commands.push((leg, command));
    }
}

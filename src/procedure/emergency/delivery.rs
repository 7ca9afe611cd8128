//! Tracks the MESSAGE notifications of one shard until their responses arrive.
//!
//! If a device does not acknowledge a notification, a later MESSAGE states the situation at that later time. So a retry
//! never carries an outdated state.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::notification::{Addressee, OutgoingMessage};
use crate::procedure::private_call::relayed_status;
use crate::procedure::{Commands, LegNumbers, RequestContext};
use crate::sip::{Branch, Command, IncomingRequest, LegId, TransactionEvent};
use crate::state::{DeliveryState, EmergencyState};
use crate::time::{Moment, earliest};
use crate::wire::sip::{Content, Status};
use crate::wire::{EmergencyKind, Identity};

/// Beyond this many pending MESSAGEs, a new MESSAGE is not sent, and its device becomes due again.
const MAX_IN_FLIGHT: usize = 1 << 18;

const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// The pause before a cancellation is sent again grows to the age of the cancellation, divided by this number.
const END_RETRY_DIVISOR: u32 = 10;

/// The operator is warned of an emergency or an alert that has reached nobody in this time.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(3);

/// The pending MESSAGE notifications of one shard, and their retries.
#[derive(Default)]
pub struct PendingNotifications {
    in_flight: BTreeMap<LegId, PendingMessage>,
    leg_numbers: LegNumbers,
    /// The users who are to be notified again, by the time of the retry.
    retries: BTreeSet<(Moment, Identity)>,
    delivery_checks: VecDeque<(Moment, Arc<EmergencyState>)>,
}

struct PendingMessage {
    branch: Branch,
    addressee: Addressee,
    upstream: Option<Arc<UpstreamRequest>>,
}

/// The MESSAGE of another server, which is answered after the devices have responded (TS 24.281 11.2.2.2).
struct UpstreamRequest {
    request: Box<IncomingRequest>,
    /// The highest status so far.
    status: AtomicU16,
}

impl PendingNotifications {
    /// Sends the MESSAGEs. `request` is given if they pass the request of another server on to the devices.
    pub fn send(
        &mut self,
        context: &RequestContext<'_>,
        commands: &mut Commands,
        messages: Vec<OutgoingMessage>,
        request: Option<Box<IncomingRequest>>,
    ) {
        let status = if messages.is_empty() { Status::NOT_FOUND } else { Status::OK };
        let upstream = request.map(|request| Arc::new(UpstreamRequest { request, status: status.0.into() }));
        messages.into_iter().for_each(|message| self.start(context, commands, message, upstream.clone()));
        if let Some(upstream) = upstream {
            UpstreamRequest::handle_outcome(upstream, Status::OK, commands);
        }
    }

    pub fn handle_event(
        &mut self,
        context: &RequestContext<'_>,
        commands: &mut Commands,
        leg: LegId,
        event: TransactionEvent,
    ) {
        let status = match event {
            TransactionEvent::Response { response, .. } if response.status().is_some_and(Status::is_provisional) => {
                return;
            }
            TransactionEvent::Response { response, .. } => response.status(),
            TransactionEvent::Failed { .. } => None,
            other => return commands.extend(other.default_command().map(|command| (leg, command))),
        };
        let Some(PendingMessage { addressee, upstream, .. }) = self.in_flight.remove(&leg) else { return };
        if let Some(server) = addressee.server.filter(|_| status.is_none()) {
            context.directory.partners.server(server).health.suspect(context.now);
        }
        self.handle_outcome(context, commands, addressee, upstream, status.unwrap_or(Status::REQUEST_TIMEOUT));
    }

    /// Stops retransmitting the MESSAGEs that a later record has outdated.
    ///
    /// A MESSAGE to another server is not abandoned, because that server would go on sending its own copy. Its response
    /// is awaited, and the later record is then sent again.
    pub fn abandon_outdated(&mut self, commands: &mut Commands) {
        let is_outdated = |_: &LegId, PendingMessage { addressee, .. }: &mut PendingMessage| {
            let Addressee { server, records, .. } = addressee;
            server.is_none() && !records.is_empty() && records.iter().all(|record| !record.is_current())
        };
        commands.extend(self.in_flight.extract_if(.., is_outdated).map(|(leg, it)| (leg, Command::Abandon(it.branch))));
    }

    /// Schedules the check of whether a new emergency or alert has reached anybody.
    pub fn schedule_delivery_check(&mut self, now: Moment, raised: Arc<EmergencyState>) {
        self.delivery_checks.push_back((now + DELIVERY_TIMEOUT, raised));
    }

    /// Returns the users whose retry is due.
    pub fn take_due_retries(&mut self, now: Moment) -> BTreeSet<Identity> {
        let mut users = BTreeSet::new();
        while self.retries.first().is_some_and(|(at, _)| *at <= now) {
            users.extend(self.retries.pop_first().map(|(_, user)| user));
        }
        users
    }

    /// Returns the emergencies and alerts that have reached nobody in time.
    pub fn take_undelivered(&mut self, now: Moment) -> Vec<Arc<EmergencyState>> {
        let due = self.delivery_checks.partition_point(|(at, _)| *at <= now);
        let checked = self.delivery_checks.drain(..due).map(|(_, raised)| raised);
        checked.filter(|raised| raised.is_outstanding() && raised.deliveries().reached() == 0).collect()
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.retries.first().map(|(at, _)| *at), self.delivery_checks.front().map(|(at, _)| *at)])
    }

    fn start(
        &mut self,
        context: &RequestContext<'_>,
        commands: &mut Commands,
        message: OutgoingMessage,
        upstream: Option<Arc<UpstreamRequest>>,
    ) {
        let OutgoingMessage { command, addressee } = message;
        let Some(command @ Command::Request { branch, .. }) = command.filter(|_| self.in_flight.len() < MAX_IN_FLIGHT)
        else {
            return self.handle_outcome(context, commands, addressee, upstream, Status::SERVER_INTERNAL_ERROR);
        };
        let leg = self.leg_numbers.next_free(|leg| self.in_flight.contains_key(leg));
        let leg = leg.expect("there are more legs than MAX_IN_FLIGHT");
        commands.push((leg, command));
        self.in_flight.insert(leg, PendingMessage { branch, addressee, upstream });
    }

    fn handle_outcome(
        &mut self,
        context: &RequestContext<'_>,
        commands: &mut Commands,
        Addressee { user, client, records, .. }: Addressee,
        upstream: Option<Arc<UpstreamRequest>>,
        status: Status,
    ) {
        if let Some(upstream) = upstream {
            UpstreamRequest::handle_outcome(upstream, status, commands);
        }
        for record in records {
            if !record.is_current() {
                // The outdated MESSAGE may have arrived last.
                let is_contradicted =
                    |later: &Arc<EmergencyState>| later.progress.end.is_some() != record.progress.end.is_some();
                if let Some(later) = context.state.emergencies.current(&record).filter(is_contradicted) {
                    later.deliveries().set(&user, &client, DeliveryState::Due);
                    self.retries.insert((context.now, user.clone()));
                }
            } else if status.is_success()
                && user == record.user
                && record.deliveries().of(&user, &client) == Some(DeliveryState::Due)
            {
                // This receipt said that the alert had not been delivered, but the alert has been delivered since.
                self.retries.insert((context.now, user.clone()));
            } else if status.is_success() {
                let notifies_originator =
                    record.record_acknowledgement(&user, &client) && record_first_delivery(&record, &user);
                self.retries.extend(notifies_originator.then(|| (context.now, record.user.clone())));
            } else if record.deliveries().of(&user, &client) != Some(DeliveryState::Done) {
                record.deliveries().set(&user, &client, DeliveryState::Due);
                // Without a retry, the device is notified again when it next registers.
                if is_worth_retrying(status) {
                    let age = record.progress.end.as_ref().map(|end| context.unix_time.saturating_sub(end.at));
                    let pause = RETRY_INTERVAL.max(age.unwrap_or_default() / END_RETRY_DIVISOR);
                    self.retries.insert((context.now + pause, user.clone()));
                }
            }
        }
    }
}

impl UpstreamRequest {
    /// Records the status of one MESSAGE. The last MESSAGE to finish answers the request.
    fn handle_outcome(this: Arc<Self>, status: Status, commands: &mut Commands) {
        this.status.fetch_max(status.0, Relaxed);
        if let Some(Self { request, status }) = Arc::into_inner(this) {
            let status = relayed_status(Status(status.into_inner()));
            commands.push((LegId(0), request.respond(status, &Content::new())));
        }
    }
}

/// An IMS core responds with 480 for a device that is out of reach. A gateway responds with 482 if the previous hop has
/// sent a request twice across a restart.
fn is_worth_retrying(status: Status) -> bool {
    matches!(status, Status::REQUEST_TIMEOUT | Status::TEMPORARILY_UNAVAILABLE | Status::LOOP_DETECTED)
        || (500..600).contains(&status.0)
}

/// Logs that a state has reached its first user. Returns whether the sender of an alert is now due a notification of
/// the delivery. Only Callout's own client, which gives its requests an ID, waits for that notification.
pub fn record_first_delivery(record: &EmergencyState, user: &Identity) -> bool {
    if record.is_outstanding() && !record.progress.is_from_store {
        tracing::info!("the {record} has reached {user}");
    }
    let notifies_originator =
        record.is_outstanding() && record.kind == EmergencyKind::Alert && record.request_id().is_some();
    record.deliveries().make_due(&record.user, |_| notifies_originator);
    notifies_originator
}

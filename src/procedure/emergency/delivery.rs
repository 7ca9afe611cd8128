//! One shard's MESSAGE notifications that await their responses. A device that does not acknowledge one is told again
//! how things then stand, so a retry never carries old news.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::notification::{Addressee, Letter};
use crate::directory::{Delivery, Raised};
use crate::procedure::context::RequestContext;
use crate::procedure::private_call::relayed_status;
use crate::sip::{Branch, Command, Event, Incoming, Leg};
use crate::time::{Moment, earliest};
use crate::wire::identity::Identity;
use crate::wire::rights::Alarm;
use crate::wire::sip::{Content, Status};

/// Beyond so many, a MESSAGE is not sent, and its device is due again.
const MAX_UNDER_WAY: usize = 1 << 18;

const RETRY_TIME: Duration = Duration::from_secs(5);

/// The pause before an end is told again grows to this fraction of the age of the end.
const END_RETRY_DIVISOR: u32 = 10;

/// The operator is told of an alarm that has reached nobody in this time.
const REACH_TIME: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Notifications {
    under_way: BTreeMap<Leg, Notification>,
    last_leg: u32,
    /// The users who are to be told again, and when.
    retries: BTreeSet<(Moment, Identity)>,
    reach_checks: VecDeque<(Moment, Arc<Raised>)>,
}

struct Notification {
    branch: Branch,
    addressee: Addressee,
    upstream: Option<Arc<Upstream>>,
}

/// Another server's MESSAGE, which is answered once the devices have answered (TS 24.281 11.2.2.2).
struct Upstream {
    request: Box<Incoming>,
    /// The highest status so far.
    status: AtomicU16,
}

type Commands = Vec<(Leg, Command)>;

impl Notifications {
    pub fn send(&mut self, context: &RequestContext<'_>, commands: &mut Commands, letters: Vec<Letter>) {
        letters.into_iter().for_each(|letter| self.start(context, commands, letter, None));
    }

    /// For the letters that carry another server's `request` on.
    pub fn relay(
        &mut self,
        context: &RequestContext<'_>,
        commands: &mut Commands,
        letters: Vec<Letter>,
        request: Box<Incoming>,
    ) {
        let status = if letters.is_empty() { Status::NOT_FOUND } else { Status::OK };
        let upstream = Arc::new(Upstream { request, status: status.0.into() });
        letters.into_iter().for_each(|letter| self.start(context, commands, letter, Some(upstream.clone())));
        Upstream::conclude(upstream, Status::OK, commands);
    }

    pub fn handle_event(&mut self, context: &RequestContext<'_>, commands: &mut Commands, leg: Leg, event: Event) {
        let status = match event {
            Event::Response { response, .. } if response.status().is_some_and(Status::is_provisional) => return,
            Event::Response { response, .. } => response.status(),
            Event::Failed { .. } => None,
            other => return commands.extend(other.unwanted().map(|command| (leg, command))),
        };
        let Some(Notification { addressee, upstream, .. }) = self.under_way.remove(&leg) else { return };
        if let Some(server) = addressee.server.filter(|_| status.is_none()) {
            context.directory.partners.server(server).health.suspect(context.now);
        }
        self.conclude(context, commands, addressee, upstream, status.unwrap_or(Status::REQUEST_TIMEOUT));
    }

    /// Stops the retransmission of what a later record has outdated. Another server would go on sending its own copy,
    /// so its answer is awaited, and the later record is then told again.
    pub fn abandon_outdated(&mut self, commands: &mut Commands) {
        let is_outdated = |_: &Leg, Notification { addressee, .. }: &mut Notification| {
            let Addressee { server, records, .. } = addressee;
            server.is_none() && !records.is_empty() && records.iter().all(|record| !record.is_current())
        };
        commands.extend(self.under_way.extract_if(.., is_outdated).map(|(leg, it)| (leg, Command::Abandon(it.branch))));
    }

    pub fn watch_reach(&mut self, now: Moment, raised: Arc<Raised>) {
        self.reach_checks.push_back((now + REACH_TIME, raised));
    }

    /// Gives the users who are to be told again now.
    pub fn take_due(&mut self, now: Moment) -> BTreeSet<Identity> {
        let mut users = BTreeSet::new();
        while self.retries.first().is_some_and(|(at, _)| *at <= now) {
            users.extend(self.retries.pop_first().map(|(_, user)| user));
        }
        users
    }

    /// Gives the alarms that have reached nobody in time.
    pub fn take_unreached(&mut self, now: Moment) -> Vec<Arc<Raised>> {
        let due = self.reach_checks.partition_point(|(at, _)| *at <= now);
        let checked = self.reach_checks.drain(..due).map(|(_, raised)| raised);
        checked.filter(|raised| raised.is_outstanding() && raised.deliveries().reached() == 0).collect()
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([self.retries.first().map(|(at, _)| *at), self.reach_checks.front().map(|(at, _)| *at)])
    }

    fn start(
        &mut self,
        context: &RequestContext<'_>,
        commands: &mut Commands,
        letter: Letter,
        upstream: Option<Arc<Upstream>>,
    ) {
        let Letter { command, addressee } = letter;
        let Some(command @ Command::Request { branch, .. }) = command.filter(|_| self.under_way.len() < MAX_UNDER_WAY)
        else {
            return self.conclude(context, commands, addressee, upstream, Status::SERVER_INTERNAL_ERROR);
        };
        let leg = loop {
            self.last_leg = self.last_leg % Leg::MAX_NUMBER + 1;
            if !self.under_way.contains_key(&Leg(self.last_leg)) {
                break Leg(self.last_leg);
            }
        };
        commands.push((leg, command));
        self.under_way.insert(leg, Notification { branch, addressee, upstream });
    }

    fn conclude(
        &mut self,
        context: &RequestContext<'_>,
        commands: &mut Commands,
        Addressee { user, client, records, .. }: Addressee,
        upstream: Option<Arc<Upstream>>,
        status: Status,
    ) {
        if let Some(upstream) = upstream {
            Upstream::conclude(upstream, status, commands);
        }
        for record in records {
            if !record.is_current() {
                // The outdated MESSAGE may have arrived last.
                let is_contradicted =
                    |later: &Arc<Raised>| later.progress.end.is_some() != record.progress.end.is_some();
                if let Some(later) = context.directory.emergencies.current(&record).filter(is_contradicted) {
                    later.deliveries().set(&user, &client, Delivery::Due);
                    self.retries.insert((context.now, user.clone()));
                }
            } else if status.is_success()
                && user == record.user
                && record.deliveries().of(&user, &client) == Some(Delivery::Due)
            {
                // The alert has been delivered since this receipt said that it was not.
                self.retries.insert((context.now, user.clone()));
            } else if status.is_success() {
                let tells_raiser = record.confirm(&user, &client) && record_first_delivery(&record, &user);
                self.retries.extend(tells_raiser.then(|| (context.now, record.user.clone())));
            } else if record.deliveries().of(&user, &client) != Some(Delivery::Done) {
                record.deliveries().set(&user, &client, Delivery::Due);
                // A core answers 480 for a device out of reach, and a gateway 482 for what the hop before has sent twice across its
                // restart. After any other refusal the device is told again when it next logs on.
                if matches!(
                    status,
                    Status::REQUEST_TIMEOUT
                        | Status::TEMPORARILY_UNAVAILABLE
                        | Status::LOOP_DETECTED
                        | Status(500..600)
                ) {
                    let age = record.progress.end.as_ref().map(|end| context.unix_time.saturating_sub(end.at));
                    let pause = RETRY_TIME.max(age.unwrap_or_default() / END_RETRY_DIVISOR);
                    self.retries.insert((context.now + pause, user.clone()));
                }
            }
        }
    }
}

impl Upstream {
    /// The last to conclude answers the request.
    fn conclude(this: Arc<Self>, status: Status, commands: &mut Commands) {
        this.status.fetch_max(status.0, Relaxed);
        if let Some(Self { request, status }) = Arc::into_inner(this) {
            let status = relayed_status(Status(status.into_inner()));
            commands.push((Leg(0), request.respond(status, &Content::new())));
        }
    }
}

/// Says whether the raiser is now due a notification that its alert has been delivered. Only our own client, which
/// gives its requests an ID, waits for one.
pub fn record_first_delivery(record: &Raised, user: &Identity) -> bool {
    if record.is_outstanding() && !record.progress.is_hearsay {
        tracing::info!("the {record} has reached {user}");
    }
    let tells_raiser = record.is_outstanding() && record.alarm == Alarm::Alert && record.request_id().is_some();
    record.deliveries().make_due(&record.user, |_| tells_raiser);
    tells_raiser
}

//! One shard's SIP, without I/O: transactions, and finding the call that a message belongs to.

mod admission;
mod barring;
mod cluster;
mod failover;
mod lobby;
mod partners;
mod protection;
mod refusals;
mod saving;
mod screening;
mod tidings;
mod triage;
mod witness;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arc_swap::{ArcSwap, Cache};
use rand::rngs::StdRng;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use self::lobby::Lobby;
pub use self::protection::Waiting;
pub use self::screening::{can_be_shed, may_be_urgent, screen};
use self::witness::Witness;
use super::names;
use super::node::Node;
use super::registry::Handle;
use super::runner::Runner;
use crate::directory::{Barring, Directory, Raised};
use crate::leg::Input;
use crate::observe::Counter;
use crate::procedure::affiliation::Watchers;
use crate::procedure::emergency::{EmergencyNotification, Notifications};
use crate::procedure::group_call::{Joining, Reentry};
use crate::procedure::interconnect::PeerClient;
use crate::procedure::{Readmission, RequestContext};
use crate::relay::Datagram;
use crate::saved::Change;
use crate::sip::{
    self, Command, ConnectionId, Event, Incoming, Leg, Rejection, ServerId, Transactions, Transmit, Transport,
};
use crate::time::{Moment, earliest};
use crate::wire::control::Kind;
use crate::wire::identity::Identity;
use crate::wire::sip::{Content, Method, Name, Status};
use crate::wire::warning::Warning;

#[cfg(feature = "internals")]
pub use self::screening::is_plainly_ordinary;

/// At four for each call and 32 s for each, room for 8,000 calls a second on one shard.
const MAX_TRANSACTIONS: usize = 1 << 20;

pub enum Output {
    Sip(Transmit),
    Media(Datagram),
    /// The host must give it a mailbox before it polls again, and then [`Input::Start`].
    Start(Runner),
    /// The host must store these users' bindings and alarms, and then call [`Dispatcher::acknowledge`].
    Store(Vec<Identity>, Option<LogOn>),
    /// What has become of the call with this number, for the store. Nothing waits for it.
    Save(u64, Change),
    /// The store is to write what it has been given of the calls, without gathering more.
    Commit,
    /// For [`Dispatcher::handle_work`] on this shard. It must be neither lost nor overtaken.
    Pass(usize, Work),
    /// The host must open the key on another thread if it can, and hand it back as [`Work::Resume`].
    Open(Box<Waiting>),
    /// The peer on this connection has proved to be this user, or else is trusted.
    Vouch(ConnectionId, Option<Identity>),
    /// The host must close its connections to this address, and drop what they have yet to deliver.
    Disconnect(SocketAddr),
}

pub enum Work {
    /// For a transaction that lives there.
    Execute(Option<(Handle, Leg)>, Command),
    Join(Box<Joining>),
    Reenter(Box<Reentry>),
    /// For the shard of the request.
    Readmit(Box<Readmission>),
    Changed(Identity),
    /// For one shard: the user's controlling functions are to learn that a device may have restarted.
    Started(Identity),
    /// These two are for one shard, when another node has changed a user's bindings or an alarm.
    ChangedElsewhere(Identity),
    AlarmElsewhere(Arc<Raised>),
    /// A notification that is on its way may be outdated.
    AlarmsChanged,
    /// For one shard: an operator clears the alarm, and is told whether it still stood.
    Clear(Arc<Raised>, oneshot::Sender<bool>),
    /// For every shard.
    Bar(Arc<Barring>),
    /// For every shard: a new configuration has changed this user's bindings or groups.
    Reconfigured(Identity),
    PartnerBack(ServerId),
    /// A reload has changed the partners.
    NewPartners,
    Resume(Box<Waiting>),
    /// Shows that the shard is alive.
    Ping(UnboundedSender<()>),
    /// Stands for a bug in a procedure outside any call.
    #[cfg(feature = "internals")]
    Panic,
}

/// A request whose 200 waits for the store.
pub struct LogOn {
    request: Box<Incoming>,
    content: Content,
    changed: Vec<Identity>,
    receipt: Option<Box<EmergencyNotification>>,
}

pub struct Dispatcher {
    pub(super) node: Arc<Node>,
    /// The node's present one.
    pub(super) directory: Cache<Arc<ArcSwap<Directory>>, Arc<Directory>>,
    pub(super) witness: Witness,
    /// When a request that was turned away was last put on record.
    last_sample: Option<Moment>,
    pub(super) shard: usize,
    pub(super) random: StdRng,
    transactions: Transactions<(Handle, Leg)>,
    /// Where a call puts what it sends.
    pub(super) commands: Vec<(Leg, Command)>,
    pub(super) outbox: VecDeque<Datagram>,
    pub(super) changed_legs: Vec<Leg>,
    pub(super) spoken: Vec<(Leg, Kind)>,
    outputs: VecDeque<Output>,
    lobby: Lobby,
    /// Their transactions are owned by [`Handle::NONE`].
    watchers: Watchers,
    peer_client: PeerClient,
    notifications: Notifications,
    unsaved: Vec<Handle>,
    /// The calls that have not been saved since they were resumed.
    resumed_unsaved: Vec<Handle>,
    save_at: Option<Moment>,
}

impl Dispatcher {
    pub fn new(node: Arc<Node>, shard: usize, mut random: StdRng) -> Self {
        let mut transactions = Transactions::new(MAX_TRANSACTIONS, &mut random);
        if node.settings.listeners.iter().any(|listener| listener.transport == Transport::Tcp) {
            transactions.send_large_requests_by_tcp();
        }
        let mut dispatcher = Self {
            lobby: Lobby::new(node.limits.queue_delay),
            changed_legs: Vec::new(),
            spoken: Vec::new(),
            directory: Cache::new(node.directory.clone()),
            witness: Witness::default(),
            last_sample: None,
            node,
            shard,
            random,
            transactions,
            commands: Vec::new(),
            outbox: VecDeque::new(),
            outputs: VecDeque::new(),
            watchers: Watchers::default(),
            peer_client: PeerClient::default(),
            notifications: Notifications::default(),
            unsaved: Vec::new(),
            resumed_unsaved: Vec::new(),
            save_at: None,
        };
        dispatcher.publish_anew(Moment::START, None);
        dispatcher
    }

    /// A log-on or an alert that could not be stored still holds until the server stops: a full disk must not keep
    /// users from calling.
    pub fn acknowledge(&mut self, now: Moment, LogOn { request, content, changed, receipt }: LogOn, is_stored: bool) {
        let warning = (!is_stored).then(|| Warning::plain("this will not survive a restart"));
        let content =
            content.headers(Name::Warning, warning.as_ref().map(|warning| warning.sent_by(&self.node.settings.domain)));
        self.transactions.execute(now, None, request.respond(Status::OK, &content));
        // After the 200, so that a client is logged on by the time it is invited.
        self.contain(|this| {
            changed.iter().for_each(|user| this.announce(now, user));
            receipt.iter().for_each(|receipt| this.send_notification(now, receipt));
        });
    }

    pub fn handle_work(&mut self, now: Moment, work: Work) {
        self.contain(|this| this.carry_out(now, work));
    }

    /// A panic outside any call costs one request or one step, and not the shard with all its calls.
    fn contain(&mut self, step: impl FnOnce(&mut Self)) {
        if catch_unwind(AssertUnwindSafe(|| step(self))).is_err() {
            self.commands.clear();
            self.node.counters.count(Counter::CallsPanicked);
        }
    }

    fn carry_out(&mut self, now: Moment, work: Work) {
        match work {
            Work::AlarmsChanged => {
                self.with_notifications(now, |notifications, _, commands| notifications.abandon_outdated(commands))
            }
            Work::Clear(alarm, answer) => _ = answer.send(self.clear_by_operator(now, &alarm)),
            Work::Bar(barring) => self.bar(now, &barring),
            Work::Reconfigured(user) if self.node.shards.of(user.as_str()) == self.shard => self.announce(now, &user),
            Work::Reconfigured(_) => {}
            #[cfg(feature = "internals")]
            Work::Panic => panic!("a test asked this shard to panic"),
            Work::Execute(owner, command) => self.transactions.execute(now, owner, command),
            Work::Join(joining) => self.join(now, joining),
            Work::Reenter(reentry) => self.reenter(now, reentry),
            Work::Readmit(readmission) => self.readmit(now, *readmission),
            Work::Resume(waiting) => self.resume_log_on(now, *waiting),
            Work::Changed(user) => {
                self.with_watchers(now, |watchers, request_context, commands| {
                    watchers.follow_change(request_context, commands, &user)
                });
                if self.node.shards.of(user.as_str()) == self.shard {
                    self.with_peer_client(now, |peer_client, round| peer_client.follow_change(round, &user));
                }
            }
            Work::Started(user) => self.with_peer_client(now, |peer_client, _| peer_client.note_start(&user)),
            Work::ChangedElsewhere(user) => self.follow_user_elsewhere(now, &user),
            Work::AlarmElsewhere(raised) => self.follow_alarm_elsewhere(now, raised),
            Work::Ping(answer) => _ = answer.send(()),
            Work::NewPartners => self.publish_anew(now, None),
            Work::PartnerBack(server) => self.publish_anew(now, Some(server)),
        }
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        self.transactions.handle_timeout(now);
        self.contain(|this| this.with_watchers(now, Watchers::handle_timeout));
        self.contain(|this| this.with_peer_client(now, PeerClient::handle_timeout));
        self.contain(|this| this.follow_alarm_timers(now));
        self.ask_to_save(now);
    }

    /// For an input that was queued for a call when it ended.
    pub fn handle_leftover(&mut self, now: Moment, input: Input) {
        match input {
            Input::Sip(leg, event) => {
                if let Some(command) = event.unwanted() {
                    self.execute_at(now, self.node.shards.of_leg(leg, self.shard), None, command);
                }
            }
            Input::Join(joining) => self.handle_work(now, Work::Join(joining)),
            Input::Reenter(reentry) => self.handle_work(now, Work::Reenter(reentry)),
            Input::Bulletin(notification) => self.contain(|this| this.send_notification(now, &notification)),
            Input::Watch(watcher) => self.contain(|this| this.watch(now, watcher)),
            _ => {}
        }
    }

    /// SIP comes before control messages, which mean nothing to a client until it has its 200.
    pub fn poll(&mut self, now: Moment) -> Option<Output> {
        loop {
            if let Some(output) = self.outputs.pop_front() {
                return Some(output);
            }
            match self.transactions.poll() {
                Some(sip::Output::Transmit(transmit)) => {
                    self.witness.see_sent(&self.node, now, &transmit);
                    return Some(Output::Sip(transmit));
                }
                Some(sip::Output::Event((call, leg), event)) => {
                    self.contain(|this| this.deliver(now, call, leg, event))
                }
                Some(sip::Output::Request(request)) => self.contain(|this| this.dispatch(now, request)),
                None if self.outbox.is_empty() => {
                    self.witness.settle(&self.node);
                    return None;
                }
                None => return self.outbox.pop_front().map(Output::Media),
            }
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        let directory = self.node.directory();
        earliest([
            self.transactions.deadline(),
            self.watchers.deadline(),
            self.notifications.deadline(),
            directory.emergencies.next_lapse(),
            self.peer_client_deadline(&directory),
            self.save_at,
        ])
    }

    pub fn transactions(&self) -> &Transactions<(Handle, Leg)> {
        &self.transactions
    }

    /// Carries out what a call has put into `commands`.
    pub(super) fn execute(&mut self, now: Moment, call: Handle) {
        let mut commands = std::mem::take(&mut self.commands);
        for (leg, command) in commands.drain(..) {
            self.execute_at(now, self.node.shards.of_leg(leg, self.shard), Some((call, leg)), command);
        }
        self.commands = commands;
    }

    fn execute_at(&mut self, now: Moment, shard: usize, owner: Option<(Handle, Leg)>, command: Command) {
        if shard == self.shard {
            self.transactions.execute(now, owner, command);
        } else {
            self.outputs.push_back(Output::Pass(shard, Work::Execute(owner, command)));
        }
    }

    fn with_watchers(
        &mut self,
        now: Moment,
        act: impl FnOnce(&mut Watchers, &mut RequestContext<'_>, &mut Vec<(Leg, Command)>),
    ) {
        act(
            &mut self.watchers,
            &mut self.node.request_context(self.directory.load(), now, &mut self.random),
            &mut self.commands,
        );
        self.execute(now, Handle::NONE);
    }

    fn dispatch(&mut self, now: Moment, request: Box<Incoming>) {
        use Method::{Invite, Options, Publish, Refer, Register, Subscribe};
        if let Some(answer) = self.refuse_for_lost_call(now, &request).or_else(|| self.refuse_if_late(now, &request)) {
            return self.transactions.execute(now, None, answer);
        }
        let message = &request.message;
        // `None` outside a dialog, and `Some(None)` with a tag that is not ours.
        let owner = message.tag_of_to().map(|tag| names::read_tag(&self.node, tag));
        let methods: &[_] = match owner {
            Some(Some((Handle::COURIER, _))) => &[Subscribe, Method::Notify],
            _ => &[Register, Publish, Subscribe, Method::Message, Refer],
        };
        let inspected = sip::inspect(message, request.source, methods);
        let answer = match (inspected, owner, message.method()) {
            (Err(rejection), ..) => request.reject(rejection),
            (Ok(()), _, Register | Publish) => return self.handle_log_on(now, request),
            (Ok(()), None, Method::Message) => return self.handle_notice(now, request, None),
            (Ok(()), _, Refer) | (Ok(()), None, Invite | Subscribe) => return self.begin(now, request),
            (Ok(()), Some(Some((call, leg))), _) if call != Handle::NOTIFICATIONS => {
                return self.deliver(now, call, leg, Event::Request(request));
            }
            (Ok(()), None, Options) => {
                self.follow_start_of_fixed_position(now, &request);
                let clock = self.node.directory().partners.node_at(request.source).map(|_| self.node.time(now));
                request.respond(Status::OK, &sip::capabilities().headers(Name::CalloutClock, clock))
            }
            (Ok(()), ..) => request.reject(Rejection::new(Status::DOES_NOT_EXIST)),
        };
        self.transactions.execute(now, None, answer);
    }

    fn begin(&mut self, now: Moment, request: Box<Incoming>) {
        let Some(request) = self.open(now, request) else { return };
        match request.message.method() {
            Method::Refer => self.handle_refer(now, request, None),
            Method::Subscribe => self.handle_subscribe(now, request),
            _ => self.handle_invite(now, &request, None),
        }
    }

    fn deliver(&mut self, now: Moment, call: Handle, leg: Leg, event: Event) {
        if call == Handle::NONE && leg.0 <= Leg::MAX_NUMBER {
            return self.with_watchers(now, |watchers, request_context, commands| {
                watchers.handle_event(request_context, commands, leg, event)
            });
        }
        if call == Handle::COURIER && leg.0 <= Leg::MAX_NUMBER {
            return self.with_peer_client(now, |peer_client, round| peer_client.handle_event(round, leg, event));
        }
        if call == Handle::NOTIFICATIONS {
            return self.with_notifications(now, |notifications, request_context, commands| {
                notifications.handle_event(request_context, commands, leg, event)
            });
        }
        let shard = self.shard;
        // A leg has one shard, so a request on another is not part of it.
        let answer = self.node.calls.read(call, |entry| {
            match (entry.filter(|entry| self.node.shards.of_leg(leg, entry.shard) == shard), event) {
                (None, event) => event.unwanted(),
                // A device sends no second BYE, and would stay listed.
                (Some(entry), Event::Request(request))
                    if entry.shard != shard && request.message.method() != Method::Bye =>
                {
                    let busy = request.reject(Rejection::unavailable("the call is too busy"));
                    let is_taken = entry.is_group && entry.offer(Input::Sip(leg, Event::Request(request)));
                    (!is_taken).then_some(busy)
                }
                (Some(entry), event) => {
                    entry.mailbox.post(Input::Sip(leg, event));
                    None
                }
            }
        });
        if let Some(command) = answer {
            self.transactions.execute(now, None, command);
        }
    }

    /// Gives the input back if there is no such group call. If it has no room, that shard answers `busy`.
    fn offer(&mut self, now: Moment, call: Handle, input: Input, (shard, busy): (usize, Command)) -> Option<Input> {
        let outcome = self.node.calls.read(call, |entry| match entry.filter(|entry| entry.is_group) {
            // As bounded as the transactions that wait for it.
            Some(entry) if matches!(&input, Input::Join(joining) if joining.join_request.urgency.is_raised()) => {
                entry.mailbox.post(input);
                Ok(true)
            }
            Some(entry) => Ok(entry.offer(input)),
            None => Err(input),
        });
        if let Ok(false) = outcome {
            self.execute_at(now, shard, None, busy);
        }
        outcome.err()
    }
}

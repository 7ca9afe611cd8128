//! The dispatcher: one shard's SIP handling, without I/O. The dispatcher holds the shard's transactions, runs the
//! procedures for requests outside a call, and passes every other message to its call.

mod admission;
mod classify;
mod cluster;
mod emergency;
mod group_calls;
mod load_control;
mod non_call_requests;
mod output;
mod overload_queue;
mod peer_client;
mod protection;
mod refusals;
mod route;
mod sip_trace;
mod snapshot;

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arc_swap::{ArcSwap, Cache};
use rand::rngs::StdRng;

pub use self::classify::{can_be_shed, classify, may_be_urgent};
pub use self::output::{DeferredResponse, DispatcherOutput, PendingCskUpload, ShardWork};
use self::overload_queue::OverloadQueue;
use self::sip_trace::SipTracer;
use super::call_registry::CallHandle;
use super::node::Node;
use super::tags::{TransactionOwner, TransactionUser};
use crate::counters::Counter;
use crate::directory::Directory;
use crate::leg::Input;
use crate::procedure::affiliation::PresenceSubscriptions;
use crate::procedure::emergency::PendingNotifications;
use crate::procedure::interconnect::PeerClient;
use crate::procedure::{DeviceScope, RequestContext};
use crate::relay::Datagram;
use crate::sip::{self, Command, LegId, Transactions, Transport};
use crate::time::{Moment, earliest};
use crate::wire::control::MessageKind;
use crate::wire::sip::{Header, Status};
use crate::wire::{Identity, Warning};

pub(super) use self::sip_trace::SentControl;

#[cfg(feature = "internals")]
pub use self::classify::is_plainly_ordinary;

/// A call has four transactions, and each lasts for 32 s. So this limit allows 8,000 calls a second on one shard.
const MAX_TRANSACTIONS: usize = 1 << 20;

/// The state machine of one shard. Its host passes messages, work and timeouts to the `handle_` methods, and then calls
/// [`Self::poll`] until that returns `None`.
pub struct Dispatcher {
    pub(super) node: Arc<Node>,
    pub(super) env: Environment,
    pub(super) tracer: SipTracer,
    /// When a request that was refused under load last got a call record.
    last_sample: Option<Moment>,
    pub(super) shard: usize,

    transactions: Transactions<TransactionUser>,
    /// The SIP commands of the current step, of a call or of another owner.
    pub(super) commands: Vec<(LegId, Command)>,
    /// The control packets and RTCP that the calls have sent.
    pub(super) outbox: VecDeque<Datagram>,
    /// The legs whose streams the current step has changed.
    pub(super) changed_legs: Vec<LegId>,
    /// The control messages that the current step has sent, for the call's ladder.
    pub(super) sent_control: Vec<(LegId, MessageKind)>,
    outputs: VecDeque<DispatcherOutput>,
    overload_queue: OverloadQueue,

    presence: PresenceSubscriptions,
    peer_client: PeerClient,
    notifications: PendingNotifications,
    /// The calls that have changed since they were last saved.
    unsaved: Vec<CallHandle>,
    /// The calls that have not been saved since they were resumed.
    resumed_unsaved: Vec<CallHandle>,
    /// When the calls in the two lists above are next asked to save themselves.
    save_at: Option<Moment>,
}

impl Dispatcher {
    pub fn new(node: Arc<Node>, shard: usize, mut random: StdRng) -> Self {
        let mut transactions = Transactions::new(MAX_TRANSACTIONS, &mut random);
        if node.settings.listeners.iter().any(|listener| listener.transport == Transport::Tcp) {
            transactions.send_large_requests_by_tcp();
        }
        let mut dispatcher = Self {
            overload_queue: OverloadQueue::new(node.limits.queue_delay),
            changed_legs: Vec::new(),
            sent_control: Vec::new(),
            env: Environment::new(node.clone(), random),
            tracer: SipTracer::default(),
            last_sample: None,
            node,
            shard,
            transactions,
            commands: Vec::new(),
            outbox: VecDeque::new(),
            outputs: VecDeque::new(),
            presence: PresenceSubscriptions::default(),
            peer_client: PeerClient::default(),
            notifications: PendingNotifications::default(),
            unsaved: Vec::new(),
            resumed_unsaved: Vec::new(),
            save_at: None,
        };
        dispatcher.republish(Moment::START, None);
        dispatcher
    }

    /// Sends a deferred 200 once the store has finished.
    ///
    /// A registration or an alert that could not be stored is still accepted, and holds until the server stops. A full
    /// disk must not keep users from calling.
    pub fn send_deferred_response(&mut self, now: Moment, response: DeferredResponse, is_stored: bool) {
        let DeferredResponse { request, content, changed, receipt } = response;
        let warning = (!is_stored).then(|| Warning::plain("this will not survive a restart"));
        let warning = warning.as_ref().map(|warning| warning.header_value(&self.node.settings.domain));
        self.transactions.execute(now, None, request.respond(Status::OK, &content.headers(Header::Warning, warning)));
        // The announcements follow the 200, so that a client is registered by the time it is invited.
        self.catch_panic(|this| {
            changed.iter().for_each(|user| this.announce_change(now, user));
            receipt.iter().for_each(|receipt| this.send_notification(now, receipt));
        });
    }

    pub fn handle_work(&mut self, now: Moment, work: ShardWork) {
        self.catch_panic(|this| this.run_work(now, work));
    }

    /// Runs a step and catches its panic. A panic outside a call then costs one request or one step, and not the shard
    /// with all its calls.
    fn catch_panic(&mut self, step: impl FnOnce(&mut Self)) {
        if catch_unwind(AssertUnwindSafe(|| step(self))).is_err() {
            self.commands.clear();
            self.node.counters.increment(Counter::CallsPanicked);
        }
    }

    fn run_work(&mut self, now: Moment, work: ShardWork) {
        match work {
            ShardWork::EmergenciesChanged => {
                self.with_notifications(now, |notifications, _, commands| notifications.abandon_outdated(commands))
            }
            ShardWork::ClearEmergency(emergency, reply) => _ = reply.send(self.clear_by_operator(now, &emergency)),
            ShardWork::Bar(barring) => self.apply_barring(now, &barring),
            ShardWork::UserReconfigured(user) if self.is_shard_of(&user) => self.announce_change(now, &user),
            ShardWork::UserReconfigured(_) => {}
            #[cfg(feature = "internals")]
            ShardWork::Panic => panic!("a test asked this shard to panic"),
            ShardWork::Execute(user, command) => self.transactions.execute(now, user, command),
            ShardWork::Join(pending_join) => self.join_group_call(now, pending_join),
            ShardWork::Reenter(reentry) => self.reenter(now, reentry),
            ShardWork::Readmit(readmission) => {
                self.handle_call_request(now, readmission.request, Some(readmission.sender))
            }
            ShardWork::ResumeRegistration(pending) => self.resume_registration(now, *pending),
            ShardWork::UserChanged(user) => {
                self.with_presence(now, |presence, context, commands| presence.notify_change(context, commands, &user));
                if self.is_shard_of(&user) {
                    self.with_peer_client(now, |peer_client, context| peer_client.publish_changes(context, &user));
                }
            }
            ShardWork::DeviceStarted(user) => self.peer_client.publisher.record_device_start(&user),
            ShardWork::RemoteUserChanged(user) => self.handle_remote_user_change(now, &user),
            ShardWork::RemoteEmergencyChanged(state) => self.handle_remote_emergency_change(now, state),
            ShardWork::Ping(reply) => _ = reply.send(()),
            ShardWork::PartnersChanged => self.republish(now, None),
            ShardWork::PartnerBack(server) => self.republish(now, Some(server)),
        }
    }

    pub fn handle_timeout(&mut self, now: Moment) {
        self.transactions.handle_timeout(now);
        self.catch_panic(|this| this.with_presence(now, PresenceSubscriptions::handle_timeout));
        self.catch_panic(|this| this.with_peer_client(now, PeerClient::handle_timeout));
        self.catch_panic(|this| this.handle_emergency_timers(now));
        self.request_due_snapshots(now);
    }

    /// Handles an input that was still in the mailbox of a call when that call ended.
    pub fn handle_input_of_ended_call(&mut self, now: Moment, input: Input) {
        match input {
            Input::Sip(leg, event) => {
                if let Some(command) = event.default_command() {
                    self.execute_at(now, self.node.shards.of_leg(leg, self.shard), None, command);
                }
            }
            Input::Join(pending_join) => self.handle_work(now, ShardWork::Join(pending_join)),
            Input::Reenter(reentry) => self.handle_work(now, ShardWork::Reenter(reentry)),
            Input::EmergencyNotification(notification) => {
                self.catch_panic(|this| this.send_notification(now, &notification))
            }
            Input::Subscribe(subscription) => self.catch_panic(|this| this.subscribe_to_conference(now, subscription)),
            _ => {}
        }
    }

    /// Returns the next output. SIP messages come before control messages, because a client cannot use a control
    /// message until it has its 200.
    pub fn poll(&mut self, now: Moment) -> Option<DispatcherOutput> {
        loop {
            if let Some(output) = self.outputs.pop_front() {
                return Some(output);
            }
            match self.transactions.poll() {
                Some(sip::TransactionOutput::Transmit(transmit)) => {
                    self.tracer.record_sent(&self.node, now, &transmit);
                    return Some(DispatcherOutput::Sip(transmit));
                }
                Some(sip::TransactionOutput::TransactionEvent(user, event)) => {
                    self.catch_panic(|this| this.deliver(now, user, event))
                }
                Some(sip::TransactionOutput::Request(request)) => self.catch_panic(|this| this.dispatch(now, request)),
                None if self.outbox.is_empty() => {
                    self.tracer.flush(&self.node);
                    return None;
                }
                None => return self.outbox.pop_front().map(DispatcherOutput::Media),
            }
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest([
            self.transactions.deadline(),
            self.presence.deadline(),
            self.notifications.deadline(),
            self.node.state.emergencies.next_expiry(),
            self.peer_client_deadline(),
            self.save_at,
        ])
    }

    pub fn transactions(&self) -> &Transactions<TransactionUser> {
        &self.transactions
    }

    /// Executes the SIP commands that `owner` has put into `commands`, each on the shard of its leg.
    pub(super) fn execute(&mut self, now: Moment, owner: TransactionOwner) {
        let mut commands = std::mem::take(&mut self.commands);
        for (leg, command) in commands.drain(..) {
            let user = TransactionUser { owner, leg };
            self.execute_at(now, self.node.shards.of_leg(leg, self.shard), Some(user), command);
        }
        self.commands = commands;
    }

    /// Executes a command on the shard that has the command's transaction. `user` gets the transaction's later events.
    fn execute_at(&mut self, now: Moment, shard: usize, user: Option<TransactionUser>, command: Command) {
        if shard == self.shard {
            self.transactions.execute(now, user, command);
        } else {
            self.send_work(shard, ShardWork::Execute(user, command));
        }
    }

    fn send_work(&mut self, shard: usize, work: ShardWork) {
        self.outputs.push_back(DispatcherOutput::SendWork(shard, work));
    }

    fn send_to_all_shards(&mut self, make_work: impl Fn() -> ShardWork) {
        (0..self.node.shards.count).for_each(|shard| self.send_work(shard, make_work()));
    }

    /// Whether this shard is the one shard that acts on the user.
    fn is_shard_of(&self, user: &Identity) -> bool {
        self.node.shards.of(user.as_str()) == self.shard
    }

    /// Runs `act` on the presence subscriptions, and executes the resulting SIP commands.
    fn with_presence(
        &mut self,
        now: Moment,
        act: impl FnOnce(&mut PresenceSubscriptions, &mut RequestContext<'_>, &mut Vec<(LegId, Command)>),
    ) {
        act(&mut self.presence, &mut self.env.request_context(now), &mut self.commands);
        self.execute(now, TransactionOwner::Presence);
    }
}

/// A shard's view of the node, with the shard's own random number generator.
///
/// These fields are separate from the rest of the dispatcher, so that the dispatcher stays usable while a
/// [`RequestContext`] borrows them.
pub struct Environment {
    node: Arc<Node>,
    /// A cached pointer to the node's current directory. The pointer is refreshed only after a reload or an edit.
    pub directory: Cache<Arc<ArcSwap<Directory>>, Arc<Directory>>,
    pub random: StdRng,
}

impl Environment {
    pub fn new(node: Arc<Node>, random: StdRng) -> Self {
        Self { directory: Cache::new(node.directory.clone()), node, random }
    }

    pub fn request_context(&mut self, now: Moment) -> RequestContext<'_> {
        RequestContext {
            now,
            unix_time: (self.node.wall_clock)(now),
            random: &mut self.random,
            directory: self.directory.load(),
            state: &self.node.state,
            session_handles: &self.node.session_handles,
            settings: &self.node.settings,
            authenticated_user: None,
            readmitted_sender: None,
            uploads: Vec::new(),
            device_scope: DeviceScope::Cluster,
        }
    }
}

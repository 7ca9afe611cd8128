//! The dispatcher: one shard's SIP handling, without I/O. The dispatcher holds the shard's transactions, runs the
//! procedures for requests outside a call, and passes every other message to its call.

mod admission;
mod barring;

mod environment;
mod failover;
mod group_calls;
mod lobby;
mod output;
mod partners;
mod protection;
mod refusals;
mod registration;
mod route;
mod saving;
mod screening;
mod tidings;
mod triage;
mod witness;

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use rand::rngs::StdRng;

use self::environment::Environment;
use self::lobby::Lobby;
pub use self::output::{LogOn, Output, Waiting, Work};
pub use self::screening::{can_be_shed, may_be_urgent, screen};
use self::witness::Witness;
use super::node::Node;
use super::owner::TransactionOwner;
use super::registry::Handle;
use crate::leg::Input;
use crate::observe::Counter;
use crate::procedure::RequestContext;
use crate::procedure::affiliation::Watchers;
use crate::procedure::emergency::Notifications;
use crate::procedure::interconnect::PeerClient;
use crate::relay::Datagram;
use crate::sip::{self, Command, Leg, Transactions, Transport};
use crate::time::{Moment, earliest};
use crate::wire::control::Kind;
use crate::wire::sip::{Name, Status};
use crate::wire::warning::Warning;

#[cfg(feature = "internals")]
pub use self::screening::is_plainly_ordinary;

/// A call has four transactions, and each lasts for 32 s. So this limit allows 8,000 calls a second on one shard.
const MAX_TRANSACTIONS: usize = 1 << 20;

/// The state machine of one shard. Its host passes messages, work and timeouts to the `handle_` methods, and then calls
/// [`Self::poll`] until that returns `None`.
pub struct Dispatcher {
    pub(super) node: Arc<Node>,
    pub(super) env: Environment,
    pub(super) witness: Witness,
    /// When a request that was refused under load last got a call record.
    last_sample: Option<Moment>,
    pub(super) shard: usize,

    transactions: Transactions<(TransactionOwner, Leg)>,
    /// The SIP commands of the current step, of a call or of another owner.
    pub(super) commands: Vec<(Leg, Command)>,
    /// The control packets and RTCP that the calls have sent.
    pub(super) outbox: VecDeque<Datagram>,
    /// The legs whose streams the current step has changed.
    pub(super) changed_legs: Vec<Leg>,
    /// The control messages that the current step has sent, for the call's ladder.
    pub(super) spoken: Vec<(Leg, Kind)>,
    outputs: VecDeque<Output>,
    lobby: Lobby,

    /// The presence subscriptions.
    watchers: Watchers,
    peer_client: PeerClient,
    notifications: Notifications,
    /// The calls that have changed since they were last saved.
    unsaved: Vec<Handle>,
    /// The calls that have not been saved since they were resumed.
    resumed_unsaved: Vec<Handle>,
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
            lobby: Lobby::new(node.limits.queue_delay),
            changed_legs: Vec::new(),
            spoken: Vec::new(),
            env: Environment::new(node.clone(), random),
            witness: Witness::default(),
            last_sample: None,
            node,
            shard,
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

    /// Sends a deferred 200 once the store has finished.
    ///
    /// A registration or an alert that could not be stored is still accepted, and holds until the server stops. A full
    /// disk must not keep users from calling.
    pub fn acknowledge(&mut self, now: Moment, LogOn { request, content, changed, receipt }: LogOn, is_stored: bool) {
        let warning = (!is_stored).then(|| Warning::plain("this will not survive a restart"));
        let content =
            content.headers(Name::Warning, warning.as_ref().map(|warning| warning.sent_by(&self.node.settings.domain)));
        self.transactions.execute(now, None, request.respond(Status::OK, &content));
        // The announcements follow the 200, so that a client is registered by the time it is invited.
        self.contain(|this| {
            changed.iter().for_each(|user| this.announce(now, user));
            receipt.iter().for_each(|receipt| this.send_notification(now, receipt));
        });
    }

    pub fn handle_work(&mut self, now: Moment, work: Work) {
        self.contain(|this| this.carry_out(now, work));
    }

    /// Runs a step and catches its panic. A panic outside a call then costs one request or one step, and not the shard
    /// with all its calls.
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
            Work::Readmit(readmission) => self.handle_call_request(now, readmission.request, Some(readmission.sender)),
            Work::Resume(waiting) => self.resume_log_on(now, *waiting),
            Work::Changed(user) => {
                self.with_watchers(now, |watchers, context, commands| watchers.follow_change(context, commands, &user));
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

    /// Handles an input that was still in the mailbox of a call when that call ended.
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

    /// Returns the next output. SIP messages come before control messages, because a client cannot use a control
    /// message until it has its 200.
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
                Some(sip::Output::Event((owner, leg), event)) => {
                    self.contain(|this| this.deliver(now, owner, leg, event))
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

    pub fn transactions(&self) -> &Transactions<(TransactionOwner, Leg)> {
        &self.transactions
    }

    /// Executes the SIP commands that `owner` has put into `commands`, each on the shard of its leg.
    pub(super) fn execute(&mut self, now: Moment, owner: TransactionOwner) {
        let mut commands = std::mem::take(&mut self.commands);
        for (leg, command) in commands.drain(..) {
            self.execute_at(now, self.node.shards.of_leg(leg, self.shard), Some((owner, leg)), command);
        }
        self.commands = commands;
    }

    fn execute_at(&mut self, now: Moment, shard: usize, owner: Option<(TransactionOwner, Leg)>, command: Command) {
        if shard == self.shard {
            self.transactions.execute(now, owner, command);
        } else {
            self.outputs.push_back(Output::Pass(shard, Work::Execute(owner, command)));
        }
    }

    /// Runs `act` on the presence subscriptions, and executes the resulting SIP commands.
    fn with_watchers(
        &mut self,
        now: Moment,
        act: impl FnOnce(&mut Watchers, &mut RequestContext<'_>, &mut Vec<(Leg, Command)>),
    ) {
        act(&mut self.watchers, &mut self.env.request_context(now), &mut self.commands);
        self.execute(now, TransactionOwner::Watchers);
    }
}

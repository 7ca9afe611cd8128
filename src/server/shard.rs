//! A shard: a signalling thread with one dispatcher, and with the actors of the calls that the dispatcher has admitted.
//! This file performs the I/O that the dispatcher asks for.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::JoinError;

use super::dispatch::{Dispatcher, LogOn, Output, Work};
use super::inheritance::Inheritance;
use super::node::Node;
use super::openers;
use super::runner::Runner;
use crate::leg::{Input, Stop};
use crate::observe::Counter;
use crate::relay::{Datagram, Sockets};
use crate::sip::Inbound;
use crate::store::Writer;
use crate::time::Moment;
use crate::transport::clock::{self, Alarm};
use crate::transport::{Listener, Network};
use crate::wire::identity::Identity;

/// The most messages, and the most items of work, that a shard reads in one round.
const ROUND_LENGTH: usize = 1024;
/// The most ordinary requests of each kind that a shard takes from the overload queue in one round.
const STARTS_IN_A_ROUND: usize = 8;
/// The granularity of the shard's timer. Under load, transactions expire all the time, and handling them in steps saves
/// a wake-up for each.
const TIMER_STEP: Duration = Duration::from_millis(20);
/// How long a stopping server waits for the responses to its BYEs. The time allows one retransmission of each BYE.
const PARTING_TIME: Duration = Duration::from_millis(1200);

/// How long a suspending server waits for its transactions. The time is short, because the parties of its calls get no
/// response meanwhile.
const SUSPENDING_TIME: Duration = Duration::from_millis(50);
/// How much longer a suspending server waits until all of its calls are saved.
const SAVING_TIME: Duration = Duration::from_secs(30);

/// Everything that a shard's thread is started with.
pub struct Plan {
    pub index: usize,
    pub node: Arc<Node>,
    pub network: Arc<Network>,
    pub sockets: Arc<Sockets>,
    pub store: Option<Writer>,
    pub openers: openers::Queue,
    pub listeners: Vec<Listener>,
    pub inbox: mpsc::Receiver<Inbound>,
    /// The shard's own work queue. It needs no limit, because the transactions that the work serves are limited.
    pub work: mpsc::UnboundedReceiver<Work>,
    /// The work queue of each shard, by index.
    pub colleagues: Vec<mpsc::UnboundedSender<Work>>,
    /// Stops the shard when its sender is dropped.
    pub stop: oneshot::Receiver<()>,
    pub inheritance: Inheritance,
    /// All shards pass this barrier when they have resumed their pre-established sessions.
    pub sessions_resumed: Meeting,
    /// All shards pass this barrier when they have resumed their calls.
    pub calls_resumed: Meeting,
    /// Starts the actor of a call on this shard.
    pub spawn_actor: fn(&Rc<Shard>, Box<Runner>),
}

/// A barrier that every shard must reach before any shard goes on. Unlike [`std::sync::Barrier`], it does not wait for
/// a shard whose thread could not be started.
#[derive(Clone)]
pub struct Meeting {
    /// Nothing is ever sent. The channel closes when the last clone of this sender is dropped.
    absent: Sender<()>,
    all_there: Receiver<()>,
}

impl Meeting {
    pub fn new() -> Self {
        let (absent, all_there) = crossbeam_channel::bounded(0);
        Self { absent, all_there }
    }

    pub fn attend(self) {
        drop(self.absent);
        let _ = self.all_there.recv();
    }
}

/// The state of one signalling thread, which the thread's tasks and actors share.
pub struct Shard {
    pub index: usize,
    pub dispatcher: RefCell<Dispatcher>,
    pub node: Arc<Node>,
    network: Arc<Network>,
    sockets: Arc<Sockets>,
    store: Option<Writer>,
    openers: openers::Queue,
    colleagues: Vec<mpsc::UnboundedSender<Work>>,
    /// When the shard's timer next expires.
    armed: Cell<Option<Moment>>,
    /// Wakes the shard's task when `timer_deadline` has moved to an earlier moment.
    rearm: Notify,
    spawn_actor: fn(&Rc<Self>, Box<Runner>),
}

impl Shard {
    /// Resumes the saved calls, serves until `setup.stop` fires, and then ends or suspends the shard's calls.
    pub async fn run(plan: Plan) {
        let dispatcher = Dispatcher::new(plan.node.clone(), plan.index, rand::make_rng()).into();
        for listener in plan.listeners {
            actix::spawn(plan.network.clone().serve(listener));
        }
        let shard = Rc::new(Self {
            index: plan.index,
            dispatcher,
            node: plan.node,
            network: plan.network,
            sockets: plan.sockets,
            store: plan.store,
            openers: plan.openers,
            colleagues: plan.colleagues,
            armed: Cell::new(None),
            rearm: Notify::new(),
            spawn_actor: plan.spawn_actor,
        });
        // No other task runs until this task awaits, so no message is handled until every call has been resumed.
        let resume = |heir| {
            shard.dispatcher.borrow_mut().resume(clock::now(), heir);
            shard.flush(clock::now());
        };
        plan.inheritance.sessions.for_each(resume);
        plan.sessions_resumed.attend();
        plan.inheritance.calls.for_each(resume);
        plan.calls_resumed.attend();
        if shard.index == 0 {
            shard.dispatcher.borrow_mut().conclude_resuming(clock::now());
        }
        actix::spawn(shard.clone().serve(plan.inbox, plan.work));
        // The wait has a task of its own, because the root future is polled whenever any other task runs.
        let end = actix::spawn(async move {
            tokio::select! {
                biased;
                // The calls now belong to another process, so they get no BYE and no call record.
                () = shard.node.wait_until_replaced() => {}
                _ = plan.stop => shard.part().await,
            }
        });
        if let Err(Ok(panic)) = end.await.map_err(JoinError::try_into_panic) {
            std::panic::resume_unwind(panic);
        }
    }

    /// Carries out all outputs of the dispatcher: sends its messages, and starts the calls that it has admitted.
    pub fn flush(self: &Rc<Self>, now: Moment) {
        loop {
            let output = self.dispatcher.borrow_mut().poll(now);
            match output {
                Some(Output::Sip(transmit)) => self.network.send(transmit.hop, transmit.message.bytes),
                Some(Output::Media(Datagram { route, urgency, bytes })) => {
                    if self.sockets.send(route, self.sockets.class_of(urgency), &bytes).is_err() {
                        self.node.counters.count(Counter::DroppedUnsent);
                    }
                }
                Some(Output::Start(runner)) => (self.spawn_actor)(self, runner),
                // The write is queued at once, so that the store has an emergency state no later than the call that
                // follows from that state.
                Some(Output::Store(users, None)) => {
                    if let Some(store) = &self.store {
                        store.save_behind(users);
                    }
                }
                Some(Output::Store(users, Some(log_on))) => drop(actix::spawn(self.clone().store(users, log_on))),
                Some(Output::Commit) => self.store.iter().for_each(Writer::commit_calls),
                Some(Output::Save(call, change)) => {
                    if let Some(store) = &self.store {
                        store.save_call(call, change);
                    }
                }
                // Sending fails only if the shard has stopped, and then the work is no longer needed.
                Some(Output::Pass(shard, work)) => _ = self.colleagues[shard].send(work),
                Some(Output::Open(waiting)) => {
                    if let Err(refused) = self.openers.push(waiting) {
                        self.dispatcher.borrow_mut().handle_work(now, Work::Resume(refused));
                    }
                }
                Some(Output::Vouch(connection, user)) => self.network.vouch_for(connection, user),
                Some(Output::Disconnect(remote)) => self.network.disconnect(remote),
                None => break,
            }
        }
        let deadline = self.dispatcher.borrow().deadline().map(|deadline| deadline.rounded_up_to(TIMER_STEP));
        if deadline.is_some_and(|deadline| self.armed.get().is_none_or(|armed| deadline < armed)) {
            self.armed.set(deadline);
            self.rearm.notify_one();
        }
    }

    /// The shard's main loop. Each round reads everything that has arrived, but starts only a few ordinary requests.
    /// The actors and the sockets run before the next round, so under overload only new ordinary requests wait.
    async fn serve(self: Rc<Self>, mut inbox: mpsc::Receiver<Inbound>, mut work: mpsc::UnboundedReceiver<Work>) {
        let mut alarm = Alarm::default();
        loop {
            self.flush(clock::now());
            let has_waiting = self.dispatcher.borrow().has_waiting();
            if has_waiting {
                tokio::task::yield_now().await;
            }
            tokio::select! {
                biased;
                () = poll_fn(|task| alarm.poll(task, self.armed.get())) => {
                    self.armed.set(None);
                    self.dispatcher.borrow_mut().handle_timeout(clock::now());
                }
                Some(work) = work.recv() => self.dispatcher.borrow_mut().handle_work(clock::now(), work),
                Some(inbound) = inbox.recv() => self.dispatcher.borrow_mut().handle_inbound(clock::now(), inbound),
                () = self.rearm.notified() => continue,
                () = std::future::ready(()), if has_waiting => {}
            }
            for work in std::iter::from_fn(|| work.try_recv().ok()).take(ROUND_LENGTH) {
                self.dispatcher.borrow_mut().handle_work(clock::now(), work);
            }
            for inbound in std::iter::from_fn(|| inbox.try_recv().ok()).take(ROUND_LENGTH) {
                self.flush(clock::now());
                self.dispatcher.borrow_mut().handle_inbound(clock::now(), inbound);
            }
            self.dispatcher.borrow_mut().serve_waiting(clock::now(), STARTS_IN_A_ROUND);
        }
    }

    /// Waits until the store has written the users' records, and then sends the deferred 200.
    async fn store(self: Rc<Self>, users: Vec<Identity>, log_on: LogOn) {
        let is_stored = match self.store.as_ref().filter(|_| !users.is_empty()) {
            Some(store) => store.save(users).await,
            None => true,
        };
        self.dispatcher.borrow_mut().acknowledge(clock::now(), log_on, is_stored);
        self.flush(clock::now());
    }

    /// Ends or suspends the shard's calls, and waits for the outstanding responses.
    async fn part(&self) {
        const CHECK_INTERVAL: Duration = Duration::from_millis(5);
        let (calls, suspends) = (&self.node.calls, self.node.is_suspending.load(SeqCst));
        let is_own = |call: &_| calls.read(*call, |entry| entry.is_some_and(|entry| entry.shard == self.index));
        for call in calls.handles().filter(is_own) {
            self.node.post(call, if suspends { Input::Suspend } else { Input::Stop(Stop::Shutdown) });
        }
        // The responses for another shard may arrive through this shard's listener, so every shard waits for all calls.
        let until = clock::now() + if suspends { SUSPENDING_TIME } else { PARTING_TIME };
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            // A shard that has exited has removed its suspended calls from the registry, so the registry can hold fewer
            // calls than were suspended.
            let are_all_done = calls.count() <= self.node.suspended.load(SeqCst);
            let is_late = clock::now() >= if are_all_done || !suspends { until } else { until + SAVING_TIME };
            if is_late && suspends && !are_all_done {
                tracing::error!("shard {} has given up waiting for the calls to be saved", self.index);
            }
            if is_late || (are_all_done && !self.dispatcher.borrow().transactions().is_awaiting()) {
                break;
            }
        }
    }
}

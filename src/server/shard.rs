//! A signalling thread: one dispatcher, and the actors of the calls that it has admitted.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::JoinError;

use super::actor::CallActor;
use super::dispatch::{Dispatcher, LogOn, Output, Work};
use super::inheritance::Inheritance;
use super::node::Node;
use super::openers;
use crate::leg::{Input, Stop};
use crate::observe::Counter;
use crate::relay::{Datagram, Sockets};
use crate::sip::Inbound;
use crate::store::Writer;
use crate::time::Moment;
use crate::transport::clock::{self, Alarm};
use crate::transport::{Listener, Network};
use crate::wire::identity::Identity;

const ROUND_LENGTH: usize = 1024;
const STARTS_IN_A_ROUND: usize = 8;
/// Under load a transaction expires every moment. Serving them in steps saves waking for each.
const TIMER_STEP: Duration = Duration::from_millis(20);
/// How long a stopping server waits for the answers to its BYEs: enough to repeat each once.
const PARTING_TIME: Duration = Duration::from_millis(1200);

/// The same for one that suspends its calls, which hear no answer meanwhile.
const SUSPENDING_TIME: Duration = Duration::from_millis(50);
/// How much longer it waits for them all to be saved.
const SAVING_TIME: Duration = Duration::from_secs(30);

/// What a shard's thread is given.
pub struct Plan {
    pub index: usize,
    pub node: Arc<Node>,
    pub network: Arc<Network>,
    pub sockets: Arc<Sockets>,
    pub store: Option<Writer>,
    pub openers: openers::Queue,
    pub listeners: Vec<Listener>,
    pub inbox: mpsc::Receiver<Inbound>,
    /// From the other shards, and to each. These are as bounded as the transactions that they serve.
    pub work: mpsc::UnboundedReceiver<Work>,
    pub colleagues: Vec<mpsc::UnboundedSender<Work>>,
    pub stop: oneshot::Receiver<()>,
    pub inheritance: Inheritance,
    /// After the sessions have been resumed, and after the calls.
    pub meetings: [Meeting; 2],
}

/// A point that every shard must reach before any goes on. One that could not be started holds nobody up.
#[derive(Clone)]
pub struct Meeting {
    /// Nothing is sent: the channel closes when the last clone of this is dropped.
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

pub struct Shard {
    pub dispatcher: RefCell<Dispatcher>,
    pub node: Arc<Node>,
    network: Arc<Network>,
    sockets: Arc<Sockets>,
    store: Option<Writer>,
    openers: openers::Queue,
    colleagues: Vec<mpsc::UnboundedSender<Work>>,
    /// When the shard's task will next wake by itself.
    armed: Cell<Option<Moment>>,
    rearm: Notify,
}

impl Shard {
    /// Runs until the plan's `stop` fires, and then ends or suspends its calls.
    pub async fn run(
        Plan {
            index,
            node,
            network,
            sockets,
            store,
            openers,
            listeners,
            inbox,
            work,
            colleagues,
            stop,
            inheritance,
            meetings: [after_sessions, after_calls],
        }: Plan,
    ) {
        let dispatcher = Dispatcher::new(node.clone(), index, rand::make_rng()).into();
        for listener in listeners {
            actix::spawn(network.clone().serve(listener));
        }
        let shard = Rc::new(Self {
            dispatcher,
            node,
            network,
            sockets,
            store,
            openers,
            colleagues,
            armed: Cell::new(None),
            rearm: Notify::new(),
        });
        // No task runs before this one waits, so nothing arrives until every call is back.
        let resume = |heir| {
            shard.dispatcher.borrow_mut().resume(clock::now(), heir);
            shard.flush(clock::now());
        };
        inheritance.sessions.for_each(resume);
        after_sessions.attend();
        inheritance.calls.for_each(resume);
        after_calls.attend();
        if index == 0 {
            shard.dispatcher.borrow_mut().conclude_resuming(clock::now());
        }
        actix::spawn(shard.clone().serve(inbox, work));
        // In a task of its own, since this one is polled each time that any other runs.
        let end = actix::spawn(async move {
            tokio::select! {
                biased;
                // Its calls are another's now, so they get no BYE and no record.
                () = shard.node.wait_until_replaced() => {}
                _ = stop => shard.part(index).await,
            }
        });
        if let Err(Ok(panic)) = end.await.map_err(JoinError::try_into_panic) {
            std::panic::resume_unwind(panic);
        }
    }

    /// Sends what the dispatcher has ready, and starts the calls that it has admitted.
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
                Some(Output::Start(runner)) => CallActor::spawn(self, runner),
                // At once, so that the store has an alarm no later than the call that follows the alarm.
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
                // A shard that has stopped has no more use for it.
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

    /// Each round takes in all that has arrived, and starts only a few ordinary things. The actors and the sockets
    /// have their turn before the next, so under overload it is new calls that wait.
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

    async fn store(self: Rc<Self>, users: Vec<Identity>, log_on: LogOn) {
        let is_stored = match self.store.as_ref().filter(|_| !users.is_empty()) {
            Some(store) => store.save(users).await,
            None => true,
        };
        self.dispatcher.borrow_mut().acknowledge(clock::now(), log_on, is_stored);
        self.flush(clock::now());
    }

    async fn part(&self, index: usize) {
        const CHECK_INTERVAL: Duration = Duration::from_millis(5);
        let (calls, suspends) = (&self.node.calls, self.node.is_suspending.load(SeqCst));
        let is_own = |call: &_| calls.read(*call, |entry| entry.is_some_and(|entry| entry.shard == index));
        for call in calls.handles().filter(is_own) {
            self.node.post(call, if suspends { Input::Suspend } else { Input::Stop(Stop::Shutdown) });
        }
        // Another shard's answers may come through this one's listener, so all wait for all calls.
        let until = clock::now() + if suspends { SUSPENDING_TIME } else { PARTING_TIME };
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            // A shard that has exited has taken its suspended calls out of the registry.
            let are_all_done = calls.count() <= self.node.suspended.load(SeqCst);
            let is_late = clock::now() >= if are_all_done || !suspends { until } else { until + SAVING_TIME };
            if is_late && suspends && !are_all_done {
                tracing::error!("shard {index} has given up waiting for the calls to be saved");
            }
            if is_late || (are_all_done && !self.dispatcher.borrow().transactions().is_awaiting()) {
                break;
            }
        }
    }
}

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

use super::call_runner::CallRunner;
use super::dispatch::{DeferredResponse, Dispatcher, DispatcherOutput, ShardWork};
use super::mikey_workers::MikeyQueue;
use super::node::Node;
use super::recovery::RecoveredCalls;
use crate::counters::Counter;
use crate::leg::{Input, StopCause};
use crate::relay::Sockets;
use crate::sip::Inbound;
use crate::store::StoreHandle;
use crate::time::Moment;
use crate::transport::clock::{self, DeadlineTimer};
use crate::transport::{Listener, Network};
use crate::wire::Identity;

/// The most messages, and the most items of work, that a shard reads in one round.
const ROUND_LENGTH: usize = 1024;
/// The most ordinary requests of each kind that a shard takes from the overload queue in one round.
const STARTS_IN_A_ROUND: usize = 8;
/// The granularity of the shard's timer. Under load, transactions expire all the time, and handling them in steps saves
/// a wake-up for each.
const TIMER_STEP: Duration = Duration::from_millis(20);
/// How long a stopping server waits for the responses to its BYEs. The time allows one retransmission of each BYE.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(1200);

/// How long a suspending server waits for its transactions. The time is short, because the parties of its calls get no
/// response meanwhile.
const SUSPEND_TIMEOUT: Duration = Duration::from_millis(50);
/// How much longer a suspending server waits until all of its calls are saved.
const SAVE_TIMEOUT: Duration = Duration::from_secs(30);

/// The resources that all shards use.
#[derive(Clone)]
pub struct ShardResources {
    pub node: Arc<Node>,
    pub network: Arc<Network>,
    pub sockets: Arc<Sockets>,
    pub store: Option<StoreHandle>,
    pub mikey_queue: MikeyQueue,
    /// The work queue of each shard, by index.
    pub work_queues: Vec<mpsc::UnboundedSender<ShardWork>>,
    /// Starts the actor of a call on a shard.
    pub spawn_actor: fn(&Rc<Shard>, Box<CallRunner>),
}

/// The inputs of one shard.
pub struct ShardInputs {
    pub index: usize,
    pub listeners: Vec<Listener>,
    pub inbox: mpsc::Receiver<Inbound>,
    /// The shard's work queue. It needs no limit, because the transactions that the work serves are limited.
    pub work: mpsc::UnboundedReceiver<ShardWork>,
    pub recovered: RecoveredCalls,
}

/// The two barriers of a start. All shards resume their pre-established sessions before any shard resumes a call.
#[derive(Clone)]
pub struct StartBarriers {
    pub sessions_resumed: StartBarrier,
    pub calls_resumed: StartBarrier,
}

/// A barrier that every shard must reach before any shard goes on. Unlike [`std::sync::Barrier`], it does not wait for
/// a shard whose thread could not be started.
#[derive(Clone)]
pub struct StartBarrier {
    /// Nothing is ever sent. The channel closes when the last clone of this sender is dropped.
    not_arrived: Sender<()>,
    all_arrived: Receiver<()>,
}

impl StartBarrier {
    pub fn new() -> Self {
        let (not_arrived, all_arrived) = crossbeam_channel::bounded(0);
        Self { not_arrived, all_arrived }
    }

    pub fn wait(self) {
        drop(self.not_arrived);
        let _ = self.all_arrived.recv();
    }
}

/// The state of one signalling thread, which the thread's tasks and actors share.
pub struct Shard {
    pub index: usize,
    pub dispatcher: RefCell<Dispatcher>,
    pub resources: ShardResources,
    /// When the shard's timer next expires.
    timer_deadline: Cell<Option<Moment>>,
    /// Wakes the shard's task when `timer_deadline` has moved to an earlier moment.
    rearm: Notify,
}

impl Shard {
    /// Resumes the saved calls, serves until the sender of `stop` is dropped, and then ends or suspends the shard's
    /// calls.
    pub async fn run(
        resources: ShardResources,
        inputs: ShardInputs,
        start: StartBarriers,
        stop: oneshot::Receiver<()>,
    ) {
        let ShardInputs { index, listeners, inbox, work, recovered } = inputs;
        let dispatcher = Dispatcher::new(resources.node.clone(), index, rand::make_rng()).into();
        for listener in listeners {
            actix::spawn(resources.network.clone().serve(listener));
        }
        let shard = Rc::new(Self { index, dispatcher, resources, timer_deadline: None.into(), rearm: Notify::new() });
        // No other task runs until this task awaits, so no message is handled until every call has been resumed.
        let resume = |recovered_call| {
            shard.dispatcher.borrow_mut().resume(clock::now(), recovered_call);
            shard.flush(clock::now());
        };
        recovered.sessions.for_each(resume);
        start.sessions_resumed.wait();
        recovered.calls.for_each(resume);
        start.calls_resumed.wait();
        if shard.index == 0 {
            shard.dispatcher.borrow_mut().finish_resuming(clock::now());
        }
        actix::spawn(shard.clone().serve(inbox, work));
        // The wait has a task of its own, because the root future is polled whenever any other task runs.
        let end = actix::spawn(async move {
            tokio::select! {
                () = shard.resources.node.wait_until_replaced() => {}
                _ = stop => {}
            }
            // The calls of a replaced node belong to another process, so they get no BYE and no call record. The flag
            // is read here, because the stop can wake this task before the flag's own notification does.
            if !*shard.resources.node.is_replaced.borrow() {
                shard.shut_down().await;
            }
        });
        if let Err(Ok(panic)) = end.await.map_err(JoinError::try_into_panic) {
            std::panic::resume_unwind(panic);
        }
    }

    /// Carries out all outputs of the dispatcher: sends its messages, and starts the calls that it has admitted.
    pub fn flush(self: &Rc<Self>, now: Moment) {
        let ShardResources { node, network, sockets, store, mikey_queue, work_queues, spawn_actor } = &self.resources;
        // The dispatcher is borrowed only while it is polled, because some outputs borrow the dispatcher again.
        for output in std::iter::from_fn(|| self.dispatcher.borrow_mut().poll(now)) {
            match output {
                DispatcherOutput::Sip(transmit) => network.send(transmit.hop, transmit.message.bytes),
                DispatcherOutput::Media(datagram) => {
                    if sockets.send_datagram(&datagram).is_err() {
                        node.counters.increment(Counter::DroppedUnsent);
                    }
                }
                DispatcherOutput::Start(runner) => spawn_actor(self, runner),
                // The write is queued at once, so that the store has an emergency state no later than the call that
                // follows from that state.
                DispatcherOutput::StoreUsers(users, None) if let Some(store) = store => store.save_in_background(users),
                DispatcherOutput::SaveCall(call, change) if let Some(store) = store => store.save_call(call, change),
                DispatcherOutput::StoreUsers(_, None) | DispatcherOutput::SaveCall(..) => {}
                DispatcherOutput::StoreUsers(users, Some(response)) => {
                    drop(actix::spawn(self.clone().store(users, response)))
                }
                DispatcherOutput::CommitCalls => store.iter().for_each(StoreHandle::commit_calls),
                // Sending fails only if the shard has stopped, and then the work is no longer needed.
                DispatcherOutput::SendWork(shard, work) => _ = work_queues[shard].send(work),
                DispatcherOutput::DecryptUpload(pending) => {
                    if let Err(refused) = mikey_queue.push(pending) {
                        self.dispatcher.borrow_mut().handle_work(now, ShardWork::ResumeRegistration(refused));
                    }
                }
                DispatcherOutput::MarkAuthenticated(connection, user) => network.mark_authenticated(connection, user),
                DispatcherOutput::Disconnect(remote) => network.disconnect(remote),
            }
        }
        let deadline = self.dispatcher.borrow().deadline().map(|deadline| deadline.rounded_up_to(TIMER_STEP));
        if deadline.is_some_and(|deadline| self.timer_deadline.get().is_none_or(|armed| deadline < armed)) {
            self.timer_deadline.set(deadline);
            self.rearm.notify_one();
        }
    }

    /// The shard's main loop. Each round reads everything that has arrived, but starts only a few ordinary requests.
    /// The actors and the sockets run before the next round, so under overload only new ordinary requests wait.
    async fn serve(self: Rc<Self>, mut inbox: mpsc::Receiver<Inbound>, mut work: mpsc::UnboundedReceiver<ShardWork>) {
        let mut timer = DeadlineTimer::default();
        loop {
            self.flush(clock::now());
            let has_waiting = self.dispatcher.borrow().has_waiting();
            if has_waiting {
                tokio::task::yield_now().await;
            }
            tokio::select! {
                biased;
                () = poll_fn(|task| timer.poll(task, self.timer_deadline.get())) => {
                    self.timer_deadline.set(None);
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
    async fn store(self: Rc<Self>, users: Vec<Identity>, response: DeferredResponse) {
        let is_stored = match self.resources.store.as_ref().filter(|_| !users.is_empty()) {
            Some(store) => store.save(users).await,
            None => true,
        };
        self.dispatcher.borrow_mut().send_deferred_response(clock::now(), response, is_stored);
        self.flush(clock::now());
    }

    /// Ends or suspends the shard's calls, and waits for the outstanding responses.
    async fn shut_down(&self) {
        const CHECK_INTERVAL: Duration = Duration::from_millis(5);
        let node = &self.resources.node;
        let (calls, suspends) = (&node.calls, node.is_suspending.load(SeqCst));
        let is_on_this_shard =
            |call: &_| calls.read(*call, |entry| entry.is_some_and(|entry| entry.shard == self.index));
        for call in calls.handles().filter(is_on_this_shard) {
            node.post(call, if suspends { Input::Suspend } else { Input::Stop(StopCause::Shutdown) });
        }
        // The responses for another shard may arrive through this shard's listener, so every shard waits for all calls.
        let until = clock::now() + if suspends { SUSPEND_TIMEOUT } else { SHUTDOWN_TIMEOUT };
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            // A shard that has exited has removed its suspended calls from the registry, so the registry can hold fewer
            // calls than were suspended.
            let are_all_done = calls.count() <= node.suspended_calls.load(SeqCst);
            let is_late = clock::now() >= if are_all_done || !suspends { until } else { until + SAVE_TIMEOUT };
            if is_late && suspends && !are_all_done {
                tracing::error!("shard {} has given up waiting for the calls to be saved", self.index);
            }
            if is_late || (are_all_done && !self.dispatcher.borrow().transactions().awaits_peer()) {
                break;
            }
        }
    }
}

//! The actix actor that drives one call or one pre-established session.

use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{self, Poll};

use actix::{Actor, ActorFuture, Addr, AsyncContext, Context, Handler, Message};

use super::call_runner::CallRunner;
use super::node::{Mailbox, ParticipantQuery};
use super::shard::Shard;
use crate::call::Call;
use crate::leg::Input;
use crate::time::Moment;
use crate::transport::clock::{self, DeadlineTimer};
use crate::wire::control::{ControlMessage, MessageKind};

/// The actor of one call. It passes each message of its mailbox, and each timeout, to the call's [`CallRunner`].
///
/// The actor never stops itself, because actix would drop the queued messages unanswered. When the call ends, the
/// actor's address leaves the registry, and actix stops the actor once the mailbox is empty.
pub struct CallActor {
    /// `None` once the call has ended.
    runner: Option<Box<CallRunner>>,
    shard: Rc<Shard>,
}

/// An input for the call, as it waits in the mailbox.
struct Envelope {
    input: Input,
    /// When the input was posted, if it is a Floor Request or a Transmission Request. The access time is measured from
    /// this moment.
    requested_at: Option<Moment>,
    _queued_guard: Option<QueuedGuard>,
}

/// A guard that decrements [`ActorMailbox::queued`] when its envelope is dropped.
struct QueuedGuard(Arc<AtomicU32>);

/// The sending end of an actor's mailbox.
struct ActorMailbox {
    actor: Addr<CallActor>,
    /// The number of inputs from `try_post` that are still queued. actix does not bound a mailbox, so we count the
    /// inputs from other threads. Inputs from the actor's own shard need no count, because that shard shares the
    /// actor's thread and yields to the actor after each batch.
    queued: Arc<AtomicU32>,
}

/// The call's only timer. actix polls the timer after every message, which is when the call's deadline can change.
struct CallTimer(DeadlineTimer);

impl CallActor {
    pub fn spawn(shard: &Rc<Shard>, runner: Box<CallRunner>) {
        Self::create(|context| {
            runner.publish(shard.index, ActorMailbox { actor: context.address(), queued: Arc::default() });
            Self { runner: Some(runner), shard: shard.clone() }
        });
    }

    fn call(&self) -> Option<&Call> {
        self.runner.as_ref()?.state().call()
    }

    fn step(&mut self, input: Input) {
        let (now, mut dispatcher) = (clock::now(), self.shard.dispatcher.borrow_mut());
        let has_ended = match &mut self.runner {
            Some(runner) => runner.step(&mut dispatcher, now, input).is_break(),
            None => {
                dispatcher.handle_input_of_ended_call(now, input);
                true
            }
        };
        drop(dispatcher);
        if has_ended {
            self.runner = None;
        }
        self.shard.flush(now);
    }
}

impl Actor for CallActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.step(Input::Start);
        context.spawn(CallTimer(DeadlineTimer::default()));
    }
}

impl Envelope {
    fn new(input: Input, queued_guard: Option<QueuedGuard>) -> Self {
        let kind = if let Input::Control(_, packet) = &input { ControlMessage::first_kind_in(packet) } else { None };
        let is_request = matches!(kind, Some(MessageKind::FloorRequest | MessageKind::TransmissionRequest));
        let requested_at = is_request.then(clock::now);
        Self { input, requested_at, _queued_guard: queued_guard }
    }
}

impl Message for Envelope {
    type Result = ();
}

impl Handler<Envelope> for CallActor {
    type Result = ();

    fn handle(&mut self, envelope: Envelope, _: &mut Context<Self>) {
        let is_controlling = self.call().is_some_and(Call::is_controlling);
        self.step(envelope.input);
        if let Some(requested_at) = envelope.requested_at.filter(|_| is_controlling) {
            self.shard.resources.node.observer.access_times.observe(clock::now().since(requested_at));
        }
    }
}

impl Message for ParticipantQuery {
    type Result = ();
}

impl Handler<ParticipantQuery> for CallActor {
    type Result = ();

    fn handle(&mut self, ParticipantQuery { limit, reply }: ParticipantQuery, _: &mut Context<Self>) {
        if let Some(runner) = &self.runner {
            let _ = reply.send(runner.state().call().map(|call| call.participants(limit)).unwrap_or_default());
        }
    }
}

impl ActorFuture<CallActor> for CallTimer {
    type Output = ();

    fn poll(
        mut self: Pin<&mut Self>,
        actor: &mut CallActor,
        _: &mut Context<CallActor>,
        task: &mut task::Context<'_>,
    ) -> Poll<()> {
        while let Some(runner) = &actor.runner {
            task::ready!(self.0.poll(task, runner.deadline()));
            actor.step(Input::Timeout);
        }
        Poll::Ready(())
    }
}

impl Mailbox for ActorMailbox {
    fn post(&self, input: Input) {
        self.actor.do_send(Envelope::new(input, None));
    }

    fn query_participants(&self, query: ParticipantQuery) {
        self.actor.do_send(query);
    }

    fn try_post(&self, input: Input, limit: u32) -> bool {
        let has_capacity = self.queued.fetch_add(1, Relaxed) < limit;
        let queued_guard = QueuedGuard(self.queued.clone());
        if has_capacity {
            self.actor.do_send(Envelope::new(input, Some(queued_guard)));
        }
        has_capacity
    }
}

impl Drop for QueuedGuard {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

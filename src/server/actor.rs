//! The actix actor that drives one call or one pre-established session.

use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{self, Poll};

use actix::{Actor, ActorFuture, Addr, AsyncContext, Context, Handler, Message};

use super::node::{Inquiry, Mailbox};
use super::runner::Runner;
use super::shard::Shard;
use crate::leg::Input;
use crate::time::Moment;
use crate::transport::clock::{self, Alarm};
use crate::wire::control::{ControlMessage, Kind};

/// The actor of one call. It passes each message of its mailbox, and each timeout, to the call's [`CallRunner`].
///
/// The actor never stops itself, because actix would drop the queued messages unanswered. When the call ends, the
/// actor's address leaves the registry, and actix stops the actor once the mailbox is empty.
pub struct CallActor {
    /// `None` once the call has ended.
    runner: Option<Box<Runner>>,
    shard: Rc<Shard>,
}

/// An input for the call, as it waits in the mailbox.
struct Letter {
    input: Input,
    /// When the input was posted, if it is a Floor Request or a Transmission Request. The access time is measured from
    /// this moment.
    asked_at: Option<Moment>,
    _counted: Option<Counted>,
}

/// A guard that decrements [`ActorMailbox::offered`] when its envelope is dropped.
struct Counted(Arc<AtomicU32>);

/// The sending end of an actor's mailbox.
struct Address {
    actor: Addr<CallActor>,
    /// The number of offered inputs that are still queued. actix does not bound a mailbox, so we count the inputs from
    /// other threads. Inputs from the actor's own shard need no count, because that shard shares the actor's thread and
    /// yields to the actor after each batch.
    offered: Arc<AtomicU32>,
}

/// The call's only timer. actix polls the timer after every message, which is when the call's deadline can change.
struct Timer(Alarm);

impl CallActor {
    pub fn spawn(shard: &Rc<Shard>, runner: Box<Runner>) {
        Self::create(|context| {
            runner.publish(shard.index, Address { actor: context.address(), offered: Arc::default() });
            Self { runner: Some(runner), shard: shard.clone() }
        });
    }

    fn step(&mut self, input: Input) {
        let (now, mut dispatcher) = (clock::now(), self.shard.dispatcher.borrow_mut());
        let is_over = match &mut self.runner {
            Some(runner) => runner.step(&mut dispatcher, now, input).is_break(),
            None => {
                dispatcher.handle_leftover(now, input);
                true
            }
        };
        drop(dispatcher);
        if is_over {
            self.runner = None;
        }
        self.shard.flush(now);
    }
}

impl Actor for CallActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.step(Input::Start);
        context.spawn(Timer(Alarm::default()));
    }
}

impl Letter {
    fn new(input: Input, counted: Option<Counted>) -> Self {
        let kind = if let Input::Control(_, datagram) = &input { ControlMessage::kind_in(datagram) } else { None };
        let asked_at = matches!(kind, Some(Kind::FloorRequest | Kind::TransmissionRequest)).then(clock::now);
        Self { input, asked_at, _counted: counted }
    }
}

impl Message for Letter {
    type Result = ();
}

impl Handler<Letter> for CallActor {
    type Result = ();

    fn handle(&mut self, letter: Letter, _: &mut Context<Self>) {
        let arbitrates = self.runner.as_ref().is_some_and(|runner| runner.call().arbitrates());
        self.step(letter.input);
        if let Some(asked_at) = letter.asked_at.filter(|_| arbitrates) {
            self.shard.node.observer.access_times.observe(clock::now().since(asked_at));
        }
    }
}

impl Message for Inquiry {
    type Result = ();
}

impl Handler<Inquiry> for CallActor {
    type Result = ();

    fn handle(&mut self, Inquiry { limit, answer }: Inquiry, _: &mut Context<Self>) {
        if let Some(runner) = &self.runner {
            let _ = answer.send(runner.call().attendees(limit));
        }
    }
}

impl ActorFuture<CallActor> for Timer {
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

impl Mailbox for Address {
    fn post(&self, input: Input) {
        self.actor.do_send(Letter::new(input, None));
    }

    fn inquire(&self, inquiry: Inquiry) {
        self.actor.do_send(inquiry);
    }

    fn offer(&self, input: Input, limit: u32) -> bool {
        let has_room = self.offered.fetch_add(1, Relaxed) < limit;
        let counted = Counted(self.offered.clone());
        if has_room {
            self.actor.do_send(Letter::new(input, Some(counted)));
        }
        has_room
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

//! The media relay. A call's actor decides and a worker carries: no RTP packet passes through a
//! mailbox, a lock or an allocation.
//!
//! An actor changes a worker's [`Table`] by queueing a command, and does not wake it. The worker
//! empties its queue after it has received a batch and before it forwards any of it, so a path is open
//! for every packet that was sent in answer to the grant.

mod batch;
mod call_media;
mod kernel;
mod ports;
mod rota;
mod route_map;
mod segmentation;
mod sockets;
mod stream;
mod table;
mod worker;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crossbeam_channel::{Receiver, Sender};
use tokio::sync::mpsc::UnboundedSender;

pub use self::call_media::{CallMedia, Datagram, Topology, WithOutbox};
use self::ports::Ports;
pub use self::sockets::Sockets;
pub use self::stream::{Owner, Route};
use self::table::Command;
pub use self::table::{Report, Table};
pub use self::worker::{Tuning, Workers};
pub use kernel::raise_niceness;

/// Wakes a worker that has this many commands waiting, so that an idle one's queue stays short.
const WAKE_THRESHOLD: usize = 1024;

pub type Wake = Box<dyn Fn() + Send + Sync>;

/// The calls' side of the relay.
#[derive(Clone)]
pub struct Relay(Arc<Shared>);

struct Shared {
    ports: Mutex<Ports>,
    queues: Vec<(Sender<Command>, Wake)>,
}

/// A worker's end of its queue.
pub struct Commands(Receiver<Command>);

impl Relay {
    /// `pairs` are the even ports, each bound together with the next. There is one worker for each `wake`.
    pub fn new(pairs: impl IntoIterator<Item = u16>, wakes: Vec<Wake>) -> (Self, Vec<Table>) {
        let queue = |wake| {
            let (sender, receiver) = crossbeam_channel::unbounded();
            ((sender, wake), Table::new(Commands(receiver)))
        };
        let (queues, tables): (Vec<_>, _) = wakes.into_iter().map(queue).unzip();
        (Self(Arc::new(Shared { ports: Mutex::new(Ports::new(pairs, queues.len())), queues })), tables)
    }

    /// How many streams hold a port.
    pub fn streams(&self) -> usize {
        self.ports().leases()
    }

    /// How many pairs have a stream, and how many there are.
    pub fn port_pairs(&self) -> [usize; 2] {
        self.ports().pairs()
    }

    /// It is off while calls are resumed, when a packet for a stream that is yet to come could latch another.
    pub fn set_latching(&self, may_latch: bool) {
        self.0.queues.iter().for_each(|(queue, _)| _ = queue.send(Command::SetLatching(may_latch)));
    }

    /// Each worker answers once. Gives their number.
    pub fn ping(&self, answer: &UnboundedSender<()>) -> usize {
        for (queue, wake) in &self.0.queues {
            let _ = queue.send(Command::Ping(answer.clone()));
            wake();
        }
        self.0.queues.len()
    }

    fn ports(&self) -> MutexGuard<'_, Ports> {
        self.0.ports.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// To the worker that receives on `port`.
    fn send(&self, port: u16, command: Command) {
        let (queue, wake) = &self.0.queues[worker_of(port, self.0.queues.len())];
        // A worker that has stopped needs no commands. Two shards may pass the threshold together.
        if queue.send(command).is_ok() && queue.len() >= WAKE_THRESHOLD {
            wake();
        }
    }
}

/// Both ports of a pair belong to one worker.
pub fn worker_of(port: u16, workers: usize) -> usize {
    usize::from(port / 2) % workers
}

#[cfg(test)]
mod tests;

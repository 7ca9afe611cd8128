//! The calls' side of the relay: port allocation, and the command queue of each worker.

use std::sync::Arc;

use crossbeam_channel::Sender;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::mpsc::UnboundedSender;

use super::forwarding_table::{ForwardingTable, TableCommand};
use super::port_allocator::{PortAllocator, PortUsage, worker_of};

/// A worker is woken when this many commands are queued, so that the queue of an idle worker stays short.
pub const WAKE_THRESHOLD: usize = 1024;

/// Wakes one worker.
pub type Wake = Box<dyn Fn() + Send + Sync>;

/// The handle through which calls allocate ports and send commands to the workers.
#[derive(Clone)]
pub struct Relay(Arc<RelayState>);

struct RelayState {
    ports: Mutex<PortAllocator>,
    queues: Vec<(Sender<TableCommand>, Wake)>,
}

impl Relay {
    /// `pairs` has the even ports, each of which is bound together with the next odd port. Returns one table for each
    /// of `wakes`, which stands for one worker.
    pub fn new(pairs: impl IntoIterator<Item = u16>, wakes: Vec<Wake>) -> (Self, Vec<ForwardingTable>) {
        let queue = |wake| {
            let (sender, receiver) = crossbeam_channel::unbounded();
            ((sender, wake), ForwardingTable::new(receiver))
        };
        let (queues, tables): (Vec<_>, _) = wakes.into_iter().map(queue).unzip();
        (Self(Arc::new(RelayState { ports: Mutex::new(PortAllocator::new(pairs, queues.len())), queues })), tables)
    }

    /// How many streams hold a port.
    pub fn streams(&self) -> usize {
        self.ports().leases()
    }

    pub fn port_pairs(&self) -> PortUsage {
        self.ports().pairs()
    }

    /// Keeps all streams from latching while saved calls are resumed, because a packet for a stream that has not been
    /// restored yet could latch another stream.
    pub fn pause_latching(&self) {
        self.0.queues.iter().for_each(|(queue, _)| _ = queue.send(TableCommand::PauseLatching));
    }

    pub fn resume_latching(&self) {
        self.0.queues.iter().for_each(|(queue, _)| _ = queue.send(TableCommand::ResumeLatching));
    }

    /// Asks each worker to reply once on `reply`. Returns the number of workers.
    pub fn ping(&self, reply: &UnboundedSender<()>) -> usize {
        for (queue, wake) in &self.0.queues {
            let _ = queue.send(TableCommand::Ping(reply.clone()));
            wake();
        }
        self.0.queues.len()
    }

    pub fn ports(&self) -> MutexGuard<'_, PortAllocator> {
        self.0.ports.lock()
    }

    /// Queues a command for the worker that receives on `port`.
    pub fn send(&self, port: u16, command: TableCommand) {
        let (queue, wake) = &self.0.queues[worker_of(port, self.0.queues.len())];
        // A worker that has stopped needs no commands. The test is `>=` because two shards may pass the threshold
        // together.
        if queue.send(command).is_ok() && queue.len() >= WAKE_THRESHOLD {
            wake();
        }
    }
}

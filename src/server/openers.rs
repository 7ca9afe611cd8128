//! The threads that decrypt the keys (CSKs) which clients upload with MIKEY-SAKKE. The threads run at a lower priority
//! than signalling and media, and their queues are bounded.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, select_biased};
use tokio::sync::mpsc::UnboundedSender;

use super::dispatch::{Waiting, Work};
use super::node::Node;
use crate::keys::Keys;
use crate::procedure::registration::Uids;
use crate::time::Moment;
use crate::transport::{clock, threads};

/// At this niceness a worker still gets about a tenth of a core that signalling and media saturate. The workers must
/// not starve, because an emergency may need a registration first.
const NICENESS: i32 = 10;
/// An upload that has waited this long is not decrypted, because its client has given up.
const PATIENCE: Duration = Duration::from_secs(4);
const RELOAD_INTERVAL: Duration = Duration::from_secs(2);

/// The sending end of the workers' two queues. The workers end when every clone has been dropped.
#[derive(Clone)]
pub struct Queue {
    /// The queue for the registrations of users who are in an emergency.
    urgent: Sender<Box<Waiting>>,
    ordinary: Sender<Box<Waiting>>,
}

/// The state of one worker thread.
struct Opener {
    node: Arc<Node>,
    keys: Keys,
    reloaded_at: Option<Moment>,
    uids: Uids,
}

/// Starts `count` workers. Without keys no worker starts, and the queue accepts nothing.
pub fn start(
    node: &Arc<Node>,
    keys: Option<&Keys>,
    count: usize,
    shards: &[UnboundedSender<Work>],
) -> io::Result<(Queue, Vec<JoinHandle<()>>)> {
    let (urgent, urgent_receiver) = crossbeam_channel::bounded(node.limits.waiting_uploads);
    let (ordinary, ordinary_receiver) = crossbeam_channel::bounded(node.limits.waiting_uploads);
    let queue = Queue { urgent, ordinary };
    let spawn = |(number, keys): (usize, &Keys)| {
        let opener = Opener { node: node.clone(), keys: keys.clone(), reloaded_at: None, uids: Uids::default() };
        let (urgent, ordinary, shards) = (urgent_receiver.clone(), ordinary_receiver.clone(), shards.to_vec());
        threads::spawn(format!("keys-{number}"), move || opener.run(&urgent, &ordinary, &shards))
    };
    Ok((queue, (0..count).zip(keys.into_iter().cycle()).map(spawn).collect::<io::Result<_>>()?))
}

impl Queue {
    /// Queues an upload. Returns the upload as the error if its queue is full.
    pub fn push(&self, waiting: Box<Waiting>) -> Result<(), Box<Waiting>> {
        let lane = if waiting.is_urgent { &self.urgent } else { &self.ordinary };
        lane.try_send(waiting).map_err(|refused| refused.into_inner())
    }
}

impl Opener {
    fn run(
        mut self,
        urgent: &Receiver<Box<Waiting>>,
        ordinary: &Receiver<Box<Waiting>>,
        shards: &[UnboundedSender<Work>],
    ) {
        crate::relay::raise_niceness(NICENESS);
        while let Ok(mut waiting) = select_biased!(recv(urgent) -> next => next, recv(ordinary) -> next => next) {
            let shard = &shards[waiting.shard];
            if clock::now().since(waiting.since) < PATIENCE && !shard.is_closed() {
                let _ = catch_unwind(AssertUnwindSafe(|| self.open(&mut waiting)));
            }
            // Sending fails only if the shard has stopped, and then the result is no longer needed.
            let _ = shard.send(Work::Resume(waiting));
        }
    }

    /// Decrypts an upload. If the server lacks the key set for it, reads the key folder again and retries. So the key
    /// sets of later key periods are loaded without a restart.
    fn open(&mut self, Waiting { upload, .. }: &mut Waiting) {
        let (node, now) = (&self.node, clock::now());
        upload.open(&self.keys.ring, &node.directory(), &node.settings, &mut self.uids);
        if upload.has_lacked_keys() && self.reloaded_at.is_none_or(|at| now.since(at) >= RELOAD_INTERVAL) {
            self.reloaded_at = Some(now);
            match Keys::load(&self.keys.folder) {
                Ok(keys) => self.keys = keys,
                Err(error) => return tracing::warn!("the keys cannot be read again: {error}"),
            }
            upload.open(&self.keys.ring, &node.directory(), &node.settings, &mut self.uids);
        }
    }
}

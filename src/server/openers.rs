//! The threads that open the keys which clients send. They yield to signalling and media, and their queue is bounded.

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

/// About a tenth of a core that signalling and media want all of: an emergency may need a log-on first.
const NICENESS: i32 = 10;
/// After this its client has given up.
const PATIENCE: Duration = Duration::from_secs(4);
const RELOAD_INTERVAL: Duration = Duration::from_secs(2);

/// The threads end when every clone has gone.
#[derive(Clone)]
pub struct Queue {
    /// For the log-on of a user who is in an emergency.
    urgent: Sender<Box<Waiting>>,
    ordinary: Sender<Box<Waiting>>,
}

struct Opener {
    node: Arc<Node>,
    keys: Keys,
    reloaded_at: Option<Moment>,
    uids: Uids,
}

/// Without keys there are no threads, and the queue takes nothing.
pub fn start(
    node: &Arc<Node>,
    keys: Option<&Keys>,
    count: usize,
    shards: &[UnboundedSender<Work>],
) -> io::Result<(Queue, Vec<JoinHandle<()>>)> {
    let [(urgent, waiting_urgent), (ordinary, waiting_ordinary)] =
        [(); 2].map(|()| crossbeam_channel::bounded(node.limits.waiting_uploads));
    let (queue, waiting) = (Queue { urgent, ordinary }, [waiting_urgent, waiting_ordinary]);
    let spawn = |(number, keys): (usize, &Keys)| {
        let opener = Opener { node: node.clone(), keys: keys.clone(), reloaded_at: None, uids: Uids::default() };
        let (waiting, shards) = (waiting.clone(), shards.to_vec());
        threads::spawn(format!("keys-{number}"), move || opener.run(&waiting, &shards))
    };
    Ok((queue, (0..count).zip(keys.into_iter().cycle()).map(spawn).collect::<io::Result<_>>()?))
}

impl Queue {
    /// Gives the log-on back if its lane is full.
    pub fn push(&self, waiting: Box<Waiting>) -> Result<(), Box<Waiting>> {
        let lane = if waiting.is_urgent { &self.urgent } else { &self.ordinary };
        lane.try_send(waiting).map_err(|refused| refused.into_inner())
    }
}

impl Opener {
    fn run(mut self, [urgent, ordinary]: &[Receiver<Box<Waiting>>; 2], shards: &[UnboundedSender<Work>]) {
        crate::relay::raise_niceness(NICENESS);
        while let Ok(mut waiting) = select_biased!(recv(urgent) -> next => next, recv(ordinary) -> next => next) {
            let shard = &shards[waiting.shard];
            if clock::now().since(waiting.since) < PATIENCE && !shard.is_closed() {
                let _ = catch_unwind(AssertUnwindSafe(|| self.open(&mut waiting)));
            }
            // A shard that has stopped has no more use for it.
            let _ = shard.send(Work::Resume(waiting));
        }
    }

    /// The key sets of later periods are taken up without a restart.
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

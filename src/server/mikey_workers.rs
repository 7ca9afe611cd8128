//! The threads that decrypt the keys (CSKs) which clients upload with MIKEY-SAKKE. The threads run at a lower priority
//! than signalling and media, and their queues are bounded.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, select_biased};
use tokio::sync::mpsc::UnboundedSender;

use super::dispatch::{PendingCskUpload, ShardWork};
use super::node::Node;
use crate::key_folder::Keys;
use crate::procedure::registration::UidCache;
use crate::threads;
use crate::time::Moment;
use crate::transport::clock;

/// At this niceness a worker still gets about a tenth of a core that signalling and media saturate. The workers must
/// not starve, because an emergency may need a registration first.
const NICENESS: i32 = 10;
/// An upload that has waited this long is not decrypted, because its client has given up.
const MAX_WAIT: Duration = Duration::from_secs(4);
const RELOAD_INTERVAL: Duration = Duration::from_secs(2);

/// The sending end of the workers' two queues. The workers end when every clone has been dropped.
#[derive(Clone)]
pub struct MikeyQueue {
    /// The queue for the registrations of users who are in an emergency.
    urgent: Sender<Box<PendingCskUpload>>,
    ordinary: Sender<Box<PendingCskUpload>>,
}

/// The state of one worker thread.
struct MikeyWorker {
    node: Arc<Node>,
    keys: Keys,
    reloaded_at: Option<Moment>,
    uids: UidCache,
}

/// The receiving end of one of the two queues.
type Uploads = Receiver<Box<PendingCskUpload>>;

/// Starts `count` workers. Without keys no worker starts, and the queue accepts nothing.
pub fn start(
    node: &Arc<Node>,
    keys: Option<&Keys>,
    count: usize,
    shards: &[UnboundedSender<ShardWork>],
) -> io::Result<(MikeyQueue, Vec<JoinHandle<()>>)> {
    let (urgent, urgent_receiver) = crossbeam_channel::bounded(node.limits.pending_csk_uploads);
    let (ordinary, ordinary_receiver) = crossbeam_channel::bounded(node.limits.pending_csk_uploads);
    let queue = MikeyQueue { urgent, ordinary };
    let spawn = |(number, keys): (usize, &Keys)| {
        let worker =
            MikeyWorker { node: node.clone(), keys: keys.clone(), reloaded_at: None, uids: UidCache::default() };
        let (urgent, ordinary, shards) = (urgent_receiver.clone(), ordinary_receiver.clone(), shards.to_vec());
        threads::spawn(format!("keys-{number}"), move || worker.run(&urgent, &ordinary, &shards))
    };
    Ok((queue, (0..count).zip(keys.into_iter().cycle()).map(spawn).collect::<io::Result<_>>()?))
}

impl MikeyQueue {
    /// Queues an upload. Returns the upload as the error if its queue is full.
    pub fn push(&self, pending: Box<PendingCskUpload>) -> Result<(), Box<PendingCskUpload>> {
        let sender = if pending.is_urgent { &self.urgent } else { &self.ordinary };
        sender.try_send(pending).map_err(|refused| refused.into_inner())
    }
}

impl MikeyWorker {
    fn run(mut self, urgent: &Uploads, ordinary: &Uploads, shards: &[UnboundedSender<ShardWork>]) {
        crate::relay::raise_niceness(NICENESS);
        while let Ok(mut pending) = select_biased!(recv(urgent) -> next => next, recv(ordinary) -> next => next) {
            let shard = &shards[pending.shard];
            if clock::now().since(pending.since) < MAX_WAIT && !shard.is_closed() {
                let _ = catch_unwind(AssertUnwindSafe(|| self.decrypt(&mut pending)));
            }
            // Sending fails only if the shard has stopped, and then the result is no longer needed.
            let _ = shard.send(ShardWork::ResumeRegistration(pending));
        }
    }

    /// Decrypts an upload. If the server lacks the key set for it, reads the key folder again and retries. So the key
    /// sets of later key periods are loaded without a restart.
    fn decrypt(&mut self, PendingCskUpload { upload, .. }: &mut PendingCskUpload) {
        let (node, now) = (&self.node, clock::now());
        upload.decrypt(&self.keys.ring, &node.directory(), &node.settings, &mut self.uids);
        if upload.lacked_key_material() && self.reloaded_at.is_none_or(|at| now.since(at) >= RELOAD_INTERVAL) {
            self.reloaded_at = Some(now);
            match Keys::load(&self.keys.folder) {
                Ok(keys) => self.keys = keys,
                Err(error) => return tracing::warn!("the keys cannot be read again: {error}"),
            }
            upload.decrypt(&self.keys.ring, &node.directory(), &node.settings, &mut self.uids);
        }
    }
}

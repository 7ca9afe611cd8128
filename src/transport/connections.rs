//! The open connections, within their limit.
//!
//! At the limit, the oldest connection for which nobody has vouched makes way. So strangers, however
//! slow or idle, cannot keep a user out.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use foldhash::HashMap;
use tokio::sync::{mpsc, oneshot};

use crate::sip::{ConnectionId, Hop, Routing, Transport};
use crate::wire::identity::Identity;

/// Messages that wait to be written. A core may carry thousands of calls on one connection.
const QUEUE_LENGTH: usize = 4096;
/// Beyond the limit, for connections whose first request may be an emergency.
pub const URGENT_RESERVE: usize = 32;
const FOR_EACH_USER: usize = 16;

pub struct Connections(Mutex<Index>);

#[derive(Default)]
struct Index {
    limit: usize,
    open: HashMap<ConnectionId, Entry>,
    by_remote: HashMap<(Transport, SocketAddr), ConnectionId>,
    strangers: BTreeSet<ConnectionId>,
    by_user: HashMap<Identity, Vec<ConnectionId>>,
    last_id: ConnectionId,
}

struct Entry {
    queue: mpsc::Sender<Bytes>,
    /// It takes the cause.
    evict: oneshot::Sender<&'static str>,
}

/// What a new connection's task is given. It must call [`Connections::remove`] when it ends.
pub struct Opening {
    pub hop: Hop,
    pub queue: mpsc::Receiver<Bytes>,
    pub evicted: oneshot::Receiver<&'static str>,
    /// There is no room for it. It is kept only to be told so, until the next one comes.
    pub is_surplus: bool,
}

impl Connections {
    pub fn new(limit: usize) -> Self {
        Self(Mutex::new(Index { limit, ..Index::default() }))
    }

    pub fn accept(&self, hop: Hop) -> Opening {
        let mut index = self.index();
        index.make_room();
        let opening = index.add(hop);
        index.strangers.extend(opening.hop.connection);
        opening
    }

    /// Queues on the hop's own connection while that is open, else on one to its address. Gives the
    /// connection that must be opened for that, if any.
    pub fn send(&self, hop: Hop, bytes: Bytes) -> Result<Option<Opening>, Bytes> {
        let mut index = self.index();
        // A flow is one connection: whoever comes from its address later may be somebody else.
        let is_flow = hop.routing == Routing::Flow;
        // Anyone can make us open one for a response, so that takes nobody's place.
        let is_response = bytes.starts_with(b"SIP/");
        let other = index.by_remote.get(&(hop.transport, hop.remote)).copied().filter(|_| !is_flow);
        let (id, opening) = match [hop.connection, other].into_iter().flatten().find(|id| index.open.contains_key(id)) {
            Some(id) => (id, None),
            None if is_flow || (is_response && index.open.len() >= index.limit) || !index.make_room() => {
                return Err(bytes);
            }
            None => {
                let opening = index.add(hop);
                index.strangers.extend(opening.hop.connection.filter(|_| is_response));
                (index.last_id, Some(opening))
            }
        };
        let queue = &index.open[&id].queue;
        // The refusals of a flood must leave room for the emergency that shares their connection.
        if queue.capacity() < QUEUE_LENGTH / 4 && bytes.starts_with(b"SIP/2.0 50") {
            return Err(bytes);
        }
        queue.try_send(bytes).map(|()| opening).map_err(|error| error.into_inner())
    }

    /// A user's older connections become strangers' again, so no user can take them all.
    pub fn vouch_for(&self, id: ConnectionId, user: Option<Identity>) {
        let Index { open, strangers, by_user, .. } = &mut *self.index();
        if !strangers.remove(&id) {
            return;
        }
        let Some(user) = user else { return };
        let own = by_user.entry(user).or_default();
        own.retain(|id| open.contains_key(id));
        own.push(id);
        if own.len() > FOR_EACH_USER {
            strangers.insert(own.remove(0));
        }
    }

    /// New requests to the peer's address are to open another connection.
    pub fn unlist(&self, hop: Hop) {
        let (mut index, key) = (self.index(), (hop.transport, hop.remote));
        if index.by_remote.get(&key).copied() == hop.connection {
            index.by_remote.remove(&key);
        }
    }

    /// Says whether it was still counted as open.
    pub fn remove(&self, hop: Hop) -> bool {
        self.unlist(hop);
        let mut index = self.index();
        hop.connection.is_some_and(|id| {
            index.strangers.remove(&id);
            index.open.remove(&id).is_some()
        })
    }

    pub fn has_urgent_reserve(&self) -> bool {
        let index = self.index();
        index.open.len() <= index.limit + URGENT_RESERVE
    }

    pub fn abort(&self, remote: SocketAddr) {
        let mut index = self.index();
        for transport in [Transport::Tcp, Transport::Tls] {
            if let Some(id) = index.by_remote.remove(&(transport, remote)) {
                index.evict(id, "its peer does not answer");
            }
        }
    }

    pub fn close_all(&self) {
        self.index().open.clear();
    }

    fn index(&self) -> MutexGuard<'_, Index> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Index {
    fn make_room(&mut self) -> bool {
        while self.open.len() >= self.limit {
            let Some(oldest) = self.strangers.pop_first() else { return false };
            self.evict(oldest, "it has made way for another (sip.max-connections)");
        }
        true
    }

    fn evict(&mut self, id: ConnectionId, cause: &'static str) {
        if let Some(entry) = self.open.remove(&id) {
            let _ = entry.evict.send(cause);
        }
    }

    fn add(&mut self, hop: Hop) -> Opening {
        let (sender, queue) = mpsc::channel(QUEUE_LENGTH);
        let (evict, evicted) = oneshot::channel();
        let is_surplus = self.open.len() >= self.limit;
        self.last_id.0 = self.last_id.0.checked_add(1).unwrap_or(1);
        self.open.insert(self.last_id, Entry { queue: sender, evict });
        self.by_remote.insert((hop.transport, hop.remote), self.last_id);
        // What comes back on it must show for itself whom it is from.
        let hop = Hop { connection: Some(self.last_id), routing: Routing::Explicit, server: None, ..hop };
        Opening { hop, queue, evicted, is_surplus }
    }
}

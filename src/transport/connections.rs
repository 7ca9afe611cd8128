//! The table of open TCP and TLS connections, and the limit on their number.
//!
//! At the limit, the oldest unauthenticated connection is closed to make room. So unauthenticated peers cannot keep a
//! user out, however slow or idle they are.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::sip::{ConnectionId, Hop, Routing, Transport};
use crate::wire::identity::Identity;

/// The most messages that wait to be written on one connection. A SIP core may carry thousands of calls on one
/// connection.
const QUEUE_LENGTH: usize = 4096;
/// The number of connections that are allowed beyond the limit because their first request may be an emergency.
pub const URGENT_RESERVE: usize = 32;
/// The most connections of one user that are protected from eviction.
const FOR_EACH_USER: usize = 16;

/// The open connections, shared by all threads.
pub struct Connections(Mutex<Index>);

#[derive(Default)]
struct Index {
    limit: usize,
    open: HashMap<ConnectionId, Entry>,
    by_remote: HashMap<(Transport, SocketAddr), ConnectionId>,
    /// The connections that may be evicted. IDs increase, so the first is the oldest.
    strangers: BTreeSet<ConnectionId>,
    by_user: HashMap<Identity, Vec<ConnectionId>>,
    last_id: ConnectionId,
}

struct Entry {
    queue: mpsc::Sender<Bytes>,
    /// Tells the connection's task to close the connection, and why.
    evict: oneshot::Sender<&'static str>,
}

/// What the task of a new connection receives. The task must call [`Connections::remove`] when it ends.
pub struct Opening {
    pub hop: Hop,
    pub queue: mpsc::Receiver<Bytes>,
    pub evicted: oneshot::Receiver<&'static str>,
    /// The connection is over the limit. It stays open only so that its first request can be refused, and only until
    /// the next connection arrives.
    pub is_surplus: bool,
}

impl Connections {
    pub fn new(limit: usize) -> Self {
        Self(Mutex::new(Index { limit, ..Index::default() }))
    }

    pub fn accept(&self, hop: Hop) -> Opening {
        let mut index = self.0.lock();
        index.make_room();
        let opening = index.add(hop);
        index.strangers.extend(opening.hop.connection);
        opening
    }

    /// Queues a message on the hop's own connection if that is open, and otherwise on any connection to the hop's
    /// address.
    ///
    /// Returns the connection that the caller must open for the message, if any. Returns the message as the error if it
    /// cannot be queued.
    pub fn send(&self, hop: Hop, bytes: Bytes) -> Result<Option<Opening>, Bytes> {
        let mut index = self.0.lock();
        // A flow is one particular connection. A later connection from the same address may belong to somebody else.
        let is_flow = hop.routing == Routing::Flow;
        // Anyone can make us open a connection for a response, so such a connection never evicts another.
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
        // The refusals of a flood must leave room in the queue for an emergency on the same connection.
        if queue.capacity() < QUEUE_LENGTH / 4 && bytes.starts_with(b"SIP/2.0 50") {
            return Err(bytes);
        }
        queue.try_send(bytes).map(|()| opening).map_err(|error| error.into_inner())
    }

    /// Protects a connection from eviction. If the user then has too many protected connections, the oldest loses its
    /// protection, so that no user can occupy all connections.
    pub fn vouch_for(&self, id: ConnectionId, user: Option<Identity>) {
        let Index { open, strangers, by_user, .. } = &mut *self.0.lock();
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

    /// Stops reusing this connection. New requests to the peer's address open another connection.
    pub fn unlist(&self, hop: Hop) {
        let (mut index, key) = (self.0.lock(), (hop.transport, hop.remote));
        if index.by_remote.get(&key).copied() == hop.connection {
            index.by_remote.remove(&key);
        }
    }

    /// Removes a connection whose task has ended. Returns whether the connection still counted as open.
    pub fn remove(&self, hop: Hop) -> bool {
        self.unlist(hop);
        let mut index = self.0.lock();
        hop.connection.is_some_and(|id| {
            index.strangers.remove(&id);
            index.open.remove(&id).is_some()
        })
    }

    pub fn has_urgent_reserve(&self) -> bool {
        let index = self.0.lock();
        index.open.len() <= index.limit + URGENT_RESERVE
    }

    pub fn abort(&self, remote: SocketAddr) {
        let mut index = self.0.lock();
        for transport in [Transport::Tcp, Transport::Tls] {
            if let Some(id) = index.by_remote.remove(&(transport, remote)) {
                index.evict(id, "its peer does not answer");
            }
        }
    }

    pub fn close_all(&self) {
        self.0.lock().open.clear();
    }
}

impl Index {
    /// Evicts unauthenticated connections until one more connection fits. Returns whether it fits.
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
        // The hop's trust is not inherited: messages that arrive on the new connection must prove their own origin.
        let hop = Hop { connection: Some(self.last_id), routing: Routing::Explicit, server: None, ..hop };
        Opening { hop, queue, evicted, is_surplus }
    }
}

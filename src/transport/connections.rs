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
use crate::wire::Identity;

/// The most messages that wait to be written on one connection. A SIP core may carry thousands of calls on one
/// connection.
const QUEUE_CAPACITY: usize = 4096;
/// The number of connections that are allowed beyond the limit because their first request may be an emergency.
pub const URGENT_RESERVE: usize = 32;
/// The most connections of one user that are protected from eviction.
const MAX_PROTECTED_PER_USER: usize = 16;

/// The open connections, shared by all threads.
pub struct Connections(Mutex<ConnectionTable>);

#[derive(Default)]
struct ConnectionTable {
    limit: usize,
    open: HashMap<ConnectionId, Entry>,
    by_remote: HashMap<(Transport, SocketAddr), ConnectionId>,
    /// The connections that may be evicted. IDs increase, so the first is the oldest.
    evictable: BTreeSet<ConnectionId>,
    by_user: HashMap<Identity, Vec<ConnectionId>>,
    last_id: ConnectionId,
}

struct Entry {
    queue: mpsc::Sender<Bytes>,
    /// Tells the connection's task to close the connection, and why.
    evict: oneshot::Sender<&'static str>,
}

/// The channels for the task of a new connection. The task must call [`Connections::remove`] when it ends.
pub struct NewConnection {
    pub hop: Hop,
    pub queue: mpsc::Receiver<Bytes>,
    pub evicted: oneshot::Receiver<&'static str>,
    /// The connection is over the limit. It stays open only so that its first request can be refused, and only until
    /// the next connection arrives.
    pub is_over_limit: bool,
}

impl Connections {
    pub fn new(limit: usize) -> Self {
        Self(Mutex::new(ConnectionTable { limit, ..ConnectionTable::default() }))
    }

    pub fn accept(&self, hop: Hop) -> NewConnection {
        let mut table = self.0.lock();
        table.evict_until_free();
        let new_connection = table.add(hop);
        table.evictable.extend(new_connection.hop.connection);
        new_connection
    }

    /// Queues a message on the hop's own connection if that is open, and otherwise on any connection to the hop's
    /// address.
    ///
    /// Returns the connection that the caller must open for the message, if any. Returns the message as the error if it
    /// cannot be queued.
    pub fn send(&self, hop: Hop, bytes: Bytes) -> Result<Option<NewConnection>, Bytes> {
        let mut table = self.0.lock();
        // A flow is one particular connection. A later connection from the same address may belong to somebody else.
        let is_flow = hop.routing == Routing::Flow;
        // Anyone can make us open a connection for a response, so such a connection never evicts another.
        let is_response = bytes.starts_with(b"SIP/");
        let other = table.by_remote.get(&(hop.transport, hop.remote)).copied().filter(|_| !is_flow);
        let existing = [hop.connection, other].into_iter().flatten().find(|id| table.open.contains_key(id));
        let (id, new_connection) = match existing {
            Some(id) => (id, None),
            None if is_flow || (is_response && table.open.len() >= table.limit) || !table.evict_until_free() => {
                return Err(bytes);
            }
            None => {
                let new_connection = table.add(hop);
                table.evictable.extend(new_connection.hop.connection.filter(|_| is_response));
                (table.last_id, Some(new_connection))
            }
        };
        let queue = &table.open[&id].queue;
        // The refusals of a flood must leave room in the queue for an emergency on the same connection.
        if queue.capacity() < QUEUE_CAPACITY / 4 && bytes.starts_with(b"SIP/2.0 50") {
            return Err(bytes);
        }
        queue.try_send(bytes).map(|()| new_connection).map_err(|error| error.into_inner())
    }

    /// Protects a connection from eviction. If the user then has too many protected connections, the oldest loses its
    /// protection, so that no user can occupy all connections.
    pub fn mark_authenticated(&self, id: ConnectionId, user: Option<Identity>) {
        let ConnectionTable { open, evictable, by_user, .. } = &mut *self.0.lock();
        if !evictable.remove(&id) {
            return;
        }
        let Some(user) = user else { return };
        let own = by_user.entry(user).or_default();
        own.retain(|id| open.contains_key(id));
        own.push(id);
        if own.len() > MAX_PROTECTED_PER_USER {
            evictable.insert(own.remove(0));
        }
    }

    /// Stops reusing this connection. New requests to the peer's address open another connection.
    pub fn stop_reusing(&self, hop: Hop) {
        let (mut table, key) = (self.0.lock(), (hop.transport, hop.remote));
        if table.by_remote.get(&key).copied() == hop.connection {
            table.by_remote.remove(&key);
        }
    }

    /// Removes a connection whose task has ended. Returns whether the connection still counted as open.
    pub fn remove(&self, hop: Hop) -> bool {
        self.stop_reusing(hop);
        let (Some(id), mut table) = (hop.connection, self.0.lock()) else { return false };
        table.evictable.remove(&id);
        table.open.remove(&id).is_some()
    }

    pub fn has_urgent_reserve(&self) -> bool {
        let table = self.0.lock();
        table.open.len() <= table.limit + URGENT_RESERVE
    }

    pub fn abort(&self, remote: SocketAddr) {
        let mut table = self.0.lock();
        for transport in [Transport::Tcp, Transport::Tls] {
            if let Some(id) = table.by_remote.remove(&(transport, remote)) {
                table.evict(id, "its peer does not answer");
            }
        }
    }

    pub fn close_all(&self) {
        self.0.lock().open.clear();
    }
}

impl ConnectionTable {
    /// Evicts unauthenticated connections until one more connection fits. Returns whether it fits.
    fn evict_until_free(&mut self) -> bool {
        while self.open.len() >= self.limit {
            let Some(oldest) = self.evictable.pop_first() else { return false };
            self.evict(oldest, "it has made way for another (sip.max-connections)");
        }
        true
    }

    fn evict(&mut self, id: ConnectionId, cause: &'static str) {
        if let Some(entry) = self.open.remove(&id) {
            let _ = entry.evict.send(cause);
        }
    }

    fn add(&mut self, hop: Hop) -> NewConnection {
        let (sender, queue) = mpsc::channel(QUEUE_CAPACITY);
        let (evict, evicted) = oneshot::channel();
        let is_over_limit = self.open.len() >= self.limit;
        self.last_id.0 = self.last_id.0.checked_add(1).unwrap_or(1);
        self.open.insert(self.last_id, Entry { queue: sender, evict });
        self.by_remote.insert((hop.transport, hop.remote), self.last_id);
        // The hop's trust is not inherited: messages that arrive on the new connection must prove their own origin.
        let hop = Hop { connection: Some(self.last_id), routing: Routing::Explicit, server: None, ..hop };
        NewConnection { hop, queue, evicted, is_over_limit }
    }
}

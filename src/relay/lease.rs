//! The ownership of a pair of ports. The ports are released when their lease is dropped.

use std::fmt;
use std::sync::Arc;

use super::Relay;
use super::forwarding_table::TableCommand;
use super::stream::Stream;
use crate::wire::MediaKind;

/// The RTP ports of a pre-established session, by media kind. The ports pass from the session to each call and back.
pub struct IdleStreams(pub Box<[Option<PortLease>; MediaKind::RTP.len()]>);

/// A leased pair of ports, and the stream on that pair once the peer is known.
pub struct PortLease {
    pub relay: Relay,
    pub port: u16,
    pub stream: Option<Arc<Stream>>,
}

impl PortLease {
    /// Takes the stream off the port. The stream's ID is freed only after the worker has been told to remove the
    /// stream.
    pub fn vacate(&mut self) -> Option<Arc<Stream>> {
        let stream = self.stream.take()?;
        self.relay.send(self.port, TableCommand::Remove(stream.id));
        self.relay.ports().unclaim(self.port, stream.id, stream.flows().map(|flow| flow.declared));
        Some(stream)
    }
}

impl Drop for PortLease {
    fn drop(&mut self) {
        self.vacate();
        self.relay.ports().release(self.port);
    }
}

impl fmt::Debug for IdleStreams {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.iter().flatten().map(|lease| lease.port)).finish()
    }
}

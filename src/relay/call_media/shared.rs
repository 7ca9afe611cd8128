//! The types that a call's media shares with the relay's streams and forwarding tables.

use crate::relay::route::Route;
use crate::wire::urgency::Urgency;

/// A packet that the server itself sends: a control message or RTCP.
#[derive(Debug)]
pub struct Datagram {
    pub route: Route,
    pub urgency: Urgency,
    pub bytes: Vec<u8>,
}

/// The shape of a call, which decides where RTCP is forwarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topology {
    /// Two parties. RTCP is forwarded in both directions, whichever party may send.
    Pair,
    /// A group. RTCP is forwarded only along with RTP. A viewer's requests for a key frame go to the call's actor,
    /// which passes few of them on.
    Group,
    /// Two parties at a gateway. RTCP is forwarded as for a pair, but any addresses in it are masked.
    Gateway,
}

//! A packet that a call sends through the relay's sockets.

use crate::relay::route::Route;
use crate::wire::Urgency;

/// A packet that the server itself sends: a control message or RTCP.
#[derive(Debug)]
pub struct Datagram {
    pub route: Route,
    pub urgency: Urgency,
    pub bytes: Vec<u8>,
}

//! A request that would be fragmented goes by TCP, and by UDP after all if that is refused or silent
//! (RFC 3261 18.1.1).

use std::net::SocketAddr;
use std::time::Duration;

use foldhash::HashMap;
use memchr::memmem;

use crate::sip::{Hop, Routing, Transmit, Transport};
use crate::time::Moment;

const MAX_DATAGRAM: usize = 1300;
/// For any response. A peer that has the request sends 100 within 200 ms.
pub const TCP_PATIENCE: Duration = Duration::from_secs(1);
/// A peer that has no TCP makes one call wait, not each.
const MEMORY_TIME: Duration = Duration::from_secs(600);
const MAX_REMEMBERED: usize = 16_384;

#[derive(Default)]
pub struct LargeRequests {
    pub is_enabled: bool,
    udp_only_until: HashMap<SocketAddr, Moment>,
}

impl LargeRequests {
    /// The request as it is to go by TCP, if it is.
    pub fn by_tcp(&self, now: Moment, request: &Transmit) -> Option<Transmit> {
        let Hop { transport, routing, remote, .. } = request.hop;
        let is_large = self.is_enabled
            && transport == Transport::Udp
            && routing == Routing::Open
            && request.bytes.len() > MAX_DATAGRAM;
        (is_large && self.udp_only_until.get(&remote).is_none_or(|until| *until <= now))
            .then(|| by(Transport::Tcp, request))
    }

    pub fn by_udp(&mut self, now: Moment, request: &Transmit) -> Transmit {
        if self.udp_only_until.len() == MAX_REMEMBERED {
            self.udp_only_until.clear();
        }
        self.udp_only_until.insert(request.hop.remote, now + MEMORY_TIME);
        by(Transport::Udp, request)
    }
}

/// The Via must agree with the transport. Ours is the first header, and both names have three letters.
fn by(transport: Transport, request: &Transmit) -> Transmit {
    const VIA: &[u8] = b"\r\nVia: SIP/2.0/";
    let mut bytes = request.bytes.to_vec();
    if let Some(at) = memmem::find(&bytes, VIA) {
        bytes[at + VIA.len()..][..3].copy_from_slice(transport.to_string().as_bytes());
    }
    Transmit { hop: Hop { transport, ..request.hop }, bytes: bytes.into() }
}

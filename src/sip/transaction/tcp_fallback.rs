//! Sends a request by TCP if UDP would fragment it, and falls back to UDP if TCP is refused or gets no response (RFC
//! 3261 18.1.1).

use std::net::SocketAddr;
use std::time::Duration;

use foldhash::HashMap;
use memchr::memmem;

use crate::sip::{Hop, Routing, Transmit, Transport};
use crate::time::Moment;

const MAX_DATAGRAM: usize = 1300;
/// How long to wait for any response over TCP. A peer that has received an INVITE sends 100 within 200 ms.
pub const TCP_RESPONSE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a peer is remembered as having no TCP. Such a peer thus delays only one call, and not every call.
const UDP_ONLY_TIME: Duration = Duration::from_secs(600);
const MAX_UDP_ONLY_PEERS: usize = 16_384;

/// The choice between UDP and TCP for large requests, with the peers at which TCP has failed.
#[derive(Default)]
pub struct TcpFallback {
    pub is_enabled: bool,
    udp_only_until: HashMap<SocketAddr, Moment>,
}

impl TcpFallback {
    /// Returns the request rewritten for TCP, or `None` if the request stays on its transport.
    pub fn try_tcp(&self, now: Moment, request: &Transmit) -> Option<Transmit> {
        let Hop { transport, routing, remote, .. } = request.hop;
        let is_large = self.is_enabled
            && transport == Transport::Udp
            && routing == Routing::AnyTransport
            && request.message.bytes.len() > MAX_DATAGRAM;
        (is_large && self.udp_only_until.get(&remote).is_none_or(|until| *until <= now))
            .then(|| with_transport(Transport::Tcp, request))
    }

    /// Returns the request rewritten for UDP, and remembers that the peer has no TCP.
    pub fn fall_back_to_udp(&mut self, now: Moment, request: &Transmit) -> Transmit {
        if self.udp_only_until.len() == MAX_UDP_ONLY_PEERS {
            self.udp_only_until.clear();
        }
        self.udp_only_until.insert(request.hop.remote, now + UDP_ONLY_TIME);
        with_transport(Transport::Udp, request)
    }
}

/// Changes the transport of a request, in the hop and in the Via. Our Via is the first header, and "UDP" and "TCP" have
/// the same length.
fn with_transport(transport: Transport, request: &Transmit) -> Transmit {
    const VIA: &[u8] = b"\r\nVia: SIP/2.0/";
    let mut bytes = request.message.bytes.to_vec();
    if let Some(at) = memmem::find(&bytes, VIA) {
        bytes[at + VIA.len()..][..3].copy_from_slice(transport.to_string().as_bytes());
    }
    let mut message = request.message.clone();
    message.bytes = bytes.into();
    Transmit { hop: Hop { transport, ..request.hop }, message }
}

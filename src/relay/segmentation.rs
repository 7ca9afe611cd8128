//! Tracks the peers to which the kernel refuses a segmented (GSO) send with EIO.
//!
//! The refusal depends on the IP route. Linux refuses under IPsec, and on a network device without checksum offload.

use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashSet;

use crate::time::Moment;

/// IP routes change, so a refusal is forgotten after this time. Discovering the refusal again costs one failed send.
pub const REFUSAL_TTL: Duration = Duration::from_secs(60);
/// Once this many peers have been refused, no send is segmented until the refusals are forgotten.
const MAX_PEERS: usize = 1024;

/// The peers to which one worker must send packet by packet.
pub struct Segmentation {
    refused: HashSet<IpAddr>,
    expires_at: Option<Moment>,
    has_warned: bool,
}

impl Segmentation {
    pub fn new() -> Self {
        let refused = HashSet::with_capacity_and_hasher(MAX_PEERS, Default::default());
        Self { refused, expires_at: None, has_warned: false }
    }

    pub fn is_allowed_to(&self, peer: IpAddr) -> bool {
        self.refused.len() < MAX_PEERS && !self.refused.contains(&peer)
    }

    pub fn record_refusal(&mut self, now: Moment, peer: IpAddr) {
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!(
                "the route to {peer} cannot segment UDP, for IPsec or for its network device: the relay sends packet \
                 by packet to such peers"
            );
        }
        if self.refused.len() < MAX_PEERS {
            self.refused.insert(peer);
        }
        self.expires_at.get_or_insert(now + REFUSAL_TTL);
    }

    pub fn expire(&mut self, now: Moment) {
        if now.take_if_expired(&mut self.expires_at) {
            self.refused.clear();
        }
    }
}

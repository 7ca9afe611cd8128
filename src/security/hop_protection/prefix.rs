//! The prefix that puts a run's own SSRC at the start of an RTCP datagram.
//!
//! SRTCP takes the SSRC for its nonce from the start of the datagram (RFC 7714 9.1). The SSRCs of the packets after the
//! prefix stay as the peer expects them.
//!
//! The prefix is an APP packet with the key's ID. A receiver ignores an APP packet whose name it does not know (RFC
//! 3550 6.7). Before ordinary RTCP the prefix begins with an empty receiver report, since a compound packet starts with
//! a report (RFC 3550 6.1).

use crate::security::key::KeyId;
use crate::security::srtp::rtcp_ssrc;
use crate::wire::Ssrc;
use crate::wire::rtcp::{APPLICATION, RECEIVER_REPORT, push_packet};

const NAME: &[u8; 4] = b"COUT";
const REPORT_SIZE: usize = 8;
const APP_SIZE: usize = 16;

/// Floor, transmission and session control messages are APP packets, with no report before them (TS 24.380 8.1.1).
pub fn is_control(datagram: &[u8]) -> bool {
    datagram.get(1) == Some(&APPLICATION)
}

pub fn prepend(datagram: &[u8], Ssrc(ssrc): Ssrc, key: KeyId) -> Vec<u8> {
    let (ssrc, mut prefixed) = (ssrc.to_be_bytes(), Vec::with_capacity(REPORT_SIZE + APP_SIZE + datagram.len()));
    if !is_control(datagram) {
        push_packet(&mut prefixed, RECEIVER_REPORT, 0, &[&ssrc]);
    }
    push_packet(&mut prefixed, APPLICATION, 0, &[&ssrc, NAME, &key.octets()]);
    prefixed.extend_from_slice(datagram);
    prefixed
}

/// Removes the prefix, if the datagram has one, and returns the run's SSRC from the prefix.
pub fn remove(datagram: &mut Vec<u8>, key: KeyId) -> Option<Ssrc> {
    let (ssrc, start) = (rtcp_ssrc(datagram)?, if is_control(datagram) { 0 } else { REPORT_SIZE });
    let app = datagram.get(start..start + APP_SIZE)?;
    if app[..4] != [0x80, APPLICATION, 0, 3] || app[8..12] != *NAME || app[12..] != key.octets() {
        return None;
    }
    datagram.drain(..start + APP_SIZE);
    Some(ssrc)
}

//! Tests of the HEP3 packets.

use std::time::Duration;

use callout::internals::config::HepSettings;
use callout::internals::external::hep::{MAX_PACKET_SIZE, packet};
use callout::internals::observe::{MessageDirection, SipCapture};
use callout::internals::sip::{Hop, Transport};

fn packet_between(remote: &str, local: &str, bytes: &[u8]) -> Vec<u8> {
    let capture = SipCapture {
        unix_time: Duration::from_millis(1_313_440_459_120),
        direction: MessageDirection::In,
        hop: Hop::new(Transport::Udp, local.parse().unwrap(), remote.parse().unwrap()),
        bytes: bytes.to_vec().into(),
        call: None,
    };
    packet(&capture, &HepSettings { collector: capture.hop.local, agent: 228, password: None })
}

/// The example is from revision 37 of the HEP3 specification. Chunks may come in any order, and Callout writes each
/// port after its address.
#[test]
fn the_example_of_the_specification_is_reproduced() {
    let example = "48455033 0071 00000001000702 00000002000711 00000003000ad4ca0001 0000000700082eea \
        00000004000a527400d3 00000008000813c4 00000009000a4e4982cb 0000000a000a0001d4c0 0000000b000701 \
        0000000c000a000000e4 0000000f0014494e56495445207369703a626f62";
    let packet = packet_between("212.202.0.1:12010", "82.116.0.211:5060", b"INVITE sip:bob");
    assert_eq!(hex::encode(packet), example.replace(' ', ""));
}

#[test]
fn the_largest_message_over_ipv6_still_fits_a_datagram() {
    let packet = packet_between("[2001:db8::1]:1", "[2001:db8::2]:2", &[b'x'; 65_535]);
    let start = "48455033 ffe3 0000000100070a 00000002000711 00000005001620010db8000000000000000000000001";
    assert!(packet.len() == MAX_PACKET_SIZE && hex::encode(packet).starts_with(&start.replace(' ', "")));
}

//! Tests of `src/wire/rtcp.rs`.

use callout::internals::wire::Ssrc;
use callout::internals::wire::rtcp::*;

#[test]
fn only_descriptions_are_masked_and_only_application_packets_get_the_sender() {
    let written = |name: &str, sender: u8| {
        let mut datagram = CompoundPacket::new(Ssrc(1), name, None, &[]).finish();
        push_packet(&mut datagram, APPLICATION, 0, &[&[0, 0, 0, sender], b"MCPT", b"10.0.0.1"]);
        datagram
    };
    let mut datagram = written("a@10.0.0.1", 1);
    mask_sdes(&mut datagram);
    set_app_ssrc(&mut datagram, Ssrc(9));
    assert_eq!(datagram, written("a@xx.x.x.x", 9));
}

#[test]
fn a_key_frame_request_has_the_layout_of_the_rfcs() {
    let datagram = CompoundPacket::new(Ssrc(1), "ab", None, &[]).key_frame_request(Ssrc(2)).finish();
    let expected: [&[u8]; 3] = [
        &[0x80, 201, 0, 1, 0, 0, 0, 1],
        &[0x81, 202, 0, 3, 0, 0, 0, 1, 1, 2, b'a', b'b', 0, 0, 0, 0],
        &[0x81, 206, 0, 2, 0, 0, 0, 1, 0, 0, 0, 2],
    ];
    assert_eq!(datagram, expected.concat());
    let read: Vec<_> = packets(&datagram).filter_map(|packet| packet.content()).collect();
    assert_eq!(read, [RtcpContent::ReceiverReport, RtcpContent::KeyFrameRequest { media: Ssrc(2) }]);
}

#[test]
fn a_full_intra_request_names_its_source_in_the_entry() {
    let request = [0x84, 206, 0, 4, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 9, 7, 0, 0, 0];
    assert_eq!(packets(&request).next().unwrap().content(), Some(RtcpContent::KeyFrameRequest { media: Ssrc(9) }));
}

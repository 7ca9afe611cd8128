//! Tests of `src/wire/rtp.rs`.

use callout::internals::wire::rtp::*;

const HEADER: RtpHeader = RtpHeader { payload_type: 96, marker: true, sequence: 1, timestamp: 2, ssrc: Ssrc(3) };

#[test]
fn a_packet_has_the_layout_of_the_rfc() {
    let packet = HEADER.write(b"x");
    assert_eq!(packet, [0x80, 0xe0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3, b'x']);
    assert_eq!(RtpHeader::parse(&packet), Some((HEADER, &b"x"[..])));
}

#[test]
fn datagrams_are_sorted_by_class() {
    let mut protected_and_padded = HEADER.write(&[1, 2, 255]);
    protected_and_padded[0] |= 0x20;
    assert_eq!(classify(&protected_and_padded), PacketClass::Media(Ssrc(3)));
    assert_eq!(classify(&HEADER.write(b"")), PacketClass::KeepAlive);
    assert_eq!(classify(&[0x80, 201, 0, 1, 0, 0, 0, 3]), PacketClass::Rtcp);
    assert_eq!(classify(b"\0\x01\0\0 a STUN request"), PacketClass::Invalid);
    assert_eq!(classify(&[]), PacketClass::Invalid);
}

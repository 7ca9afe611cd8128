//! Tests of `src/wire/amr.rs`.

use callout::internals::wire::amr::*;

/// A comfort noise frame: type 9, good quality, 40 bits.
const SID: [u8; 6] = [0x4c, 0xff, 0x00, 0xff, 0x00, 0x81];

#[test]
fn both_modes_have_the_layout_of_the_rfc() {
    let aligned = [0xf0, 0x4c, 0xff, 0x00, 0xff, 0x00, 0x81];
    // 1111, then 0 1001 1, then the speech bits with no gap.
    let efficient = [0xf4, 0xff, 0xc0, 0x3f, 0xc0, 0x20, 0x40];
    for (packing, payload) in [(Packing::OctetAligned, aligned), (Packing::BandwidthEfficient, efficient)] {
        assert_eq!(packetise(&SID, packing).unwrap(), payload);
        assert_eq!(depacketise(&payload, packing).unwrap(), [SID]);
        assert_eq!(depacketise(&payload[..6], packing), None);
    }
}

#[test]
fn a_payload_may_hold_several_frames() {
    // 1111, then 1 1111 1 (no data), then 0 1001 1, then the speech bits.
    let payload = [0xff, 0xd3, 0xff, 0x00, 0xff, 0x00, 0x81];
    assert_eq!(depacketise(&payload, Packing::BandwidthEfficient).unwrap(), [&NO_DATA_FRAME[..], &SID]);
}

#[test]
fn a_frame_of_the_wrong_size_is_not_sent() {
    assert_eq!(packetise(&SID[..5], Packing::OctetAligned), None);
    assert_eq!(packetise(&[], Packing::OctetAligned), None);
}

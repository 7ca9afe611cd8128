//! Tests of packet reordering and of depacketisation.

use std::time::Duration;

use callout::internals::client::media::reorder::Reorder;
use callout::internals::client::media::{Payload, Received, Receiver};
use callout::internals::client::{Frame, Track};
use callout::internals::time::Moment;
use callout::internals::wire::rtp::{RtpHeader, Ssrc};
use callout::internals::wire::{Description, Service};

/// Feeds these sequence numbers in, one each millisecond. Returns the output, with the number lost before each packet.
fn reordered(arrivals: &[u16]) -> Vec<(u32, u16)> {
    let (mut reorder, mut now, mut output) = (Reorder::new(), Moment::START, Vec::new());
    for sequence in arrivals {
        now = now + Duration::from_millis(1);
        reorder.push(now, *sequence, *sequence);
        output.extend(std::iter::from_fn(|| reorder.pop(now)));
    }
    output.extend(std::iter::from_fn(|| reorder.pop(now + Duration::from_secs(1))));
    output
}

#[test]
fn order_is_restored_across_the_wrap_and_from_the_first_packet() {
    assert_eq!(reordered(&[0, 65535, 65534, 2, 0, 4]), [(0, 65534), (0, 65535), (0, 0), (1, 2), (1, 4)]);
}

#[test]
fn one_stray_number_is_ignored_and_a_sender_that_starts_again_is_followed() {
    assert_eq!(reordered(&[1, 30_000, 2]), [(0, 1), (0, 2)]);
    assert_eq!(reordered(&[1, 30_000, 30_001, 30_002]), [(0, 1), (1, 30_001), (0, 30_002)]);
}

#[test]
fn a_packet_in_order_does_not_wait() {
    let (mut reorder, later) = (Reorder::new(), Moment::START + Duration::from_millis(20));
    reorder.push(Moment::START, 1, ());
    assert_eq!((reorder.pop(Moment::START), reorder.deadline()), (None, Some(later)));
    assert!(reorder.pop(later).is_some());
    reorder.push(later, 2, ());
    assert!(reorder.pop(later).is_some());
}

#[test]
fn parameter_sets_that_are_only_in_the_sdp_are_put_before_a_key_frame() {
    let sdp = "v=0\no=- 0 0 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\nm=video 6000 RTP/AVP 95 96\na=rtpmap:95 H264/90000\n\
        a=rtpmap:96 H264/90000\na=fmtp:96 packetization-mode=1; sprop-parameter-sets=Z0I=,aM4=\n";
    let description = Description::parse(Service::McVideo, sdp.as_bytes()).unwrap();
    let mut receiver = Receiver::new(Ssrc(1), Payload::choose(Track::Video, &description.media[0]).unwrap().0);
    let header = RtpHeader { payload_type: 96, marker: true, sequence: 1, timestamp: 9, ssrc: Ssrc(1) };
    receiver.push(Moment::START, header, &[0x65, 0x88]);
    let mut output = Vec::new();
    receiver.finish(Moment::START, &mut |received| output.push(received));
    let picture = vec![0, 0, 0, 1, 0x67, 0x42, 0, 0, 0, 1, 0x68, 0xce, 0, 0, 0, 1, 0x65, 0x88];
    assert_eq!(output, [Received::Frame(Frame::new(Track::Video, picture, Duration::ZERO))]);
}

//! Tests of parsing and writing SDP.

use callout::internals::wire::sdp::*;
use callout::internals::wire::{Priority, Service, Ssrc};

const OFFER: &str = "v=0\r\no=x 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nb=AS:900\r\nt=0 0\r\n\
    a=recvonly\r\na=key-mgmt:mikey AQ==\r\n\
    m=audio 4000 RTP/AVP 0 96\r\na=rtpmap:96 amr-wb/16000/1\r\ni=speech\r\na=fmtp:96 Octet-Align=1; max-red=0\r\n\
    a=rtcp:4009\r\na=candidate:1 1 UDP 1 192.0.2.1 4000 typ host\r\n\
    m=video 4002 RTP/AVP 97\r\na=rtpmap:97 H264/90000\r\na=rtcp-fb:97 nack\r\na=x-new\r\na=rtcp-fb:97 nack pli\r\n\
    a=rtcp-mux\r\na=sendrecv\r\na=ssrc:77 cname:a\r\n\
    m=application 4004 udp MCVideo\r\na=fmtp:MCVideo MC_Queueing:mc_priority=200;mc_granted;mc_new=1;mc_transmission_ssrc=5\r\n";

fn offer() -> Description {
    Description::parse(Service::McVideo, OFFER.as_bytes()).unwrap()
}

#[test]
fn streams_codecs_and_control_parameters_are_found() {
    let offer = offer();
    let [audio, video, control] = MediaKind::ALL.map(|kind| offer.stream(kind).unwrap());
    let speech = audio.formats_of(Codec::AmrWb).next().unwrap();
    assert_eq!((speech.payload_type, speech.parameter("octet-align")), (96, Some("1")));
    assert_eq!((audio.direction, audio.rtcp_address()), (Direction::ReceiveOnly, "192.0.2.1:4009".parse().ok()));
    assert_eq!((video.direction, video.rtcp_address()), (Direction::SendReceive, video.address));
    assert_eq!(video.ssrc(), Some(Ssrc(77)));
    let expected = ControlParameters {
        queueing: true,
        priority: Some(Priority(200)),
        granted: true,
        header_ssrc: Some(Ssrc(5)),
        ..Default::default()
    };
    assert_eq!(control.control, expected);
}

#[test]
fn unknown_attributes_are_kept_in_order_and_those_of_one_hop_are_not() {
    let text = offer().to_text();
    assert!(text.contains("b=AS:900\r\nt=0 0\r\na=key-mgmt:mikey AQ==\r\n"), "{text}");
    assert!(text.contains("a=rtcp-fb:97 nack\r\na=x-new\r\na=rtcp-fb:97 nack pli\r\n"), "{text}");
    assert!(text.ends_with("a=fmtp:MCVideo mc_queueing;mc_priority=200;mc_granted;mc_transmission_ssrc=5\r\n"));
    assert!(!text.contains("candidate"));
}

#[test]
fn the_version_rises_only_when_dropping_initial_parameters_changes_the_text() {
    let mut offer = offer();
    offer.drop_initial_parameters();
    offer.drop_initial_parameters();
    assert_eq!(offer.origin.version, 1);
    assert!(!offer.to_text().contains("mc_granted"));
}

#[test]
fn push_to_talk_has_no_use_for_video_or_its_control_channel() {
    let offer = Description::parse(Service::McPtt, OFFER.as_bytes()).unwrap();
    assert_eq!(MediaKind::ALL.map(|kind| offer.position(kind)), [Some(0), None, None]);
}

#[test]
fn each_error_is_named_with_its_line() {
    for (from, to, error) in [
        ("v=0", "v=1", "malformed SDP: it does not begin with v=0"),
        ("s=-", "nonsense", "malformed SDP: line 3 is not LETTER=VALUE"),
        ("s=-", "a=x\rm=audio", "malformed SDP: line 3 holds a carriage return"),
        ("c=IN IP4 192.0.2.1", "c=IN", "malformed SDP: line 4 is not c=IN IP4 ADDRESS"),
        ("m=audio 4000", "m=audio 70000", "malformed SDP: line 9 is not m=MEDIA PORT PROTOCOL FORMATS"),
        ("m=video", &"m=video 0 RTP/AVP 97\r\n".repeat(16), "the SDP has more than 16 media sections"),
    ] {
        let parsed = Description::parse(Service::McVideo, OFFER.replace(from, to).as_bytes());
        assert_eq!(parsed.unwrap_err().to_string(), error);
    }
}

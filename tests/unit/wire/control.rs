//! Tests of the encoding of control messages. The expected octets were worked out from the coding clauses,
//! independently of this code.

use callout::internals::wire::control::cause::RejectCause;
use callout::internals::wire::control::field::*;
use callout::internals::wire::control::*;
use callout::internals::wire::{Identity, Ssrc};

const TO_SERVER: Ssrc = Ssrc(0x1111_1111);
const TO_CLIENT: Ssrc = Ssrc(0x2222_2222);
const AUDIO: Ssrc = Ssrc(0xa1a2_a3a4);
const VIDEO: Ssrc = Ssrc(0xb1b2_b3b4);
const EMERGENCY: Indicator = Indicator(0x1000);
const ALICE: &str = "04157369 703a616c 69636540 6578616d 706c652e 6f726700";
const SSRCS: &str = "0e06a1a2 a3a40000 1706b1b2 b3b40000";

fn octets(hex: &str) -> Vec<u8> {
    hex.split_whitespace().flat_map(|word| u32::from_str_radix(word, 16).unwrap().to_be_bytes()).collect()
}

fn read(hex: &str) -> ControlMessage {
    ControlMessage::parse_all(&octets(hex)).next().unwrap().1
}

#[track_caller]
fn check(message: ControlMessage, ssrc: Ssrc, hex: &str) {
    assert_eq!(message.write(ssrc), octets(hex), "{}", message.kind);
    assert_eq!(ControlMessage::parse_all(&octets(hex)).collect::<Vec<_>>(), [(ssrc, message)]);
}

fn alice() -> Identity {
    "sip:alice@example.org".parse().unwrap()
}

fn new(kind: MessageKind) -> ControlMessage {
    ControlMessage::new(kind)
}

fn with_ssrcs(message: ControlMessage) -> ControlMessage {
    message.with(AUDIO_SSRC, &AUDIO).with(VIDEO_SSRC, &VIDEO)
}

#[test]
fn transmission_control_matches_the_worked_examples() {
    let request = new(MessageKind::TransmissionRequest).with(PRIORITY, &Priority(5)).with(INDICATOR, &EMERGENCY);
    check(request, TO_SERVER, "80cc0004 11111111 4d435630 00020500 0d021000");

    let granted =
        new(MessageKind::TransmissionGranted).requiring_ack().with(DURATION, &30).with(PRIORITY, &Priority(5));
    let granted = with_ssrcs(granted.with(INDICATOR, &EMERGENCY));
    let ack = granted.acknowledgement(Source::PARTICIPANT).unwrap();
    assert_eq!(ack.acknowledged(), Some(MessageKind::TransmissionGranted));
    check(granted, TO_CLIENT, &format!("90cc0009 22222222 4d435631 0102001e 00020500 0d021000 {SSRCS}"));
    check(ack, TO_SERVER, "84cc0006 11111111 4d435632 0a020000 10064d43 56310000 0c020000");

    let notification = new(MessageKind::MediaTransmissionNotification)
        .with(SENDER, &alice())
        .with(PERMISSION_TO_REQUEST, &true)
        .with(AUDIO_SSRC, &AUDIO)
        .with(RECEPTION_MODE, &ReceptionMode::Manual)
        .with(VIDEO_SSRC, &VIDEO);
    let fields = "05020001 0e06a1a2 a3a40000 16020001 1706b1b2 b3b40000";
    check(notification, TO_CLIENT, &format!("86cc000e 22222222 4d435631 {ALICE} {fields}"));

    let receive = new(MessageKind::ReceiveMediaRequest).with(SENDER, &alice()).with(RECEPTION_PRIORITY, &Priority(3));
    check(with_ssrcs(receive), TO_SERVER, &format!("84cc000d 11111111 4d435630 {ALICE} 13020300 {SSRCS}"));
    let response = new(MessageKind::ReceiveMediaResponse).with(RESULT, &true).with(SENDER, &alice());
    check(with_ssrcs(response), TO_CLIENT, &format!("87cc000d 22222222 4d435631 0f020001 {ALICE} {SSRCS}"));

    let rejected = new(MessageKind::TransmissionRejected)
        .with(REJECT_CAUSE, &RejectCause { phrase: "limit".into(), ..RejectCause::TAKEN });
    check(rejected, TO_CLIENT, "81cc0005 22222222 4d435631 02070001 6c696d69 74000000");
    let position = new(MessageKind::QueuePositionInfo)
        .with(QUEUE_INFO, &QueueInfo { position: QueuePosition(2), priority: Priority(5) });
    check(position, TO_CLIENT, "85cc0003 22222222 4d435631 03020205");
    let revoked = new(MessageKind::TransmissionRevoked).with(REJECT_CAUSE, &RejectCause::PRE_EMPTED);
    check(revoked, TO_CLIENT, "84cc0003 22222222 4d435631 02020004");
    let end = with_ssrcs(new(MessageKind::TransmissionEndRequest).with(SENDER, &alice()));
    check(end, TO_SERVER, &format!("80cc000c 11111111 4d435632 {ALICE} {SSRCS}"));
    let idle = new(MessageKind::TransmissionIdle).with(SEQUENCE_NUMBER, &7).with(INDICATOR, &Indicator::NORMAL);
    check(idle, TO_CLIENT, "8fcc0004 22222222 4d435631 08020007 0d028000");
}

#[test]
fn floor_control_matches_the_worked_examples() {
    let request = new(MessageKind::FloorRequest).with(PRIORITY, &Priority(5)).with(INDICATOR, &EMERGENCY);
    check(request.with(LOCATION, &NoLocation), TO_SERVER, "80cc0005 11111111 4d435054 00020500 0d021000 13010000");

    let granted = new(MessageKind::FloorGranted).requiring_ack().with(DURATION, &30).with(PRIORITY, &Priority(5));
    let granted = granted.with(AUDIO_SSRC, &AUDIO).with(INDICATOR, &EMERGENCY);
    let ack = granted.acknowledgement(Source::PARTICIPANT).unwrap();
    check(granted, TO_CLIENT, "91cc0007 22222222 4d435054 0102001e 00020500 0e06a1a2 a3a40000 0d021000");
    check(ack, TO_SERVER, "8acc0004 11111111 4d435054 0a020000 0c020100");

    let taken = new(MessageKind::FloorTaken)
        .with(SENDER, &alice())
        .with(PERMISSION_TO_REQUEST, &true)
        .with(SEQUENCE_NUMBER, &2);
    let taken = taken.with(INDICATOR, &Indicator::NORMAL.with_queueing()).with(AUDIO_SSRC, &AUDIO);
    let fields = "05020001 08020002 0d028400 0e06a1a2 a3a40000";
    check(taken, TO_CLIENT, &format!("82cc000d 22222222 4d435054 {ALICE} {fields}"));

    let deny =
        new(MessageKind::FloorDeny).with(REJECT_CAUSE, &RejectCause { phrase: "busy".into(), ..RejectCause::TAKEN });
    check(deny, TO_CLIENT, "83cc0004 22222222 4d435054 02060001 62757379");
    let position = new(MessageKind::FloorQueuePositionInfo)
        .with(QUEUE_INFO, &QueueInfo { position: QueuePosition(2), priority: Priority(5) });
    check(position, TO_CLIENT, "89cc0003 22222222 4d435054 03020205");
    check(
        new(MessageKind::FloorRevoke).with(REJECT_CAUSE, &RejectCause::PRE_EMPTED),
        TO_CLIENT,
        "86cc0003 22222222 4d435054 02020004",
    );
    let release = new(MessageKind::FloorRelease).requiring_ack().with(INDICATOR, &Indicator::NORMAL);
    check(release, TO_SERVER, "94cc0003 11111111 4d435054 0d028000");
    let idle = new(MessageKind::FloorIdle).with(SEQUENCE_NUMBER, &3).with(INDICATOR, &Indicator::NORMAL);
    check(idle, TO_CLIENT, "85cc0004 22222222 4d435054 08020003 0d028000");
}

#[test]
fn session_control_is_described_including_its_long_field() {
    let connect = read(
        "90cc000c 22222222 4d435043 01130373 69703a73 31406578 616d706c 652e6f72 67000000 \
         c0000701 02030405 06070000 04020001",
    );
    let fields: Vec<_> = connect.describe().map(|(name, value)| format!("{name}: {value}")).collect();
    let expected = [
        "Session Identity: prearranged, sip:s1@example.org",
        "PCK I_MESSAGE: 01020304050607",
        "Answer State: confirmed",
    ];
    assert_eq!(fields, expected);
}

#[test]
fn the_other_readings_of_the_standard_are_accepted() {
    let response = read("87cc0005 22222222 4d435631 0f020100 1806b1b2 b3b40000");
    assert_eq!((response.get(RESULT), response.video_ssrc()), (Some(true), Some(VIDEO)));
}

#[test]
fn padding_is_skipped_after_an_identity_of_any_length() {
    for name in ["a", "ab", "abc", "abcd"] {
        let user: Identity = format!("sip:{name}@h").parse().unwrap();
        let datagram = new(MessageKind::FloorTaken).with(SENDER, &user).with(SEQUENCE_NUMBER, &9).write(TO_CLIENT);
        let (_, taken) = ControlMessage::parse_all(&datagram).next().unwrap();
        assert_eq!((taken.get(SENDER), taken.get(SEQUENCE_NUMBER)), (Some(user), Some(9)));
    }
}

#[test]
fn unknown_messages_and_fields_are_skipped() {
    let unassigned = "81cc0002 11111111 4d435630";
    let request_requiring_ack = "90cc0002 11111111 4d435054";
    let with_unknown_and_short_fields = "80cc0005 11111111 4d435630 63010700 0e010000 00020500";
    let datagram = octets(&[unassigned, request_requiring_ack, with_unknown_and_short_fields].join(" "));
    let [(_, request)] = &ControlMessage::parse_all(&datagram).collect::<Vec<_>>()[..] else { panic!() };
    assert_eq!((request.get(AUDIO_SSRC), request.get(PRIORITY)), (None, Some(Priority(5))));
}

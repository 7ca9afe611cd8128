//! Private calls between real clients through the real server, as the users of the clients see them.

use std::collections::BTreeSet;
use std::time::Duration;

use callout::Service::{self, McPtt, McVideo};
use callout::internals::client::core::{Action, Agent, CallNumber, MediaAction};
use callout::internals::wire::rtcp;
use callout::internals::wire::sip::{Header, Message};
use callout::internals::wire::xml::presence::MembershipKind;
use callout::{AnswerMode, CallKind, CallOptions, ClientConfig, ClientError, Event, Frame, Packing, Track};

use crate::scripted::{label, script};
use crate::world::{Impairments, SERVER, World, address_of};

pub const SERVICES: [Service; 2] = [McVideo, McPtt];
pub const SECOND: Duration = Duration::from_secs(1);
pub const SHORT_WAIT: Duration = Duration::from_millis(100);
/// The handle of each client's first call.
pub const FIRST_CALL: CallNumber = CallNumber(1);

/// The options for a private call to a user.
pub fn private_call_to(service: Service, callee: &str) -> CallOptions {
    CallOptions::new(service, format!("sip:{callee}@mc.example.org").parse().unwrap())
}

pub fn speech_frame(number: u32) -> Frame {
    // An AMR-WB comfort noise frame, which has 40 bits.
    Frame::new(Track::Speech, [&[0x4c, 0][..], &number.to_be_bytes()].concat(), Duration::from_millis(20) * number)
}

/// A video frame that needs three RTP packets. Every tenth frame is a key frame.
pub fn video_frame(number: u32) -> Frame {
    let mut data = [
        &[0, 0, 0, 1, if number.is_multiple_of(10) { 0x65 } else { 0x41 }, 0x80][..],
        format!("{number:08}").as_bytes(),
    ]
    .concat();
    data.resize(3000, 0xaa);
    Frame::new(Track::Video, data, Duration::from_millis(40) * number)
}

fn world_with(config: &[(&str, &str)], caller: &'static str, change: impl Fn(&mut ClientConfig)) -> World {
    let mut world = World::with_config(0, config);
    [caller, "bob"].into_iter().for_each(|name| world.add_client(name, &change));
    world
}

impl World {
    fn start_auto_answered_call(&mut self, caller: &str, options: CallOptions) {
        self.place_call(caller, options.answer_mode(AnswerMode::Automatic));
        self.run(SHORT_WAIT);
    }

    pub fn media_action(&mut self, name: &str, action: MediaAction) {
        self.act(name, FIRST_CALL, Action::Media(action)).unwrap();
        self.run(SHORT_WAIT);
    }

    /// Takes a client's new call events, and returns their short names, separated by spaces.
    pub fn event_summary(&mut self, name: &str) -> String {
        let short_name = |(_, event): (CallNumber, Event)| match event {
            Event::Denied(reason) => format!("Denied({reason})"),
            Event::Revoked(reason) => format!("Revoked({reason})"),
            Event::Ended(reason) => format!("Ended({reason})"),
            Event::UrgencyChanged(urgency, _) => format!("{urgency:?}"),
            Event::RequestRefused(refusal) => format!("RequestRefused({})", refusal.status()),
            Event::Queued(_) | Event::Incoming(_) | Event::Loss(..) => format!("{event:?}"),
            other => format!("{other:?}").split('(').next().unwrap().to_owned(),
        };
        self.take_events(name).into_iter().map(short_name).collect::<Vec<_>>().join(" ")
    }

    pub fn take_frames(&mut self, name: &str) -> Vec<Frame> {
        self.take_events(name)
            .into_iter()
            .filter_map(|(_, event)| if let Event::Frame(frame) = event { Some(frame) } else { None })
            .collect()
    }

    /// Sends a speech frame every half second, so that the floor does not time out for lack of media.
    pub fn keep_talking(&mut self, name: &str, duration: Duration) {
        for number in 0..duration.as_secs() as u32 * 2 {
            let _ = self.act(name, FIRST_CALL, Action::Media(MediaAction::Send(speech_frame(number))));
            self.run(SECOND / 2);
        }
    }
}

#[test]
fn a_call_rings_and_is_answered_declined_or_cancelled() {
    for (who, action, alice, bob) in [
        ("bob", Action::Answer, "Connected", "Connected"),
        (
            "bob",
            Action::Decline,
            "Ended(refused with 480 Temporarily Unavailable, warning \"110 user declined the call invitation\")",
            "Ended(you hung up)",
        ),
        ("alice", Action::HangUp, "Ended(you hung up)", "Ended(the caller gave up)"),
    ] {
        let mut world = world_with(&[], "alice", |_| ());
        world.place_call("alice", private_call_to(McVideo, "bob"));
        world.run(SHORT_WAIT);
        assert_eq!([world.event_summary("alice"), world.event_summary("bob")], ["Ringing", "Incoming(Manual)"]);
        world.act(who, FIRST_CALL, action).unwrap();
        world.run(SHORT_WAIT);
        assert_eq!([world.event_summary("alice"), world.event_summary("bob")], [alice, bob]);
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_device_set_to_manual_rings_unless_the_call_is_forced() {
    let automatic = private_call_to(McPtt, "bob").answer_mode(AnswerMode::Automatic);
    for (options, expected) in
        [(automatic.clone(), "Incoming(Manual)"), (automatic.force_answer(), "Incoming(Automatic) Connected")]
    {
        let mut world = world_with(&[], "control", |config| config.answer_mode = AnswerMode::Manual);
        world.place_call("control", options);
        world.run(SHORT_WAIT);
        assert_eq!(world.event_summary("bob"), expected);
    }
}

#[test]
fn a_device_accepts_calls_only_from_its_server_and_up_to_its_limit() {
    let mut world = world_with(&[], "alice", |config| config.max_calls = 1);
    world.start_auto_answered_call("alice", private_call_to(McPtt, "bob"));
    world.event_summary("alice");
    world.start_auto_answered_call("alice", private_call_to(McPtt, "bob"));
    assert!(world.event_summary("alice").starts_with("Ended(refused with 486"));

    let invite =
        world.sent.iter().find(|packet| packet.from == SERVER && packet.bytes.starts_with(b"INVITE")).unwrap().clone();
    let (stranger, forged) = (
        "192.0.2.200:5060".parse().unwrap(),
        String::from_utf8(invite.bytes).unwrap().replace("Call-ID: ", "Call-ID: x"),
    );
    world.send(stranger, invite.to, forged);
    world.run(SHORT_WAIT);
    assert!(world.receive_packets(stranger)[0].starts_with(b"SIP/2.0 403"));
}

#[test]
fn a_queued_floor_request_is_granted_when_the_talker_releases() {
    let mut world = world_with(&[], "alice", |_| ());
    world.start_auto_answered_call("alice", private_call_to(McPtt, "bob").request_to_send());
    assert_eq!(
        [world.event_summary("alice"), world.event_summary("bob")],
        ["Connected Granted", "Incoming(Automatic) Connected SenderStarted"]
    );
    world.media_action("bob", MediaAction::Request(None));
    world.media_action("bob", MediaAction::RequestQueuePosition);
    assert_eq!(world.event_summary("bob"), "Queued(Some(1)) Queued(Some(1))");
    assert!(matches!(
        world.act("bob", FIRST_CALL, Action::Media(MediaAction::Send(speech_frame(0)))),
        Err(ClientError::NotPermitted)
    ));
    world.media_action("alice", MediaAction::Release);
    assert_eq!(
        [world.event_summary("alice"), world.event_summary("bob")],
        ["Released SenderStarted", "SenderStopped Granted"]
    );
}

#[test]
fn without_queueing_a_request_is_denied_and_a_queued_grant_may_need_confirming() {
    let mut world = world_with(&[], "alice", |config| config.queueing = false);
    world.start_auto_answered_call("alice", private_call_to(McPtt, "bob").request_to_send());
    world.event_summary("bob");
    world.media_action("bob", MediaAction::Request(None));
    assert_eq!(world.event_summary("bob"), "Denied(another client has permission)");

    for (confirms, expected) in [(true, "Granted"), (false, "Released")] {
        let mut world = world_with(&[], "alice", |config| config.confirm_queued_grants = true);
        world.start_auto_answered_call("alice", private_call_to(McPtt, "bob").request_to_send());
        world.media_action("bob", MediaAction::Request(None));
        world.media_action("alice", MediaAction::Release);
        assert!(world.event_summary("bob").ends_with("SenderStopped GrantOffered"));
        if confirms {
            world.media_action("bob", MediaAction::Request(None));
        }
        world.run(SECOND * 2);
        assert_eq!(world.event_summary("bob"), expected);
    }
}

#[test]
fn a_dispatcher_pre_empts_in_both_services() {
    for service in [McPtt, McVideo] {
        let mut world = world_with(&[("[control]", "[control]\nvideo-senders = 1")], "control", |_| ());
        world.start_auto_answered_call("control", private_call_to(service, "bob"));
        world.media_action("bob", MediaAction::Request(None));
        let _ = [world.event_summary("bob"), world.event_summary("control")];
        world.media_action("control", MediaAction::Request(None));
        assert!(
            world.event_summary("bob").starts_with("Revoked(media burst pre-empted) Released SenderStarted"),
            "{service}"
        );
        assert!(world.event_summary("control").contains("Granted"), "{service}");
    }
}

#[test]
fn the_floor_is_lost_by_talking_too_long_or_by_silence_and_an_idle_call_ends() {
    let mut world = world_with(&[], "alice", |_| ());
    world.start_auto_answered_call("alice", private_call_to(McPtt, "bob").request_to_send());
    world.keep_talking("alice", SECOND * 29);
    assert_eq!(world.event_summary("alice"), "Connected Granted");
    world.keep_talking("alice", SECOND * 2);
    assert_eq!(world.event_summary("alice"), "Revoked(media burst too long) Released");

    world.media_action("alice", MediaAction::Request(None));
    world.run(SECOND * 4);
    assert_eq!(world.event_summary("alice"), "Granted Revoked(the server has ended the turn) Released");
    world.run(SECOND * 29);
    assert_eq!(world.event_summary("alice"), "");
    world.run(SECOND);
    assert_eq!(world.event_summary("alice"), "Ended(the other side hung up)");
    world.assert_nothing_is_left();
}

#[test]
fn a_viewer_chooses_its_stream_and_video_that_nobody_watches_is_ended() {
    let mut world = world_with(&[], "alice", |config| config.receive_all = false);
    world.start_auto_answered_call("alice", private_call_to(McVideo, "bob").request_to_send());
    world.media_action("alice", MediaAction::Send(video_frame(0)));
    assert_eq!(world.event_summary("bob"), "Incoming(Automatic) Connected SenderStarted");
    let video = world.sent.iter().rfind(|packet| packet.bytes.len() > 500 && packet.bytes[0] == 0x80).unwrap();
    let ssrc = callout::internals::wire::rtp::RtpHeader::parse(&video.bytes).unwrap().0.ssrc;

    world.media_action("bob", MediaAction::StartReceiving(ssrc));
    assert_eq!(world.event_summary("alice"), "Connected Granted KeyFrameRequested Watched");
    world.media_action("alice", MediaAction::Send(video_frame(10)));
    world.media_action("bob", MediaAction::StopReceiving(ssrc));
    world.media_action("alice", MediaAction::Send(video_frame(11)));
    assert_eq!(world.event_summary("bob"), "Receiving Frame ReceptionEnded");
    world.run(SECOND * 10);
    assert_eq!(
        [world.event_summary("alice"), world.event_summary("bob")],
        ["Revoked(no receiving participant) Released", "SenderStopped"]
    );
}

#[test]
fn both_send_video_at_once_with_automatic_reception_or_without_control() {
    for (config, options) in [
        ("[control]\nreception = 'automatic'", private_call_to(McVideo, "bob")),
        ("[control]", private_call_to(McVideo, "bob").without_control()),
    ] {
        let mut world = world_with(&[("[control]", config)], "alice", |config| config.receive_all = false);
        world.start_auto_answered_call("alice", options);
        for (name, other) in [("alice", "bob"), ("bob", "alice")] {
            world.media_action(name, MediaAction::Request(None));
            [video_frame(0), speech_frame(0)]
                .into_iter()
                .for_each(|frame| world.media_action(name, MediaAction::Send(frame)));
            assert_eq!(world.take_frames(other), [video_frame(0), speech_frame(0)]);
        }
    }
}

#[test]
fn in_push_and_pull_calls_only_one_side_may_send() {
    for (kind, sender, viewer) in [(CallKind::VideoPush, "alice", "bob"), (CallKind::VideoPull, "bob", "alice")] {
        for options in [private_call_to(McVideo, "bob"), private_call_to(McVideo, "bob").without_control()] {
            let mut world = world_with(&[], "alice", |_| ());
            world.start_auto_answered_call("alice", options.kind(kind));
            world.media_action(viewer, MediaAction::Request(None));
            assert!(world.event_summary(viewer).ends_with("Connected Denied(receive only)"), "{kind:?}");
            world.media_action(sender, MediaAction::Request(None));
            world.media_action(sender, MediaAction::Send(video_frame(0)));
            assert_eq!(world.take_frames(viewer), [video_frame(0)]);
        }
    }
}

#[test]
fn reordered_speech_packets_are_delivered_in_order_in_both_payload_formats() {
    for packing in [Packing::BandwidthEfficient, Packing::OctetAligned] {
        let mut world = world_with(&[], "alice", |config| config.speech_packing = packing);
        world.start_auto_answered_call("alice", private_call_to(McPtt, "bob").request_to_send());
        world.impairments = Impairments { duplication: 0.3, reordering: 0.3, max_delay: 10, ..Impairments::default() };
        for number in 0..100 {
            world.act("alice", FIRST_CALL, Action::Media(MediaAction::Send(speech_frame(number)))).unwrap();
            world.run(Duration::from_millis(2));
        }
        world.run(SHORT_WAIT);
        assert_eq!(world.take_frames("bob"), (0..100).map(speech_frame).collect::<Vec<_>>());
    }
}

#[test]
fn lost_video_is_reported_to_the_user_and_in_rtcp_and_a_key_frame_is_asked_for() {
    let mut world = world_with(&[], "alice", |_| ());
    world.start_auto_answered_call("alice", private_call_to(McVideo, "bob").request_to_send());
    let _ = [world.event_summary("alice"), world.event_summary("bob")];
    for number in [0, 1, 2, 10] {
        world.impairments.loss = if number == 1 { 1.0 } else { 0.0 };
        world.act("alice", FIRST_CALL, Action::Media(MediaAction::Send(video_frame(number)))).unwrap();
        world.impairments.loss = 0.0;
        world.run(SHORT_WAIT);
    }
    assert_eq!(
        [world.event_summary("alice"), world.event_summary("bob")],
        ["KeyFrameRequested", "Frame Loss(Video, 3) Frame"]
    );

    world.sent.clear();
    world.run(SECOND * 8);
    let relayed = world.sent.iter().filter(|packet| packet.from.ip() == SERVER.ip() && packet.to.port() == 4003);
    let reports = relayed.map(|packet| rtcp::packets(&packet.bytes).next().unwrap());
    // A keep-alive is a receiver report with nothing but the SSRC.
    let reports = Vec::from_iter(reports.filter(|report| report.body.len() > 4));
    let of_type = |packet_type| reports.iter().find(|report| report.packet_type == packet_type).unwrap().body;
    assert_eq!(of_type(200)[16..20], [0, 0, 0, 12], "packets sent");
    assert_eq!(of_type(201)[8..12], [64, 0, 0, 3], "a quarter lost, three in all");
}

#[test]
fn a_long_call_outlives_many_session_intervals_and_ends_with_its_timer() {
    let mut world = world_with(&[("[control]", "[control]\nhang-time = '24h'")], "alice", |_| ());
    world.start_auto_answered_call("alice", private_call_to(McVideo, "bob"));
    world.run(SECOND * 7199);
    assert_eq!(world.event_summary("alice"), "Connected");
    world.run(SECOND);
    assert!(
        [world.event_summary("alice"), world.event_summary("bob")]
            .iter()
            .all(|event_summary| event_summary.ends_with("Ended(the call reached its longest allowed duration)"))
    );
}

#[test]
fn the_session_timer_detects_a_device_that_has_vanished() {
    let mut world = world_with(&[("[control]", "[control]\nhang-time = '24h'")], "alice", |_| ());
    world.start_auto_answered_call("alice", private_call_to(McPtt, "bob"));
    world.remove_client("bob");
    world.run(SECOND * 1800);
    assert_eq!(world.event_summary("alice"), "Connected Ended(the call has been lost)");
    world.assert_nothing_is_left();
}

#[test]
fn the_clients_180_and_200_have_the_timer_option_and_the_feature_tags() {
    for service in [McVideo, McPtt] {
        let mut world = world_with(&[], "alice", |config| config.answer_mode = AnswerMode::Manual);
        world.dial("alice", private_call_to(service, "bob"));
        world.act_in_latest_call("bob", Action::Answer);
        let own = world.sent.iter().filter(|packet| packet.from == address_of("bob"));
        let messages = own.filter_map(|packet| Message::parse(packet.bytes.clone().into()).ok());
        let responses = Vec::from_iter(messages.filter(|message| label(message) != "100"));
        assert_eq!(Vec::from_iter(responses.iter().map(label)), ["180", "200"]);
        let prefix = service.to_string().to_lowercase();
        let tags = format!(";+g.3gpp.{prefix};+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.{prefix}\"");
        for response in &responses {
            assert!(
                response.has_list_item(Header::Require, "timer")
                    && response.header(Header::Contact).unwrap().contains(&tags)
            );
        }
        assert_eq!(responses[1].header(Header::SessionExpires), Some("1800;refresher=uas"));
    }
}

#[test]
fn without_a_nat_a_client_still_opens_a_firewall_for_its_media_and_keeps_it_open() {
    for (service, ports) in [(McVideo, 5), (McPtt, 3)] {
        let mut world = world_with(&[("[control]", "[control]\nhang-time = '24h'")], "alice", |_| ());
        world.start_auto_answered_call("alice", private_call_to(service, "bob"));
        let bob = address_of("bob");
        let from_bob = world.sent.iter().filter(|packet| packet.from.ip() == bob.ip());
        let before_answer = from_bob.take_while(|packet| !String::from_utf8_lossy(&packet.bytes).contains("m=audio"));
        assert_eq!(
            before_answer.filter(|packet| packet.from != bob).count(),
            ports,
            "{service}: opened before the 200"
        );
        // A stateful firewall admits packets only to a port that has sent recently. Linux waits for 30 s by default.
        for period in 0..5 {
            for device in ["alice", "bob"].map(address_of) {
                let sent = world.sent.iter().filter(|packet| packet.from.ip() == device.ip() && packet.from != device);
                let open_ports = BTreeSet::from_iter(sent.map(|packet| packet.from.port()));
                assert_eq!(open_ports.len(), ports, "{service}: {device} has opened {open_ports:?} in period {period}");
            }
            world.sent.clear();
            world.run(SECOND * 15);
        }
        assert_eq!(
            [world.event_summary("alice"), world.event_summary("bob")],
            ["Connected", "Incoming(Automatic) Connected"]
        );
        world.act_in_latest_call("alice", Action::HangUp);
        world.assert_nothing_is_left();
    }
}

#[test]
fn a_subscription_and_a_republication_are_retried_after_a_temporary_error_only() {
    for (status, is_retried) in [(408, true), (500, true), (502, true), (503, true), (504, true), (403, false)] {
        for refused in ["SUBSCRIBE", "PUBLISH"] {
            let (mut world, server) = (World::new(), script("erin", McPtt));
            world.add_client("alice", |config| config.server = server.address);
            world.publish_presence("alice", McPtt, MembershipKind::Groups, &["crew"]);
            let respond = |world: &mut World, method: &str, status: u16| {
                let request = world.receive_one(&server);
                assert_eq!(label(&request), method);
                let response = server.response(&request, &format!("{status} Scripted"), "", "");
                world.send(server.address, address_of("alice"), crate::script::to_wire(&response));
                world.run(SHORT_WAIT);
            };
            respond(&mut world, "PUBLISH", 200);
            if refused == "PUBLISH" {
                // A fixed position publishes again after the server has responded to its OPTIONS.
                respond(&mut world, "SUBSCRIBE", 200);
                world.with_agent("alice", Agent::register);
                world.run(SHORT_WAIT);
                respond(&mut world, "OPTIONS", 200);
            }
            respond(&mut world, refused, status);
            world.run(SECOND * 10);
            let has_retried = world.receive_labels(&server).iter().any(|method| method == refused);
            assert_eq!(has_retried, is_retried, "{refused} after {status}");
        }
    }
}

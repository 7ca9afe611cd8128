//! Speech and video in group calls.

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::{Action, MediaAction};
use callout::internals::wire::Ssrc;
use callout::{Event, Packing};

use super::adhoc::{ADHOC, Invited};
use super::{CREW, adhoc, crew, mc_id, world, world_with_clients};
use crate::clients::{FIRST_CALL, SHORT_WAIT, speech_frame, video_frame};
use crate::script::body_of;
use crate::scripted::{PORT, label};
use crate::world::{TICK, World, address_of};

impl World {
    /// Takes the frames that the user has received, and returns their senders, sorted by MC ID.
    fn senders_seen_by(&mut self, name: &str) -> Vec<callout::Identity> {
        let mut senders = Vec::from_iter(self.take_frames(name).into_iter().map(|frame| frame.sender.unwrap()));
        senders.sort();
        senders
    }

    fn video_ssrc_of(&mut self, name: &str) -> Ssrc {
        self.media_action(name, MediaAction::Send(video_frame(0)));
        let from_camera = |packet: &&crate::world::Packet| packet.from == (address_of(name).ip(), PORT + 2).into();
        Ssrc(u32::from_be_bytes(self.sent.iter().rfind(from_camera).unwrap().bytes[8..12].try_into().unwrap()))
    }
}

#[test]
fn the_callers_first_frame_reaches_the_members_and_the_floor_passes_to_the_next_in_the_queue() {
    let mut world = world_with_clients(&[], &CREW, |_| ());
    world.place_call("alice", adhoc(McPtt, &["bob", "carol", "dave"]).request_to_send());
    let is_granted = (0..100).any(|_| {
        world.run(TICK / 20);
        world.event_summary("alice").contains("Granted")
    });
    assert!(is_granted);
    world.media_action("alice", MediaAction::Send(speech_frame(0)));
    CREW[1..].iter().for_each(|name| assert_eq!(world.senders_seen_by(name), [mc_id("alice")], "{name}"));

    ["bob", "carol"].into_iter().for_each(|name| world.media_action(name, MediaAction::Request(None)));
    assert_eq!(["bob", "carol"].map(|name| world.event_summary(name)), ["Queued(Some(1))", "Queued(Some(2))"]);
    world.act_in_latest_call("bob", Action::HangUp);
    world.act_in_latest_call("alice", Action::HangUp);
    assert_eq!(world.event_summary("carol"), "Queued(Some(1)) SenderStopped Granted");
    world.media_action("carol", MediaAction::Send(speech_frame(1)));
    assert_eq!(world.senders_seen_by("dave"), [mc_id("carol")]);
    world.assert_nothing_is_left();
}

#[test]
fn video_senders_are_limited_by_the_group_and_received_streams_by_the_viewers_profile() {
    let edits = [("# crew", "video-senders = 2"), ("responder = { ", "responder = { max-video-streams = 1, ")];
    let mut world = world_with_clients(&edits, &CREW, |config| (config.receive_all, config.queueing) = (false, false));
    world.dial("alice", crew(McVideo).request_to_send());
    ["bob", "carol"].into_iter().for_each(|name| world.media_action(name, MediaAction::Request(None)));
    assert!(world.event_summary("bob").ends_with("Granted") && world.event_summary("carol").contains("Denied"));

    let [alices, bobs] = ["alice", "bob"].map(|name| world.video_ssrc_of(name));
    for (viewer, ssrc) in [("carol", alices), ("dave", bobs), ("dave", alices)] {
        world.media_action(viewer, MediaAction::StartReceiving(ssrc));
    }
    assert!(world.event_summary("dave").ends_with("Receiving ReceptionEnded"));
    let send_video = |world: &mut World, number| {
        ["alice", "bob"].map(|name| world.media_action(name, MediaAction::Send(video_frame(number))))
    };
    send_video(&mut world, 10);
    assert_eq!(
        CREW.map(|name| world.senders_seen_by(name)),
        [vec![], vec![], vec![mc_id("alice")], vec![mc_id("bob")]]
    );
    world.media_action("dave", MediaAction::StopReceiving(bobs));
    world.media_action("dave", MediaAction::StartReceiving(alices));
    send_video(&mut world, 20);
    assert_eq!(world.senders_seen_by("dave"), [mc_id("alice")]);
}

#[test]
fn a_viewer_without_a_limit_gets_the_frames_of_each_sender_separately() {
    let mut world = world_with_clients(&[("# crew", "video-senders = 3")], &CREW, |_| ());
    world.dial("alice", crew(McVideo));
    CREW[..3].iter().for_each(|name| world.media_action(name, MediaAction::Request(None)));
    CREW[..3]
        .iter()
        .for_each(|name| world.act(name, FIRST_CALL, Action::Media(MediaAction::Send(video_frame(0)))).unwrap());
    world.run(SHORT_WAIT);
    assert_eq!(world.senders_seen_by("dave"), ["alice", "bob", "carol"].map(mc_id));
    assert_eq!(world.senders_seen_by("alice"), ["bob", "carol"].map(mc_id));
}

#[test]
fn the_viewers_requests_for_a_key_frame_are_merged() {
    let mut world = world_with_clients(&[], &CREW, |_| ());
    world.dial("alice", crew(McVideo).request_to_send());
    world.media_action("alice", MediaAction::Send(video_frame(0)));
    world.run(SHORT_WAIT * 20);
    world.take_events("alice");
    for _ in 0..20 {
        CREW[1..]
            .iter()
            .for_each(|name| world.act(name, FIRST_CALL, Action::Media(MediaAction::RequestKeyFrame)).unwrap());
        world.run(SHORT_WAIT);
    }
    let requests =
        world.take_events("alice").into_iter().filter(|(_, event)| *event == Event::KeyFrameRequested).count();
    assert!((2..=5).contains(&requests), "{requests} in two seconds");
}

#[test]
fn a_member_who_joins_with_other_payload_types_gets_a_reinvite_with_those_of_the_call() {
    let mut world = world(&[]);
    let Invited { mut alice, members: [bob, mut carol], invites } =
        world.invite_two(McVideo, ("", ""), "mc_queueing", &[]);
    world.accept(&bob, &invites[0]);
    world.respond(&carol, &invites[1], "486 Busy Here", "", "");
    let ok = world.receive_one(&alice);
    alice.enter_dialog(&ok);
    world.send_ack(&mut alice);
    world.receive_sip(&carol);

    carol = crate::scripted::script("carol", McVideo);
    let session = ok.header(callout::internals::wire::sip::Header::Contact).unwrap()[1..].split('>').next().unwrap();
    let invite = carol.group_invite(ADHOC, "", &carol.sdp(PORT, Some("mc_queueing")).replace("97", "111"), &[]);
    world.send_sip(&carol, &invite.replacen("sip:mcvideo@mc.example.org", session, 1));
    let ok = world.receive_one(&carol);
    assert_eq!(label(&ok), "200");
    carol.enter_dialog(&ok);
    world.send_ack(&mut carol);
    let offer = world.receive_one(&carol);
    assert!(label(&offer) == "INVITE" && body_of(&offer).contains("a=rtpmap:97 H264"), "{}", body_of(&offer));
}

#[test]
fn a_client_that_joins_with_another_amr_wb_payload_format_is_heard() {
    let mut world = world_with_clients(&[], &["alice"], |_| ());
    world.add_client("bob", |config| config.speech_packing = Packing::OctetAligned);
    ["alice", "bob"].into_iter().for_each(|name| _ = world.dial(name, super::station(McPtt)));
    world.media_action("bob", MediaAction::Request(None));
    world.media_action("bob", MediaAction::Send(speech_frame(3)));
    assert_eq!(Vec::from_iter(world.take_frames("alice").into_iter().map(|frame| frame.data)), [speech_frame(3).data]);
}

#[test]
fn a_user_who_keeps_requesting_and_releasing_the_floor_is_rate_limited() {
    let mut world = world_with_clients(&[], &CREW, |_| ());
    world.dial("alice", crew(McPtt));
    for _ in 0..100 {
        for action in [MediaAction::Request(None), MediaAction::Release] {
            // Some actions are not valid in the call's current state, so ignore the error.
            let _ = world.act("alice", FIRST_CALL, Action::Media(action));
            world.run(TICK / 2);
        }
    }
    let turns = world.event_summary("bob").matches("SenderStarted").count();
    assert!((5..=13).contains(&turns), "{turns} in two seconds");
}

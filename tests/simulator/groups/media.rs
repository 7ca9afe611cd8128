//! Speech and video in group calls.

use callout::Service::{McPtt, McVideo};
use callout::internals::client::core::{Action, MediaAction};
use callout::internals::wire::rtp::Ssrc;
use callout::{Event, Packing};

use super::adhoc::{ADHOC, Invited};
use super::{CREW, adhoc, crew, id, world, world_with_clients};
use crate::clients::{A_WHILE, CALL, picture, speech};
use crate::script::body_of;
use crate::scripted::{PORT, label};
use crate::world::{MOMENT, World, address_of};

impl World {
    /// Takes the frames that the user has received, and returns their senders, sorted by MC ID.
    fn senders_seen_by(&mut self, name: &str) -> Vec<callout::Identity> {
        let mut senders = Vec::from_iter(self.frames(name).into_iter().map(|frame| frame.sender.unwrap()));
        senders.sort();
        senders
    }

    fn video_ssrc_of(&mut self, name: &str) -> Ssrc {
        self.media(name, MediaAction::Send(picture(0)));
        let from_camera = |packet: &&crate::world::Packet| packet.from == (address_of(name).ip(), PORT + 2).into();
        Ssrc(u32::from_be_bytes(self.sent.iter().rfind(from_camera).unwrap().bytes[8..12].try_into().unwrap()))
    }
}

#[test]
fn the_callers_first_words_reach_the_first_member_and_the_floor_goes_round() {
    let mut world = world_with_clients(&[], &CREW, |_| ());
    world.place("alice", adhoc(McPtt, &["bob", "carol", "dave"]).request_to_send());
    let is_granted = (0..100).any(|_| {
        world.run(MOMENT / 20);
        world.story("alice").contains("Granted")
    });
    assert!(is_granted);
    world.media("alice", MediaAction::Send(speech(0)));
    CREW[1..].iter().for_each(|name| assert_eq!(world.senders_seen_by(name), [id("alice")], "{name}"));

    ["bob", "carol"].into_iter().for_each(|name| world.media(name, MediaAction::Request(None)));
    assert_eq!(["bob", "carol"].map(|name| world.story(name)), ["Queued(Some(1))", "Queued(Some(2))"]);
    world.does("bob", Action::HangUp);
    world.does("alice", Action::HangUp);
    assert_eq!(world.story("carol"), "Queued(Some(1)) SenderStopped Granted");
    world.media("carol", MediaAction::Send(speech(1)));
    assert_eq!(world.senders_seen_by("dave"), [id("carol")]);
    world.assert_nothing_is_left();
}

#[test]
fn several_send_video_up_to_the_limit_and_each_viewer_chooses_up_to_its_own() {
    let edits = [("# crew", "video-senders = 2"), ("responder = { ", "responder = { max-video-streams = 1, ")];
    let mut world = world_with_clients(&edits, &CREW, |config| (config.receive_all, config.queueing) = (false, false));
    world.dial("alice", crew(McVideo).request_to_send());
    ["bob", "carol"].into_iter().for_each(|name| world.media(name, MediaAction::Request(None)));
    assert!(world.story("bob").ends_with("Granted") && world.story("carol").contains("Denied"));

    let [alices, bobs] = ["alice", "bob"].map(|name| world.video_ssrc_of(name));
    for (viewer, ssrc) in [("carol", alices), ("dave", bobs), ("dave", alices)] {
        world.media(viewer, MediaAction::StartReceiving(ssrc));
    }
    assert!(world.story("dave").ends_with("Receiving ReceptionEnded"));
    let show =
        |world: &mut World, number| ["alice", "bob"].map(|name| world.media(name, MediaAction::Send(picture(number))));
    show(&mut world, 10);
    assert_eq!(CREW.map(|name| world.senders_seen_by(name)), [vec![], vec![], vec![id("alice")], vec![id("bob")]]);
    world.media("dave", MediaAction::StopReceiving(bobs));
    world.media("dave", MediaAction::StartReceiving(alices));
    show(&mut world, 20);
    assert_eq!(world.senders_seen_by("dave"), [id("alice")]);
}

#[test]
fn a_viewer_without_a_limit_gets_every_senders_frames_apart() {
    let mut world = world_with_clients(&[("# crew", "video-senders = 3")], &CREW, |_| ());
    world.dial("alice", crew(McVideo));
    CREW[..3].iter().for_each(|name| world.media(name, MediaAction::Request(None)));
    CREW[..3].iter().for_each(|name| world.act(name, CALL, Action::Media(MediaAction::Send(picture(0)))).unwrap());
    world.run(A_WHILE);
    assert_eq!(world.senders_seen_by("dave"), ["alice", "bob", "carol"].map(id));
    assert_eq!(world.senders_seen_by("alice"), ["bob", "carol"].map(id));
}

#[test]
fn the_viewers_requests_for_a_key_frame_are_merged() {
    let mut world = world_with_clients(&[], &CREW, |_| ());
    world.dial("alice", crew(McVideo).request_to_send());
    world.media("alice", MediaAction::Send(picture(0)));
    world.run(A_WHILE * 20);
    world.events("alice");
    for _ in 0..20 {
        CREW[1..].iter().for_each(|name| world.act(name, CALL, Action::Media(MediaAction::AskForKeyFrame)).unwrap());
        world.run(A_WHILE);
    }
    let requests = world.events("alice").into_iter().filter(|(_, event)| *event == Event::KeyFrameRequested).count();
    assert!((2..=5).contains(&requests), "{requests} in two seconds");
}

#[test]
fn one_who_joins_with_other_formats_is_moved_to_those_of_the_call() {
    let mut world = world(&[]);
    let Invited { mut alice, members: [bob, mut carol], invites } =
        world.invite_two(McVideo, ("", ""), "mc_queueing", &[]);
    world.accept(&bob, &invites[0]);
    world.respond(&carol, &invites[1], "486 Busy Here", "", "");
    let ok = world.hear_one(&alice);
    alice.enter(&ok);
    world.acknowledge(&mut alice);
    world.hear(&carol);

    carol = crate::scripted::script("carol", McVideo);
    let session = ok.header(callout::internals::wire::sip::Name::Contact).unwrap()[1..].split('>').next().unwrap();
    let invite = carol.group_invite(ADHOC, "", &carol.sdp(PORT, Some("mc_queueing")).replace("97", "111"), &[]);
    world.say(&carol, &invite.replacen("sip:mcvideo@mc.example.org", session, 1));
    let ok = world.hear_one(&carol);
    assert_eq!(label(&ok), "200");
    carol.enter(&ok);
    world.acknowledge(&mut carol);
    let offer = world.hear_one(&carol);
    assert!(label(&offer) == "INVITE" && body_of(&offer).contains("a=rtpmap:97 H264"), "{}", body_of(&offer));
}

#[test]
fn a_client_that_joins_with_another_packing_is_heard() {
    let mut world = world_with_clients(&[], &["alice"], |_| ());
    world.add_client("bob", |config| config.speech_packing = Packing::OctetAligned);
    ["alice", "bob"].into_iter().for_each(|name| _ = world.dial(name, super::station(McPtt)));
    world.media("bob", MediaAction::Request(None));
    world.media("bob", MediaAction::Send(speech(3)));
    assert_eq!(Vec::from_iter(world.frames("alice").into_iter().map(|frame| frame.data)), [speech(3).data]);
}

#[test]
fn one_who_keeps_taking_and_dropping_the_floor_is_slowed_down() {
    let mut world = world_with_clients(&[], &CREW, |_| ());
    world.dial("alice", crew(McPtt));
    for _ in 0..100 {
        for action in [MediaAction::Request(None), MediaAction::Release] {
            // Some actions are not valid in the call's current state, so ignore the error.
            let _ = world.act("alice", CALL, Action::Media(action));
            world.run(MOMENT / 2);
        }
    }
    let turns = world.story("bob").matches("SenderStarted").count();
    assert!((5..=13).contains(&turns), "{turns} in two seconds");
}

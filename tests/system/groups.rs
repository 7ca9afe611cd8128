//! Tests of group calls with real programs.

use std::time::Duration;

use callout::Service::{McPtt, McVideo};
use callout::{CallKind, CallOptions, Event, Frame, Identity, Track};

use crate::ffmpeg::FFMPEG;
use crate::lab::{CLIP, Lab, Program, frames_of, to, until};
use crate::store::{Store, on_both_stores};

const DAVE: (&str, &str) = (
    "# A user with a contact",
    "[[users]]\nid = 'sip:dave@mc.example.org'\nprofile = 'responder'\npassword = 'dave-in-the-lab'\n#",
);
/// Puts the dispatchers and the trainees into the organisation of the responders.
const ONE_ORGANISATION: [(&str, &str); 2] = [
    ("[profiles.dispatcher]", "[profiles.dispatcher]\norganisation = 'fire'"),
    ("[profiles.trainee]", "[profiles.trainee]\norganisation = 'fire'"),
];

pub fn mc_id(name: &str) -> Identity {
    format!("sip:{name}@mc.example.org").parse().unwrap()
}

impl Lab {
    fn member(&self, name: &str, arguments: &str) -> Program {
        let mut program = self.run(&format!(
            "callout answer --config lab.toml --user {name} --once --json --save {name}.h264 {arguments}"
        ));
        program.wait_for("\"ready\"");
        program
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs ffmpeg"]
async fn three_members_decode_the_same_video_and_a_late_fourth_starts_at_the_key_frame_asked_for() {
    let lab = Lab::start(&[DAVE, ONE_ORGANISATION[0], ONE_ORGANISATION[1]]);
    let source = "-f lavfi -i testsrc=size=320x240:rate=25:duration=2";
    lab.run(&format!("{FFMPEG} {source} -pix_fmt yuv420p -c:v libx264 -g 1000 -bf 0 camera.h264")).finish(0);
    let frames = frames_of(lab.path("camera.h264"));
    assert_eq!(frames.iter().filter(|frame| frame.is_key_frame()).count(), 1);

    let mut members = ["bob", "carol", "control"].map(|name| (name, lab.member(name, "")));
    let (alice, mut events) = lab.connect("alice").await;
    let call =
        alice.call(CallOptions::adhoc_by_criteria(McVideo, "organisation:fire").request_to_send()).await.unwrap();
    members.iter_mut().for_each(|(_, program)| drop(program.wait_for("\"receiving\"")));
    let mut times = (0..).map(|number| Duration::from_millis(40) * number);
    let mut send = async |frames: &[Frame]| {
        for (frame, time) in frames.iter().zip(&mut times) {
            call.send(Frame::new(Track::Video, frame.data.clone(), time)).await.unwrap();
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    send(&frames[..40]).await;
    while tokio::time::timeout(Duration::ZERO, events.next()).await.is_ok() {}

    // No video flows now, so the existing viewers have no reason to request a key frame.
    let mut dave = lab.member("dave", "");
    dave.wait_for("\"receiving\"");
    until!(events, Event::KeyFrameRequested);
    send(&frames[40..]).await;
    send(&frames).await;
    call.end_for_all().await.unwrap();

    let pictures = lab.decode("camera.h264");
    for (name, program) in members {
        program.finish(0);
        assert_eq!(lab.decode(&format!("{name}.h264")), [&pictures[..]; 2].concat(), "{name}");
    }
    dave.finish(0);
    assert_eq!(lab.decode("dave.h264"), pictures);
}

#[test]
fn the_command_makes_each_kind_of_group_call() {
    let lab = Lab::start(&[]);
    for (bobs_options, target) in [
        ("", "bob control --end-for-all"),
        ("--affiliate fire-north", "--group fire-north --broadcast"),
        (
            "--location 48.8584,2.2945",
            "--criteria near:48.858,2.294,100|member:sip:fire-north@mc.example.org --end-for-all",
        ),
    ] {
        let members =
            [("bob", bobs_options), ("control", "")].map(|(name, arguments)| (name, lab.member(name, arguments)));
        lab.call(&format!("{target} --send clip.h264 --fps 100")).finish(0);
        for (name, program) in members {
            program.finish(0);
            assert_eq!(frames_of(lab.path(&format!("{name}.h264"))), frames_of(CLIP), "{name} in {target}");
        }
    }
    let mut bob = lab.call("--user bob --chat station --save bob.h264");
    bob.wait_for("Connected");
    lab.call("--chat station --send clip.h264 --fps 100").finish(0);
    bob.finish(0);
    assert_eq!(frames_of(lab.path("bob.h264")), frames_of(CLIP));
}

on_both_stores!(affiliations_and_aliases_survive_kill_9);

async fn affiliations_and_aliases_survive_kill_9(store: Store) {
    let mut lab = store.lab(&[]);
    let ((alice, mut alices), (bob, mut bobs)) = (lab.connect("alice").await, lab.connect("bob").await);
    for client in [&alice, &bob] {
        client.affiliate(McPtt, [mc_id("fire-north")]).await.unwrap();
    }
    bob.activate_aliases(McPtt, [mc_id("incident-commander")]).await.unwrap();
    lab.restart();

    for options in
        [to(McPtt, "fire-north").kind(CallKind::Prearranged), CallOptions::to_alias(McPtt, mc_id("incident-commander"))]
    {
        alice.call(options).await.unwrap();
        until!(bobs, Event::Connected);
        until!(alices, Event::Connected);
    }
}

//! Calls to a user who has several devices.

use std::time::Duration;

use callout::Service::McVideo;
use callout::internals::client::core::{Action, CallId};
use callout::{AnswerMode, ClientConfig, EndReason, Event};

use crate::clients::to;
use crate::registrar::{with_password, world};
use crate::world::World;

const SECOND: Duration = Duration::from_secs(1);
/// bob's devices. The simulator derives a client's address from its name, so each device has another user's name.
const DEVICES: [&str; 3] = ["bob", "dave", "erin"];
const CALL: CallId = CallId(1);

fn as_bobs(device: &'static str) -> impl Fn(&mut ClientConfig) {
    move |config| {
        with_password(config);
        (config.user, config.public_identity) =
            ("sip:bob@mc.example.org".parse().unwrap(), "sip:bob@ims.example.org".parse().unwrap());
        (config.client_id, config.answer_mode) = (Some(format!("urn:uuid:{device}")), AnswerMode::Manual);
    }
}

fn ringing(edits: &[(&str, &str)], devices: &[&'static str]) -> World {
    let mut world = world(edits);
    world.log_on("alice", with_password).unwrap();
    devices.iter().for_each(|device| world.log_on(device, as_bobs(device)).unwrap());
    world.place("alice", to(McVideo, "bob"));
    world.run(SECOND);
    world
}

fn last_events(world: &mut World) -> [Option<Event>; 3] {
    DEVICES.map(|device| world.events(device).pop().map(|(_, event)| event))
}

#[test]
fn all_ring_and_the_first_answer_wins() {
    let mut world = ringing(&[], &DEVICES);
    assert_eq!(last_events(&mut world), [const { Some(Event::Incoming(AnswerMode::Manual)) }; 3]);
    ["dave", "erin"].into_iter().for_each(|device| world.act(device, CALL, Action::Answer).unwrap());
    world.run(SECOND);
    assert_eq!(
        last_events(&mut world),
        [Event::Ended(EndReason::Cancelled), Event::Connected, Event::Ended(EndReason::RemoteHangUp)].map(Some)
    );
    assert_eq!(world.events("alice"), [(CALL, Event::Ringing), (CALL, Event::Connected)]);

    world.act("alice", CALL, Action::Media(callout::internals::client::core::MediaAction::Request(None))).unwrap();
    world.run(SECOND);
    assert!(matches!(last_events(&mut world), [None, Some(Event::Receiving(_)), None]));
}

#[test]
fn a_device_that_has_gone_delays_nothing_and_one_that_declines_speaks_for_all() {
    let mut world = ringing(&[], &DEVICES);
    world.remove_client("bob");
    world.act("dave", CALL, Action::Decline).unwrap();
    world.run(SECOND);
    assert_eq!(world.events("erin").pop(), Some((CALL, Event::Ended(EndReason::Cancelled))));
    assert!(
        matches!(world.events("alice").pop(), Some((_, Event::Ended(EndReason::Refused(refusal)))) if refusal.warning_code() == Some(110))
    );

    world.place("alice", to(McVideo, "bob"));
    world.run(SECOND);
    world.act("erin", CallId(2), Action::Answer).unwrap();
    world.run(SECOND);
    assert_eq!(world.events("alice").pop(), Some((CallId(2), Event::Connected)));
}

#[test]
fn the_designated_device_rings_alone_if_it_is_logged_on() {
    let designate =
        ("id = 'sip:bob@mc.example.org'", "id = 'sip:bob@mc.example.org'\ndesignated-client = 'urn:uuid:erin'");
    let mut world = ringing(&[designate], &DEVICES);
    assert_eq!(last_events(&mut world).map(|event| event.is_some()), [false, false, true]);
    let mut world = ringing(&[designate], &DEVICES[..2]);
    assert_eq!(["bob", "dave"].map(|device| world.calls_of(device).len()), [1, 1]);
}

#[test]
fn a_device_beyond_the_limit_is_refused_and_evicts_nobody() {
    let mut world = ringing(&[("max-calls = 64", "max-devices = 2")], &DEVICES[..2]);
    assert!(world.log_on("erin", as_bobs("erin")).unwrap_err().contains("486 Busy Here, warning \"166"));
    assert_eq!(["bob", "dave"].map(|device| world.calls_of(device).len()), [1, 1]);
}

#[test]
fn a_device_that_is_refused_for_one_service_is_not_bound_for_the_other() {
    let mut world = world(&[("max-calls = 64", "max-devices = 1")]);
    let for_speech_alone = |config: &mut ClientConfig| {
        as_bobs("bob")(config);
        config.services = vec![callout::Service::McPtt];
    };
    world.log_on("bob", for_speech_alone).unwrap();
    assert!(world.log_on("erin", as_bobs("erin")).unwrap_err().contains("486"));
    assert_eq!(world.node.directory().bindings.of(&crate::groups::id("bob"), world.now).len(), 1);
}

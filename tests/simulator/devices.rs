//! Calls to a user who has several devices.

use std::time::Duration;

use callout::Service::McVideo;
use callout::internals::client::core::{Action, CallNumber};
use callout::{AnswerMode, ClientConfig, EndReason, Event};

use crate::clients::private_call_to;
use crate::registrar::{with_password, world};
use crate::world::World;

const SECOND: Duration = Duration::from_secs(1);
/// bob's devices. The simulator derives a client's address from its name, so each device has another user's name.
const DEVICES: [&str; 3] = ["bob", "dave", "erin"];
const FIRST_CALL: CallNumber = CallNumber(1);

fn as_bobs_device(device: &'static str) -> impl Fn(&mut ClientConfig) {
    move |config| {
        with_password(config);
        (config.user, config.public_identity) =
            ("sip:bob@mc.example.org".parse().unwrap(), "sip:bob@ims.example.org".parse().unwrap());
        (config.client_id, config.answer_mode) = (Some(format!("urn:uuid:{device}")), AnswerMode::Manual);
    }
}

fn world_with_ringing_devices(edits: &[(&str, &str)], devices: &[&'static str]) -> World {
    let mut world = world(edits);
    world.register("alice", with_password).unwrap();
    devices.iter().for_each(|device| world.register(device, as_bobs_device(device)).unwrap());
    world.place_call("alice", private_call_to(McVideo, "bob"));
    world.run(SECOND);
    world
}

fn last_events(world: &mut World) -> [Option<Event>; 3] {
    DEVICES.map(|device| world.take_events(device).pop().map(|(_, event)| event))
}

#[test]
fn all_devices_ring_and_the_first_to_answer_gets_the_call() {
    let mut world = world_with_ringing_devices(&[], &DEVICES);
    assert_eq!(last_events(&mut world), [const { Some(Event::Incoming(AnswerMode::Manual)) }; 3]);
    ["dave", "erin"].into_iter().for_each(|device| world.act(device, FIRST_CALL, Action::Answer).unwrap());
    world.run(SECOND);
    assert_eq!(
        last_events(&mut world),
        [Event::Ended(EndReason::Cancelled), Event::Connected, Event::Ended(EndReason::RemoteHangUp)].map(Some)
    );
    assert_eq!(world.take_events("alice"), [(FIRST_CALL, Event::Ringing), (FIRST_CALL, Event::Connected)]);

    world
        .act("alice", FIRST_CALL, Action::Media(callout::internals::client::core::MediaAction::Request(None)))
        .unwrap();
    world.run(SECOND);
    assert!(matches!(last_events(&mut world), [None, Some(Event::Receiving(_)), None]));
}

#[test]
fn an_unreachable_device_delays_nothing_and_a_decline_applies_to_all_devices() {
    let mut world = world_with_ringing_devices(&[], &DEVICES);
    world.remove_client("bob");
    world.act("dave", FIRST_CALL, Action::Decline).unwrap();
    world.run(SECOND);
    assert_eq!(world.take_events("erin").pop(), Some((FIRST_CALL, Event::Ended(EndReason::Cancelled))));
    assert!(
        matches!(world.take_events("alice").pop(), Some((_, Event::Ended(EndReason::Refused(refusal)))) if refusal.warning_code() == Some(110))
    );

    world.place_call("alice", private_call_to(McVideo, "bob"));
    world.run(SECOND);
    world.act("erin", CallNumber(2), Action::Answer).unwrap();
    world.run(SECOND);
    assert_eq!(world.take_events("alice").pop(), Some((CallNumber(2), Event::Connected)));
}

#[test]
fn only_the_designated_device_rings_if_it_is_registered() {
    let designate =
        ("id = 'sip:bob@mc.example.org'", "id = 'sip:bob@mc.example.org'\ndesignated-client = 'urn:uuid:erin'");
    let mut world = world_with_ringing_devices(&[designate], &DEVICES);
    assert_eq!(last_events(&mut world).map(|event| event.is_some()), [false, false, true]);
    let mut world = world_with_ringing_devices(&[designate], &DEVICES[..2]);
    assert_eq!(["bob", "dave"].map(|device| world.calls_of(device).len()), [1, 1]);
}

#[test]
fn a_device_beyond_the_limit_is_refused_and_evicts_nobody() {
    let mut world = world_with_ringing_devices(&[("max-calls = 64", "max-devices = 2")], &DEVICES[..2]);
    assert!(world.register("erin", as_bobs_device("erin")).unwrap_err().contains("486 Busy Here, warning \"166"));
    assert_eq!(["bob", "dave"].map(|device| world.calls_of(device).len()), [1, 1]);
}

#[test]
fn a_device_that_is_refused_for_one_service_is_not_bound_for_the_other() {
    let mut world = world(&[("max-calls = 64", "max-devices = 1")]);
    let for_speech_alone = |config: &mut ClientConfig| {
        as_bobs_device("bob")(config);
        config.services = vec![callout::Service::McPtt];
    };
    world.register("bob", for_speech_alone).unwrap();
    assert!(world.register("erin", as_bobs_device("erin")).unwrap_err().contains("486"));
    assert_eq!(world.node.state.bindings.of(&crate::groups::mc_id("bob"), world.now).len(), 1);
}

//! The effect of an emergency and of its cancellation on floor control and transmission control.

use callout::internals::client::core::{Action, MediaAction};
use callout::{Service, Urgency};

use super::{cancel, raise, world};
use crate::clients::{SECOND, SERVICES};
use crate::groups::{CREW, adhoc, crew};

const ASK: Action = Action::Media(MediaAction::Request(None));
const ONE_SENDER: (&str, &str) = ("[control]", "[control]\nvideo-senders = 1\ngrace-time = '0s'");

#[test]
fn the_raiser_talks_past_the_talk_time_until_somebody_else_asks() {
    let mut world = world(&[], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency().request_to_send());
    world.talk("alice", SECOND * 70);
    assert!(!world.story("alice").contains("Revoked"));
    world.does("bob", ASK);
    assert!(world.story("alice").contains("Revoked"));
    world.run(SECOND * 4);
    assert!(world.story("bob").contains("Granted"));
}

#[test]
fn a_pre_emptive_request_that_has_waited_for_an_emergency_pre_empts_once_that_is_cancelled() {
    for service in SERVICES {
        let mut world = world(&[ONE_SENDER], &["alice", "bob", "control"]);
        world.dial("alice", adhoc(service, &["bob", "control"]).emergency().request_to_send());
        world.does("control", ASK);
        assert!(world.story("control").contains("Queued") && !world.story("alice").contains("Revoked"));
        world.does("bob", cancel(None));
        assert!(world.story("alice").contains("Revoked"), "{service}");
        assert!(world.story("control").contains("Granted"), "{service}");
    }
}

#[test]
fn a_listener_of_a_broadcast_loses_its_turn_and_its_request_with_its_emergency() {
    for service in SERVICES {
        let mut world = world(&[ONE_SENDER], &CREW);
        world.dial("alice", crew(service).broadcast());
        for name in ["bob", "carol"] {
            world.does(name, raise(Urgency::Emergency, false));
            world.does(name, ASK);
        }
        assert!(world.story("bob").contains("Granted") && world.story("carol").contains("Queued"));
        world.does("dave", cancel(None));
        world.run(SECOND * 5);
        assert!(world.story("bob").contains("Revoked"), "{service}");
        let carols = world.story("carol");
        assert!(carols.contains("Denied") && !carols.contains("Granted"), "{service}: {carols}");
    }
}

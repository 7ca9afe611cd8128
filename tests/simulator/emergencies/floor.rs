//! The effect of an emergency and of its cancellation on floor control and transmission control.

use callout::internals::client::core::{Action, MediaAction};
use callout::{Service, Urgency};

use super::{cancel, raise, world};
use crate::clients::{SECOND, SERVICES};
use crate::groups::{CREW, adhoc, crew};

const REQUEST_TO_SEND: Action = Action::Media(MediaAction::Request(None));
const ONE_SENDER: (&str, &str) = ("[control]", "[control]\nvideo-senders = 1\ngrace-time = '0s'");

#[test]
fn the_originator_talks_past_the_talk_time_until_another_user_requests_the_floor() {
    let mut world = world(&[], &CREW);
    world.dial("alice", crew(Service::McPtt).emergency().request_to_send());
    world.keep_talking("alice", SECOND * 70);
    assert!(!world.event_summary("alice").contains("Revoked"));
    world.act_in_latest_call("bob", REQUEST_TO_SEND);
    assert!(world.event_summary("alice").contains("Revoked"));
    world.run(SECOND * 4);
    assert!(world.event_summary("bob").contains("Granted"));
}

#[test]
fn a_pre_emptive_request_that_has_waited_for_an_emergency_pre_empts_once_that_is_cancelled() {
    for service in SERVICES {
        let mut world = world(&[ONE_SENDER], &["alice", "bob", "control"]);
        world.dial("alice", adhoc(service, &["bob", "control"]).emergency().request_to_send());
        world.act_in_latest_call("control", REQUEST_TO_SEND);
        assert!(world.event_summary("control").contains("Queued") && !world.event_summary("alice").contains("Revoked"));
        world.act_in_latest_call("bob", cancel(None));
        assert!(world.event_summary("alice").contains("Revoked"), "{service}");
        assert!(world.event_summary("control").contains("Granted"), "{service}");
    }
}

#[test]
fn cancelling_the_emergency_in_a_broadcast_revokes_a_listeners_grant_and_denies_a_queued_request() {
    for service in SERVICES {
        let mut world = world(&[ONE_SENDER], &CREW);
        world.dial("alice", crew(service).broadcast());
        for name in ["bob", "carol"] {
            world.act_in_latest_call(name, raise(Urgency::Emergency, false));
            world.act_in_latest_call(name, REQUEST_TO_SEND);
        }
        assert!(world.event_summary("bob").contains("Granted") && world.event_summary("carol").contains("Queued"));
        world.act_in_latest_call("dave", cancel(None));
        world.run(SECOND * 5);
        assert!(world.event_summary("bob").contains("Revoked"), "{service}");
        let carols = world.event_summary("carol");
        assert!(carols.contains("Denied") && !carols.contains("Granted"), "{service}: {carols}");
    }
}

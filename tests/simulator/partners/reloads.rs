//! Reloads that add, change and remove partners while calls run.

use callout::Service::McPtt;
use callout::internals::client::core::{Action, MediaAction};
use callout::internals::config_with_keys;
use callout::internals::server::steward::take_up;

use super::{Joint, Place, id, systems, to};
use crate::clients::SECOND;
use crate::world::{UNIX_TIME, World};

const PARTNER: &str = "[partners.other]\ndomains = 'police.example.org'\nroute = 'sip:198.51.100.1:5060'\n";
/// A new partner whose name sorts first. A fresh start would give this partner the number that `other` has now.
const NEWCOMER: &str = "[partners.ambulance]\ndomains = 'ambulance.example.org'\nroute = 'sip:198.51.100.9'\n";

impl World {
    fn reload_fire(&mut self, from: &str, to: &str) {
        let host = &mut self.hosts[Place::Fire as usize];
        assert!(host.site.text.contains(from), "fire has no {from}");
        host.site.text = host.site.text.replace(from, to);
        let config = config_with_keys(&host.site.folder.join("callout.toml"), &host.site.text, UNIX_TIME);
        host.tell_every_shard(take_up(&host.node, &config, self.now));
        self.run(SECOND);
    }

    fn assert_floor_crosses(&mut self) {
        let _ = (self.story("alice"), self.story("bob"));
        self.does("alice", Action::Media(MediaAction::Request(None)));
        assert!(self.story("alice").contains("Granted") && self.story("bob").contains("Sender"));
        self.does("alice", Action::Media(MediaAction::Release));
    }

    fn connects(&mut self, caller: &str, callee: &str) -> bool {
        let _ = self.story(caller);
        let call = self.dial(caller, to(McPtt, callee));
        let is_connected = self.story(caller).contains("Connected");
        let _ = self.act(caller, call, Action::HangUp);
        self.run(SECOND);
        is_connected
    }
}

#[test]
fn a_running_call_outlives_its_partner_and_new_calls_follow_the_file() {
    let mut world = systems(Joint::Direct, &[]);
    world.dial("alice", to(McPtt, "bob"));
    world.reload_fire(PARTNER, &[NEWCOMER, PARTNER].concat());
    world.assert_floor_crosses();
    assert!(world.connects("carol", "dave") && world.connects("dave", "carol"));

    world.reload_fire(PARTNER, "");
    world.assert_floor_crosses();
    assert!(!world.connects("carol", "dave") && !world.connects("dave", "carol"));
    world.does("bob", Action::HangUp);
    assert!(world.story("alice").contains("Ended"));

    world.reload_fire(NEWCOMER, PARTNER);
    assert!(world.connects("carol", "dave") && world.connects("dave", "carol"));
    world.assert_calls_leave_nothing();
}

#[test]
fn a_user_that_a_reload_removes_is_withdrawn_from_a_partners_group() {
    let group = "[[groups]]\nid = 'sip:patrol@police.example.org'\nmembers = ['sip:carol@mc.example.org']\n[profiles.responder]";
    let joins = "[profiles.responder]\nimplicit-affiliations = 'sip:patrol@police.example.org'";
    let mut world = systems(
        Joint::Direct,
        &[(Place::Police, "[profiles.responder]", group), (Place::Fire, "[profiles.responder]", joins)],
    );
    let is_affiliated = |world: &World| !world.controller.directory().bindings.of(&id("carol"), world.now).is_empty();
    assert!(is_affiliated(&world));
    world.reload_fire("id = 'sip:carol@", "id = 'sip:caroline@");
    assert!(!is_affiliated(&world));
}

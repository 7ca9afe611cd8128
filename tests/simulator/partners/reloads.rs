//! Reloads that add, change and remove partners while calls run.

use callout::Service::McPtt;
use callout::internals::client::core::{Action, MediaAction};
use callout::internals::config_with_keys;
use callout::internals::server::provisioning::install_config;

use super::{Server, Topology, mc_id, systems, to};
use crate::clients::SECOND;
use crate::world::{UNIX_TIME, World};

const PARTNER: &str = "[partners.other]\ndomains = 'police.example.org'\nroute = 'sip:198.51.100.1:5060'\n";
/// A new partner whose name sorts first. A fresh start would give this partner the number that `other` has now.
const NEW_PARTNER: &str = "[partners.ambulance]\ndomains = 'ambulance.example.org'\nroute = 'sip:198.51.100.9'\n";

impl World {
    fn reload_fire(&mut self, from: &str, to: &str) {
        let host = &mut self.hosts[Server::Fire as usize];
        assert!(host.host_config.text.contains(from), "fire has no {from}");
        host.host_config.text = host.host_config.text.replace(from, to);
        let config = config_with_keys(&host.host_config.folder.join("callout.toml"), &host.host_config.text, UNIX_TIME);
        host.send_to_all_shards(install_config(&host.node, &config, self.now));
        self.run(SECOND);
    }

    fn assert_floor_control_works(&mut self) {
        let _ = (self.event_summary("alice"), self.event_summary("bob"));
        self.act_in_latest_call("alice", Action::Media(MediaAction::Request(None)));
        assert!(self.event_summary("alice").contains("Granted") && self.event_summary("bob").contains("Sender"));
        self.act_in_latest_call("alice", Action::Media(MediaAction::Release));
    }

    fn connects(&mut self, caller: &str, callee: &str) -> bool {
        let _ = self.event_summary(caller);
        let call = self.dial(caller, to(McPtt, callee));
        let is_connected = self.event_summary(caller).contains("Connected");
        let _ = self.act(caller, call, Action::HangUp);
        self.run(SECOND);
        is_connected
    }
}

#[test]
fn a_running_call_survives_the_removal_of_its_partner_and_new_calls_use_the_new_configuration() {
    let mut world = systems(Topology::Direct, &[]);
    world.dial("alice", to(McPtt, "bob"));
    world.reload_fire(PARTNER, &[NEW_PARTNER, PARTNER].concat());
    world.assert_floor_control_works();
    assert!(world.connects("carol", "dave") && world.connects("dave", "carol"));

    world.reload_fire(PARTNER, "");
    world.assert_floor_control_works();
    assert!(!world.connects("carol", "dave") && !world.connects("dave", "carol"));
    world.act_in_latest_call("bob", Action::HangUp);
    assert!(world.event_summary("alice").contains("Ended"));

    world.reload_fire(NEW_PARTNER, PARTNER);
    assert!(world.connects("carol", "dave") && world.connects("dave", "carol"));
    world.hang_up_and_assert_servers_are_empty();
}

#[test]
fn a_user_that_a_reload_removes_is_withdrawn_from_a_partners_group() {
    let group = "[[groups]]\nid = 'sip:patrol@police.example.org'\nmembers = ['sip:carol@mc.example.org']\n[profiles.responder]";
    let joins = "[profiles.responder]\nimplicit-affiliations = 'sip:patrol@police.example.org'";
    let mut world = systems(
        Topology::Direct,
        &[(Server::Police, "[profiles.responder]", group), (Server::Fire, "[profiles.responder]", joins)],
    );
    let is_affiliated = |world: &World| !world.controller.state.bindings.of(&mc_id("carol"), world.now).is_empty();
    assert!(is_affiliated(&world));
    world.reload_fire("id = 'sip:carol@", "id = 'sip:caroline@");
    assert!(!is_affiliated(&world));
}

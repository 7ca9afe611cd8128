//! A cluster of three nodes that share a store. The tests kill nodes, freeze them and partition them from each other.

mod chaos;
mod failures;

use std::net::SocketAddr;

use callout::{Service, Urgency};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tempfile::TempDir;

use crate::clients::SECOND;
use crate::emergencies::{PATIENT, bare_world};
use crate::groups::{CREW, id};
use crate::host::Site;
use crate::shared_store::SharedStore;
use crate::world::{World, address_of};

const NODES: [&str; 3] = ["a", "b", "c"];

fn node_address(place: usize) -> SocketAddr {
    ([192, 0, 2, 1 + place as u8], 5060).into()
}

/// Starts a cluster without clients. `homes` has the index of the node that serves each user of [`CREW`].
fn cluster(seed: u64, homes: [usize; 4], edits: &[(&str, &str)]) -> World {
    let mut text = bare_world(
        0,
        &[&[PATIENT, ("max-calls = 64", "max-calls = 200"), ("192.0.2.0/25", "192.0.2.8/29")], edits].concat(),
    )
    .text;
    for (name, home) in CREW.iter().zip(homes) {
        let contact = format!("contact = 'sip:{name}@{}'", address_of(name));
        text = text.replace(&contact, &format!("{contact}\nnode = '{}'", NODES[home]));
    }
    for (place, name) in NODES.iter().enumerate() {
        text += &format!("[nodes.{name}]\nroute = 'sip:{}'\n", node_address(place));
    }
    let folder = TempDir::new().unwrap();
    let site = |(place, name)| {
        let text = text.replace("udp://192.0.2.1:5060", &format!("udp://{}", node_address(place)));
        let text = format!("{text}[store]\nurl = 'redis://192.0.2.21'\nnode = '{name}'\n");
        Site { folder: folder.path().into(), text: text.replace("20000-20039", "20000-20199") }
    };
    let sites = NODES.iter().enumerate().map(site).collect();
    let (mut world, mut store) = (World::of(sites, folder, StdRng::seed_from_u64(seed)), SharedStore::default());
    world.hosts.iter_mut().enumerate().for_each(|(place, host)| store.join(world.now, place, host));
    world.shared_store = Some(store);
    world.run(SECOND);
    world
}

/// The indexes of the nodes, in the order in which the nodes are chosen to control the group's call.
fn order_for(group: &str) -> [usize; 3] {
    let (directory, mut shunned) = (cluster(0, [0; 4], &[]).node.directory().clone(), Vec::new());
    [(); 3].map(|()| {
        let node = directory.host_of(Service::McPtt, &id(group), &shunned).unwrap();
        shunned.push(node.server);
        NODES.iter().position(|name| *name == node.name).unwrap()
    })
}

impl World {
    fn add_crew(&mut self, homes: [usize; 4]) {
        for (name, home) in CREW.into_iter().zip(homes) {
            self.add_client(name, |config| config.server = node_address(home));
        }
    }

    fn set_cut(&mut self, place: usize, is_cut: bool) {
        for other in (0..NODES.len()).filter(|other| *other != place) {
            let pair = [place.min(other), place.max(other)];
            _ = if is_cut { self.cuts.insert(pair) } else { self.cuts.remove(&pair) };
        }
    }

    /// Pauses a node's process. Packets for the node wait in its socket buffer until [`Self::unfreeze`].
    fn freeze(&mut self, place: usize) {
        self.hosts[place].socket_buffer.get_or_insert_default();
    }

    /// Stops a node's process. [`Self::crash_and_restart`] starts the node again.
    fn kill(&mut self, place: usize) {
        self.hosts[place].socket_buffer = Some(Vec::new());
        self.hosts[place].is_cut_off = true;
    }

    /// The indexes of the running nodes that control a call of this group.
    fn hosts_of(&self, group: &str) -> Vec<usize> {
        let key = (Service::McPtt, id(group));
        let has_call =
            |place: &usize| self.hosts[*place].is_running() && self.hosts[*place].node.group_calls.contains_key(&key);
        (0..NODES.len()).filter(has_call).collect()
    }

    /// The urgency of each call that the client shows as connected.
    fn urgencies_shown(&mut self, name: &str) -> Vec<Urgency> {
        self.screen(name).calls.values().filter(|call| call.is_connected).map(|call| call.urgency).collect()
    }

    /// Hangs up every call, and checks that no state is left. This method first stops the probes between the nodes,
    /// because a probe timer would otherwise always be left.
    fn assert_cluster_empties(&mut self) {
        for _ in 0..3 {
            for name in self.client_names() {
                for call in self.calls_of(name) {
                    let _ = self.act(name, call, callout::internals::client::core::Action::HangUp);
                }
            }
            self.run(SECOND * 5);
        }
        self.shared_store = None;
        for (place, name) in NODES.into_iter().enumerate() {
            let directory = self.hosts[place].node.directory().clone();
            for (_, server) in directory.partners.servers().filter(|(_, it)| it.name != name) {
                while server.health.next_probe().is_none() {
                    self.run(crate::world::MOMENT);
                }
                server.health.conclude(true, None);
            }
        }
        self.release_sessions();
        self.assert_nothing_is_left();
    }
}

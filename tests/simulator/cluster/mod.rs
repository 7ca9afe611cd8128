//! A cluster of three nodes that share a store. The tests kill nodes, freeze them and partition them from each other.

mod chaos;
mod failures;

use std::net::SocketAddr;

use callout::{Service, Urgency};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tempfile::TempDir;

use crate::clients::SECOND;
use crate::emergencies::{LONG_HANG_TIME, emergency_world};
use crate::groups::{CREW, mc_id};
use crate::host::HostConfig;
use crate::shared_store::SharedStore;
use crate::world::{World, address_of};

const NODES: [&str; 3] = ["a", "b", "c"];

fn node_address(node_index: usize) -> SocketAddr {
    ([192, 0, 2, 1 + node_index as u8], 5060).into()
}

/// Starts a cluster without clients. `homes` has the index of the node that serves each user of [`CREW`].
fn cluster(seed: u64, homes: [usize; 4], edits: &[(&str, &str)]) -> World {
    let mut text = emergency_world(
        0,
        &[&[LONG_HANG_TIME, ("max-calls = 64", "max-calls = 200"), ("192.0.2.0/25", "192.0.2.8/29")], edits].concat(),
    )
    .config_text;
    for (name, home) in CREW.iter().zip(homes) {
        let contact = format!("contact = 'sip:{name}@{}'", address_of(name));
        text = text.replace(&contact, &format!("{contact}\nnode = '{}'", NODES[home]));
    }
    for (node_index, name) in NODES.iter().enumerate() {
        text += &format!("[nodes.{name}]\nroute = 'sip:{}'\n", node_address(node_index));
    }
    let folder = TempDir::new().unwrap();
    let site = |(node_index, name)| {
        let text = text.replace("udp://192.0.2.1:5060", &format!("udp://{}", node_address(node_index)));
        let text = format!("{text}[store]\nurl = 'redis://192.0.2.21'\nnode = '{name}'\n");
        HostConfig { folder: folder.path().into(), text: text.replace("20000-20039", "20000-20199") }
    };
    let sites = NODES.iter().enumerate().map(site).collect();
    let (mut world, mut store) =
        (World::from_sites(sites, folder, StdRng::seed_from_u64(seed)), SharedStore::default());
    world.hosts.iter_mut().enumerate().for_each(|(node_index, host)| store.join(world.now, node_index, host));
    world.shared_store = Some(store);
    world.run(SECOND);
    world
}

/// The indexes of the nodes, in the order in which the nodes are chosen to control the group's call.
fn controlling_order_for(group: &str) -> [usize; 3] {
    let (first, mut excluded) = (cluster(0, [0; 4], &[]).node.clone(), Vec::new());
    let directory = first.directory();
    [(); 3].map(|()| {
        let node = first.state.host_of(&directory.partners, Service::McPtt, &mc_id(group), &excluded).unwrap();
        excluded.push(node.server);
        NODES.iter().position(|name| *name == node.name).unwrap()
    })
}

impl World {
    fn add_crew(&mut self, homes: [usize; 4]) {
        for (name, home) in CREW.into_iter().zip(homes) {
            self.add_client(name, |config| config.server = node_address(home));
        }
    }

    fn set_partitioned(&mut self, node_index: usize, is_partitioned: bool) {
        for other in (0..NODES.len()).filter(|other| *other != node_index) {
            let pair = [node_index.min(other), node_index.max(other)];
            _ = if is_partitioned { self.partitions.insert(pair) } else { self.partitions.remove(&pair) };
        }
    }

    /// Pauses a node's process. Packets for the node wait in its socket buffer until [`Self::unfreeze`].
    fn freeze(&mut self, node_index: usize) {
        self.hosts[node_index].socket_buffer.get_or_insert_default();
    }

    /// Stops a node's process. [`Self::crash_and_restart`] starts the node again.
    fn kill(&mut self, node_index: usize) {
        self.hosts[node_index].socket_buffer = Some(Vec::new());
        self.hosts[node_index].is_cut_off = true;
    }

    /// The indexes of the running nodes that control a call of this group.
    fn controlling_nodes(&self, group: &str) -> Vec<usize> {
        let key = (Service::McPtt, mc_id(group));
        let has_call = |node_index: &usize| {
            self.hosts[*node_index].is_running() && self.hosts[*node_index].node.group_calls.contains_key(&key)
        };
        (0..NODES.len()).filter(has_call).collect()
    }

    /// The urgency of each call that the client shows as connected.
    fn urgencies_shown(&mut self, name: &str) -> Vec<Urgency> {
        self.user_view(name).calls.values().filter(|call| call.is_connected).map(|call| call.urgency).collect()
    }

    /// Hangs up every call, and checks that no state is left. This method first stops the probes between the nodes,
    /// because a probe timer would otherwise always be left.
    fn hang_up_and_assert_cluster_is_empty(&mut self) {
        for _ in 0..3 {
            for name in self.client_names() {
                for call in self.calls_of(name) {
                    let _ = self.act(name, call, callout::internals::client::core::Action::HangUp);
                }
            }
            self.run(SECOND * 5);
        }
        self.shared_store = None;
        for (node_index, name) in NODES.into_iter().enumerate() {
            let directory = self.hosts[node_index].node.directory().clone();
            for (_, server) in directory.partners.servers().filter(|(_, it)| it.name != name) {
                while server.health.next_probe().is_none() {
                    self.run(crate::world::TICK);
                }
                server.health.finish_probe(true, None);
            }
        }
        self.release_pre_established_sessions();
        self.assert_nothing_is_left();
    }
}

//! A substitute for Redis in the simulator: a map of rows. Each node merges the rows with Callout's real `RowCache`.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use callout::Identity;
use callout::internals::directory::{Directory, NodeName};
use callout::internals::procedure_settings::Settings;
use callout::internals::server::dispatch::ShardWork;
use callout::internals::server::node::Node;
use callout::internals::snapshot::Clocks;
use callout::internals::state::RuntimeState;
use callout::internals::store::{NodePhase, Row, RowCache, RowName, StoreEvent, StoreHooks, Table};
use callout::internals::time::Moment;

use super::host::{Host, wall_clock};

const SYNC_INTERVAL: Duration = Duration::from_millis(10);
/// When a node has not synchronised for this long, the other nodes no longer trust its call counts.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(3);

/// The store that the nodes of a simulated cluster share.
#[derive(Default)]
pub struct SharedStore {
    rows: BTreeMap<RowName, String>,
    /// A counter that every write increments.
    version: u64,
    nodes: BTreeMap<usize, Connection>,
}

/// One node's connection to the store.
struct Connection {
    name: NodeName,
    hooks: Arc<NodeHooks>,
    row_cache: RowCache,
    version_read: u64,
    /// For each service, the groups whose calls the node has reported that it controls.
    hosted: [Vec<Identity>; 2],
    last_sync: Moment,
}

/// The callbacks through which a node's `RowCache` reads the node's state and reports changes.
struct NodeHooks {
    node: Arc<Node>,
    now: Mutex<Moment>,
    events: Mutex<Vec<StoreEvent>>,
}

impl SharedStore {
    /// Connects a node whose process is starting. The node's last report of its calls stays valid until the node's
    /// first synchronisation.
    pub fn join(&mut self, now: Moment, host_index: usize, host: &mut Host) {
        let name = host.node.directory().partners.local_node.clone().unwrap();
        let hooks = Arc::new(NodeHooks { node: host.node.clone(), now: now.into(), events: Mutex::default() });
        let mut row_cache = RowCache::new(hooks.clone(), Arc::default(), name.clone());
        self.rows.iter().for_each(|(row, value)| row_cache.apply_stored(row, Some(value.as_bytes())));
        row_cache.finish_startup();
        let hosted = self.nodes.remove(&host_index).map(|previous| previous.hosted).unwrap_or_default();
        self.nodes.insert(host_index, Connection { name, hooks, row_cache, version_read: 0, hosted, last_sync: now });
    }

    /// The time of the next synchronisation of any node. A node with nothing to read or write synchronises only once a
    /// second.
    pub fn next_sync(&self, now: Moment, hosts: &[Host]) -> Option<Moment> {
        let connected = self.nodes.iter().filter(|(host_index, _)| is_connected(&hosts[**host_index]));
        connected.map(|(host_index, node)| node.next_sync(&hosts[*host_index], self.version).max(now)).min()
    }

    pub fn sync_nodes(&mut self, now: Moment, hosts: &mut [Host]) {
        for (host_index, host) in hosts.iter_mut().enumerate().filter(|(_, host)| host.is_running()) {
            if is_connected(host) && self.nodes[&host_index].next_sync(host, self.version) <= now {
                self.sync_node(now, host_index, host);
            }
            let (state, last_read) = (&host.node.state, self.nodes[&host_index].last_sync);
            for (_, other) in self.nodes.iter().filter(|(other, _)| **other != host_index) {
                let is_alive = now.since(other.last_sync.min(last_read)) <= HEARTBEAT_TIMEOUT;
                state.node_statuses.named(&other.name).has_recent_heartbeat.store(is_alive, Relaxed);
            }
        }
    }

    fn sync_node(&mut self, now: Moment, host_index: usize, host: &mut Host) {
        let (directory, node) = (host.node.directory().clone(), self.nodes.get_mut(&host_index).unwrap());
        *node.hooks.now.lock().unwrap() = now;
        let state = host.node.state.clone();
        for user in directory.users() {
            for row in [Table::Emergencies, Table::Bindings].map(|table| RowName(table, user.id.clone())) {
                node.row_cache.apply_stored(&row, self.rows.get(&row).map(String::as_bytes));
                if node.row_cache.needs_write(&row) {
                    let (version, json) = node.row_cache.propose(&row, node.row_cache.current_content(&row));
                    node.row_cache.confirm(&row);
                    self.rows.insert(row, version.join(json.as_deref()));
                    self.version += 1;
                }
            }
        }
        let mut hosted = state.hosted.each_ref().map(|groups| groups.all_here());
        hosted.iter_mut().for_each(|groups| groups.sort());
        self.version += u64::from(std::mem::replace(&mut node.hosted, hosted) != node.hosted);
        (node.version_read, node.last_sync, host.has_unsynced_changes) = (self.version, now, false);
        for events in std::mem::take(&mut *node.hooks.events.lock().unwrap()) {
            match events {
                StoreEvent::BindingsChanged(user) => {
                    host.give_work_on(user.as_str(), ShardWork::RemoteUserChanged(user.clone()))
                }
                StoreEvent::EmergencyChanged(raised) => {
                    host.give_work_on(raised.target.as_str(), ShardWork::RemoteEmergencyChanged(raised.clone()))
                }
                _ => unreachable!("a replica does not say so"),
            }
        }
        for (_, other) in self.nodes.iter().filter(|(other, _)| **other != host_index) {
            for (counts, groups) in state.hosted.iter().zip(&other.hosted) {
                counts.forget(|node, _| *node == other.name);
                groups.iter().for_each(|group| counts.set_at(&state.node_statuses.named(&other.name), group, 1));
            }
        }
    }
}

impl Connection {
    fn next_sync(&self, host: &Host, version: u64) -> Moment {
        self.last_sync
            + if host.has_unsynced_changes || self.version_read != version {
                SYNC_INTERVAL
            } else {
                SYNC_INTERVAL * 100
            }
    }
}

fn is_connected(host: &Host) -> bool {
    host.is_running() && host.unsaved.is_none()
}

impl StoreHooks for NodeHooks {
    fn state(&self) -> &Arc<RuntimeState> {
        &self.node.state
    }

    fn directory(&self) -> Arc<Directory> {
        self.node.directory().clone()
    }

    fn settings(&self) -> &Settings {
        &self.node.settings
    }

    fn phase(&self) -> NodePhase {
        NodePhase::Serving
    }

    fn clocks(&self) -> Clocks {
        let now = *self.now.lock().unwrap();
        Clocks { now, unix_time: wall_clock(now) }
    }

    fn definitions(&self) -> Vec<Row> {
        Vec::new()
    }

    fn notify(&self, events: StoreEvent) {
        self.events.lock().unwrap().push(events);
    }
}

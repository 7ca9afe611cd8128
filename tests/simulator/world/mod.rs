//! The simulator. It runs the real cores (dispatcher, calls, relay tables and clients) on a virtual clock, and connects
//! them by a network whose faults come from a seeded random number generator.

mod clients;
mod common_keys;
mod faults;
mod network;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use callout::internals::config_with_keys;
use callout::internals::counters::Counter;
use callout::internals::server::call_registry::Slot;
use callout::internals::server::dispatch::PendingCskUpload;
use callout::internals::server::node::{CallEntry, Node};
use callout::internals::server::provisioning::install_config;
use callout::internals::time::{Moment, earliest};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tempfile::TempDir;

use self::clients::Client;
pub use self::network::{Impairments, Packet};
use super::host::{Host, HostConfig};
use super::layouts::Layout;
use super::shared_store::SharedStore;

/// The SIP address of the first server, which the clients use by default.
pub const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 5060);
/// Enough time for a request and its response to cross a network without impairments.
pub const TICK: Duration = Duration::from_millis(20);
/// The wall-clock time at the start of a simulation.
pub const UNIX_TIME: Duration = Duration::from_secs(1_800_000_000);
pub const USERS: [&str; 6] = ["alice", "bob", "carol", "control", "dave", "erin"];

const CLIENT_PORTS: [u16; 5] = [4000, 4001, 4002, 4003, 4004];

/// The default configuration. [`World::with_config`] adds each of [`USERS`] as a fixed position. erin has no rights,
/// and frank has no contact address.
const CONFIG: &str = r#"
domain = "mc.example.org"
[sip]
listen = "udp://192.0.2.1:5060"
trusted = "192.0.2.0/25"
shards = 3
[media]
ports = "20000-20039"
[calls]
max-calls = 64
max-pre-established = 100
[control]
[protection]
confidentiality = false
integrity = false
[profiles]
responder = { allow-private-call = true, allow-private-call-participation = true, allow-automatic-commencement = true, allow-manual-commencement = true, max-private-call-duration = "2h" }
dispatcher = { allow-private-call = true, allow-private-call-participation = true, allow-force-auto-answer = true, allow-automatic-commencement = true, priority = 200 }
trainee = { allow-private-call = true, allow-private-call-participation = true, allow-manual-commencement = true, private-call-list = ["sip:control@mc.example.org", "sip:nobody@mc.example.org"] }
guarded = { allow-private-call = true, allow-private-call-participation = true, incoming-private-call-list = ["sip:control@mc.example.org"], max-private-calls = 0, max-private-call-duration = "30m" }
barred = {}
[[users]]
id = "sip:frank@mc.example.org"
public-identity = "sip:frank@ims.example.org"
profile = "responder"
"#;
/// The configuration edit that turns protection on. Every client then gets its keys.
pub const PROTECTED: (&str, &str) = ("confidentiality = false\nintegrity = false", "");
/// The configuration edit that names the preconfigured group, whose key protects ad hoc group calls.
pub const PRECONFIGURED_GROUP: (&str, &str) = ("[adhoc]", "[adhoc]\npreconfigured-group = 'sip:keys@mc.example.org'");
/// The profile of each of [`USERS`], in the same order.
const PROFILES: [&str; 6] = ["responder", "responder", "trainee", "dispatcher", "guarded", "barred"];

/// One simulation: the servers, the clients, the network between them and the virtual clock. Other test files add their
/// own helper methods to this type.
pub struct World {
    pub now: Moment,
    pub random: StdRng,
    pub impairments: Impairments,
    /// The network drops every packet that contains this text.
    pub drop_containing: Option<&'static str>,
    /// The users whose devices can neither send nor receive.
    pub out_of_coverage: BTreeSet<&'static str>,
    /// The pairs of servers between which no packet passes. A pair has two indexes into `hosts`, the lower index first.
    pub partitions: BTreeSet<[usize; 2]>,
    /// The store that the nodes share, if the servers are a cluster.
    pub shared_store: Option<SharedStore>,
    /// The configuration in its form for a single node. [`Layout`] derives each server's configuration from this text.
    pub config_text: String,
    /// The time that the controlling server needs for each ordinary request that starts something, such as a call.
    pub service_time: Duration,

    /// The number of pre-established sessions that a new client sets up for each service.
    sessions_per_client: usize,
    /// The folder in which the configuration file would be. The key folders are inside this folder.
    pub folder: TempDir,

    /// While this field is `Some`, the CSK uploads of the clients wait here and are not decrypted.
    pub pending_csk_uploads: Option<Vec<PendingCskUpload>>,
    /// The first server, which serves the clients.
    pub node: Arc<Node>,
    /// The last server, which has the controlling function. In the layout with one node, `node` is the same server.
    pub controller: Arc<Node>,
    pub hosts: Vec<Host>,
    /// Every packet that has been sent, including the packets that the network has lost.
    pub sent: Vec<Packet>,
    /// The packets that have arrived at an address without a simulated client or server. Scripted peers read from here.
    pub arrived: Vec<Packet>,
    in_flight: BTreeMap<(Moment, usize), Packet>,
    clients: Vec<Client>,
}

/// Whether a simulation with this seed has protection on. Only a few seeds do, because keys are slow to generate.
pub fn is_protected_seed(seed: u64) -> bool {
    seed % 47 == 7
}

/// The SIP address of a user's device. All names that are not in [`USERS`] share one further address.
pub fn address_of(name: &str) -> SocketAddr {
    let number = USERS.iter().position(|user| *user == name).unwrap_or(USERS.len());
    (Ipv4Addr::new(192, 0, 2, 10 + number as u8), 5060).into()
}

/// The default configuration with these edits. Each edit is a pair of texts, and replaces the first occurrence of the
/// first text by the second text.
fn config_text(edits: &[(&str, &str)]) -> String {
    let mut text = CONFIG.to_owned();
    for (name, profile) in USERS.iter().zip(PROFILES) {
        text += &format!(
            "[[users]]\nid = 'sip:{name}@mc.example.org'\npublic-identity = 'sip:{name}@ims.example.org'\n\
                 profile = '{profile}'\ncontact = 'sip:{name}@{}'\n",
            address_of(name)
        );
    }
    for (from, to) in edits {
        assert!(text.contains(from), "the configuration has no {from}");
        text = text.replacen(from, to, 1);
    }
    text
}

impl World {
    pub fn new() -> Self {
        Self::with_config(0, &[])
    }

    /// Starts the servers of the current layout with the edited [default configuration](config_text).
    pub fn with_config(seed: u64, edits: &[(&str, &str)]) -> Self {
        let mut text = config_text(edits);
        if is_protected_seed(seed) {
            text = text.replace(PROTECTED.0, PROTECTED.1).replace(PRECONFIGURED_GROUP.0, PRECONFIGURED_GROUP.1);
        }
        let folder = TempDir::new().unwrap();
        if !text.contains(PROTECTED.0) {
            common_keys::write_into(folder.path());
        }
        Self::in_folder(folder, seed, text)
    }

    /// Like [`Self::with_config`], but the keys come from a KMS that no other simulation uses.
    pub fn with_own_kms(edits: &[(&str, &str)]) -> Self {
        Self::in_folder(TempDir::new().unwrap(), 0, config_text(edits))
    }

    fn in_folder(folder: TempDir, seed: u64, text: String) -> Self {
        let world =
            Self::from_sites(Layout::current().sites(folder.path(), &text), folder, StdRng::seed_from_u64(seed));
        Self { config_text: text, ..world }
    }

    pub fn from_sites(sites: Vec<HostConfig>, folder: TempDir, mut random: StdRng) -> Self {
        let hosts = Vec::from_iter(sites.into_iter().map(|site| Host::start(site, &mut random)));
        let (sent, arrived, in_flight, clients) = Default::default();
        let mut world = Self {
            now: Moment::START,
            random,
            impairments: Impairments::default(),
            drop_containing: None,
            out_of_coverage: BTreeSet::new(),
            partitions: BTreeSet::new(),
            shared_store: None,
            config_text: String::new(),
            service_time: Duration::ZERO,
            sessions_per_client: 0,
            folder,
            pending_csk_uploads: None,
            node: hosts[0].node.clone(),
            controller: hosts[hosts.len() - 1].node.clone(),
            hosts,
            sent,
            arrived,
            in_flight,
            clients,
        };
        // Partners publish their fixed positions to each other, so wait until that traffic has ended. Do not wait in a
        // cluster, because the nodes never stop probing each other.
        while world.hosts.len() > 1
            && world.node.directory().partners.nodes.is_empty()
            && std::mem::take(&mut world.sent).len() + usize::from(world.now == Moment::START) > 0
        {
            world.run(TICK);
        }
        world
    }

    /// Replaces a piece of the configuration, and reloads every server.
    pub fn reload(&mut self, from: &str, to: &str) {
        assert!(self.config_text.contains(from), "the configuration has no {from}");
        self.reload_with(|text| text.replacen(from, to, 1));
    }

    pub fn reload_with(&mut self, edit: impl FnOnce(&str) -> String) {
        self.config_text = edit(&self.config_text);
        for (host, site) in self.hosts.iter_mut().zip(Layout::current().sites(self.folder.path(), &self.config_text)) {
            let config = config_with_keys(&site.folder.join("callout.toml"), &site.text, UNIX_TIME);
            host.host_config = site;
            host.send_to_all_shards(install_config(&host.node, &config, self.now));
        }
        self.run_until_idle();
    }

    /// Decrypts the CSK uploads that have waited. Later uploads are decrypted at once.
    pub fn decrypt_pending_csks(&mut self) {
        self.pending_csk_uploads
            .take()
            .into_iter()
            .flatten()
            .for_each(|waiting| self.hosts[0].decrypt_upload(waiting.into()));
    }

    /// Advances the virtual clock, and delivers the packets and fires the timers that become due.
    pub fn run(&mut self, duration: Duration) {
        let until = self.now + duration;
        self.run_until_idle();
        let mut steps_at_one_time = 0;
        while let Some(next) = self.next_deadline().filter(|next| *next <= until) {
            steps_at_one_time = if next <= self.now { steps_at_one_time + 1 } else { 0 };
            assert!(steps_at_one_time < 10_000, "a timer spins: {}", self.describe_due());
            self.now = self.now.max(next);
            match self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.now) {
                Some(entry) => {
                    let packet = entry.remove();
                    self.deliver(packet);
                }
                None => self.expire_timers(),
            }
            self.run_woken();
        }
        self.now = until;
    }

    /// The sum of a counter over all servers. Connected calls are counted only at the last server, because each server
    /// counts its own part of the same call.
    pub fn count(&self, counter: Counter) -> u64 {
        let hosts = self.hosts.iter().rev().take(if counter == Counter::CallsConnected { 1 } else { usize::MAX });
        hosts.map(|host| host.node.counters.get(counter)).sum()
    }

    /// Reserves every free call slot, for a configuration in which `max-calls` is 1. A server that controls no calls
    /// has more slots, and all of those are reserved too.
    pub fn reserve_all_call_slots(&self) -> Vec<Slot<CallEntry>> {
        let places = |node: &Node| Vec::from_iter((0..node.limits.calls).filter_map(|_| node.calls.reserve()));
        self.hosts.iter().flat_map(|host| places(&host.node)).collect()
    }

    /// Waits for the transactions to time out, and checks that no state and no timer is left. The server keeps
    /// notifying absent fixed positions of an emergency or of its end for as long as it has the record, so this method
    /// drops the records first.
    pub fn assert_nothing_is_left(&mut self) {
        self.run(Duration::from_secs(100));
        if self.hosts.iter().any(|host| host.node.state.emergencies.has_records()) {
            self.hosts.iter().for_each(|host| host.node.state.emergencies.forget_all());
            self.run(Duration::from_secs(200));
        }
        self.hosts.iter_mut().for_each(Host::assert_nothing_is_left);
        for Client { name, agent, .. } in &self.clients {
            assert_eq!(
                (agent.calls().count(), agent.transactions().count()),
                (0, 0),
                "calls and transactions of {name}"
            );
        }
        assert_eq!(self.next_deadline(), None, "timers");
    }

    fn next_deadline(&self) -> Option<Moment> {
        let clients = self.clients.iter().map(|client| client.deadline);
        earliest(self.hosts.iter().filter(|host| host.is_running()).map(|host| host.deadline).chain(clients).chain([
            self.in_flight.keys().next().map(|(at, _)| *at),
            self.shared_store.as_ref().and_then(|store| store.next_sync(self.now, &self.hosts)),
        ]))
    }

    fn describe_due(&self) -> String {
        let is_due = |at: Option<Moment>| at.is_some_and(|at| at <= self.now);
        let clients = self.clients.iter().filter(|client| is_due(client.agent.deadline())).map(|it| it.name.to_owned());
        let hosts = self.hosts.iter().filter(|host| host.is_running() && is_due(host.deadline));
        let hosts = hosts.map(|host| format!("{} with {:?}", host.address, host.calls_due(self.now)));
        let start =
            |packet: &Packet| String::from_utf8_lossy(&packet.bytes[..packet.bytes.len().min(700)]).into_owned();
        let packets = self.in_flight.values().take(4).map(|it| format!("{} to {}: {}", it.from, it.to, start(it)));
        Vec::from_iter(clients.chain(hosts).chain(packets)).join("\n")
    }

    fn expire_timers(&mut self) {
        // A synchronisation with the shared store can give any node work.
        let is_due = |host: &Host| self.shared_store.is_some() || host.deadline.is_some_and(|at| at <= self.now);
        for host in self.hosts.iter_mut().filter(|host| host.is_running() && is_due(host)) {
            host.expire_timers(self.now);
        }
        self.shared_store.iter_mut().for_each(|store| store.sync_nodes(self.now, &mut self.hosts));
        for client in self.clients.iter_mut().filter(|client| client.deadline.is_some_and(|at| at <= self.now)) {
            client.agent.handle_timeout(self.now);
            client.is_woken = true;
        }
    }

    /// Does all the work that needs no virtual time, including the work that a test has given a server directly.
    fn run_until_idle(&mut self) {
        self.hosts.iter_mut().for_each(|host| host.is_woken = true);
        self.clients.iter_mut().for_each(|client| client.is_woken = true);
        self.run_woken();
    }

    /// Runs the servers and the clients that a packet or a timer has woken, until they are idle.
    fn run_woken(&mut self) {
        for host_index in 0..self.hosts.len() {
            let service_time = if host_index + 1 == self.hosts.len() { self.service_time } else { Duration::ZERO };
            let host = &mut self.hosts[host_index];
            if !host.is_running() {
                continue;
            }
            if host.is_woken {
                host.run_until_idle(self.now, service_time, &mut self.pending_csk_uploads);
            }
            let (packets, is_reachable) = (std::mem::take(&mut host.outbox), !host.is_cut_off);
            packets
                .into_iter()
                .filter(|_| is_reachable)
                .for_each(|Packet { from, to, bytes }| self.send(from, to, bytes));
        }
        for index in 0..self.clients.len() {
            if self.clients[index].is_woken {
                self.flush_client(index);
            }
        }
    }
}

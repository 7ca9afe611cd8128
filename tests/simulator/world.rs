//! The simulator. It runs the real cores (dispatcher, calls, relay tables and clients) on a virtual clock, and connects
//! them by a network whose faults come from a seeded random number generator.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use callout::internals::client::core::{self as client, Action, Agent, CallNumber, Channel, Device};
use callout::internals::client::key_check::check_keys;
use callout::internals::counters::Counter;
use callout::internals::server::dispatch::PendingCskUpload;
use callout::internals::server::node::{CallEntry, Node};
use callout::internals::server::provisioning::install_config;
use callout::internals::server::registry::Slot;
use callout::internals::sip::{Hop, Inbound};
use callout::internals::time::{Moment, earliest};
use callout::internals::wire::stun;
use callout::internals::{config_with_keys, folder_of};
use callout::{CallOptions, ClientConfig, ClientError, Event, Keys, Protection, Transport};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::host::{Host, HostConfig};
use super::layouts::Layout;
use super::shared_store::SharedStore;
use super::user_view::UserView;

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

/// A datagram on the simulated network.
#[derive(Clone, Debug)]
pub struct Packet {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

/// The faults of the simulated network. Each probability applies to every packet.
#[derive(Clone, Copy, Default)]
pub struct Impairments {
    pub loss: f64,
    pub duplication: f64,
    pub reordering: f64,
    /// The longest delay of a reordered packet, in milliseconds.
    pub max_delay: u64,
}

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

/// A simulated device: the real client core, and the outputs of the core that the test has not taken yet.
struct Client {
    name: &'static str,
    agent: Agent,
    events: Vec<(CallNumber, Event)>,
    registration_results: Vec<Result<(), String>>,
    other_outputs: Vec<client::Output>,
    user_view: UserView,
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

impl World {
    pub fn new() -> Self {
        Self::with_config(0, &[])
    }

    /// Starts the servers of the current layout with the default configuration. Each edit is a pair of texts, and
    /// replaces the first occurrence of the first text by the second text.
    pub fn with_config(seed: u64, edits: &[(&str, &str)]) -> Self {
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
        if is_protected_seed(seed) {
            text = text.replace(PROTECTED.0, PROTECTED.1).replace(PRECONFIGURED_GROUP.0, PRECONFIGURED_GROUP.1);
        }
        let folder = TempDir::new().unwrap();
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

    /// Restarts all servers without any saved state. The clients keep running.
    pub fn restart_without_state(&mut self) {
        let folder = std::mem::replace(&mut self.folder, TempDir::new().unwrap());
        let sites = self.hosts.iter().map(|host| host.host_config.clone()).collect();
        let new = Self::from_sites(sites, folder, StdRng::from_rng(&mut self.random));
        *self = Self {
            now: self.now,
            config_text: self.config_text.clone(),
            clients: std::mem::take(&mut self.clients),
            ..new
        };
    }

    /// Kills one server, and starts the server again with the state that it has saved.
    pub fn crash_and_restart(&mut self, host_index: usize) {
        let (crashed, now) = (&self.hosts[host_index], self.now);
        self.hosts[host_index] = crashed.restarted(now, &mut self.random, |host| match &mut self.shared_store {
            Some(store) => store.join(now, host_index, host),
            None => crashed.copy_bindings_and_emergencies_to(now, host),
        });
        (self.node, self.controller) = (self.hosts[0].node.clone(), self.hosts[self.hosts.len() - 1].node.clone());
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

    pub fn user_view(&mut self, name: &str) -> &UserView {
        &self.client(name).user_view
    }

    /// With a probability of 10%, crashes and restarts a random server.
    pub fn crash_at_random(&mut self) {
        if self.random.random_bool(0.1) {
            assert_eq!(self.count(Counter::CallsPanicked), 0);
            let host_index = self.random.random_range(0..self.hosts.len());
            self.crash_and_restart(host_index);
        }
    }

    /// Picks a server, and decides at random whether the server's mailboxes are full and whether its store fails. A
    /// later call can clear both faults. A server may also crash while the faults last.
    pub fn inject_faults_at_random(&mut self) {
        let host_index = self.random.random_range(0..self.hosts.len());
        self.hosts[host_index].set_mailboxes_full(self.random.random_bool(0.3));
        self.hosts[host_index].set_store_failing(self.random.random_bool(0.5));
        self.crash_at_random();
    }

    pub fn clear_faults(&mut self) {
        for host in &mut self.hosts {
            host.set_mailboxes_full(false);
            host.set_store_failing(false);
        }
    }

    /// Lets a frozen server run again. The server handles its expired timers first, and then the packets that arrived
    /// while it was frozen.
    pub fn unfreeze(&mut self, host_index: usize) {
        let waiting = self.hosts[host_index].socket_buffer.take();
        self.hosts[host_index].expire_timers(self.now);
        waiting.into_iter().flatten().for_each(|packet| self.deliver(packet));
        self.run_until_idle();
    }

    pub fn keys_of(&self, name: &str) -> Keys {
        Keys::load(self.folder.path().join(format!("keys/users/{name}@mc.example.org"))).unwrap()
    }

    /// Decrypts the CSK uploads that have waited. Later uploads are decrypted at once.
    pub fn decrypt_pending_csks(&mut self) {
        self.pending_csk_uploads
            .take()
            .into_iter()
            .flatten()
            .for_each(|waiting| self.hosts[0].decrypt_upload(waiting.into()));
    }

    /// Adds a client for a user, without registering the client. `change` adjusts the client's configuration.
    pub fn add_client(&mut self, name: &'static str, change: impl FnOnce(&mut ClientConfig)) {
        let mut config = ClientConfig::new(format!("sip:{name}@mc.example.org").parse().unwrap(), SERVER);
        config.public_identity = format!("sip:{name}@ims.example.org").parse().unwrap();
        config.pre_established = self.sessions_per_client;
        match self.node.settings.protection.has_keys {
            true => config.keys = Some(self.keys_of(name)),
            false => config.protection = Protection::off(),
        }
        change(&mut config);
        let key = check_keys(&config, UNIX_TIME + self.now.since(Moment::START)).unwrap();
        let mut random = StdRng::from_rng(&mut self.random);
        let device = Device::new(config, key, address_of(name), CLIENT_PORTS, UNIX_TIME, &mut random);
        self.clients.push(Client {
            name,
            agent: Agent::new(device, random),
            events: Vec::new(),
            registration_results: Vec::new(),
            other_outputs: Vec::new(),
            user_view: UserView::default(),
        });
        if self.sessions_per_client > 0 {
            self.with_agent(name, Agent::open_sessions);
            self.run(TICK);
        }
    }

    /// Adds a client, and returns the result of its registration and service authorisation.
    pub fn register(&mut self, name: &'static str, change: impl FnOnce(&mut ClientConfig)) -> Result<(), String> {
        self.add_client(name, change);
        self.with_agent(name, Agent::register);
        for _ in 0..1000 {
            self.run(TICK);
            if let Some(outcome) = self.registration_results(name).pop() {
                return outcome;
            }
        }
        panic!("{name} was told nothing of its log-on");
    }

    /// Takes the changes of registration state that the client has reported since the last call of this method.
    pub fn registration_results(&mut self, name: &str) -> Vec<Result<(), String>> {
        std::mem::take(&mut self.client(name).registration_results)
    }

    /// Takes the client's outputs since the last call of this method, other than packets, call events and registration
    /// results.
    pub fn take_outputs(&mut self, name: &str) -> Vec<client::Output> {
        std::mem::take(&mut self.client(name).other_outputs)
    }

    pub fn with_agent(&mut self, name: &str, act: impl FnOnce(&mut Agent, Moment)) {
        let now = self.now;
        act(&mut self.client(name).agent, now);
    }

    /// Starts a call. The clock does not advance, so no packet arrives before the next [`Self::run`].
    pub fn place_call(&mut self, name: &str, options: CallOptions) -> CallNumber {
        self.try_place_call(name, options).unwrap()
    }

    pub fn try_place_call(&mut self, name: &str, options: CallOptions) -> Result<CallNumber, ClientError> {
        let now = self.now;
        let client = self.client(name);
        let (call, call_info) = client.agent.place(now, &options)?;
        client.user_view.add_call(call, &call_info);
        Ok(call)
    }

    pub fn act(&mut self, name: &str, call: CallNumber, action: Action) -> Result<(), ClientError> {
        let now = self.now;
        let outcome = self.client(name).agent.act(now, call, action);
        self.run_until_idle();
        outcome
    }

    pub fn client_names(&self) -> Vec<&'static str> {
        self.clients.iter().map(|client| client.name).collect()
    }

    pub fn calls_of(&mut self, name: &str) -> Vec<CallNumber> {
        let mut calls: Vec<_> = self.client(name).agent.calls().collect();
        calls.sort();
        calls
    }

    /// Takes the client's call events since the last call of this method.
    pub fn take_events(&mut self, name: &str) -> Vec<(CallNumber, Event)> {
        std::mem::take(&mut self.client(name).events)
    }

    /// Removes a client without any signalling, as if the device had lost power.
    pub fn remove_client(&mut self, name: &str) {
        self.clients.retain(|client| client.name != name);
    }

    pub fn send(&mut self, from: SocketAddr, to: SocketAddr, bytes: impl Into<Vec<u8>>) {
        let (packet, Impairments { loss, duplication, reordering, max_delay }) =
            (Packet { from, to, bytes: bytes.into() }, self.impairments);
        // A packet crosses up to six links between servers. Together, those links are as bad as one link to a client.
        let is_between_servers =
            [from, to].iter().all(|end| self.hosts.iter().any(|host| host.address.ip() == end.ip()));
        let [loss, duplication, reordering] =
            [loss, duplication, reordering].map(|it| if is_between_servers { it / 6.0 } else { it });
        let copies = usize::from(!self.random.random_bool(loss)) + usize::from(self.random.random_bool(duplication));
        let is_dropped = self.drop_containing.is_some_and(|text| String::from_utf8_lossy(&packet.bytes).contains(text));
        for copy in (0..copies).filter(|_| !is_dropped) {
            let delay = if self.random.random_bool(reordering) { self.random.random_range(2..=max_delay) } else { 1 };
            self.in_flight
                .insert((self.now + Duration::from_millis(delay), self.sent.len() * 2 + copy), packet.clone());
        }
        self.sent.push(packet);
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
            self.run_until_idle();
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

    /// Gives every client that is added from now on a pre-established session for each service.
    pub fn use_pre_established_sessions(&mut self) {
        self.sessions_per_client = 1;
    }

    /// Checks that no call is left, and then releases the pre-established sessions. The wait at the end lets the
    /// sessions of removed clients expire.
    pub fn release_pre_established_sessions(&mut self) {
        if self.sessions_per_client > 0 {
            self.run(Duration::from_secs(100));
            assert_eq!(
                (self.node.active_calls(), self.clients.iter().flat_map(|client| client.agent.calls()).count()),
                (0, 0)
            );
            self.clients.iter_mut().for_each(|client| client.agent.close(self.now));
            self.run(Duration::from_secs(1800));
        }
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

    fn client(&mut self, name: &str) -> &mut Client {
        self.clients.iter_mut().find(|client| client.name == name).unwrap()
    }

    fn next_deadline(&self) -> Option<Moment> {
        let clients = self.clients.iter().map(|client| client.agent.deadline());
        earliest(self.hosts.iter().filter(|host| host.is_running()).map(Host::next_deadline).chain(clients).chain([
            self.in_flight.keys().next().map(|(at, _)| *at),
            self.shared_store.as_ref().and_then(|store| store.next_sync(self.now, &self.hosts)),
        ]))
    }

    fn describe_due(&self) -> String {
        let is_due = |at: Option<Moment>| at.is_some_and(|at| at <= self.now);
        let clients = self.clients.iter().filter(|client| is_due(client.agent.deadline())).map(|it| it.name.to_owned());
        let hosts = self.hosts.iter().filter(|host| host.is_running() && is_due(host.next_deadline()));
        let hosts = hosts.map(|host| format!("{} with {:?}", host.address, host.calls_due(self.now)));
        let start =
            |packet: &Packet| String::from_utf8_lossy(&packet.bytes[..packet.bytes.len().min(700)]).into_owned();
        let packets = self.in_flight.values().take(4).map(|it| format!("{} to {}: {}", it.from, it.to, start(it)));
        Vec::from_iter(clients.chain(hosts).chain(packets)).join("\n")
    }

    fn expire_timers(&mut self) {
        self.hosts.iter_mut().filter(|host| host.is_running()).for_each(|host| host.expire_timers(self.now));
        self.shared_store.iter_mut().for_each(|store| store.sync_nodes(self.now, &mut self.hosts));
        self.clients.iter_mut().for_each(|client| client.agent.handle_timeout(self.now));
    }

    fn deliver(&mut self, packet: Packet) {
        let Packet { from, to, ref bytes } = packet;
        if self.out_of_coverage.iter().any(|name| [from.ip(), to.ip()].contains(&address_of(name).ip())) {
            return;
        }
        let places = [from, to].map(|end| self.hosts.iter().position(|host| host.address.ip() == end.ip()));
        if let [Some(one), Some(other)] = places
            && self.partitions.contains(&[one.min(other), one.max(other)])
        {
            return;
        }
        if let Some(host) = places[1].map(|host_index| &mut self.hosts[host_index])
            && let Some(buffer) = &mut host.socket_buffer
        {
            return buffer.extend(Some(packet).filter(|_| !host.is_cut_off));
        }
        let source = Hop::new(Transport::Udp, to, from);
        if let Some(answer) = stun::response(bytes, from).filter(|_| self.hosts.iter().any(|host| host.address == to)) {
            return self.send(to, from, answer);
        }
        let inbound = || match stun::mapped_address(bytes) {
            None => Inbound::parse(bytes.clone().into(), source),
            mapped => Inbound::Pong(source, mapped),
        };
        let client = self.clients.iter_mut().find(|client| address_of(client.name).ip() == to.ip());
        let host = self.hosts.iter_mut().find(|host| host.address.ip() == to.ip());
        match (client, CLIENT_PORTS.iter().position(|port| *port == to.port()), host) {
            (Some(client), Some(channel), _) => {
                client.agent.handle_datagram(self.now, Channel::ALL[channel], from, bytes)
            }
            (Some(client), None, _) => client.agent.handle_inbound(self.now, inbound()),
            (.., Some(host)) if host.is_cut_off => {}
            (.., Some(host)) if host.address == to => host.handle_inbound(self.now, inbound()),
            (.., Some(host)) => host.relay(self.now, &packet),
            _ => self.arrived.push(packet),
        }
    }

    /// Does all the work that needs no virtual time.
    fn run_until_idle(&mut self) {
        for host_index in 0..self.hosts.len() {
            let service_time = if host_index + 1 == self.hosts.len() { self.service_time } else { Duration::ZERO };
            let host = &mut self.hosts[host_index];
            if !host.is_running() {
                continue;
            }
            host.run_until_idle(self.now, service_time, &mut self.pending_csk_uploads);
            let (packets, is_reachable) = (std::mem::take(&mut host.outbox), !host.is_cut_off);
            packets
                .into_iter()
                .filter(|_| is_reachable)
                .for_each(|Packet { from, to, bytes }| self.send(from, to, bytes));
        }
        (0..self.clients.len()).for_each(|client| self.flush_client(client));
    }

    fn flush_client(&mut self, index: usize) {
        while let Some(output) = self.clients[index].agent.poll(self.now) {
            let Client { agent, user_view, .. } = &mut self.clients[index];
            user_view.apply_output(&agent.device().config.user, &output);
            match output {
                // The real client's driver also reloads the key folder on this output.
                client::Output::KeysWanted => {
                    let keys = Keys::load(folder_of(agent.device().config.keys.as_ref().unwrap())).unwrap();
                    agent.renew_keys(self.now, keys);
                }
                client::Output::Sip { hop, bytes } => self.send(hop.local, hop.remote, bytes),
                client::Output::Media { channel, to, bytes, .. } => {
                    self.send(self.clients[index].agent.device().address(channel), to, bytes)
                }
                client::Output::Event(call, event) => self.clients[index].events.push((call, event)),
                client::Output::Registration(outcome) => {
                    self.clients[index].registration_results.push(outcome.map_err(|error| error.to_string()))
                }
                client::Output::Disconnect => {}
                other => self.clients[index].other_outputs.push(other),
            }
        }
    }
}

//! The simulator. It runs the real cores (dispatcher, calls, relay tables and clients) on a virtual clock, and connects
//! them by a network whose faults come from a seeded random number generator.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use callout::internals::client::core::{self as client, Action, Agent, CallId, Channel, Device};
use callout::internals::client::protection::check_keys;
use callout::internals::observe::Counter;
use callout::internals::server::dispatch::Waiting;
use callout::internals::server::node::{Entry, Node};
use callout::internals::server::registry::Slot;
use callout::internals::server::steward::take_up;
use callout::internals::sip::{Hop, Inbound};
use callout::internals::time::{Moment, earliest};
use callout::internals::wire::stun;
use callout::internals::{config_with_keys, folder_of};
use callout::{CallOptions, ClientConfig, ClientError, Event, Keys, Protection, Transport};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::host::{Host, Site};
use super::layouts::Layout;
use super::screen::Screen;
use super::shared_store::SharedStore;

/// The SIP address of the first server, which the clients use by default.
pub const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 5060);
/// Enough time for a request and its response to cross a network without impairments.
pub const MOMENT: Duration = Duration::from_millis(20);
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
pub const LENDER: (&str, &str) = ("[adhoc]", "[adhoc]\npreconfigured-group = 'sip:keys@mc.example.org'");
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
pub struct Weather {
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
    pub weather: Weather,
    /// The network drops every packet that contains this text.
    pub drops: Option<&'static str>,
    /// The users whose devices can neither send nor receive.
    pub out_of_reach: BTreeSet<&'static str>,
    /// The pairs of servers between which no packet passes. A pair has two indexes into `hosts`, the lower index first.
    pub cuts: BTreeSet<[usize; 2]>,
    /// The store that the nodes share, if the servers are a cluster.
    pub shared_store: Option<SharedStore>,
    /// The configuration in its form for a single node. [`Layout`] derives each server's configuration from this text.
    pub text: String,
    /// The time that the controlling server needs for each ordinary request that starts something, such as a call.
    pub service_time: Duration,

    /// The number of pre-established sessions that a new client sets up for each service.
    sessions: usize,
    /// The folder in which the configuration file would be. The key folders are inside this folder.
    pub folder: TempDir,

    /// While this field is `Some`, the CSK uploads of the clients wait here and are not decrypted.
    pub unopened: Option<Vec<Waiting>>,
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
    events: Vec<(CallId, Event)>,
    log_ons: Vec<Result<(), String>>,
    others: Vec<client::Output>,
    screen: Screen,
}

/// Whether a simulation with this seed has protection on. Only a few seeds do, because keys are slow to generate.
pub fn is_protected(seed: u64) -> bool {
    seed % 47 == 7
}

/// The SIP address of a user's device. All names that are not in [`USERS`] share one further address.
pub fn address_of(name: &str) -> SocketAddr {
    let number = USERS.iter().position(|user| *user == name).unwrap_or(USERS.len());
    (Ipv4Addr::new(192, 0, 2, 10 + number as u8), 5060).into()
}

impl World {
    pub fn new() -> Self {
        Self::with(0, &[])
    }

    /// Starts the servers of the current layout with the default configuration. Each edit is a pair of texts, and
    /// replaces the first occurrence of the first text by the second text.
    pub fn with(seed: u64, edits: &[(&str, &str)]) -> Self {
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
        if is_protected(seed) {
            text = text.replace(PROTECTED.0, PROTECTED.1).replace(LENDER.0, LENDER.1);
        }
        let folder = TempDir::new().unwrap();
        let world = Self::of(Layout::current().sites(folder.path(), &text), folder, StdRng::seed_from_u64(seed));
        Self { text, ..world }
    }

    pub fn of(sites: Vec<Site>, folder: TempDir, mut random: StdRng) -> Self {
        let hosts = Vec::from_iter(sites.into_iter().map(|site| Host::start(site, &mut random)));
        let (sent, arrived, in_flight, clients) = Default::default();
        let mut world = Self {
            now: Moment::START,
            random,
            weather: Weather::default(),
            drops: None,
            out_of_reach: BTreeSet::new(),
            cuts: BTreeSet::new(),
            shared_store: None,
            text: String::new(),
            service_time: Duration::ZERO,
            sessions: 0,
            folder,
            unopened: None,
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
            world.run(MOMENT);
        }
        world
    }

    /// Restarts all servers without any saved state. The clients keep running.
    pub fn restart(&mut self) {
        let folder = std::mem::replace(&mut self.folder, TempDir::new().unwrap());
        let sites = self.hosts.iter().map(|host| host.site.clone()).collect();
        let new = Self::of(sites, folder, StdRng::from_rng(&mut self.random));
        *self = Self { now: self.now, text: self.text.clone(), clients: std::mem::take(&mut self.clients), ..new };
    }

    /// Kills one server, and starts the server again with the state that it has saved.
    pub fn crash(&mut self, place: usize) {
        let (former, now) = (&self.hosts[place], self.now);
        self.hosts[place] = former.successor(now, &mut self.random, |host| match &mut self.shared_store {
            Some(store) => store.join(now, place, host),
            None => former.hand_down_bindings_and_alarms(now, host),
        });
        (self.node, self.controller) = (self.hosts[0].node.clone(), self.hosts[self.hosts.len() - 1].node.clone());
    }

    /// Replaces a piece of the configuration, and reloads every server.
    pub fn reload(&mut self, from: &str, to: &str) {
        assert!(self.text.contains(from), "the configuration has no {from}");
        self.reload_with(|text| text.replacen(from, to, 1));
    }

    pub fn reload_with(&mut self, edit: impl FnOnce(&str) -> String) {
        self.text = edit(&self.text);
        for (host, site) in self.hosts.iter_mut().zip(Layout::current().sites(self.folder.path(), &self.text)) {
            let config = config_with_keys(&site.folder.join("callout.toml"), &site.text, UNIX_TIME);
            host.site = site;
            host.tell_every_shard(take_up(&host.node, &config, self.now));
        }
        self.settle();
    }

    pub fn screen(&mut self, name: &str) -> &Screen {
        &self.client(name).screen
    }

    /// With a probability of 10%, crashes and restarts a random server.
    pub fn crash_at_random(&mut self) {
        if self.random.random_bool(0.1) {
            assert_eq!(self.count(Counter::CallsPanicked), 0);
            let place = self.random.random_range(0..self.hosts.len());
            self.crash(place);
        }
    }

    /// Picks a server, and decides at random whether the server's mailboxes are full and whether its store fails. A
    /// later call can clear both faults. A server may also crash while the faults last.
    pub fn falter_at_random(&mut self) {
        let place = self.random.random_range(0..self.hosts.len());
        self.hosts[place].set_mailboxes_full(self.random.random_bool(0.3));
        self.hosts[place].set_store_failing(self.random.random_bool(0.5));
        self.crash_at_random();
    }

    pub fn stop_faltering(&mut self) {
        for host in &mut self.hosts {
            host.set_mailboxes_full(false);
            host.set_store_failing(false);
        }
    }

    /// Lets a frozen server run again. The server handles its expired timers first, and then the packets that arrived
    /// while it was frozen.
    pub fn thaw(&mut self, place: usize) {
        let waiting = self.hosts[place].socket_buffer.take();
        self.hosts[place].expire_timers(self.now);
        waiting.into_iter().flatten().for_each(|packet| self.deliver(packet));
        self.settle();
    }

    pub fn keys_of(&self, name: &str) -> Keys {
        Keys::load(self.folder.path().join(format!("keys/users/{name}@mc.example.org"))).unwrap()
    }

    /// Decrypts the CSK uploads that have waited. Later uploads are decrypted at once.
    pub fn open_keys(&mut self) {
        self.unopened.take().into_iter().flatten().for_each(|waiting| self.hosts[0].open(waiting.into()));
    }

    /// Adds a client for a user, without registering the client. `change` adjusts the client's configuration.
    pub fn add_client(&mut self, name: &'static str, change: impl FnOnce(&mut ClientConfig)) {
        let mut config = ClientConfig::new(format!("sip:{name}@mc.example.org").parse().unwrap(), SERVER);
        config.public_identity = format!("sip:{name}@ims.example.org").parse().unwrap();
        config.pre_established = self.sessions;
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
            log_ons: Vec::new(),
            others: Vec::new(),
            screen: Screen::default(),
        });
        if self.sessions > 0 {
            self.with_agent(name, Agent::open_lines);
            self.run(MOMENT);
        }
    }

    /// Adds a client, and returns the result of its registration and service authorisation.
    pub fn log_on(&mut self, name: &'static str, change: impl FnOnce(&mut ClientConfig)) -> Result<(), String> {
        self.add_client(name, change);
        self.with_agent(name, Agent::log_on);
        for _ in 0..1000 {
            self.run(MOMENT);
            if let Some(outcome) = self.log_ons(name).pop() {
                return outcome;
            }
        }
        panic!("{name} was told nothing of its log-on");
    }

    /// Takes the changes of registration state that the client has reported since the last call of this method.
    pub fn log_ons(&mut self, name: &str) -> Vec<Result<(), String>> {
        std::mem::take(&mut self.client(name).log_ons)
    }

    /// Takes the client's outputs since the last call of this method, other than packets, call events and registration
    /// results.
    pub fn outputs(&mut self, name: &str) -> Vec<client::Output> {
        std::mem::take(&mut self.client(name).others)
    }

    pub fn with_agent(&mut self, name: &str, act: impl FnOnce(&mut Agent, Moment)) {
        let now = self.now;
        act(&mut self.client(name).agent, now);
    }

    /// Starts a call. The clock does not advance, so no packet arrives before the next [`Self::run`].
    pub fn place(&mut self, name: &str, options: CallOptions) -> CallId {
        self.try_to_place(name, options).unwrap()
    }

    pub fn try_to_place(&mut self, name: &str, options: CallOptions) -> Result<CallId, ClientError> {
        let now = self.now;
        let client = self.client(name);
        let (call, particulars) = client.agent.place(now, &options)?;
        client.screen.open(call, &particulars);
        Ok(call)
    }

    pub fn act(&mut self, name: &str, call: CallId, action: Action) -> Result<(), ClientError> {
        let now = self.now;
        let outcome = self.client(name).agent.act(now, call, action);
        self.settle();
        outcome
    }

    pub fn client_names(&self) -> Vec<&'static str> {
        self.clients.iter().map(|client| client.name).collect()
    }

    pub fn calls_of(&mut self, name: &str) -> Vec<CallId> {
        let mut calls: Vec<_> = self.client(name).agent.calls().collect();
        calls.sort();
        calls
    }

    /// Takes the client's call events since the last call of this method.
    pub fn events(&mut self, name: &str) -> Vec<(CallId, Event)> {
        std::mem::take(&mut self.client(name).events)
    }

    /// Removes a client without any signalling, as if the device had lost power.
    pub fn remove_client(&mut self, name: &str) {
        self.clients.retain(|client| client.name != name);
    }

    pub fn send(&mut self, from: SocketAddr, to: SocketAddr, bytes: impl Into<Vec<u8>>) {
        let (packet, Weather { loss, duplication, reordering, max_delay }) =
            (Packet { from, to, bytes: bytes.into() }, self.weather);
        // A packet crosses up to six links between servers. Together, those links are as bad as one link to a client.
        let is_backbone = [from, to].iter().all(|end| self.hosts.iter().any(|host| host.address.ip() == end.ip()));
        let [loss, duplication, reordering] =
            [loss, duplication, reordering].map(|it| if is_backbone { it / 6.0 } else { it });
        let copies = usize::from(!self.random.random_bool(loss)) + usize::from(self.random.random_bool(duplication));
        let is_dropped = self.drops.is_some_and(|text| String::from_utf8_lossy(&packet.bytes).contains(text));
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
        self.settle();
        let mut steps_at_one_time = 0;
        while let Some(next) = self.next_moment().filter(|next| *next <= until) {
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
            self.settle();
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
    pub fn take_the_last_place(&self) -> Vec<Slot<Entry>> {
        let places = |node: &Node| Vec::from_iter((0..node.limits.calls).filter_map(|_| node.calls.reserve()));
        self.hosts.iter().flat_map(|host| places(&host.node)).collect()
    }

    /// Gives every client that is added from now on a pre-established session for each service.
    pub fn use_sessions(&mut self) {
        self.sessions = 1;
    }

    /// Checks that no call is left, and then releases the pre-established sessions. The wait at the end lets the
    /// sessions of removed clients expire.
    pub fn release_sessions(&mut self) {
        if self.sessions > 0 {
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
        if self.hosts.iter().any(|host| host.node.directory().emergencies.has_records()) {
            self.hosts.iter().for_each(|host| host.node.directory().emergencies.forget_all());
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
        assert_eq!(self.next_moment(), None, "timers");
    }

    fn client(&mut self, name: &str) -> &mut Client {
        self.clients.iter_mut().find(|client| client.name == name).unwrap()
    }

    fn next_moment(&self) -> Option<Moment> {
        let clients = self.clients.iter().map(|client| client.agent.deadline());
        earliest(self.hosts.iter().filter(|host| host.is_running()).map(Host::next_moment).chain(clients).chain([
            self.in_flight.keys().next().map(|(at, _)| *at),
            self.shared_store.as_ref().and_then(|store| store.next_round(self.now, &self.hosts)),
        ]))
    }

    fn describe_due(&self) -> String {
        let is_due = |at: Option<Moment>| at.is_some_and(|at| at <= self.now);
        let clients = self.clients.iter().filter(|client| is_due(client.agent.deadline())).map(|it| it.name.to_owned());
        let hosts = self.hosts.iter().filter(|host| host.is_running() && is_due(host.next_moment()));
        let hosts = hosts.map(|host| format!("{} with {:?}", host.address, host.calls_due(self.now)));
        let start =
            |packet: &Packet| String::from_utf8_lossy(&packet.bytes[..packet.bytes.len().min(700)]).into_owned();
        let packets = self.in_flight.values().take(4).map(|it| format!("{} to {}: {}", it.from, it.to, start(it)));
        Vec::from_iter(clients.chain(hosts).chain(packets)).join("\n")
    }

    fn expire_timers(&mut self) {
        self.hosts.iter_mut().filter(|host| host.is_running()).for_each(|host| host.expire_timers(self.now));
        self.shared_store.iter_mut().for_each(|store| store.run_round(self.now, &mut self.hosts));
        self.clients.iter_mut().for_each(|client| client.agent.handle_timeout(self.now));
    }

    fn deliver(&mut self, packet: Packet) {
        let Packet { from, to, ref bytes } = packet;
        if self.out_of_reach.iter().any(|name| [from.ip(), to.ip()].contains(&address_of(name).ip())) {
            return;
        }
        let places = [from, to].map(|end| self.hosts.iter().position(|host| host.address.ip() == end.ip()));
        if let [Some(one), Some(other)] = places
            && self.cuts.contains(&[one.min(other), one.max(other)])
        {
            return;
        }
        if let Some(host) = places[1].map(|place| &mut self.hosts[place])
            && let Some(buffer) = &mut host.socket_buffer
        {
            return buffer.extend(Some(packet).filter(|_| !host.is_cut_off));
        }
        let source = Hop::new(Transport::Udp, to, from);
        if let Some(answer) = stun::answer(bytes, from).filter(|_| self.hosts.iter().any(|host| host.address == to)) {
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
    fn settle(&mut self) {
        for place in 0..self.hosts.len() {
            let service_time = if place + 1 == self.hosts.len() { self.service_time } else { Duration::ZERO };
            let host = &mut self.hosts[place];
            if !host.is_running() {
                continue;
            }
            host.settle(self.now, service_time, &mut self.unopened);
            let (packets, is_heard) = (std::mem::take(&mut host.outbox), !host.is_cut_off);
            packets.into_iter().filter(|_| is_heard).for_each(|Packet { from, to, bytes }| self.send(from, to, bytes));
        }
        (0..self.clients.len()).for_each(|client| self.flush_client(client));
    }

    fn flush_client(&mut self, index: usize) {
        while let Some(output) = self.clients[index].agent.poll(self.now) {
            let Client { agent, screen, .. } = &mut self.clients[index];
            screen.follow(&agent.device().config.user, &output);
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
                client::Output::LogOn(outcome) => {
                    self.clients[index].log_ons.push(outcome.map_err(|error| error.to_string()))
                }
                client::Output::Disconnect => {}
                other => self.clients[index].others.push(other),
            }
        }
    }
}

//! One server of the simulated world. The host runs the real dispatchers, calls and forwarding tables, and takes the
//! place of the threads, sockets and store.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use callout::Keys;
use callout::internals::call::Call;
use callout::internals::counters::Counters;
use callout::internals::key_folder::StoreCipher;
use callout::internals::leg::Input;
use callout::internals::procedure::registration::UidCache;
use callout::internals::relay::{ForwardingTable, MediaEvent, Relay, Route, Wake, worker_of};
use callout::internals::server::call_registry::CallHandle;
use callout::internals::server::call_runner::CallRunner;
use callout::internals::server::dispatch::{
    Dispatcher, DispatcherOutput, PendingCskUpload, ShardWork, classify, is_plainly_ordinary,
};
use callout::internals::server::node::{CallRegistry, Mailbox, Node, post_media_event};
use callout::internals::server::provisioning::install_config;
use callout::internals::server::recovery::RecoveredCalls;
use callout::internals::sip::{Inbound, Transmit};
use callout::internals::snapshot::{Change, Clocks, Part, PartId};
use callout::internals::store::{SavedCalls, bindings, emergencies, position_of};
use callout::internals::time::{Moment, earliest};
use callout::internals::wire::sip::{Message, MessageSummary, OutgoingMessage, Status};
use callout::internals::{config_with_keys, parts_of, ring_of};
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::world::{Packet, UNIX_TIME};

const WORKERS: usize = 2;

/// The configuration from which a simulated server is started.
#[derive(Clone)]
pub struct HostConfig {
    /// The folder in which the configuration file is assumed to lie.
    pub folder: PathBuf,
    pub text: String,
}

/// A simulated server.
pub struct Host {
    pub host_config: HostConfig,
    pub address: SocketAddr,
    pub node: Arc<Node>,
    pub keys: Option<Keys>,
    /// The server's packets are dropped in both directions.
    pub is_cut_off: bool,
    /// While this field is `Some`, the process is stalled, and arriving packets wait here.
    pub socket_buffer: Option<Vec<Packet>>,
    /// While this field is `Some`, the store cannot be written, and the changes of the calls wait here.
    pub unsaved: Option<Vec<(u64, Change)>>,
    /// Whether a user or a call has changed since the shared store last synchronised with this server.
    pub has_unsynced_changes: bool,
    /// The packets that the server has sent since the world last collected them.
    pub outbox: Vec<Packet>,
    /// The calls in the server's store.
    pub saved: BTreeMap<u64, BTreeMap<PartId, Part>>,
    pub parts_saved: usize,
    pub starts: u32,
    /// Whether a SIP message, a timer or the relay has given the server work since the server was last idle.
    pub is_woken: bool,
    /// The next deadline, as of the moment when the server was last idle.
    pub deadline: Option<Moment>,
    /// For each shard, when the shard can next handle an ordinary request.
    busy_until: Vec<Moment>,
    shards: Vec<Dispatcher>,
    tables: Vec<ForwardingTable>,
    runners: BTreeMap<CallHandle, Box<CallRunner>>,
    /// The deadline of each call that has one. Like an actor's timer, a deadline is set after each step of the call.
    call_deadlines: BTreeMap<CallHandle, Moment>,
    mailboxes: Arc<Mutex<Mailboxes>>,
    work: VecDeque<(usize, ShardWork)>,
}

/// The mailboxes of all calls, as one queue.
#[derive(Default)]
struct Mailboxes {
    /// Each queued input, with the shard and the handle of its call.
    inputs: VecDeque<(usize, CallHandle, Input)>,
    /// Every mailbox refuses `try_post`, as if a flood had filled the mailbox.
    is_full: bool,
}

/// The mailbox of one call.
struct SimulatedMailbox {
    mailboxes: Arc<Mutex<Mailboxes>>,
    shard: usize,
    call: CallHandle,
}

impl Host {
    pub fn start(host_config: HostConfig, random: &mut StdRng) -> Self {
        Self::start_with(host_config, SavedCalls::default(), random).0
    }

    /// Restarts the server. The new server gets only the calls that this server has stored, in their stored form.
    /// `restore` gives the new server everything else.
    pub fn restarted(&self, now: Moment, random: &mut StdRng, restore: impl FnOnce(&mut Self)) -> Self {
        let mut calls = SavedCalls::default();
        for (number, parts) in &self.saved {
            parts
                .iter()
                .for_each(|(place, part)| calls.add_part(*number, position_of(*place), part.to_json().as_bytes()));
        }
        let (host, recovered) = Self::start_with(self.host_config.clone(), calls, random);
        let mut host = Self { saved: self.saved.clone(), starts: self.starts + 1, ..host };
        restore(&mut host);
        let (sessions, calls): (Vec<_>, Vec<_>) = recovered.into_iter().map(|own| (own.sessions, own.calls)).unzip();
        for (shard, calls_to_resume) in sessions.into_iter().enumerate().chain(calls.into_iter().enumerate()) {
            calls_to_resume.for_each(|recovered_call| {
                host.shards[shard].resume(now, recovered_call);
                host.flush_shard(now, shard, &mut None);
            });
        }
        host.shards[0].finish_resuming(now);
        host
    }

    /// Copies the bindings and emergency states to another server through their stored form, as the store's file does.
    pub fn copy_bindings_and_emergencies_to(&self, now: Moment, host: &Self) {
        let (old, new, clocks) = (&self.node.state, host.node.directory(), Clocks { now, unix_time: wall_clock(now) });
        let identity = host.node.settings.protection.identity.clone();
        let cipher = self.keys.clone().map(|keys| StoreCipher::new(keys, identity));
        for user in old.bindings.users() {
            let Some(json) = bindings::encode(&user, &old.bindings.of(&user, now), clocks, cipher.as_ref()) else {
                continue;
            };
            let read = bindings::decode(user.as_str(), &json, clocks, cipher.as_ref(), &host.node.settings).unwrap();
            bindings::restore(&user, read.bindings, &new, &host.node.state, clocks);
        }
        for user in BTreeSet::from_iter(old.emergencies.all_records().iter().map(|raised| raised.user.clone())) {
            let json = emergencies::encode(&old.emergencies.records_of(&user), clocks).unwrap();
            let raised = emergencies::decode(user.as_str(), &json, clocks).unwrap();
            raised.into_iter().for_each(|raised| _ = emergencies::restore(raised, &new, &host.node.state));
        }
    }

    fn start_with(host_config: HostConfig, saved: SavedCalls, random: &mut StdRng) -> (Self, Vec<RecoveredCalls>) {
        let config = config_with_keys(&host_config.folder.join("callout.toml"), &host_config.text, UNIX_TIME);
        let parts = parts_of(config.clone());
        let (keys, pairs) = (parts.io.own_keys, parts.settings.media_ports.step_by(2));
        let calls = CallRegistry::new(parts.limits.slots());
        let (relay, tables) = Relay::new(pairs, (0..WORKERS).map(|_| Box::new(|| ()) as Wake).collect());
        let mut node = Node::new(config.clone(), calls, relay, Arc::<Counters>::default(), wall_clock, random);
        node.saves_calls = true;
        let (recovered, outcome) = node.recover_calls(saved.into_partitions(), |_| true);
        assert!(outcome.unreadable.is_empty(), "{:?}", outcome.unreadable);
        let (count, node) = (node.shards.count, Arc::new(node));
        let _ = install_config(&node, &config, Moment::START);
        let shards = (0..count).map(|shard| Dispatcher::new(node.clone(), shard, StdRng::from_rng(random))).collect();

        let (address, busy_until) = (node.settings.listeners[0].address, vec![Moment::START; count]);
        let host = Self {
            host_config,
            address,
            node,
            keys,
            is_cut_off: false,
            socket_buffer: None,
            unsaved: None,
            has_unsynced_changes: true,
            outbox: Vec::new(),
            saved: BTreeMap::new(),
            parts_saved: 0,
            starts: 1,
            is_woken: true,
            deadline: None,
            busy_until,
            shards,
            tables,
            runners: BTreeMap::new(),
            call_deadlines: BTreeMap::new(),
            mailboxes: Arc::default(),
            work: VecDeque::new(),
        };
        (host, recovered)
    }

    fn next_deadline(&self) -> Option<Moment> {
        let turns = self.shards.iter().zip(&self.busy_until).map(|(shard, turn)| shard.has_waiting().then_some(*turn));
        let calls = self.call_deadlines.values().copied().map(Some);
        earliest(self.shards.iter().map(Dispatcher::deadline).chain(turns).chain(calls))
    }

    pub fn calls_due(&self, now: Moment) -> Vec<String> {
        let due = self.runners.values().filter(|runner| runner.deadline().is_some_and(|at| at <= now));
        due.map(|runner| runner.state().to_string()).collect()
    }

    pub fn is_running(&self) -> bool {
        self.socket_buffer.is_none()
    }

    pub fn calls(&self) -> impl Iterator<Item = &Call> {
        self.runners.values().filter_map(|runner| runner.state().call())
    }

    pub fn set_mailboxes_full(&self, is_full: bool) {
        self.mailboxes.lock().is_full = is_full;
    }

    /// Makes the store fail or work. A store that works again writes the changes that have waited.
    pub fn set_store_failing(&mut self, is_failing: bool) {
        if is_failing {
            self.unsaved.get_or_insert_default();
        } else {
            self.unsaved.take().into_iter().flatten().for_each(|(call, change)| self.save(call, change));
        }
    }

    pub fn expire_timers(&mut self, now: Moment) {
        self.is_woken = true;
        self.shards.iter_mut().for_each(|shard| shard.handle_timeout(now));
        for (call, _) in self.call_deadlines.iter().filter(|(_, at)| **at <= now) {
            self.node.post(*call, Input::Timeout);
        }
    }

    pub fn handle_inbound(&mut self, now: Moment, inbound: Inbound) {
        self.is_woken = true;
        if let Inbound::Message(message, source) = &inbound {
            let never_waits = classify(&self.node, message, *source).queue.is_none();
            assert!(!(never_waits && is_plainly_ordinary(&self.node, &message.to_bytes())), "it could be shed");
        }
        self.shards[self.node.shards.of(inbound.call_id())].handle_inbound(now, inbound);
    }

    pub fn relay(&mut self, now: Moment, Packet { from, to, bytes }: &Packet) {
        let (table, node, mut routes) = (&mut self.tables[worker_of(to.port(), WORKERS)], &self.node, Vec::new());
        table.apply_commands();
        let report = |owner, report: MediaEvent<'_>| post_media_event(&node.calls, &node.counters, owner, report);
        table.handle_packet(now, Route::new(to.port(), *from), bytes, |route, _| routes.push(route), report);
        node.counters.merge(&mut table.counters);
        let resealed =
            std::mem::take(&mut table.rewritten_rtcp).into_iter().map(|datagram| (datagram.route, datagram.bytes));
        for (route, bytes) in routes.into_iter().map(|route| (route, bytes.clone())).chain(resealed) {
            self.send_media(route, bytes);
        }
        self.is_woken |= !self.mailboxes.lock().inputs.is_empty();
    }

    /// Runs everything that takes no simulated time. An ordinary request takes `service_time`. If `undecrypted` is
    /// `Some`, uploaded keys wait there instead of being decrypted.
    pub fn run_until_idle(
        &mut self,
        now: Moment,
        service_time: Duration,
        undecrypted: &mut Option<Vec<PendingCskUpload>>,
    ) {
        // As in the real server, a shard that has been given nothing to do does not run.
        let mut woken = 0..self.shards.len();
        loop {
            for shard in woken {
                self.shards[shard].serve_waiting(now, 0);
                while self.shards[shard].has_waiting() && self.busy_until[shard] <= now {
                    self.shards[shard].serve_waiting(now, 1);
                    self.busy_until[shard] = now + service_time * self.shards.len() as u32;
                }
                self.flush_shard(now, shard, undecrypted);
            }
            if let Some((shard, work)) = self.work.pop_front() {
                self.shards[shard].handle_work(now, work);
                woken = shard..shard + 1;
                continue;
            }
            let Some((shard, call, input)) = self.mailboxes.lock().inputs.pop_front() else { break };
            woken = shard..shard + 1;
            match self.runners.get_mut(&call) {
                Some(runner) => {
                    if runner.step(&mut self.shards[shard], now, input).is_break() {
                        self.runners.remove(&call);
                        self.has_unsynced_changes = true;
                    }
                    match self.runners.get(&call).and_then(|runner| runner.deadline()) {
                        Some(deadline) => self.call_deadlines.insert(call, deadline),
                        None => self.call_deadlines.remove(&call),
                    };
                }
                None => self.shards[shard].handle_input_of_ended_call(now, input),
            }
        }
        (self.is_woken, self.deadline) = (false, self.next_deadline());
    }

    pub fn send_to_all_shards(&mut self, make_work: impl Fn() -> Vec<ShardWork>) {
        (0..self.shards.len()).for_each(|shard| self.work.extend(make_work().into_iter().map(|work| (shard, work))));
    }

    /// Keeps every ordinary request waiting for an hour.
    pub fn stall(&mut self) {
        self.busy_until.fill(Moment::START + Duration::from_secs(3600));
    }

    /// Queues work for the shard that acts on this user or group.
    pub fn give_work_on(&mut self, id: &str, work: ShardWork) {
        self.work.push_back((self.node.shards.of(id), work));
    }

    pub fn give_work(&mut self, work: ShardWork) {
        self.work.push_back((0, work));
    }

    pub fn decrypt_upload(&mut self, mut waiting: Box<PendingCskUpload>) {
        let ring = ring_of(self.keys.as_ref().unwrap());
        waiting.upload.decrypt(ring, &self.node.directory(), &self.node.settings, &mut UidCache::default());
        self.work.push_back((waiting.shard, ShardWork::ResumeRegistration(waiting)));
    }

    pub fn assert_nothing_is_left(&mut self) {
        let (node, state, at) = (&self.node, &self.node.state, self.address);
        assert_eq!((self.runners.len(), node.calls.count(), node.invite_keys.len()), (0, 0, 0), "calls at {at}");
        assert!(self.saved.is_empty(), "saved calls at {at}");
        assert_eq!(node.relay.streams(), 0, "ports at {at}");
        let mut permits = state.group_calls.iter().chain([&state.private_calls]);
        assert!(permits.all(|counts| counts.is_empty()), "permits at {at}");
        assert!(node.group_calls.is_empty() && node.calls_with_criteria.is_empty(), "indexes at {at}");
        self.tables.iter_mut().for_each(ForwardingTable::apply_commands);
        assert!(self.tables.iter().all(ForwardingTable::is_empty), "forwarding tables at {at}");
        let transactions: usize = self.shards.iter().map(|shard| shard.transactions().count()).sum();
        assert_eq!(transactions, 0, "transactions at {at}");
    }

    fn flush_shard(&mut self, now: Moment, shard: usize, undecrypted: &mut Option<Vec<PendingCskUpload>>) {
        while let Some(output) = self.shards[shard].poll(now) {
            match output {
                DispatcherOutput::Sip(Transmit { hop, message }) => {
                    assert_summary_is_true(&message);
                    self.outbox.push(Packet { from: self.address, to: hop.remote, bytes: message.bytes.into() });
                }
                DispatcherOutput::Media(datagram) => self.send_media(datagram.route, datagram.bytes),
                DispatcherOutput::StoreUsers(_, response) => {
                    let is_stored = self.unsaved.is_none();
                    self.has_unsynced_changes = true;
                    response
                        .into_iter()
                        .for_each(|response| self.shards[shard].send_deferred_response(now, response, is_stored))
                }
                DispatcherOutput::SendWork(to, work) => self.work.push_back((to, work)),
                DispatcherOutput::DecryptUpload(waiting) => match undecrypted {
                    Some(undecrypted) => undecrypted.push(*waiting),
                    None => self.decrypt_upload(waiting),
                },
                DispatcherOutput::MarkAuthenticated(..)
                | DispatcherOutput::CommitCalls
                | DispatcherOutput::Disconnect(_) => {}
                DispatcherOutput::SaveCall(call, change) => match &mut self.unsaved {
                    Some(unsaved) => unsaved.push((call, change)),
                    None => self.save(call, change),
                },
                DispatcherOutput::Start(runner) => {
                    runner.publish(
                        shard,
                        SimulatedMailbox { mailboxes: self.mailboxes.clone(), shard, call: runner.handle() },
                    );
                    self.has_unsynced_changes = true;
                    self.node.post(runner.handle(), Input::Start);
                    self.runners.insert(runner.handle(), runner);
                }
            }
        }
    }

    fn save(&mut self, call: u64, change: Change) {
        let Change::Parts(parts) = change else { return drop(self.saved.remove(&call)) };
        self.parts_saved += parts.len();
        let saved = self.saved.entry(call).or_default();
        for (place, part) in parts {
            match part {
                Some(part) => saved.insert(place, part),
                None => saved.remove(&place),
            };
        }
    }

    fn send_media(&mut self, route: Route, bytes: Vec<u8>) {
        self.outbox.push(Packet { from: (self.address.ip(), route.port).into(), to: route.peer(), bytes });
    }
}

pub fn wall_clock(now: Moment) -> Duration {
    UNIX_TIME + now.since(Moment::START)
}

impl Mailbox for SimulatedMailbox {
    fn post(&self, input: Input) {
        self.mailboxes.lock().inputs.push_back((self.shard, self.call, input));
    }

    fn try_post(&self, input: Input, limit: u32) -> bool {
        let mailboxes = &mut *self.mailboxes.lock();
        let waiting = mailboxes.inputs.iter().filter(|(_, call, _)| *call == self.call).count();
        let has_room = !mailboxes.is_full && waiting < limit as usize;
        mailboxes.inputs.extend(has_room.then_some((self.shard, self.call, input)));
        has_room
    }
}

/// The tracer relies on the summary that the writer of a message gives. Each summary must agree with the parser.
fn assert_summary_is_true(sent: &OutgoingMessage) {
    // A 400 copies the headers of a malformed request, which the parser may read in another way.
    let parsed = Message::parse(sent.bytes.clone()).ok().filter(|_| sent.status() != Some(Status::BAD_REQUEST));
    let Some(message) = parsed else { return };
    let own_tag = if message.status().is_some() { message.tag_of_to() } else { Some(message.tag_of_from()) };
    // A request with a corrupted To header is refused, and the parser may find no tag in the copy of that header.
    let own_tag = own_tag.or(sent.summary().local_tag.filter(|_| message.status().is_some_and(|it| it.0 >= 400)));
    let mut expected = MessageSummary { local_tag: own_tag, ..MessageSummary::of_received(&message) };
    // The version is checked first, so a 505 may copy a CSeq that names another method than the request line does.
    if sent.status() == Some(Status::VERSION_NOT_SUPPORTED) {
        expected.method = sent.summary().method;
    }
    assert_eq!(sent.summary(), expected);
}

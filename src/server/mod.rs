//! The server: signalling threads (shards) with one actor for each call, beside the relay's workers. This file starts
//! and stops all of the server's threads.

mod actor;
mod bearers;
mod bound;
mod chronicle;
pub mod dispatch;
mod entry;
mod error;
mod host_limits;
pub mod inheritance;
mod lost_calls;
mod member;
mod memory;
mod monitor;
mod names;
pub mod node;
mod openers;
mod overload;
mod owner;
mod rate;
pub mod registry;
mod room;
mod router;
pub mod runner;
mod shard;
pub mod steward;

use std::cell::LazyCell;
use std::io;
use std::mem::take;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use tokio::sync::{mpsc, oneshot};

use self::actor::CallActor;
pub(crate) use self::bound::Bound;
use self::dispatch::Work;
pub use self::error::StartError;
pub(crate) use self::error::failed_to;
pub(crate) use self::host_limits::raise_descriptor_limit;
use self::inheritance::{Inheritance, Outcome};
use self::member::Membership;
use self::monitor::Monitor;
use self::node::{Calls, Node};
use self::router::{INBOX_LENGTH, Router};
use self::shard::{Meeting, Plan, Shard};
use self::steward::Steward;
use crate::config::{BackendChoice, Config, Operation, StorePlace};
use crate::keys::{Keys, Sealer};
use crate::observe::{Counters, Observer};
use crate::outbound::pcf::{Pcf, PcfThread};
use crate::outbound::{Keepers, Prod, Spooler, hep, records};
use crate::relay::{Sockets, Tuning, Workers};
use crate::sip::{Endpoint, Transport};
use crate::store::{Contents, Partition, Store, StoreError};
use crate::transport::tls::CurrentTls;
use crate::transport::{Listener, Network, clock, threads};

/// A running server, on threads of its own.
///
/// Dropping the server ends its calls with BYE, and waits a moment for the responses. The sections `[admin]` and
/// `[log]` of the configuration are for `callout serve`, and have no effect here.
///
/// ```no_run
/// let server = callout::Server::start(callout::Config::load("callout.toml")?)?;
/// println!("{} calls", server.calls());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Server {
    node: Arc<Node>,
    steward: Arc<Steward>,
    listeners: Vec<Endpoint>,
    /// The work queue of each shard.
    colleagues: Vec<mpsc::UnboundedSender<Work>>,
    /// For each shard, the sender whose drop stops the shard, and the shard's thread.
    shards: Vec<(oneshot::Sender<()>, JoinHandle<()>)>,
    openers: Vec<JoinHandle<()>>,
    workers: Workers,
    store: Option<Store>,
    _spoolers: Vec<Spooler>,
    _pcf: Option<PcfThread>,
    monitor: Option<Monitor>,
}

/// The resources that are handed to the shards when they start, and that [`Server`] does not keep.
struct Supplies {
    listeners: Vec<Listener>,
    /// The receiving end of each shard's work queue.
    work: Vec<mpsc::UnboundedReceiver<Work>>,
    /// Each shard's share of the saved calls.
    inheritance: Vec<Inheritance>,
    tls: CurrentTls,
    own_keys: Option<Keys>,
    max_connections: usize,
    opener_count: usize,
}

impl Server {
    /// Binds every socket and starts the threads. Also raises the process's limit on open files as far as the host
    /// allows.
    pub fn start(config: Config) -> Result<Self, StartError> {
        Self::start_on(Bound::new(config)?)
    }

    pub(crate) fn start_on(Bound { mut config, listeners, sockets, pcf_listener }: Bound) -> Result<Self, StartError> {
        let threads = config.threads;
        let max_connections = host_limits::connections_allowed(config.limits.connections, threads);
        let place = config.outside.store.as_ref();
        let mut contents = place.map(Contents::read).transpose().map_err(unusable(place))?;
        let saved = contents.as_mut().map(|contents| take(&mut contents.calls).into_partitions()).unwrap_or_default();
        let slots = config.limits.slots().max(inheritance::slots_needed(&saved));
        let (calls, counters) = (Calls::new(slots), Arc::<Counters>::default());
        let report = {
            let (calls, counters) = (calls.clone(), counters.clone());
            move |owner, report: crate::relay::Report<'_>| node::report_media(&calls, &counters, owner, report)
        };
        let tuning = Tuning::new(threads.backend, threads.workers, threads.batching_window);
        let (workers, relay) =
            Workers::start(&sockets, tuning, &counters, Arc::new(report)).map_err(failed_to("start the relay"))?;

        let (files, tls) = (config.clone(), CurrentTls::from(config.outside.tls.clone()));
        let outside = take(&mut config.outside);
        let mut node = Node::new(config, calls, relay, counters, |_| clock::unix_time(), &mut rand::make_rng());
        let start_pcf = |(settings, listener)| {
            Pcf::start(settings, listener, tls.clone(), node.observer.clone())
                .map_err(failed_to("start the PCF's thread"))
        };
        let (pcf, pcf_thread) = outside.pcf.zip(pcf_listener).map(start_pcf).transpose()?.unzip();
        node.pcf = pcf;
        node.saves_calls = outside.store.is_some() && outside.saves_calls;
        // Latching stays off until the saved calls have their streams back.
        node.relay.set_latching(false);
        let (inheritance, numbers) = inherit_calls(&mut node, saved, files.operation.records.as_deref());
        let node = Arc::new(node);
        let (spoolers, recorder) = start_spoolers(&files.operation, &node.observer)?;
        let (colleagues, work): (Vec<_>, Vec<_>) = (0..node.shards.count).map(|_| mpsc::unbounded_channel()).unzip();
        let (steward, store) = restore(&node, &colleagues, files, tls.clone(), contents, recorder, numbers)?;
        let mut server = Self {
            node,
            steward,
            listeners: listeners.iter().map(|listener| listener.bound).collect(),
            colleagues,
            shards: Vec::new(),
            openers: Vec::new(),
            workers,
            store,
            _spoolers: spoolers,
            _pcf: pcf_thread,
            monitor: None,
        };
        let supplies = Supplies {
            listeners,
            work,
            inheritance,
            tls,
            own_keys: outside.own_keys,
            max_connections,
            opener_count: threads.openers,
        };
        server.start_shards(supplies, &sockets).map_err(failed_to("start the signalling threads"))?;
        let sip_addresses = server.listeners.iter().map(|listener| listener.address.ip()).collect();
        let limit = host_limits::MemoryLimit::of_this_process(threads);
        let monitor = Monitor::start(server.node.clone(), sockets, sip_addresses, limit);
        server.monitor = Some(monitor.map_err(failed_to("start the monitor's thread"))?);
        Ok(server)
    }

    /// The first address on which the server listens with this transport. If the configuration gave port 0, the address
    /// shows which port the system chose.
    pub fn sip_address(&self, transport: Transport) -> Option<SocketAddr> {
        self.listeners.iter().find(|listener| listener.transport == transport).map(|listener| listener.address)
    }

    /// How many calls are ringing or connected.
    pub fn calls(&self) -> usize {
        self.node.active_calls()
    }

    pub(crate) fn node(&self) -> &Arc<Node> {
        &self.node
    }

    pub(crate) fn listeners(&self) -> &[Endpoint] {
        &self.listeners
    }

    pub(crate) fn relay_backend(&self) -> (BackendChoice, &'static str) {
        self.workers.backend()
    }

    pub(crate) fn steward(&self) -> &Arc<Steward> {
        &self.steward
    }

    /// Returns whether every shard and every relay worker has replied. If a thread is stuck, this function keeps
    /// waiting.
    pub(crate) async fn ping(&self) -> bool {
        let (answer, mut answers) = mpsc::unbounded_channel();
        for shard in &self.colleagues {
            let _ = shard.send(Work::Ping(answer.clone()));
        }
        let mut missing = self.colleagues.len() + self.node.relay.ping(&answer);
        drop(answer);
        while answers.recv().await.is_some() {
            missing -= 1;
        }
        missing == 0
    }

    fn start_shards(&mut self, supplies: Supplies, sockets: &Arc<Sockets>) -> io::Result<()> {
        let Supplies { listeners, work, inheritance, tls, own_keys, max_connections, opener_count } = supplies;
        let (node, count) = (&self.node, self.node.shards.count);
        let (inboxes, receivers): (_, Vec<_>) = (0..count).map(|_| mpsc::channel(INBOX_LENGTH)).unzip();
        let router = Router { node: node.clone(), inboxes };
        let network = Network::new(&listeners, tls, node.settings.dscp.of_signalling(), max_connections, router)?;
        let mut shares: Vec<Vec<_>> = (0..count).map(|_| Vec::new()).collect();
        for (number, listener) in listeners.into_iter().enumerate() {
            shares[number % count].push(listener);
        }

        let (openers, threads) = openers::start(node, own_keys.as_ref(), opener_count, &self.colleagues)?;
        self.openers = threads;
        let (sessions_resumed, calls_resumed) = (Meeting::new(), Meeting::new());
        let shares = shares.into_iter().zip(inheritance);
        for (index, ((inbox, work), (listeners, inheritance))) in
            receivers.into_iter().zip(work).zip(shares).enumerate()
        {
            let (stopper, stop) = oneshot::channel();
            let plan = Plan {
                index,
                node: node.clone(),
                network: network.clone(),
                sockets: sockets.clone(),
                store: self.store.as_ref().map(Store::writer),
                openers: openers.clone(),
                listeners,
                inbox,
                work,
                colleagues: self.colleagues.clone(),
                stop,
                inheritance,
                sessions_resumed: sessions_resumed.clone(),
                calls_resumed: calls_resumed.clone(),
                spawn_actor: CallActor::spawn,
            };
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let thread = threads::spawn(format!("shard-{index}"), move || {
                let runtime = std::cell::Cell::new(Some(runtime));
                actix::System::with_tokio_rt(|| runtime.take().expect("it is asked for once"))
                    .block_on(Shard::run(plan));
            })?;
            self.shards.push((stopper, thread));
        }
        // The server counts as started only once all shards have resumed their calls.
        sessions_resumed.attend();
        calls_resumed.attend();
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.monitor = None;
        self.node.is_stopping.store(true, Ordering::Relaxed);
        let (stoppers, threads): (Vec<_>, Vec<_>) = self.shards.drain(..).unzip();
        drop(stoppers);
        for thread in threads.into_iter().chain(self.openers.drain(..)) {
            let _ = thread.join();
        }
        self.steward.set_store(None);
    }
}

/// Returns each shard's share of the saved calls, with the numbers of the resumed calls and of the dropped calls.
fn inherit_calls(node: &mut Node, saved: Vec<Partition>, records: Option<&Path>) -> (Vec<Inheritance>, [Vec<u64>; 2]) {
    // A call that has a call record has ended, although the store had no time to delete the call.
    let recorded = LazyCell::new(|| records.and_then(|path| records::latest_ids(path).ok()).unwrap_or_default());
    let saves_calls = node.saves_calls;
    let (shares, Outcome { resumed, unwanted, unreadable }) =
        node.inherit(saved, |id| saves_calls && !recorded.contains(&id));
    if !unreadable.is_empty() {
        tracing::error!("{} saved calls cannot be read, and are lost", unreadable.len());
    }
    if !resumed.is_empty() {
        tracing::info!("{} calls and pre-established sessions are resumed", resumed.len());
    }
    (shares, [resumed, [unwanted, unreadable].concat()])
}

/// Gives the node its keys, and restores everything from the store except the calls.
fn restore(
    node: &Arc<Node>,
    shards: &[mpsc::UnboundedSender<Work>],
    files: Config,
    tls: CurrentTls,
    contents: Option<Contents>,
    recorder: Option<Prod>,
    resumed_and_dropped: [Vec<u64>; 2],
) -> Result<(Arc<Steward>, Option<Store>), StartError> {
    let unusable = unusable(files.outside.store.as_ref());
    let keepers = Keepers::start(&files.outside, node.directory().live(), &node.settings.listeners)
        .map_err(failed_to("start looking up keys"))?;
    let sealer =
        files.outside.own_keys.clone().map(|keys| Sealer::new(keys, node.settings.protection.identity.clone()));
    let steward =
        Steward::new(node.clone(), shards.to_vec(), files, contents.as_ref(), tls, keepers).map_err(&unusable)?;
    steward.begin().map_err(io::Error::other).map_err(failed_to("take up the users and the partners"))?;
    let steward = Arc::new(steward);
    let open = |contents| {
        let member = Membership::new(node.clone(), shards.to_vec(), &steward)?;
        Store::open(contents, Arc::new(member), sealer, (node.observer.clone(), recorder), resumed_and_dropped)
    };
    let store = contents.map(open).transpose().map_err(unusable)?;
    steward.set_store(store.as_ref().map(Store::writer));
    steward.follow_other_nodes();
    Ok((steward, store))
}

fn unusable(store: Option<&StorePlace>) -> impl Fn(StoreError) -> StartError + use<> {
    let what = store.map(|place| format!("use the store {place} (store.{})", place.key())).unwrap_or_default();
    move |error| failed_to(what.clone())(io::Error::other(error))
}

/// Starts the threads that write the call records and HEP. Also returns the handle that flushes the call records.
fn start_spoolers(operation: &Operation, observer: &Arc<Observer>) -> Result<(Vec<Spooler>, Option<Prod>), StartError> {
    let records = operation.records.as_ref().zip(observer.records.clone()).map(|(path, spool)| {
        records::start(path, spool, observer.clone())
            .map_err(failed_to(format!("write {} (records.path)", path.display())))
    });
    let captures = operation.hep.clone().zip(observer.captures.clone());
    let captures =
        captures.map(|(settings, spool)| hep::start(settings, spool, observer.clone()).map_err(failed_to("start HEP")));
    let (records, captures) = (records.transpose()?, captures.transpose()?);
    let recorder = records.as_ref().and_then(Spooler::prod);
    Ok((records.into_iter().chain(captures).collect(), recorder))
}

//! The server: signalling threads (shards) with one actor for each call, beside the relay's workers. This file starts
//! and stops all of the server's threads.

mod actor;
pub mod actor_state;
mod bearers;
mod bind;
mod call_entry;
pub mod call_registry;
pub mod call_runner;
mod call_tracing;
mod capacity;
pub mod dispatch;
mod error;
pub mod host_limits;
mod lost_calls;
pub mod memory;
mod mikey_workers;
mod monitor;
pub mod node;
mod overload;
pub mod provisioning;
mod rate_limit;
pub mod recovery;
mod router;
mod shard;
mod store_hooks;
mod tags;

use std::cell::{Cell, LazyCell};
use std::io;
use std::mem::take;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;

use tokio::sync::{mpsc, oneshot};

use self::actor::CallActor;
pub use self::actor_state::ActorState;
pub use self::call_entry::CallEntry;
pub use self::call_registry::CallHandle;
pub use self::call_runner::{CallRunner, IndexEntry};
use self::dispatch::ShardWork;
pub use self::error::StartError;
use self::monitor::Monitor;
use self::node::CallRegistry;
pub use self::node::Node;
use self::provisioning::Provisioner;
use self::recovery::RecoveredCalls;
use self::router::{INBOX_LENGTH, Router};
use self::shard::{Shard, ShardInputs, ShardResources, StartBarrier, StartBarriers};
use self::store_hooks::ServerStoreHooks;
pub use self::tags::{TagMaker, TransactionOwner, TransactionUser};
use crate::config::{Config, OperationSettings, StoreLocation};
use crate::counters::Counters;
use crate::external::pcf::{Pcf, PcfThread};
use crate::external::{ExportThread, FlushHandle, Refreshers, hep, records};
use crate::key_folder::StoreCipher;
use crate::observe::Observer;
use crate::relay::{BackendChoice, MediaEvent, WorkerSettings, Workers};
use crate::sip::{Endpoint, Transport};
use crate::store::{Partition, RecoveryOutcome, Store, StoreContents, StoreError};
use crate::threads;
use crate::transport::tls::CurrentTls;
use crate::transport::{Network, clock};

pub(crate) use self::bind::BoundSockets;
pub(crate) use self::error::failed_to;
pub(crate) use self::host_limits::raise_descriptor_limit;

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
    provisioner: Arc<Provisioner>,
    listeners: Vec<Endpoint>,
    /// The work queue of each shard.
    work_queues: Vec<mpsc::UnboundedSender<ShardWork>>,
    /// For each shard, the sender whose drop stops the shard, and the shard's thread.
    shards: Vec<(oneshot::Sender<()>, JoinHandle<()>)>,
    mikey_workers: Vec<JoinHandle<()>>,
    relay_workers: Workers,
    store: Option<Store>,
    _export_threads: Vec<ExportThread>,
    _pcf: Option<PcfThread>,
    monitor: Option<Monitor>,
}

impl Server {
    /// Binds every socket and starts the threads. Also raises the process's limit on open files as far as the host
    /// allows.
    pub fn start(config: Config) -> Result<Self, StartError> {
        Self::start_on(BoundSockets::new(config)?)
    }

    pub(crate) fn start_on(bound: BoundSockets) -> Result<Self, StartError> {
        let BoundSockets { mut config, listeners, sockets, pcf_listener } = bound;
        let threads = config.threads;
        let max_connections = host_limits::connections_allowed(config.limits.connections, threads);
        let location = config.io.store.as_ref();
        let mut contents = location.map(StoreContents::read).transpose().map_err(store_error(location))?;
        let saved = contents.as_mut().map(|contents| take(&mut contents.calls).into_partitions()).unwrap_or_default();
        let slots = config.limits.slots().max(recovery::slots_needed(&saved));
        let (calls, counters) = (CallRegistry::new(slots), Arc::<Counters>::default());
        let report = {
            let (calls, counters) = (calls.clone(), counters.clone());
            move |owner, event: MediaEvent<'_>| node::post_media_event(&calls, &counters, owner, event)
        };
        let worker_settings = WorkerSettings::new(threads.backend, threads.workers, threads.batching_window);
        let (relay_workers, relay) = Workers::start(&sockets, worker_settings, &counters, Arc::new(report))
            .map_err(failed_to("start the relay"))?;

        let (files, tls) = (config.clone(), CurrentTls::from(config.io.tls.clone()));
        let io_settings = take(&mut config.io);
        let mut node = Node::new(config, calls, relay, counters, |_| clock::unix_time(), &mut rand::make_rng());
        let start_pcf = |(settings, listener)| Pcf::start(settings, listener, tls.clone(), node.observer.clone());
        let pcf = io_settings.pcf.zip(pcf_listener).map(start_pcf).transpose();
        let (pcf, pcf_thread) = pcf.map_err(failed_to("start the PCF's thread"))?.unzip();
        node.pcf = pcf;
        node.saves_calls = io_settings.store.is_some() && io_settings.saves_calls;
        // Latching stays off until the saved calls have their streams back.
        node.relay.pause_latching();
        let (recovered, outcome) = recover_saved_calls(&mut node, saved, files.operation.records.as_deref());
        let node = Arc::new(node);
        let (export_threads, flush_records) = start_export_threads(&files.operation, &node.observer)?;
        let (work_queues, work): (Vec<_>, Vec<_>) = (0..node.shards.count).map(|_| mpsc::unbounded_channel()).unzip();
        let (provisioner, store) = restore(&node, &work_queues, files, tls.clone(), contents, flush_records, outcome)?;
        let mut server = Self {
            node: node.clone(),
            provisioner,
            listeners: listeners.iter().map(|listener| listener.bound).collect(),
            work_queues: work_queues.clone(),
            shards: Vec::new(),
            mikey_workers: Vec::new(),
            relay_workers,
            store,
            _export_threads: export_threads,
            _pcf: pcf_thread,
            monitor: None,
        };

        // From here on, an early return drops `server`, which stops the threads that have started.
        let failure = || failed_to("start the signalling threads");
        let inputs_of_shard = |(index, (work, recovered))| {
            let (sender, inbox) = mpsc::channel(INBOX_LENGTH);
            (sender, ShardInputs { index, listeners: Vec::new(), inbox, work, recovered })
        };
        let (inboxes, mut inputs): (_, Vec<_>) =
            work.into_iter().zip(recovered).enumerate().map(inputs_of_shard).unzip();
        let (router, class) = (Router { node: node.clone(), inboxes }, node.settings.dscp.of_signalling());
        let network = Network::new(&listeners, tls, class, max_connections, router).map_err(failure())?;
        let started = mikey_workers::start(&node, io_settings.own_keys.as_ref(), threads.mikey_workers, &work_queues);
        let mikey_queue;
        (mikey_queue, server.mikey_workers) = started.map_err(failure())?;
        let (store, spawn_actor) = (server.store.as_ref().map(Store::handle), CallActor::spawn);
        let resources =
            ShardResources { node, network, sockets: sockets.clone(), store, mikey_queue, work_queues, spawn_actor };
        // The listeners are spread over the shards.
        for (shard, listener) in (0..inputs.len()).cycle().zip(listeners) {
            inputs[shard].listeners.push(listener);
        }
        server.start_shards(resources, inputs).map_err(failure())?;
        let monitor = Monitor::start(server.node.clone(), sockets, &server.listeners, threads);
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

    pub(crate) fn relay_backend(&self) -> BackendChoice {
        self.relay_workers.backend
    }

    pub(crate) fn provisioner(&self) -> &Arc<Provisioner> {
        &self.provisioner
    }

    /// Returns whether every shard and every relay worker has replied. If a thread is stuck, this function keeps
    /// waiting.
    pub(crate) async fn ping(&self) -> bool {
        let (reply, mut replies) = mpsc::unbounded_channel();
        for shard in &self.work_queues {
            let _ = shard.send(ShardWork::Ping(reply.clone()));
        }
        let mut missing = self.work_queues.len() + self.node.relay.ping(&reply);
        drop(reply);
        while replies.recv().await.is_some() {
            missing -= 1;
        }
        missing == 0
    }

    fn start_shards(&mut self, resources: ShardResources, inputs: Vec<ShardInputs>) -> io::Result<()> {
        let barriers = StartBarriers { sessions_resumed: StartBarrier::new(), calls_resumed: StartBarrier::new() };
        for inputs in inputs {
            let (name, (stopper, stop)) = (format!("shard-{}", inputs.index), oneshot::channel());
            let (resources, barriers) = (resources.clone(), barriers.clone());
            let runtime = Cell::new(Some(tokio::runtime::Builder::new_current_thread().enable_all().build()?));
            let thread = threads::spawn(name, move || {
                let system = actix::System::with_tokio_rt(|| runtime.take().expect("it is asked for once"));
                system.block_on(Shard::run(resources, inputs, barriers, stop));
            })?;
            self.shards.push((stopper, thread));
        }
        // The server counts as started only once all shards have resumed their calls.
        barriers.sessions_resumed.wait();
        barriers.calls_resumed.wait();
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.monitor = None;
        self.node.is_stopping.store(true, Ordering::Relaxed);
        let (stoppers, threads): (Vec<_>, Vec<_>) = self.shards.drain(..).unzip();
        drop(stoppers);
        for thread in threads.into_iter().chain(self.mikey_workers.drain(..)) {
            let _ = thread.join();
        }
        self.provisioner.set_store(None);
    }
}

/// Returns each shard's share of the saved calls, with the outcome for each call.
fn recover_saved_calls(
    node: &mut Node,
    saved: Vec<Partition>,
    records: Option<&Path>,
) -> (Vec<RecoveredCalls>, RecoveryOutcome) {
    // A call that has a call record has ended, although the store had no time to delete the call.
    let recorded =
        LazyCell::new(|| records.and_then(|path| records::recently_recorded_calls(path).ok()).unwrap_or_default());
    let saves_calls = node.saves_calls;
    let (shares, outcome) = node.recover_calls(saved, |id| saves_calls && !recorded.contains(&id));
    if !outcome.unreadable.is_empty() {
        tracing::error!("{} saved calls cannot be read, and are lost", outcome.unreadable.len());
    }
    if !outcome.resumed.is_empty() {
        tracing::info!("{} calls and pre-established sessions are resumed", outcome.resumed.len());
    }
    (shares, outcome)
}

/// Gives the node its keys, and restores everything from the store except the calls.
fn restore(
    node: &Arc<Node>,
    shards: &[mpsc::UnboundedSender<ShardWork>],
    files: Config,
    tls: CurrentTls,
    contents: Option<StoreContents>,
    flush_records: Option<FlushHandle>,
    outcome: RecoveryOutcome,
) -> Result<(Arc<Provisioner>, Option<Store>), StartError> {
    let store_error = store_error(files.io.store.as_ref());
    let refreshers = Refreshers::start(&files.io, &node.state, &node.settings.listeners)
        .map_err(failed_to("start looking up keys"))?;
    let cipher =
        files.io.own_keys.clone().map(|keys| StoreCipher::new(keys, node.settings.protection.identity.clone()));
    let provisioner = Provisioner::new(node.clone(), shards.to_vec(), files, contents.as_ref(), tls, refreshers)
        .map_err(&store_error)?;
    let installed = provisioner.install_first_directory().map_err(io::Error::other);
    installed.map_err(failed_to("take up the users and the partners"))?;
    let provisioner = Arc::new(provisioner);
    let open = |contents| {
        let hooks = ServerStoreHooks::new(&provisioner)?;
        Store::open(contents, Arc::new(hooks), cipher, node.observer.clone(), flush_records, outcome)
    };
    let store = contents.map(open).transpose().map_err(store_error)?;
    provisioner.set_store(store.as_ref().map(Store::handle));
    provisioner.apply_changes_of_other_nodes();
    Ok((provisioner, store))
}

fn store_error(store: Option<&StoreLocation>) -> impl Fn(StoreError) -> StartError + use<> {
    let what = store.map(|location| format!("use the store {location} (store.{})", location.key())).unwrap_or_default();
    move |error| failed_to(what.clone())(io::Error::other(error))
}

/// Starts the threads that write the call records and HEP. Also returns the handle that flushes the call records.
fn start_export_threads(
    operation: &OperationSettings,
    observer: &Arc<Observer>,
) -> Result<(Vec<ExportThread>, Option<FlushHandle>), StartError> {
    let records = operation.records.as_ref().zip(observer.records.clone()).map(|(path, queue)| {
        records::start(path, queue, observer.clone())
            .map_err(failed_to(format!("write {} (records.path)", path.display())))
    });
    let captures = operation.hep.clone().zip(observer.captures.clone());
    let captures =
        captures.map(|(settings, queue)| hep::start(settings, queue, observer.clone()).map_err(failed_to("start HEP")));
    let (records, captures) = (records.transpose()?, captures.transpose()?);
    let flush_records = records.as_ref().and_then(ExportThread::flush_handle);
    Ok((records.into_iter().chain(captures).collect(), flush_records))
}

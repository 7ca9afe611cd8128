//! The state that all handlers of the admin API share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use tokio::sync::{Notify, Semaphore};

use super::error::ApiError;
use crate::observe::Fault;
use crate::relay::BackendChoice;
use crate::security::digest::Secret;
use crate::server::Server;
use crate::server::node::Node;
use crate::server::provisioning::Provisioner;
use crate::time::Moment;
use crate::transport::clock;

/// The message that the health checks give when a thread is stuck.
pub const STUCK: &str = "a thread does not answer";
/// A shard or a relay worker that has not answered a ping for this long is stuck.
const MAX_SILENCE: Duration = Duration::from_secs(5);
/// The most scans at one time. A scan visits every call or every user, and must not take CPU time from the calls.
const MAX_CONCURRENT_SCANS: usize = 1;

/// The argument through which a handler receives the [`Admin`].
pub type AdminState = axum::extract::State<Arc<Admin>>;

/// The admin API's handle to the running server.
pub struct Admin {
    pub(super) node: Arc<Node>,
    pub(super) provisioner: Arc<Provisioner>,
    pub(super) token: Option<Secret>,
    /// The name of the relay's back end.
    pub(super) backend: &'static str,
    /// When the server started, in Unix time.
    pub(super) started: Duration,
    /// The moment at which all threads last answered a ping, as the bits of a [`Moment`].
    last_heartbeat: AtomicU64,
    scans: Arc<Semaphore>,
    /// Serialises the edits of users and groups. An edit that waits for this semaphore holds no thread.
    pub(super) edits: Arc<Semaphore>,
    pub drain_requested: Notify,
    pub suspension_requested: Notify,
}

impl Admin {
    pub fn new(server: &Server, token: Option<Secret>) -> Arc<Self> {
        Arc::new(Self {
            node: server.node().clone(),
            provisioner: server.provisioner().clone(),
            token,
            backend: if server.relay_backend() == BackendChoice::Mmsg { "mmsg" } else { "io_uring" },
            started: clock::unix_time(),
            last_heartbeat: clock::now().to_bits().into(),
            scans: Semaphore::new(MAX_CONCURRENT_SCANS).into(),
            edits: Semaphore::new(1).into(),
            drain_requested: Notify::new(),
            suspension_requested: Notify::new(),
        })
    }

    /// Records that every shard and every relay worker has just answered a ping.
    pub fn record_heartbeat(&self) {
        self.last_heartbeat.store(clock::now().to_bits(), Relaxed);
    }

    /// Starts draining: the server accepts only emergencies, and exits when its calls have ended.
    pub fn drain(&self) {
        self.node.is_draining.store(true, SeqCst);
        self.drain_requested.notify_one();
    }

    /// Asks the server to save its calls and exit. Fails if the calls would be lost.
    pub fn suspend(&self) -> Result<(), &'static str> {
        if !self.node.saves_calls {
            return Err("this server saves no calls: it needs a store, and store.save-calls");
        }
        if self.node.observer.faults.is_active(Fault::Store) {
            return Err("the store cannot be written, so the calls would be lost");
        }
        self.node.is_draining.store(true, SeqCst);
        self.suspension_requested.notify_one();
        Ok(())
    }

    pub(super) fn is_alive(&self) -> bool {
        let last_heartbeat = Moment::from_bits(self.last_heartbeat.load(Relaxed));
        last_heartbeat.is_some_and(|last| clock::now().since(last) < MAX_SILENCE)
            && !self.node.observer.faults.is_active(Fault::Thread)
    }

    /// The reason why the server does not accept ordinary calls. `None` if the server is ready.
    pub(super) fn not_ready_reason(&self) -> Option<String> {
        let draining = self.is_draining().then(|| "draining".into());
        let fault = draining.or_else(|| self.node.observer.faults.first_that_blocks_calls());
        fault.or_else(|| (!self.is_alive()).then(|| STUCK.into()))
    }

    pub(super) fn is_draining(&self) -> bool {
        self.node.is_draining.load(Relaxed)
    }

    /// Like [`Self::run_blocking`], but first waits until no other scan runs.
    pub(super) async fn run_scan<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        self.run_with_permit(&self.scans, work).await
    }

    /// Like [`Self::run_blocking`], but first waits for a permit of `semaphore`.
    pub(super) async fn run_with_permit<T: Send + 'static>(
        self: &Arc<Self>,
        semaphore: &Arc<Semaphore>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let permit = semaphore.clone().acquire_owned().await;
        // The work owns the permit, because the work continues even if the client abandons the request.
        let work_with_permit = move |admin: &Self| {
            let _permit = permit;
            work(admin)
        };
        self.run_blocking(work_with_permit).await
    }

    /// Runs `work` on another thread, so that health checks are answered in the meantime.
    pub(super) async fn run_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let admin = self.clone();
        tokio::task::spawn_blocking(move || work(&admin)).await.map_err(|_| ApiError::internal())
    }
}

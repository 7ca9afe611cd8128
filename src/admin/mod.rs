//! The operator's side of a running server, over HTTP: the API, the console, health and metrics.

mod backup;
mod calls;
mod console;
mod error;
mod guard;
mod listener;
mod load;
mod metrics;
mod orders;
mod page;
mod people;
mod presence;
mod process;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::rejection::QueryRejection;
use axum::extract::{DefaultBodyLimit, Query};
use axum::routing::get;
use axum::{Json, Router, middleware};
use tokio::sync::{Notify, Semaphore};
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa_axum::router::{OpenApiRouter, UtoipaMethodRouterExt};
use utoipa_axum::routes;

use self::error::ApiError;
pub use self::listener::{bind, serve};
use self::load::Load;
use crate::config::BackendChoice;
use crate::observe::Trouble;
use crate::security::digest::Secret;
use crate::server::Server;
use crate::server::node::Node;
use crate::server::steward::Steward;
use crate::time::Moment;
use crate::transport::clock;

/// A shard or a worker that has not answered for so long is stuck.
const MAX_SILENCE: Duration = Duration::from_secs(5);
/// Each goes through every call or user, and must not take the cores from them.
const SCANS_AT_ONCE: usize = 1;

type Asked<T> = Result<Query<T>, QueryRejection>;
type Answer<T> = Result<Json<T>, ApiError>;

pub struct Admin {
    node: Arc<Node>,
    steward: Arc<Steward>,
    token: Option<Secret>,
    backend: &'static str,
    /// Unix time.
    started: Duration,
    /// The moment at which all threads last answered.
    last_pulse: AtomicU64,
    load: Mutex<Load>,
    scans: Arc<Semaphore>,
    /// Edits are made one at a time, and one that waits here holds no thread.
    edits: Arc<Semaphore>,
    drain_begins: Notify,
    suspension_begins: Notify,
}

#[derive(OpenApi)]
#[openapi(
    info(title = "Callout", description = "Looks into and steers a running server. Times are RFC 3339, in UTC."),
    security((), ("token" = [])),
)]
struct Document;

impl Admin {
    pub fn new(server: &Server, token: Option<Secret>) -> Arc<Self> {
        Arc::new(Self {
            node: server.node().clone(),
            steward: server.steward().clone(),
            token,
            backend: if server.relay_backend().0 == BackendChoice::Mmsg { "mmsg" } else { "io_uring" },
            started: clock::unix_time(),
            last_pulse: clock::now().to_bits().into(),
            load: Mutex::default(),
            scans: Semaphore::new(SCANS_AT_ONCE).into(),
            edits: Semaphore::new(1).into(),
            drain_begins: Notify::new(),
            suspension_begins: Notify::new(),
        })
    }

    /// Every shard and every worker has answered.
    pub fn note_pulse(&self) {
        self.last_pulse.store(clock::now().to_bits(), Relaxed);
    }

    pub fn drain(&self) {
        self.node.is_draining.store(true, SeqCst);
        self.drain_begins.notify_one();
    }

    pub async fn wait_for_drain(&self) {
        self.drain_begins.notified().await;
    }

    /// It is refused if the calls would be lost.
    pub fn suspend(&self) -> Result<(), &'static str> {
        if !self.node.saves_calls {
            return Err("this server saves no calls: it needs a store, and store.save-calls");
        }
        if self.node.observer.troubles.has(Trouble::Store) {
            return Err("the store cannot be written, so the calls would be lost");
        }
        self.node.is_draining.store(true, SeqCst);
        self.suspension_begins.notify_one();
        Ok(())
    }

    pub async fn wait_for_suspension(&self) {
        self.suspension_begins.notified().await;
    }

    fn is_alive(&self) -> bool {
        let last_pulse = Moment::from_bits(self.last_pulse.load(Relaxed));
        last_pulse.is_some_and(|last| clock::now().since(last) < MAX_SILENCE)
            && !self.node.observer.troubles.has(Trouble::Thread)
    }

    /// Why it is not ready.
    fn hindrance(&self) -> Option<String> {
        let draining = self.is_draining().then(|| "draining".into());
        let trouble = draining.or_else(|| self.node.observer.troubles.first_that_hinders_calls());
        trouble.or_else(|| (!self.is_alive()).then(|| process::STUCK.into()))
    }

    fn is_draining(&self) -> bool {
        self.node.is_draining.load(Relaxed)
    }

    /// Like [`Self::block`], but it waits until no other scan runs.
    async fn scan<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        self.in_turn(&self.scans, work).await
    }

    async fn in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        turns: &Arc<Semaphore>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let turn = turns.clone().acquire_owned().await;
        self.block(move |admin| {
            // The work holds the turn, since it goes on even if its request is given up.
            let _turn = turn;
            work(admin)
        })
        .await
    }

    /// On another thread, so that health checks are answered meanwhile.
    async fn block<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let admin = self.clone();
        tokio::task::spawn_blocking(move || work(&admin)).await.map_err(|_| ApiError::internal())
    }
}

/// The routes and their description are made in one step, so neither can have what the other lacks.
fn router(admin: Arc<Admin>) -> Router {
    let (guarded, mut document) = OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(process::status))
        .routes(routes!(load::samples))
        .routes(routes!(process::reload))
        .routes(routes!(process::drain))
        .routes(routes!(process::suspend))
        .routes(routes!(backup::export, backup::import).layer(DefaultBodyLimit::max(backup::MAX_SIZE)))
        .routes(routes!(calls::list))
        .routes(routes!(calls::inspect, calls::end))
        .routes(routes!(orders::drop_participant))
        .routes(routes!(presence::alerts, orders::clear))
        .routes(routes!(presence::bindings))
        .routes(routes!(people::users, people::add_user))
        .routes(routes!(people::user, people::change_user, people::remove_user))
        .routes(routes!(orders::disable))
        .routes(routes!(orders::enable))
        .routes(routes!(orders::log_off))
        .routes(routes!(people::groups, people::add_group))
        .routes(routes!(people::group, people::change_group, people::remove_group))
        .routes(routes!(metrics::scrape))
        .split_for_parts();
    let (open, probes) =
        OpenApiRouter::new().routes(routes!(process::health)).routes(routes!(process::readiness)).split_for_parts();
    document.merge(probes);
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", bearer);
    guarded
        .route("/openapi.json", get(Json(document)))
        .route_layer(middleware::from_fn_with_state(admin.clone(), guard::authorise))
        .merge(open)
        .merge(console::routes())
        .fallback(error::no_such_route)
        .method_not_allowed_fallback(error::no_such_method)
        .layer(middleware::from_fn(guard::confine))
        .with_state(admin)
}

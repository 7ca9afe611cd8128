//! The server as a whole: how it is, and reloading, draining and suspending it.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

use super::error::{ApiError, JsonResult, Problem};
use super::state::{Admin, STUCK};
use crate::observe::{Trouble, timestamp};
use crate::server::node::Node;
use crate::transport::clock;

#[derive(Serialize, ToSchema)]
pub struct Status {
    version: &'static str,
    domain: String,
    /// `both`, `participating`, `controlling` or `gateway`.
    role: &'static str,
    /// Its name in the cluster.
    #[schema(required)]
    node: Option<String>,
    /// `serving` or `draining`.
    state: &'static str,
    #[schema(format = DateTime)]
    started: String,
    #[schema(format = DateTime)]
    now: String,
    /// `io_uring` or `mmsg`.
    relay_backend: &'static str,
    /// Ringing or connected.
    calls_active: usize,
    /// The emergencies and imminent perils among them.
    calls_urgent: usize,
    max_calls: usize,
    pre_established_sessions: usize,
    alerts_outstanding: usize,
    streams: usize,
    users: usize,
    groups: usize,
    /// What is wrong now, in plain words.
    troubles: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Reloaded {
    /// The settings that have changed in the files, but not in the server.
    needs_restart: Vec<String>,
    notices: Vec<String>,
}

/// Says how the server is
#[utoipa::path(get, path = "/api/v1/status", operation_id = "get_status", tag = "server", responses(
    (status = OK, body = Status), (status = "4XX", body = Problem),
))]
pub async fn status(State(admin): State<Arc<Admin>>) -> JsonResult<Status> {
    admin.scan(Status::of).await.map(Json)
}

/// Reads the users, profiles, groups, aliases, partners and certificates again
#[utoipa::path(post, path = "/api/v1/reload", tag = "server", responses(
    (status = OK, body = Reloaded), (status = "4XX", body = Problem, description = "Nothing has changed"),
))]
pub async fn reload(State(admin): State<Arc<Admin>>) -> JsonResult<Reloaded> {
    let reloaded = admin.block(|admin| admin.steward.reload()).await??;
    Ok(Json(Reloaded { needs_restart: reloaded.needs_restart, notices: reloaded.notices }))
}

/// Takes only emergencies from now on, and exits when the calls have ended, as on SIGTERM
#[utoipa::path(post, path = "/api/v1/drain", tag = "server", responses(
    (status = ACCEPTED, body = Status), (status = "4XX", body = Problem),
))]
pub async fn drain(State(admin): State<Arc<Admin>>) -> (StatusCode, Json<Status>) {
    admin.drain();
    (StatusCode::ACCEPTED, Json(Status::of(&admin)))
}

/// Saves the calls and exits, for the next start to resume them, as on SIGUSR2
///
/// It first waits for any urgent call that rings.
#[utoipa::path(post, path = "/api/v1/suspend", tag = "server", responses(
    (status = ACCEPTED, body = Status), (status = "4XX", body = Problem, description = "The calls could not be saved"),
))]
pub async fn suspend(State(admin): State<Arc<Admin>>) -> Result<(StatusCode, Json<Status>), ApiError> {
    admin.suspend().map_err(|cause| ApiError::new(StatusCode::CONFLICT, cause))?;
    Ok((StatusCode::ACCEPTED, Json(Status::of(&admin))))
}

/// Says whether every thread is at work
#[utoipa::path(get, path = "/healthz", tag = "probes", security(()), responses(
    (status = OK, body = String), (status = SERVICE_UNAVAILABLE, body = String),
))]
pub async fn health(State(admin): State<Arc<Admin>>) -> (StatusCode, String) {
    verdict((!admin.is_alive()).then_some(STUCK))
}

/// Says whether it takes ordinary calls
///
/// It does so without its store too, and the body then says that.
#[utoipa::path(get, path = "/readyz", tag = "probes", security(()), responses(
    (status = OK, body = String), (status = SERVICE_UNAVAILABLE, body = String),
))]
pub async fn readiness(State(admin): State<Arc<Admin>>) -> (StatusCode, String) {
    match admin.hindrance().as_deref() {
        // A balancer that took this for a fault would drop every node at once.
        None if admin.node.observer.troubles.has(Trouble::Store) => (StatusCode::OK, "ok, without its store\n".into()),
        fault => verdict(fault),
    }
}

fn verdict(fault: Option<&str>) -> (StatusCode, String) {
    let (status, words) = fault.map_or((StatusCode::OK, "ok"), |fault| (StatusCode::SERVICE_UNAVAILABLE, fault));
    (status, format!("{words}\n"))
}

pub fn urgent_calls(node: &Node) -> usize {
    node.calls.collect(|entry| entry.story.as_ref()?.urgency().is_raised().then_some(())).len()
}

impl Status {
    fn of(admin: &Admin) -> Self {
        let (node, directory) = (&admin.node, admin.node.directory());
        let down = directory.partners.servers().filter(|(_, server)| server.health.is_down());
        let troubles = (!admin.is_alive()).then(|| STUCK.into()).into_iter().chain(node.observer.troubles.all());
        Self {
            version: env!("CARGO_PKG_VERSION"),
            domain: node.settings.domain.clone(),
            role: directory.partners.own_role.name(),
            node: directory.partners.own_node.as_ref().map(ToString::to_string),
            state: if admin.is_draining() { "draining" } else { "serving" },
            started: timestamp(admin.started),
            now: timestamp(clock::unix_time()),
            relay_backend: admin.backend,
            calls_active: node.active_calls(),
            calls_urgent: urgent_calls(node),
            max_calls: node.limits.calls,
            pre_established_sessions: node.berths.count(),
            alerts_outstanding: directory.emergencies.count(),
            streams: node.relay.streams(),
            users: directory.users().len(),
            groups: directory.groups().len(),
            troubles: troubles.chain(down.map(|(_, server)| format!("{server} is down"))).collect(),
        }
    }
}

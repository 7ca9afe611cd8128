//! Routes about the server as a whole: status, health checks, reload, drain and suspend.

use axum::Json;
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

use super::error::{ApiError, JsonResult, Problem};
use super::state::{Admin, AdminState, STUCK};
use crate::observe::{Fault, timestamp};
use crate::server::node::Node;
use crate::transport::clock;

#[derive(Serialize, ToSchema)]
pub struct Status {
    version: &'static str,
    domain: String,
    /// `both`, `participating`, `controlling` or `gateway`.
    role: &'static str,
    /// The name of this node in the cluster.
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
    /// The number of calls that are ringing or connected.
    calls_active: usize,
    /// The number of active calls that are emergency or imminent peril calls.
    calls_urgent: usize,
    max_calls: usize,
    pre_established_sessions: usize,
    alerts_outstanding: usize,
    streams: usize,
    users: usize,
    groups: usize,
    /// The server's current faults, in plain words.
    troubles: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Reloaded {
    /// The settings that have changed in the files, but take effect only after a restart.
    needs_restart: Vec<String>,
    notices: Vec<String>,
}

/// Returns the server's status
#[utoipa::path(get, path = "/api/v1/status", operation_id = "get_status", tag = "server", responses(
    (status = OK, body = Status), (status = "4XX", body = Problem),
))]
pub async fn status(admin: AdminState) -> JsonResult<Status> {
    admin.run_scan(Status::of).await.map(Json)
}

/// Reads the users, profiles, groups, aliases, partners and certificates again
#[utoipa::path(post, path = "/api/v1/reload", tag = "server", responses(
    (status = OK, body = Reloaded), (status = "4XX", body = Problem, description = "The reload was refused, and nothing has changed"),
))]
pub async fn reload(admin: AdminState) -> JsonResult<Reloaded> {
    let reloaded = admin.run_blocking(|admin| admin.provisioner.reload()).await??;
    Ok(Json(Reloaded { needs_restart: reloaded.needs_restart, notices: reloaded.notices }))
}

/// Drains the server, as SIGTERM does: accepts only emergencies, and exits when the calls have ended
#[utoipa::path(post, path = "/api/v1/drain", tag = "server", responses(
    (status = ACCEPTED, body = Status), (status = "4XX", body = Problem),
))]
pub async fn drain(admin: AdminState) -> (StatusCode, Json<Status>) {
    admin.drain();
    (StatusCode::ACCEPTED, Json(Status::of(&admin)))
}

/// Suspends the server, as SIGUSR2 does: saves the calls and exits, so that the next start resumes them
///
/// The server first waits for any urgent call that is still ringing.
#[utoipa::path(post, path = "/api/v1/suspend", tag = "server", responses(
    (status = ACCEPTED, body = Status), (status = "4XX", body = Problem, description = "The calls could not be saved"),
))]
pub async fn suspend(admin: AdminState) -> Result<(StatusCode, Json<Status>), ApiError> {
    admin.suspend().map_err(|cause| ApiError::new(StatusCode::CONFLICT, cause))?;
    Ok((StatusCode::ACCEPTED, Json(Status::of(&admin))))
}

/// Reports whether every thread of the server is responsive
#[utoipa::path(get, path = "/healthz", tag = "probes", security(()), responses(
    (status = OK, body = String), (status = SERVICE_UNAVAILABLE, body = String),
))]
pub async fn health(admin: AdminState) -> (StatusCode, String) {
    probe_response((!admin.is_alive()).then_some(STUCK))
}

/// Reports whether the server accepts ordinary calls
///
/// The server accepts calls even if its store cannot be written. The body then says so.
#[utoipa::path(get, path = "/readyz", tag = "probes", security(()), responses(
    (status = OK, body = String), (status = SERVICE_UNAVAILABLE, body = String),
))]
pub async fn readiness(admin: AdminState) -> (StatusCode, String) {
    match admin.not_ready_reason().as_deref() {
        // The nodes share the store. If this counted as a failure, a load balancer would drop every node at once.
        None if admin.node.observer.faults.is_active(Fault::Store) => {
            (StatusCode::OK, "ok, without its store\n".into())
        }
        fault => probe_response(fault),
    }
}

fn probe_response(fault: Option<&str>) -> (StatusCode, String) {
    let (status, message) = fault.map_or((StatusCode::OK, "ok"), |fault| (StatusCode::SERVICE_UNAVAILABLE, fault));
    (status, format!("{message}\n"))
}

pub fn urgent_calls(node: &Node) -> usize {
    node.calls.collect(|entry| entry.trace.as_ref()?.urgency().is_raised().then_some(())).len()
}

impl Status {
    fn of(admin: &Admin) -> Self {
        let (node, directory) = (&admin.node, admin.node.directory());
        let down = directory.partners.servers().filter(|(_, server)| server.health.is_down());
        let faults = (!admin.is_alive()).then(|| STUCK.into()).into_iter().chain(node.observer.faults.messages());
        Self {
            version: env!("CARGO_PKG_VERSION"),
            domain: node.settings.domain.clone(),
            role: directory.partners.local_role.name(),
            node: directory.partners.local_node.as_ref().map(ToString::to_string),
            state: if admin.is_draining() { "draining" } else { "serving" },
            started: timestamp(admin.started),
            now: timestamp(clock::unix_time()),
            relay_backend: admin.backend,
            calls_active: node.active_calls(),
            calls_urgent: urgent_calls(node),
            max_calls: node.limits.calls,
            pre_established_sessions: node.session_handles.count(),
            alerts_outstanding: node.state.emergencies.count(),
            streams: node.relay.streams(),
            users: directory.users().len(),
            groups: directory.groups().len(),
            troubles: faults.chain(down.map(|(_, server)| format!("{server} is down"))).collect(),
        }
    }
}

//! Routes that export and import the store.

use axum::Json;

use super::AdminState;
use super::error::{BodyResult, JsonResult, Problem};
use crate::server::provisioning::Imported;
use crate::store::Backup;

/// The largest import, in bytes. The limit allows for a million users with their bindings.
pub const MAX_SIZE: usize = 1 << 30;

/// Exports the added users and groups, the disabled users, the log-ons, and the outstanding alerts and emergencies
///
/// The export contains password hashes. It contains no client keys and no calls.
#[utoipa::path(get, path = "/api/v1/store", operation_id = "export_store", tag = "store", responses(
    (status = OK, body = Backup), (status = "4XX", body = Problem),
))]
pub async fn export(admin: AdminState) -> JsonResult<Backup> {
    admin.run_blocking(|admin| admin.provisioner.export()).await.map(Json)
}

/// Imports an export, either completely or not at all
///
/// The imported users and groups replace any added users and groups with the same IDs. Nothing is removed.
#[utoipa::path(post, path = "/api/v1/store", operation_id = "import_store", tag = "store", request_body = Backup, responses(
    (status = OK, body = Imported), (status = "4XX", body = Problem), (status = "5XX", body = Problem),
))]
pub async fn import(admin: AdminState, body: BodyResult<Backup>) -> JsonResult<Imported> {
    let Json(backup) = body?;
    Ok(Json(admin.run_blocking(move |admin| admin.provisioner.import(backup)).await??))
}

//! Routes that list and clear the outstanding alerts, imminent perils and emergencies.

use axum::Json;
use axum::extract::Query;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::error::{ApiError, JsonResult, Problem, QueryResult};
use super::page::{Page, Paging};
use super::users_and_groups::identity;
use super::{Admin, AdminState};
use crate::observe::timestamp;
use crate::state::EmergencyState;
use crate::wire::{EmergencyKind, EmergencyScope, Location};

/// An alert, an imminent peril or an emergency that has been raised and not cancelled.
#[derive(Serialize, ToSchema)]
pub struct Alert {
    service: &'static str,
    /// `alert`, `imminent-peril` or `emergency`.
    kind: &'static str,
    /// `private`, `group` or `adhoc`.
    scope: &'static str,
    user: String,
    /// The group, or the other user in a private call.
    target: String,
    #[schema(format = DateTime)]
    since: String,
    #[schema(required)]
    latitude: Option<f64>,
    #[schema(required)]
    longitude: Option<f64>,
    /// How many devices of other users have acknowledged the notification. Null if this node has counted none and
    /// cannot know, because the record comes from another node or from before a restart.
    #[schema(required)]
    reached: Option<usize>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct AlertFilter {
    /// The user who raised the alerts, imminent perils or emergencies.
    user: String,
    /// Clears only those that were raised on this group, or to this user.
    target: Option<String>,
    /// Clears only this kind: `alert`, `imminent-peril` or `emergency`.
    kind: Option<String>,
    /// Clears only those of this service: `mcptt` or `mcvideo`.
    service: Option<String>,
}

/// Lists the outstanding alerts, imminent perils and emergencies, newest first
#[utoipa::path(get, path = "/api/v1/alerts", operation_id = "list_alerts", tag = "calls", params(Paging), responses(
    (status = OK, body = Page<Alert>), (status = "4XX", body = Problem),
))]
pub async fn list(admin: AdminState, paging: QueryResult<Paging>) -> JsonResult<Page<Alert>> {
    let paging = paging?.0;
    let work = move |admin: &Admin| {
        let (mut found, search) = (admin.node.state.emergencies.all_outstanding(), paging.search());
        found.retain(|emergency| search.is_in_any([emergency.user.as_str(), emergency.target.as_str()]));
        let newest_first = |emergency: &EmergencyState| (!(emergency.since.as_micros() as u64), emergency.to_string());
        let page = paging.select_page(found.iter().map(|emergency| (newest_first(emergency), emergency)).collect())?;
        Ok(Json(page.map(|found| found.into_iter().map(|emergency| Alert::of(emergency)).collect())))
    };
    admin.run_scan(work).await?
}

/// Clears a user's alerts, imminent perils and emergencies, and returns those that were cleared
///
/// The server notifies every device that knows of them. A running urgent call becomes an ordinary call.
#[utoipa::path(delete, path = "/api/v1/alerts", operation_id = "clear_alerts", tag = "calls", params(AlertFilter), responses(
    (status = OK, body = Vec<Alert>), (status = "4XX", body = Problem),
))]
pub async fn clear(admin: AdminState, query: QueryResult<AlertFilter>) -> JsonResult<Vec<Alert>> {
    let Query(AlertFilter { user, target, kind, service }) = query?;
    let (user, target) = (identity(&user)?, target.as_deref().map(identity).transpose()?);
    let mut cleared = Vec::new();
    for emergency in admin.node.state.emergencies.raised_by(&user) {
        let shown = Alert::of(&emergency);
        let matches_filter = target.as_ref().is_none_or(|target| *target == emergency.target)
            && kind.as_ref().is_none_or(|kind| kind == shown.kind)
            && service.as_ref().is_none_or(|service| service == shown.service);
        if matches_filter && admin.provisioner.clear_emergency(emergency).await {
            cleared.push(shown);
        }
    }
    if cleared.is_empty() {
        let message = format_args!("{user} has no such alert or emergency outstanding");
        return Err(ApiError::new(StatusCode::NOT_FOUND, message));
    }
    Ok(Json(cleared))
}

impl Alert {
    fn of(emergency: &EmergencyState) -> Self {
        Self {
            service: emergency.service.names().prefix,
            kind: if emergency.kind == EmergencyKind::Alert { "alert" } else { emergency.kind.urgency().name() },
            scope: match emergency.scope {
                EmergencyScope::Private => "private",
                EmergencyScope::Group => "group",
                EmergencyScope::Adhoc => "adhoc",
            },
            user: emergency.user.to_string(),
            target: emergency.target.to_string(),
            since: timestamp(emergency.since),
            latitude: emergency.location.map(Location::latitude),
            longitude: emergency.location.map(Location::longitude),
            reached: Some(emergency.deliveries().reached())
                .filter(|count| *count > 0 || !emergency.progress.is_from_store),
        }
    }
}

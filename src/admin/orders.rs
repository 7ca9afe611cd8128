//! Barring a user, a device or a participant, and clearing an alarm.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use serde::Deserialize;
use utoipa::IntoParams;

use super::calls::{Insistence, inquire, running_call};
use super::error::{ApiError, Problem};
use super::people::{Id, Named, User, identity, show};
use super::presence::Alert;
use super::{Admin, Answer, Asked};
use crate::directory::{Bar, Barring, CallRules};
use crate::leg::Input;
use crate::server::registry::Handle;

type Pair = Result<Path<(String, String)>, PathRejection>;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct WhichAlarms {
    /// The user who has raised them.
    user: String,
    /// Only those on this group, or to this user.
    target: Option<String>,
    /// Only `alert`, `imminent-peril` or `emergency`.
    kind: Option<String>,
    /// Only `mcptt` or `mcvideo`.
    service: Option<String>,
}

/// Disables a user, from the files or added
///
/// The user's devices are logged off and leave their calls. The store keeps the order until the user is enabled.
#[utoipa::path(post, path = "/api/v1/users/{id}/disable", operation_id = "disable_user", tag = "users", params(Id), responses(
    (status = OK, body = User), (status = "4XX", body = Problem), (status = "5XX", body = Problem),
))]
pub async fn disable(State(admin): State<Arc<Admin>>, id: Named) -> Answer<User> {
    set_disabled(&admin, id, true).await
}

/// Enables a user that was disabled
#[utoipa::path(post, path = "/api/v1/users/{id}/enable", operation_id = "enable_user", tag = "users", params(Id), responses(
    (status = OK, body = User), (status = "4XX", body = Problem), (status = "5XX", body = Problem),
))]
pub async fn enable(State(admin): State<Arc<Admin>>, id: Named) -> Answer<User> {
    set_disabled(&admin, id, false).await
}

/// Logs one device off, and ends its part in its calls
///
/// The device can log on again for as long as its password is valid.
#[utoipa::path(delete, path = "/api/v1/users/{id}/devices/{client_id}", operation_id = "log_off_device", tag = "users",
    params(Id, ("client_id" = String, Path, description = "As in the list of bindings")), responses(
    (status = NO_CONTENT, description = "The device is logged off"), (status = "4XX", body = Problem), (status = "5XX", body = Problem),
))]
pub async fn log_off(State(admin): State<Arc<Admin>>, path: Pair) -> Result<StatusCode, ApiError> {
    let Path((user, client)) = path?;
    let user = identity(&user)?;
    admin.block(move |admin| admin.steward.log_off(&user, &client)).await??;
    Ok(StatusCode::NO_CONTENT)
}

/// Takes one user out of a call
///
/// A group call goes on, and does not invite the user back. A private call ends.
#[utoipa::path(delete, path = "/api/v1/calls/{id}/participants/{user}", operation_id = "drop_participant", tag = "calls",
    params(("id" = String, Path), ("user" = String, Path), Insistence), responses(
    (status = NO_CONTENT, description = "The user is out of the call"),
    (status = CONFLICT, body = Problem, description = "The call is urgent, and force is not true"),
    (status = "4XX", body = Problem),
))]
pub async fn drop_participant(
    State(admin): State<Arc<Admin>>,
    path: Pair,
    insistence: Asked<Insistence>,
) -> Result<StatusCode, ApiError> {
    let Path((call, user)) = path?;
    let (story, user) = (running_call(&admin.node, &call, &insistence?.0, "loses a participant")?, identity(&user)?);
    let (attendees, _) = inquire(&admin.node, &story, CallRules::MAX_PARTICIPANTS).await.unwrap_or_default();
    if !attendees.iter().any(|attendee| attendee.user == user) {
        return Err(ApiError::new(StatusCode::NOT_FOUND, format_args!("{user} is not in the call {}", story.id)));
    }
    tracing::warn!("an operator drops {user} from the call {}", story.id);
    admin.node.post(Handle::from_bits(story.id.number), Input::Bar(Barring::of_user(&user, Bar::Dropped).into()));
    // The inquiry is behind the order in the call's mailbox, so this waits until the order has been taken.
    inquire(&admin.node, &story, 0).await;
    Ok(StatusCode::NO_CONTENT)
}

/// Clears a user's alerts, imminent perils and emergencies, and gives them
///
/// Every device that knows of one is told, and a running call becomes an ordinary one.
#[utoipa::path(delete, path = "/api/v1/alerts", operation_id = "clear_alerts", tag = "calls", params(WhichAlarms), responses(
    (status = OK, body = Vec<Alert>), (status = "4XX", body = Problem),
))]
pub async fn clear(State(admin): State<Arc<Admin>>, which: Asked<WhichAlarms>) -> Answer<Vec<Alert>> {
    let Query(WhichAlarms { user, target, kind, service }) = which?;
    let (user, target) = (identity(&user)?, target.as_deref().map(identity).transpose()?);
    let (standing, mut cleared) = (admin.node.directory().emergencies.raised_by(&user), Vec::new());
    for alarm in standing.into_iter().filter(|alarm| target.as_ref().is_none_or(|target| *target == alarm.target)) {
        let shown = Alert::of(&alarm);
        let is_meant = [(&kind, shown.kind), (&service, shown.service)]
            .iter()
            .all(|(wanted, own)| wanted.as_ref().is_none_or(|it| it == own));
        if is_meant && admin.steward.clear(alarm).await {
            cleared.push(shown);
        }
    }
    if cleared.is_empty() {
        return Err(ApiError::new(
            StatusCode::NOT_FOUND,
            format_args!("{user} has no such alert or emergency outstanding"),
        ));
    }
    Ok(Json(cleared))
}

async fn set_disabled(admin: &Arc<Admin>, id: Named, is_disabled: bool) -> Answer<User> {
    let user = identity(&id?.id)?;
    let ordered = user.clone();
    admin.block(move |admin| admin.steward.set_disabled(&ordered, is_disabled)).await??;
    show(admin, user).await
}

//! Routes for users and groups. All users and groups can be listed. Only those that the API has added can be changed or
//! removed. Any user can be disabled or logged off.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Json;
use axum::extract::Path;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::error::{ApiError, BodyResult, JsonResult, PathResult, Problem, QueryResult};
use super::page::{Page, Paging};
use super::{Admin, AdminState};
use crate::config::Definition;
use crate::directory::{Directory, GroupKind};
use crate::server::provisioning::{Edit, EntityKind, ProvisioningError};
use crate::state::RuntimeState;
use crate::transport::clock;
use crate::wire::Identity;
use crate::wire::sip::AnswerMode;

type IdPath = PathResult<Id>;
type UserAndDevice = PathResult<(String, String)>;
type Body = BodyResult<Definition>;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub struct Id {
    /// An identity such as `sip:alice@mc.example.org`, with any `/`, `?` or `%` escaped.
    id: String,
}

#[derive(Serialize, ToSchema)]
pub struct User {
    id: String,
    /// `file` if a configuration file defines it, which makes it read-only in the API. `api` if the API added it.
    source: &'static str,
    public_identity: String,
    profiles: Vec<String>,
    has_password: bool,
    is_disabled: bool,
    /// The SIP address of a fixed position.
    #[schema(required)]
    contact: Option<String>,
    /// `automatic` or `manual`.
    #[schema(required)]
    answer_mode: Option<&'static str>,
    #[schema(required)]
    designated_client: Option<String>,
    /// The number of bindings. A user has one binding for each device and service.
    binding_count: usize,
    groups: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Group {
    id: String,
    /// `file` if a configuration file defines it, which makes it read-only in the API. `api` if the API added it.
    source: &'static str,
    /// `prearranged` or `chat`.
    kind: &'static str,
    is_disabled: bool,
    members: Vec<String>,
    /// The keys and values with which the group was added. Null for a group from a file.
    #[schema(required, value_type = Option<Object>)]
    definition: Option<Definition>,
}

/// A user or a group, as the API shows it.
trait Resource: Sized + Send + 'static {
    const ENTITY: EntityKind;

    fn ids(directory: &Directory) -> impl Iterator<Item = &Identity>;
    fn of(directory: &Directory, state: &RuntimeState, id: &Identity, definition: Option<Definition>) -> Option<Self>;
}

impl Resource for User {
    const ENTITY: EntityKind = EntityKind::User;

    fn ids(directory: &Directory) -> impl Iterator<Item = &Identity> {
        directory.users().chain(directory.disabled_users()).map(|user| &user.id)
    }

    fn of(directory: &Directory, state: &RuntimeState, id: &Identity, definition: Option<Definition>) -> Option<Self> {
        let user = directory.user(id).or(directory.disabled_user(id))?;
        let mode_name = |mode| if mode == AnswerMode::Automatic { "automatic" } else { "manual" };
        let profiles = BTreeSet::from_iter(user.profiles.iter().flatten().map(|profile| profile.name.clone()));
        Some(Self {
            id: id.to_string(),
            source: source_of(definition.as_ref()),
            public_identity: user.public_identity.to_string(),
            profiles: profiles.into_iter().collect(),
            has_password: user.password.is_some(),
            is_disabled: directory.disabled_user(id).is_some(),
            contact: user.contact.as_ref().map(|contact| contact.uri.clone()),
            answer_mode: user.answer_mode.map(mode_name),
            designated_client: user.designated_client.clone(),
            binding_count: state.bindings.of(id, clock::now()).len(),
            groups: directory.groups_of(id).iter().map(|group| group.id.to_string()).collect(),
        })
    }
}

impl Resource for Group {
    const ENTITY: EntityKind = EntityKind::Group;

    fn ids(directory: &Directory) -> impl Iterator<Item = &Identity> {
        directory.groups().map(|group| &group.id)
    }

    fn of(directory: &Directory, _: &RuntimeState, id: &Identity, definition: Option<Definition>) -> Option<Self> {
        let group = directory.group(id)?;
        Some(Self {
            id: id.to_string(),
            source: source_of(definition.as_ref()),
            kind: if group.kind == GroupKind::Chat { "chat" } else { "prearranged" },
            is_disabled: group.is_disabled,
            members: group.members.iter().map(Identity::to_string).collect(),
            definition,
        })
    }
}

/// Lists users
#[utoipa::path(get, path = "/api/v1/users", operation_id = "list_users", tag = "users", params(Paging), responses(
    (status = OK, body = Page<User>), (status = "4XX", body = Problem),
))]
pub async fn users(admin: AdminState, paging: QueryResult<Paging>) -> JsonResult<Page<User>> {
    list(&admin, paging?.0).await
}

/// Shows a user
#[utoipa::path(get, path = "/api/v1/users/{id}", operation_id = "get_user", tag = "users", params(Id), responses(
    (status = OK, body = User), (status = "4XX", body = Problem),
))]
pub async fn user(admin: AdminState, id: IdPath) -> JsonResult<User> {
    show(&admin, identity(&id?.id)?).await
}

/// Adds a user, which is kept in the store
///
/// The body has the keys of `[[users]]` in the configuration.
#[utoipa::path(post, path = "/api/v1/users", operation_id = "add_user", tag = "users", request_body = Object, responses(
    (status = CREATED, body = User), (status = "4XX", body = Problem), (status = "5XX", body = Problem),
))]
pub async fn add_user(admin: AdminState, body: Body) -> Result<(StatusCode, Json<User>), ApiError> {
    Ok((StatusCode::CREATED, add(&admin, body?.0).await?))
}

/// Changes a user that was added through the API
///
/// The body has the keys to change. A null value removes the key.
#[utoipa::path(patch, path = "/api/v1/users/{id}", operation_id = "change_user", tag = "users", params(Id), request_body = Object, responses(
    (status = OK, body = User), (status = "4XX", body = Problem), (status = "5XX", body = Problem),
))]
pub async fn change_user(admin: AdminState, id: IdPath, body: Body) -> JsonResult<User> {
    edit_and_show(&admin, identity(&id?.id)?, Edit::Change(body?.0)).await
}

/// Removes a user that was added through the API, and removes the user from all calls
#[utoipa::path(delete, path = "/api/v1/users/{id}", operation_id = "remove_user", tag = "users", params(Id), responses(
    (status = NO_CONTENT, description = "The user has been removed"), (status = "4XX", body = Problem), (status = "5XX", body = Problem),
))]
pub async fn remove_user(admin: AdminState, id: IdPath) -> Result<StatusCode, ApiError> {
    apply_edit(&admin, EntityKind::User, identity(&id?.id)?, Edit::Remove).await.map(|()| StatusCode::NO_CONTENT)
}

/// Disables a user, whether the user comes from a file or from the API
///
/// The user's devices are logged off and leave their calls. The store keeps the user disabled, across restarts, until
/// the user is enabled.
#[utoipa::path(post, path = "/api/v1/users/{id}/disable", operation_id = "disable_user", tag = "users", params(Id), responses(
    (status = OK, body = User), (status = "4XX", body = Problem), (status = "5XX", body = Problem),
))]
pub async fn disable(admin: AdminState, id: IdPath) -> JsonResult<User> {
    set_disabled(&admin, id, true).await
}

/// Enables a user that was disabled
#[utoipa::path(post, path = "/api/v1/users/{id}/enable", operation_id = "enable_user", tag = "users", params(Id), responses(
    (status = OK, body = User), (status = "4XX", body = Problem), (status = "5XX", body = Problem),
))]
pub async fn enable(admin: AdminState, id: IdPath) -> JsonResult<User> {
    set_disabled(&admin, id, false).await
}

/// Logs one device off, and removes the device from its calls
///
/// The device can log on again for as long as its password is valid.
#[utoipa::path(delete, path = "/api/v1/users/{id}/devices/{client_id}", operation_id = "log_off_device", tag = "users",
    params(Id, ("client_id" = String, Path, description = "As in the list of bindings")), responses(
    (status = NO_CONTENT, description = "The device is logged off"), (status = "4XX", body = Problem), (status = "5XX", body = Problem),
))]
pub async fn log_off(admin: AdminState, path: UserAndDevice) -> Result<StatusCode, ApiError> {
    let Path((user, client)) = path?;
    let user = identity(&user)?;
    admin.run_blocking(move |admin| admin.provisioner.deregister(&user, &client)).await??;
    Ok(StatusCode::NO_CONTENT)
}

/// Lists groups
#[utoipa::path(get, path = "/api/v1/groups", operation_id = "list_groups", tag = "groups", params(Paging), responses(
    (status = OK, body = Page<Group>), (status = "4XX", body = Problem),
))]
pub async fn groups(admin: AdminState, paging: QueryResult<Paging>) -> JsonResult<Page<Group>> {
    list(&admin, paging?.0).await
}

/// Shows a group
#[utoipa::path(get, path = "/api/v1/groups/{id}", operation_id = "get_group", tag = "groups", params(Id), responses(
    (status = OK, body = Group), (status = "4XX", body = Problem),
))]
pub async fn group(admin: AdminState, id: IdPath) -> JsonResult<Group> {
    show(&admin, identity(&id?.id)?).await
}

/// Adds a group, which is kept in the store
///
/// The body has the keys of `[[groups]]` in the configuration.
#[utoipa::path(post, path = "/api/v1/groups", operation_id = "add_group", tag = "groups", request_body = Object, responses(
    (status = CREATED, body = Group), (status = "4XX", body = Problem), (status = "5XX", body = Problem),
))]
pub async fn add_group(admin: AdminState, body: Body) -> Result<(StatusCode, Json<Group>), ApiError> {
    Ok((StatusCode::CREATED, add(&admin, body?.0).await?))
}

/// Changes a group that was added through the API
///
/// The body has the keys to change. A null value removes the key.
#[utoipa::path(patch, path = "/api/v1/groups/{id}", operation_id = "change_group", tag = "groups", params(Id), request_body = Object, responses(
    (status = OK, body = Group), (status = "4XX", body = Problem), (status = "5XX", body = Problem),
))]
pub async fn change_group(admin: AdminState, id: IdPath, body: Body) -> JsonResult<Group> {
    edit_and_show(&admin, identity(&id?.id)?, Edit::Change(body?.0)).await
}

/// Removes a group that was added through the API, and ends the group's calls
#[utoipa::path(delete, path = "/api/v1/groups/{id}", operation_id = "remove_group", tag = "groups", params(Id), responses(
    (status = NO_CONTENT, description = "The group has been removed"), (status = "4XX", body = Problem), (status = "5XX", body = Problem),
))]
pub async fn remove_group(admin: AdminState, id: IdPath) -> Result<StatusCode, ApiError> {
    apply_edit(&admin, EntityKind::Group, identity(&id?.id)?, Edit::Remove).await.map(|()| StatusCode::NO_CONTENT)
}

async fn list<T: Resource>(admin: &Arc<Admin>, paging: Paging) -> JsonResult<Page<T>> {
    let work = move |admin: &Admin| {
        let (directory, search) = (admin.node.directory().clone(), paging.search());
        let found = T::ids(&directory).filter(|id| search.is_in_any([id.as_str()]));
        let page = paging.select_page(found.map(|id| (id.to_string(), id)).collect())?;
        Ok(Json(page.map(|ids| describe(admin, &directory, &ids))))
    };
    admin.run_scan(work).await?
}

async fn show<T: Resource>(admin: &Arc<Admin>, id: Identity) -> JsonResult<T> {
    let work = move |admin: &Admin| {
        describe(admin, &admin.node.directory(), &[&id]).pop().ok_or(ProvisioningError::Unknown(T::ENTITY, id))
    };
    Ok(Json(admin.run_scan(work).await??))
}

async fn add<T: Resource>(admin: &Arc<Admin>, definition: Definition) -> JsonResult<T> {
    let id = identity(definition.get("id").and_then(|id| id.as_str()).unwrap_or_default())?;
    edit_and_show(admin, id, Edit::Add(definition)).await
}

async fn edit_and_show<T: Resource>(admin: &Arc<Admin>, id: Identity, edit: Edit) -> JsonResult<T> {
    apply_edit(admin, T::ENTITY, id.clone(), edit).await?;
    show(admin, id).await
}

async fn apply_edit(admin: &Arc<Admin>, entity: EntityKind, id: Identity, edit: Edit) -> Result<(), ApiError> {
    Ok(admin.run_with_permit(&admin.edits, move |admin| admin.provisioner.edit(entity, &id, edit)).await??)
}

async fn set_disabled(admin: &Arc<Admin>, id: IdPath, is_disabled: bool) -> JsonResult<User> {
    let user = identity(&id?.id)?;
    let target = user.clone();
    admin.run_blocking(move |admin| admin.provisioner.set_disabled(&target, is_disabled)).await??;
    show(admin, user).await
}

fn describe<T: Resource>(admin: &Admin, directory: &Directory, ids: &[&Identity]) -> Vec<T> {
    let definitions = admin.provisioner.definitions(T::ENTITY, ids.iter().copied());
    let state = &admin.node.state;
    ids.iter().zip(definitions).filter_map(|(id, definition)| T::of(directory, state, id, definition)).collect()
}

pub fn identity(text: &str) -> Result<Identity, ApiError> {
    Identity::parse_loosely(text).map_err(|error| ProvisioningError::Invalid(format!("id is {error}")).into())
}

fn source_of(definition: Option<&Definition>) -> &'static str {
    if definition.is_some() { "api" } else { "file" }
}

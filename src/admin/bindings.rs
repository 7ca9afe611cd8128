//! The route that lists the bindings: the devices that are registered and authorised for a service.

use std::time::Duration;

use axum::Json;
use serde::Serialize;
use utoipa::ToSchema;

use super::error::{JsonResult, Problem, QueryResult};
use super::page::{Page, Paging};
use super::{Admin, AdminState};
use crate::observe::timestamp;
use crate::state::{self, BindingRoute};
use crate::time::Moment;
use crate::transport::clock;
use crate::wire::Identity;
use crate::wire::xml::presence::MembershipKind;

/// One device of a user, for one service.
#[derive(Serialize, ToSchema)]
pub struct Binding {
    user: String,
    service: &'static str,
    client_id: String,
    public_identity: String,
    /// How the server reaches the device: `registrar`, `core`, `fixed` or `partner`.
    via: &'static str,
    /// The node of the cluster that holds the binding, if that is another node.
    #[schema(required)]
    node: Option<String>,
    /// The address of the device, or of the IMS core through which the device is reached.
    #[schema(required)]
    address: Option<String>,
    #[schema(format = DateTime)]
    expires: String,
    /// The groups to which the device is affiliated.
    groups: Vec<String>,
    aliases: Vec<String>,
}

/// Lists the devices that are logged on
#[utoipa::path(get, path = "/api/v1/bindings", operation_id = "list_bindings", tag = "users", params(Paging), responses(
    (status = OK, body = Page<Binding>), (status = "4XX", body = Problem),
))]
pub async fn list(admin: AdminState, paging: QueryResult<Paging>) -> JsonResult<Page<Binding>> {
    let paging = paging?.0;
    let work = move |admin: &Admin| {
        let (state, search) = (admin.node.state.clone(), paging.search());
        let (now, unix_time) = (clock::now(), clock::unix_time());
        let mut found = Vec::new();
        for user in state.bindings.users() {
            for binding in state.bindings.of(&user, now) {
                if search.is_in_any([user.as_str(), binding.public_identity.as_str(), &binding.client_id]) {
                    let key = (user.to_string(), binding.client_id.to_string(), binding.service.index());
                    found.push((key, (user.clone(), binding)));
                }
            }
        }
        let page = paging.select_page(found)?;
        Ok(Json(page.map(|found| found.iter().map(|(user, it)| Binding::of(user, it, now, unix_time)).collect())))
    };
    admin.run_scan(work).await?
}

impl Binding {
    fn of(user: &Identity, binding: &state::Binding, now: Moment, unix_time: Duration) -> Self {
        let (via, hop) = match &binding.route {
            BindingRoute::Registered(registration) => ("registrar", Some(registration.hop)),
            BindingRoute::Core { hop, .. } => ("core", Some(*hop)),
            BindingRoute::Fixed => ("fixed", None),
            BindingRoute::Partner { .. } => ("partner", None),
        };
        let held = |kind| binding.held(kind).iter().map(Identity::to_string).collect();
        Self {
            user: user.to_string(),
            service: binding.service.names().prefix,
            client_id: binding.client_id.to_string(),
            public_identity: binding.public_identity.to_string(),
            via,
            node: binding.node.as_ref().map(ToString::to_string),
            address: hop.map(|hop| hop.remote.to_string()),
            expires: timestamp(unix_time.saturating_add(binding.expires_at.since(now))),
            groups: held(MembershipKind::Groups),
            aliases: held(MembershipKind::Aliases),
        }
    }
}

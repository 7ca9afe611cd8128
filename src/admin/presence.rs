//! Who is logged on, and who has raised what.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;

use super::error::Problem;
use super::page::{Page, Paging};
use super::{Admin, Answer, Asked};
use crate::directory::{self, Raised, Reach};
use crate::observe::timestamp;
use crate::time::Moment;
use crate::transport::clock;
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::rights::{Alarm, Scope};
use crate::wire::xml::presence::Topic;

/// One device of a user, for one service.
#[derive(Serialize, ToSchema)]
pub struct Binding {
    user: String,
    service: &'static str,
    client_id: String,
    public_identity: String,
    /// How it is reached: `registrar`, `core`, `fixed` or `partner`.
    via: &'static str,
    /// The other node of the cluster that holds it.
    #[schema(required)]
    node: Option<String>,
    /// That of the device, or of its core.
    #[schema(required)]
    address: Option<String>,
    #[schema(format = DateTime)]
    expires: String,
    /// Those to which it is affiliated.
    groups: Vec<String>,
    aliases: Vec<String>,
}

/// Something that has been raised and not cancelled.
#[derive(Serialize, ToSchema)]
pub struct Alert {
    pub service: &'static str,
    /// `alert`, `imminent-peril` or `emergency`.
    pub kind: &'static str,
    /// `private`, `group` or `adhoc`.
    scope: &'static str,
    user: String,
    /// A group, or the other party.
    target: String,
    #[schema(format = DateTime)]
    since: String,
    #[schema(required)]
    latitude: Option<f64>,
    #[schema(required)]
    longitude: Option<f64>,
    /// How many other users' devices have acknowledged it. Null where this node has not sent it from the start.
    #[schema(required)]
    reached: Option<usize>,
}

/// Lists the devices that are logged on
#[utoipa::path(get, path = "/api/v1/bindings", operation_id = "list_bindings", tag = "users", params(Paging), responses(
    (status = OK, body = Page<Binding>), (status = "4XX", body = Problem),
))]
pub async fn bindings(State(admin): State<Arc<Admin>>, paging: Asked<Paging>) -> Answer<Page<Binding>> {
    let paging = paging?.0;
    let work = move |admin: &Admin| {
        let (directory, search) = (admin.node.directory().clone(), paging.search());
        let (now, unix_time) = (clock::now(), clock::unix_time());
        let mut found = Vec::new();
        for user in directory.bindings.users() {
            for binding in directory.bindings.of(&user, now) {
                if search.is_in_any([user.as_str(), binding.public_identity.as_str(), &binding.client_id]) {
                    let key = (user.to_string(), binding.client_id.to_string(), binding.service.index());
                    found.push((key, (user.clone(), binding)));
                }
            }
        }
        let page = paging.cut(found)?;
        Ok(Json(page.map(|found| found.iter().map(|(user, it)| Binding::of(user, it, now, unix_time)).collect())))
    };
    admin.scan(work).await?
}

/// Lists the outstanding alerts, imminent perils and emergencies, newest first
#[utoipa::path(get, path = "/api/v1/alerts", operation_id = "list_alerts", tag = "calls", params(Paging), responses(
    (status = OK, body = Page<Alert>), (status = "4XX", body = Problem),
))]
pub async fn alerts(State(admin): State<Arc<Admin>>, paging: Asked<Paging>) -> Answer<Page<Alert>> {
    let paging = paging?.0;
    let work = move |admin: &Admin| {
        let (all, search) = (admin.node.directory().emergencies.all(), paging.search());
        let found = all.iter().filter(|raised| search.is_in_any([raised.user.as_str(), raised.target.as_str()]));
        let keyed = found.map(|raised| ((!(raised.since.as_micros() as u64), raised.to_string()), raised));
        Ok(Json(paging.cut(keyed.collect())?.map(|found| found.into_iter().map(|raised| Alert::of(raised)).collect())))
    };
    admin.scan(work).await?
}

impl Binding {
    fn of(user: &Identity, binding: &directory::Binding, now: Moment, unix_time: Duration) -> Self {
        let (via, hop) = match &binding.reach {
            Reach::Registered(registration) => ("registrar", Some(registration.hop)),
            Reach::Core { hop, .. } => ("core", Some(*hop)),
            Reach::Fixed => ("fixed", None),
            Reach::Partner { .. } => ("partner", None),
        };
        let [groups, aliases] = Topic::ALL.map(|topic| binding.held(topic).iter().map(Identity::to_string).collect());
        Self {
            user: user.to_string(),
            service: binding.service.names().prefix,
            client_id: binding.client_id.to_string(),
            public_identity: binding.public_identity.to_string(),
            via,
            node: binding.node.as_ref().map(ToString::to_string),
            address: hop.map(|hop| hop.remote.to_string()),
            expires: timestamp(unix_time.saturating_add(binding.expires_at.since(now))),
            groups,
            aliases,
        }
    }
}

impl Alert {
    pub fn of(raised: &Raised) -> Self {
        Self {
            service: raised.service.names().prefix,
            kind: if raised.alarm == Alarm::Alert { "alert" } else { raised.alarm.urgency().name() },
            scope: match raised.scope {
                Scope::Private => "private",
                Scope::Group => "group",
                Scope::Adhoc => "adhoc",
            },
            user: raised.user.to_string(),
            target: raised.target.to_string(),
            since: timestamp(raised.since),
            latitude: raised.location.map(Location::latitude),
            longitude: raised.location.map(Location::longitude),
            reached: Some(raised.deliveries().reached()).filter(|count| *count > 0 || !raised.progress.is_hearsay),
        }
    }
}

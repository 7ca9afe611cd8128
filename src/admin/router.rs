//! The routes of the admin listener, and their OpenAPI document.

use std::sync::Arc;

use axum::extract::DefaultBodyLimit;
use axum::routing::get;
use axum::{Json, Router, middleware};
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa_axum::router::{OpenApiRouter, UtoipaMethodRouterExt};
use utoipa_axum::routes;

use super::{Admin, alerts, backup, bindings, calls, console, error, guard, load, metrics, people, process};

#[derive(OpenApi)]
#[openapi(
    info(title = "Callout", description = "Looks into and steers a running server. Times are RFC 3339, in UTC."),
    security((), ("token" = [])),
)]
struct Document;

/// Builds the routes and their OpenAPI document in one step, so that the two cannot differ.
pub fn router(admin: Arc<Admin>) -> Router {
    let (guarded, mut document) = OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(process::status))
        .routes(routes!(load::samples))
        .routes(routes!(process::reload))
        .routes(routes!(process::drain))
        .routes(routes!(process::suspend))
        .routes(routes!(backup::export, backup::import).layer(DefaultBodyLimit::max(backup::MAX_SIZE)))
        .routes(routes!(calls::list))
        .routes(routes!(calls::inspect, calls::end))
        .routes(routes!(calls::drop_participant))
        .routes(routes!(alerts::list, alerts::clear))
        .routes(routes!(bindings::list))
        .routes(routes!(people::users, people::add_user))
        .routes(routes!(people::user, people::change_user, people::remove_user))
        .routes(routes!(people::disable))
        .routes(routes!(people::enable))
        .routes(routes!(people::log_off))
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

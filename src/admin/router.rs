//! The routes of the admin listener, and their OpenAPI document.

use std::sync::Arc;

use axum::extract::DefaultBodyLimit;
use axum::routing::get;
use axum::{Json, Router, middleware};
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa_axum::router::{OpenApiRouter, UtoipaMethodRouterExt};
use utoipa_axum::routes;

use super::{
    Admin, access_control, alerts, backup, bindings, calls, console, error, load, metrics, status_and_lifecycle,
    users_and_groups,
};

#[derive(OpenApi)]
#[openapi(
    info(title = "Callout", description = "Inspects and controls a running server. Times are RFC 3339, in UTC."),
    security((), ("token" = [])),
)]
struct ApiDocument;

/// Builds the routes and their OpenAPI document in one step, so that the two cannot differ.
pub fn router(admin: Arc<Admin>) -> Router {
    let (protected, mut document) = OpenApiRouter::with_openapi(ApiDocument::openapi())
        .routes(routes!(status_and_lifecycle::status))
        .routes(routes!(load::samples))
        .routes(routes!(status_and_lifecycle::reload))
        .routes(routes!(status_and_lifecycle::drain))
        .routes(routes!(status_and_lifecycle::suspend))
        .routes(routes!(backup::export, backup::import).layer(DefaultBodyLimit::max(backup::MAX_SIZE)))
        .routes(routes!(calls::list))
        .routes(routes!(calls::inspect, calls::end))
        .routes(routes!(calls::drop_participant))
        .routes(routes!(alerts::list, alerts::clear))
        .routes(routes!(bindings::list))
        .routes(routes!(users_and_groups::users, users_and_groups::add_user))
        .routes(routes!(users_and_groups::user, users_and_groups::change_user, users_and_groups::remove_user))
        .routes(routes!(users_and_groups::disable))
        .routes(routes!(users_and_groups::enable))
        .routes(routes!(users_and_groups::log_off))
        .routes(routes!(users_and_groups::groups, users_and_groups::add_group))
        .routes(routes!(users_and_groups::group, users_and_groups::change_group, users_and_groups::remove_group))
        .routes(routes!(metrics::scrape))
        .split_for_parts();
    let (open, probes) = OpenApiRouter::new()
        .routes(routes!(status_and_lifecycle::health))
        .routes(routes!(status_and_lifecycle::readiness))
        .split_for_parts();
    document.merge(probes);
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", bearer);
    protected
        .route("/openapi.json", get(Json(document)))
        .route_layer(middleware::from_fn_with_state(admin.clone(), access_control::authorise))
        .merge(open)
        .merge(console::routes())
        .fallback(error::no_such_route)
        .method_not_allowed_fallback(error::no_such_method)
        .layer(middleware::from_fn(access_control::limit_time_and_add_headers))
        .with_state(admin)
}

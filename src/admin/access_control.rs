//! Access control for the admin API. The main threat is a page from another site that is open in the operator's
//! browser.

use std::time::Duration;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::AdminState;
use super::error::ApiError;
use crate::security::digest::Secret;
use crate::security::sha256;
use crate::wire::sip::parse_ip;

/// The time limit of a request. The limit allows for the body to arrive, and for a reload.
const REQUEST_TIME_LIMIT: Duration = Duration::from_secs(60);
const SECURITY_HEADERS: [(&str, &str); 5] = [
    ("content-security-policy", "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// Middleware that requires the admin token. If no token is configured, only local requests are accepted.
pub async fn authorise(admin: AdminState, request: Request, next: Next) -> Response {
    match &admin.token {
        // A browser never adds a bearer token by itself, and without CORS a page from another site cannot add the
        // header.
        Some(token) if !has_bearer_token(request.headers(), token) => {
            let error = ApiError::new(StatusCode::UNAUTHORIZED, "the token is missing or wrong");
            ([(header::WWW_AUTHENTICATE, "Bearer")], error).into_response()
        }
        None if !is_local(request.headers()) => {
            let message =
                "without admin.token, only programs on this host and the console at a loopback address may ask";
            ApiError::new(StatusCode::FORBIDDEN, message).into_response()
        }
        _ => next.run(request).await,
    }
}

/// Middleware that limits the time of a request, and adds the security headers to the response.
pub async fn limit_time_and_add_headers(request: Request, next: Next) -> Response {
    let timed_out = |_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "the request has taken too long").into_response();
    let mut response = tokio::time::timeout(REQUEST_TIME_LIMIT, next.run(request)).await.unwrap_or_else(timed_out);
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Compares the request's bearer token with `token`, in constant time.
fn has_bearer_token(headers: &HeaderMap, token: &Secret) -> bool {
    let authorization = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((scheme, presented)) = authorization else { return false };
    let [presented, expected] = [presented.trim(), &token.0].map(|text| sha256(&[text.as_bytes()]));
    scheme.eq_ignore_ascii_case("Bearer") && verify_slices_are_equal(&presented, &expected).is_ok()
}

/// Whether the request comes from a local program or from the console on a loopback address.
///
/// The Host header exposes a page whose own name has been pointed at loopback (DNS rebinding). Origin and
/// Sec-Fetch-Site expose a cross-site request.
fn is_local(headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let Some(host) = text("host").and_then(|host| host.parse::<Authority>().ok()) else { return false };
    (host.host().eq_ignore_ascii_case("localhost") || parse_ip(host.host()).is_some_and(|ip| ip.is_loopback()))
        && text("origin").is_none_or(|origin| origin.strip_prefix("http://") == Some(host.as_str()))
        && text("sec-fetch-site").is_none_or(|site| ["same-origin", "none"].contains(&site))
}

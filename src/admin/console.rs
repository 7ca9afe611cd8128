//! Serves the web console's files, which are compiled into the binary.

use std::sync::Arc;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

use super::Admin;

macro_rules! files {
    ($($name:literal)*) => {
        [$((concat!("/console/", $name), include_str!(concat!("console/", $name)))),*]
    };
}

pub fn routes() -> Router<Arc<Admin>> {
    let files =
        files!("style.css" "icon.svg" "main.js" "api.js" "dom.js" "charts.js" "calls.js" "detail.js" "ladder.js");
    let page = ("/", include_str!("console/index.html"));
    files.into_iter().chain([page]).fold(Router::new(), |router, (path, text)| {
        let kind = match path.rsplit('.').next() {
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            Some("js") => "text/javascript; charset=utf-8",
            _ => "text/html; charset=utf-8",
        };
        router.route(path, get(([(CONTENT_TYPE, kind)], text)))
    })
}

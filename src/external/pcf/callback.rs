//! The HTTP/2 server for the PCF's notifications and termination requests (TS 29.514 4.2.5.2, 4.2.5.3).
//!
//! A session's notification URI is unguessable, and only the PCF knows it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::header::CONTENT_TYPE;
use http::{Method, Request, Response, StatusCode};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::bodies::FAILED_ALLOCATION;
use super::client::read_body;
use super::session::PcfContext;
use crate::counters::Counter;
use crate::transport::AsyncStream;
use crate::wire::text::printable;

const MAX_CONNECTIONS: usize = 64;
const MAX_STREAMS: u32 = 100;
const MAX_HEADERS_SIZE: u32 = 16 << 10;
/// The timeout for a handshake, and for reading a request's body.
const TIMEOUT: Duration = Duration::from_secs(5);
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) async fn serve(listener: TcpListener, context: Arc<PcfContext>) {
    const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((stream, remote)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let context = context.clone();
        tokio::spawn(async move {
            if let Err(error) = serve_connection(stream, &context).await {
                tracing::debug!("the connection from {remote} to pcf.listen has ended: {error}");
            }
            drop(permit);
        });
    }
}

async fn serve_connection(tcp: TcpStream, context: &Arc<PcfContext>) -> io::Result<()> {
    let stream: Box<dyn AsyncStream> = match context.settings.notify_url.is_secure {
        true => Box::new(timeout(TIMEOUT, context.tls.get().for_http2().accept(tcp)).await??),
        false => Box::new(tcp),
    };
    let mut builder = h2::server::Builder::new();
    builder.max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEADERS_SIZE);
    let mut connection = timeout(TIMEOUT, builder.handshake(stream)).await?.map_err(io::Error::other)?;
    let mut requests = JoinSet::new();
    while let Some(accepted) = timeout(IDLE_TIMEOUT, connection.accept()).await? {
        let (request, responder) = accepted.map_err(io::Error::other)?;
        while requests.try_join_next().is_some() {}
        requests.spawn(respond(request, responder, context.clone()));
    }
    Ok(())
}

async fn respond(
    request: Request<RecvStream>,
    mut responder: SendResponse<Bytes>,
    context: Arc<PcfContext>,
) -> Result<(), h2::Error> {
    let mut response = Response::new(());
    let Err(ProblemDetails(status, detail)) = handle_request(request, &context).await else {
        *response.status_mut() = StatusCode::NO_CONTENT;
        return responder.send_response(response, true).map(drop);
    };
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, http::HeaderValue::from_static("application/problem+json"));
    let problem = json!({ "status": status.as_u16(), "detail": detail });
    responder.send_response(response, false)?.send_data(problem.to_string().into(), true)
}

/// The status and the `detail` of an error response.
struct ProblemDetails(StatusCode, &'static str);

/// Handles a notification or a termination request.
async fn handle_request(request: Request<RecvStream>, context: &PcfContext) -> Result<(), ProblemDetails> {
    let (head, body) = request.into_parts();
    let body = timeout(TIMEOUT, read_body(body)).await.ok().and_then(Result::ok).unwrap_or_default();
    // free5GC posts to the notification URI without a suffix, so the body determines the kind of request.
    let path = head.uri.path().trim_end_matches("/terminate").trim_end_matches("/notify");
    let token = path.rsplit('/').next().and_then(|token| u128::from_str_radix(token, 16).ok());
    let session = token.and_then(|token| context.terminations.get(&token)).map(|session| session.clone());
    let session = session.ok_or(ProblemDetails(StatusCode::NOT_FOUND, "no session has this URI"))?;
    if head.method != Method::POST {
        return Err(ProblemDetails(StatusCode::METHOD_NOT_ALLOWED, "it takes POST"));
    }
    let info: Value = serde_json::from_slice(&body).unwrap_or_default();
    if let Some(events) = info["evNotifs"].as_array() {
        if events.iter().any(|event| event["event"] == FAILED_ALLOCATION) {
            context.observer.counters.increment(Counter::PcfBearersRefused);
            tracing::warn!("the network has not set up a bearer that the PCF had granted, so a call goes on without");
        }
        return Ok(());
    }
    let detail = "the body is neither an EventsNotification nor a TerminationInfo";
    let cause = info["termCause"].as_str().ok_or(ProblemDetails(StatusCode::BAD_REQUEST, detail))?;
    tracing::info!("the PCF has ended a session: {}", printable(cause).take(100).collect::<String>());
    session.notify_one();
    Ok(())
}

//! Sends requests to the PCF over one HTTP/2 connection.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use http::header::{CONTENT_TYPE, LOCATION, RETRY_AFTER, USER_AGENT};
use http::{Method, Request, StatusCode, Uri};
use serde_json::Value;
use tokio::net::TcpStream;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout};

use super::bodies::Features;
use crate::config::{PcfSettings, ServiceUrl};
use crate::counters::{Counter, Counters};
use crate::transport::AsyncStream;
use crate::transport::tls::CurrentTls;
use crate::wire::Urgency;
use crate::wire::text::printable;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// How long to keep waiting for the response to a create request that has timed out. A session that is created late
/// must be deleted.
const LATE_RESPONSE_TIMEOUT: Duration = Duration::from_secs(60);
const RECONNECT_DELAY: Duration = Duration::from_millis(500);
/// The most concurrent requests for ordinary calls. Urgent calls have as many again. The sum is within the 100 streams
/// that RFC 9113 6.5.2 advises.
const MAX_REQUESTS: usize = 50;
const MAX_BODY_SIZE: usize = 64 << 10;

/// The HTTP/2 client for Npcf_PolicyAuthorization.
pub struct PcfClient {
    url: ServiceUrl,
    tls: CurrentTls,
    connection: Mutex<Connection>,
    ordinary_permits: Semaphore,
    urgent_permits: Semaphore,
    is_failing: AtomicBool,
    counters: Arc<Counters>,
}

enum Connection {
    None,
    Open(SendRequest<Bytes>),
    Refused(Instant, String),
}

/// Why a request to the PCF has failed.
#[derive(Debug)]
pub struct PcfError {
    pub kind: PcfErrorKind,
    cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PcfErrorKind {
    /// The request may be retried, but no sooner than after this delay.
    Transient(Duration),
    /// 404: the PCF does not know the application session, or the device's PDU session.
    Gone,
    /// 400: the PCF does not understand the request.
    Malformed,
    /// 403: the PCF does not allow the request.
    Forbidden,
    Permanent,
}

/// An application session that the PCF has created.
pub struct CreatedSession {
    pub path: String,
    pub features: Features,
}

/// A request that can be sent again after a redirect.
#[derive(Clone)]
struct PcfRequest {
    method: Method,
    path: String,
    /// The JSON body. In a PATCH request, the body is a merge patch.
    body: Option<Bytes>,
}

type Response = http::Response<Bytes>;

impl PcfError {
    fn transient(cause: impl ToString) -> Self {
        Self { kind: PcfErrorKind::Transient(Duration::ZERO), cause: cause.to_string() }
    }
}

impl PcfClient {
    pub fn new(settings: &PcfSettings, tls: CurrentTls, counters: Arc<Counters>) -> Self {
        Self {
            url: settings.url.clone(),
            tls,
            connection: Connection::None.into(),
            ordinary_permits: Semaphore::new(MAX_REQUESTS),
            urgent_permits: Semaphore::new(MAX_REQUESTS),
            is_failing: false.into(),
            counters,
        }
    }

    /// Waits for permission to send a request. An urgent call does not queue behind ordinary calls.
    pub async fn permit(&self, urgency: Urgency) -> Option<SemaphorePermit<'_>> {
        let permits = if urgency.is_raised() { &self.urgent_permits } else { &self.ordinary_permits };
        permits.acquire().await.ok()
    }

    /// Creates a session. Only the path of the Location header is used, so later requests go to the configured host
    /// whatever host the PCF names.
    pub async fn create(self: &Arc<Self>, body: &Value) -> Result<CreatedSession, PcfError> {
        let path = format!("{}/npcf-policyauthorization/v1/app-sessions", self.url.path);
        let request = PcfRequest { method: Method::POST, path, body: Some(body.to_string().into()) };
        let client = self.clone();
        let mut exchange = Box::pin(async move { client.exchange(&request).await });
        let Ok(response) = timeout(REQUEST_TIMEOUT, &mut exchange).await else {
            let client = self.clone();
            tokio::spawn(async move {
                if let Ok(Ok(late)) = timeout(LATE_RESPONSE_TIMEOUT, exchange).await.map(created_session) {
                    let _ = client.delete(&late.path).await;
                }
            });
            return Err(self.handle_timeout());
        };
        created_session(response)
    }

    pub async fn update(&self, session: &str, body: &Value) -> Result<(), PcfError> {
        let body = Some(body.to_string().into());
        self.request(&PcfRequest { method: Method::PATCH, path: session.into(), body }).await
    }

    pub async fn delete(&self, session: &str) -> Result<(), PcfError> {
        self.request(&PcfRequest { method: Method::POST, path: format!("{session}/delete"), body: None }).await
    }

    /// Logs and counts the outcome of a whole attempt, which may have consisted of several requests. `failure` is
    /// `None` if the attempt has succeeded.
    pub fn report(&self, failure: Option<&PcfError>) {
        let was_failing = self.is_failing.swap(failure.is_some(), Relaxed);
        self.counters.add(Counter::PcfFailures, failure.is_some().into());
        let origin = &self.url.origin;
        match failure.map(|failure| &failure.cause) {
            None if was_failing => tracing::info!("the PCF grants requests again"),
            None => {}
            Some(cause) if was_failing => tracing::debug!("a request to the PCF has failed: {cause}"),
            Some(cause) => tracing::warn!("calls go on without bearer priority from the PCF at {origin}: {cause}"),
        }
    }

    async fn request(&self, request: &PcfRequest) -> Result<(), PcfError> {
        let response = timeout(REQUEST_TIMEOUT, self.exchange(request)).await.map_err(|_| self.handle_timeout())?;
        check_status(response).map(drop)
    }

    fn handle_timeout(&self) -> PcfError {
        // The connection may have died silently, so the next request opens a new one.
        if let Ok(mut connection) = self.connection.try_lock() {
            *connection = Connection::None;
        }
        PcfError::transient("it does not answer")
    }

    /// Sends a request, and follows one redirect to another PCF of the same set (TS 29.500 6.10.9).
    async fn exchange(&self, request: &PcfRequest) -> io::Result<Response> {
        let response = send(self.connected().await?, &self.url.origin, request).await?;
        let is_redirect = matches!(response.status(), StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT);
        let target = location_in(&response).filter(|_| is_redirect).and_then(|uri| ServiceUrl::parse(&uri.to_string()));
        let Some(target) = target.filter(|target| target.is_secure == self.url.is_secure) else { return Ok(response) };
        send(self.connect(&target).await?, &target.origin, &PcfRequest { path: target.path, ..request.clone() }).await
    }

    async fn connected(&self) -> io::Result<SendRequest<Bytes>> {
        let mut connection = self.connection.lock().await;
        match &*connection {
            Connection::Open(sender) if let Ok(sender) = sender.clone().ready().await => return Ok(sender),
            Connection::Refused(at, cause) if at.elapsed() < RECONNECT_DELAY => {
                return Err(io::Error::other(cause.clone()));
            }
            _ => {}
        }
        let outcome = self.connect(&self.url).await;
        *connection = match &outcome {
            Ok(sender) => Connection::Open(sender.clone()),
            Err(error) => Connection::Refused(Instant::now(), error.to_string()),
        };
        outcome
    }

    async fn connect(&self, url: &ServiceUrl) -> io::Result<SendRequest<Bytes>> {
        let tcp = TcpStream::connect((&*url.host, url.port)).await?;
        tcp.set_nodelay(true)?;
        let stream: Box<dyn AsyncStream> = match url.is_secure {
            true => Box::new(self.tls.get().for_http2().connect(tcp, url.host.clone()).await?),
            false => Box::new(tcp),
        };
        let handshake = h2::client::Builder::new().enable_push(false).handshake(stream);
        let (sender, connection) = handshake.await.map_err(io::Error::other)?;
        tokio::spawn(connection);
        sender.ready().await.map_err(io::Error::other)
    }
}

async fn send(mut connection: SendRequest<Bytes>, origin: &str, request: &PcfRequest) -> io::Result<Response> {
    let PcfRequest { method, path, body } = request;
    // TS 29.500 5.2.2.2: User-Agent begins with the type of the network function.
    let mut request = Request::builder().method(method).uri(format!("{origin}{path}")).header(USER_AGENT, "AF-callout");
    if body.is_some() {
        let kind = if method == Method::PATCH { "application/merge-patch+json" } else { "application/json" };
        request = request.header(CONTENT_TYPE, kind);
    }
    let request = request.body(()).map_err(io::Error::other)?;
    let (response, mut stream) = connection.send_request(request, body.is_none()).map_err(io::Error::other)?;
    if let Some(json) = body {
        stream.send_data(json.clone(), true).map_err(io::Error::other)?;
    }
    let (head, body) = response.await.map_err(io::Error::other)?.into_parts();
    Ok(Response::from_parts(head, read_body(body).await?))
}

/// Converts an I/O error or an error status into a [`PcfError`].
fn check_status(response: io::Result<Response>) -> Result<Response, PcfError> {
    let response = response.map_err(PcfError::transient)?;
    let status = response.status();
    let retry_after = response.headers().get(RETRY_AFTER);
    let delay = Duration::from_secs(retry_after.and_then(|value| value.to_str().ok()?.parse().ok()).unwrap_or(0));
    let is_busy = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
    let kind = match status {
        // 303 points to an existing session that equals the requested session.
        _ if status.is_success() || status == StatusCode::SEE_OTHER => return Ok(response),
        _ if is_busy || retry_after.is_some() => PcfErrorKind::Transient(delay),
        StatusCode::NOT_FOUND => PcfErrorKind::Gone,
        StatusCode::BAD_REQUEST => PcfErrorKind::Malformed,
        StatusCode::FORBIDDEN => PcfErrorKind::Forbidden,
        _ => PcfErrorKind::Permanent,
    };
    // Open5GS gives its reason in `title` instead of `cause`.
    let problem: Value = serde_json::from_slice(response.body()).unwrap_or_default();
    let reason = ["cause", "title"].into_iter().find_map(|key| problem[key].as_str()).unwrap_or_default();
    let cause = format!("it has answered {status} {}", printable(reason).take(200).collect::<String>());
    Err(PcfError { kind, cause: cause.trim_end().into() })
}

fn created_session(response: io::Result<Response>) -> Result<CreatedSession, PcfError> {
    let response = check_status(response)?;
    let no_location = || PcfError { kind: PcfErrorKind::Permanent, cause: "it has given no Location".into() };
    let location = location_in(&response).ok_or_else(no_location)?;
    let features = Features::in_response(&serde_json::from_slice(response.body()).unwrap_or_default());
    Ok(CreatedSession { path: location.path().into(), features })
}

fn location_in(response: &Response) -> Option<Uri> {
    Uri::try_from(response.headers().get(LOCATION)?.as_bytes()).ok()
}

/// Reads the body of a request or a response, up to [`MAX_BODY_SIZE`].
pub async fn read_body(mut stream: h2::RecvStream) -> io::Result<Bytes> {
    let mut body = Vec::new();
    while let Some(piece) = stream.data().await.transpose().map_err(io::Error::other)? {
        if body.len() + piece.len() > MAX_BODY_SIZE {
            return Err(io::Error::other(format!("a body is larger than {MAX_BODY_SIZE} bytes")));
        }
        body.extend_from_slice(&piece);
        stream.flow_control().release_capacity(piece.len()).map_err(io::Error::other)?;
    }
    Ok(body.into())
}

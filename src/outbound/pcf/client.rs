//! Sends requests to the PCF over one HTTP/2 connection.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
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
use crate::observe::{Counter, Counters};
use crate::transport::Stream;
use crate::transport::tls::CurrentTls;
use crate::wire::text::printable;
use crate::wire::urgency::Urgency;

const REQUEST_TIME: Duration = Duration::from_secs(5);
/// How long to keep waiting for the response to a create request that has timed out. A session that is created late
/// must be deleted.
const LATE_ANSWER_TIME: Duration = Duration::from_secs(60);
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);
/// The most concurrent requests for ordinary calls. Urgent calls have as many again. The sum is within the 100 streams
/// that RFC 9113 6.5.2 advises.
const MAX_REQUESTS: usize = 50;
const MAX_BODY_SIZE: usize = 64 << 10;

/// The HTTP/2 client for Npcf_PolicyAuthorization.
pub struct Client {
    url: ServiceUrl,
    tls: CurrentTls,
    connection: Mutex<Connection>,
    ordinary_turns: Semaphore,
    urgent_turns: Semaphore,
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
pub struct Failure {
    pub kind: FailureKind,
    cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    /// The request may be retried, but no sooner than after this delay.
    Passing(Duration),
    /// 404: the PCF does not know the application session, or the device's PDU session.
    Gone,
    /// 400: the PCF does not understand the request.
    Malformed,
    /// 403: the PCF does not allow the request.
    Forbidden,
    Final,
}

/// An application session that the PCF has created.
pub struct Created {
    pub path: String,
    pub features: Features,
}

/// A request that can be sent again after a redirect.
#[derive(Clone)]
struct Errand {
    method: Method,
    path: String,
    /// The content type and the body.
    body: Option<(&'static str, Bytes)>,
}

type Answer = http::Response<Bytes>;

impl Failure {
    fn passing(cause: impl ToString) -> Self {
        Self { kind: FailureKind::Passing(Duration::ZERO), cause: cause.to_string() }
    }
}

impl Client {
    pub fn new(settings: &PcfSettings, tls: CurrentTls, counters: Arc<Counters>) -> Self {
        Self {
            url: settings.url.clone(),
            tls,
            connection: Connection::None.into(),
            ordinary_turns: Semaphore::new(MAX_REQUESTS),
            urgent_turns: Semaphore::new(MAX_REQUESTS),
            is_failing: false.into(),
            counters,
        }
    }

    /// Waits for permission to send a request. An urgent call does not queue behind ordinary calls.
    pub async fn turn(&self, urgency: Urgency) -> Option<SemaphorePermit<'_>> {
        let turns = if urgency.is_raised() { &self.urgent_turns } else { &self.ordinary_turns };
        turns.acquire().await.ok()
    }

    /// Creates a session. Only the path of the Location header is used, so later requests go to the configured host
    /// whatever host the PCF names.
    pub async fn create(self: &Arc<Self>, body: &Value) -> Result<Created, Failure> {
        let path = format!("{}/npcf-policyauthorization/v1/app-sessions", self.url.path);
        let errand = Errand { method: Method::POST, path, body: Some(("application/json", body.to_string().into())) };
        let client = self.clone();
        let mut exchange = Box::pin(async move { client.exchange(&errand).await });
        let Ok(answer) = timeout(REQUEST_TIME, &mut exchange).await else {
            let client = self.clone();
            tokio::spawn(async move {
                if let Ok(Ok(late)) = timeout(LATE_ANSWER_TIME, exchange).await.map(|answer| created(judge(answer)?)) {
                    let _ = client.delete(&late.path).await;
                }
            });
            return Err(self.note_silence());
        };
        created(judge(answer)?)
    }

    pub async fn update(&self, session: &str, body: &Value) -> Result<(), Failure> {
        let body = Some(("application/merge-patch+json", body.to_string().into()));
        self.request(&Errand { method: Method::PATCH, path: session.into(), body }).await
    }

    pub async fn delete(&self, session: &str) -> Result<(), Failure> {
        self.request(&Errand { method: Method::POST, path: format!("{session}/delete"), body: None }).await
    }

    /// Logs and counts the outcome of a whole attempt, which may have consisted of several requests.
    pub fn report(&self, outcome: &Result<(), &Failure>) {
        let was_failing = self.is_failing.swap(outcome.is_err(), Relaxed);
        self.counters.add(Counter::PcfFailures, outcome.is_err().into());
        match outcome {
            Ok(()) if was_failing => tracing::info!("the PCF grants requests again"),
            Ok(()) => {}
            Err(Failure { cause, .. }) if was_failing => tracing::debug!("a request to the PCF has failed: {cause}"),
            Err(Failure { cause, .. }) => {
                tracing::warn!("calls go on without bearer priority from the PCF at {}: {cause}", self.url.origin)
            }
        }
    }

    async fn request(&self, errand: &Errand) -> Result<(), Failure> {
        judge(timeout(REQUEST_TIME, self.exchange(errand)).await.map_err(|_| self.note_silence())?).map(drop)
    }

    fn note_silence(&self) -> Failure {
        // The connection may have died silently, so the next request opens a new one.
        if let Ok(mut connection) = self.connection.try_lock() {
            *connection = Connection::None;
        }
        Failure::passing("it does not answer")
    }

    /// Sends a request, and follows one redirect to another PCF of the same set (TS 29.500 6.10.9).
    async fn exchange(&self, errand: &Errand) -> io::Result<Answer> {
        let answer = send(self.connected().await?, &self.url.origin, errand).await?;
        let is_redirected = matches!(answer.status(), StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT);
        let target = location_in(&answer).filter(|_| is_redirected).and_then(|uri| ServiceUrl::parse(&uri.to_string()));
        let Some(target) = target.filter(|target| target.is_secure == self.url.is_secure) else { return Ok(answer) };
        send(self.connect(&target).await?, &target.origin, &Errand { path: target.path, ..errand.clone() }).await
    }

    async fn connected(&self) -> io::Result<SendRequest<Bytes>> {
        let mut connection = self.connection.lock().await;
        match &*connection {
            Connection::Open(sender) if let Ok(sender) = sender.clone().ready().await => return Ok(sender),
            Connection::Refused(at, cause) if at.elapsed() < RECONNECT_PAUSE => {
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
        let stream: Box<dyn Stream> = if url.is_secure {
            Box::new(self.tls.get().for_http2().connect(tcp, url.host.clone()).await?)
        } else {
            Box::new(tcp)
        };
        let (sender, connection) =
            h2::client::Builder::new().enable_push(false).handshake(stream).await.map_err(io::Error::other)?;
        tokio::spawn(connection);
        sender.ready().await.map_err(io::Error::other)
    }
}

async fn send(
    mut connection: SendRequest<Bytes>,
    origin: &str,
    Errand { method, path, body }: &Errand,
) -> io::Result<Answer> {
    // TS 29.500 5.2.2.2: User-Agent begins with the type of the network function.
    let mut request = Request::builder().method(method).uri(format!("{origin}{path}")).header(USER_AGENT, "AF-callout");
    if let Some((kind, _)) = body {
        request = request.header(CONTENT_TYPE, *kind);
    }
    let request = request.body(()).map_err(io::Error::other)?;
    let (response, mut stream) = connection.send_request(request, body.is_none()).map_err(io::Error::other)?;
    if let Some((_, json)) = body {
        stream.send_data(json.clone(), true).map_err(io::Error::other)?;
    }
    let (head, body) = response.await.map_err(io::Error::other)?.into_parts();
    Ok(Answer::from_parts(head, read_body(body).await?))
}

/// Converts an I/O error or an error status into a [`RequestError`].
fn judge(answer: io::Result<Answer>) -> Result<Answer, Failure> {
    let (head, body) = answer.map_err(Failure::passing)?.into_parts();
    let retry_after = head.headers.get(RETRY_AFTER).map(|value| value.to_str().ok().and_then(|it| it.parse().ok()));
    let is_busy = head.status.is_server_error() || head.status == StatusCode::TOO_MANY_REQUESTS;
    let kind = match head.status {
        // 303 points to an existing session that equals the requested session.
        status if status.is_success() || status == StatusCode::SEE_OTHER => return Ok(Answer::from_parts(head, body)),
        _ if is_busy || retry_after.is_some() => {
            FailureKind::Passing(Duration::from_secs(retry_after.flatten().unwrap_or(0)))
        }
        StatusCode::NOT_FOUND => FailureKind::Gone,
        StatusCode::BAD_REQUEST => FailureKind::Malformed,
        StatusCode::FORBIDDEN => FailureKind::Forbidden,
        _ => FailureKind::Final,
    };
    // Open5GS gives its reason in `title` instead of `cause`.
    let problem: Value = serde_json::from_slice(&body).unwrap_or_default();
    let reason = ["cause", "title"].into_iter().find_map(|key| problem[key].as_str()).unwrap_or_default();
    let cause = format!("it has answered {} {}", head.status, printable(reason).take(200).collect::<String>());
    Err(Failure { kind, cause: cause.trim_end().into() })
}

fn created(answer: Answer) -> Result<Created, Failure> {
    let location = location_in(&answer);
    let location =
        location.ok_or_else(|| Failure { kind: FailureKind::Final, cause: "it has given no Location".into() })?;
    let features = Features::in_answer(&serde_json::from_slice(answer.body()).unwrap_or_default());
    Ok(Created { path: location.path().into(), features })
}

fn location_in(answer: &Answer) -> Option<Uri> {
    Uri::try_from(answer.headers().get(LOCATION)?.as_bytes()).ok()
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

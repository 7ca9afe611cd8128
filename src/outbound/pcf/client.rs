//! Requests to the PCF, over one HTTP/2 connection.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use http::header::{CONTENT_TYPE, LOCATION, USER_AGENT};
use http::{Method, Request, StatusCode, Uri};
use serde_json::Value;
use tokio::net::TcpStream;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout};

use super::read_body;
use crate::config::{PcfSettings, ServiceUrl};
use crate::observe::{Counter, Counters};
use crate::transport::Stream;
use crate::transport::tls::CurrentTls;
use crate::wire::text::printable;
use crate::wire::urgency::Urgency;

const REQUEST_TIME: Duration = Duration::from_secs(5);
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);
/// For ordinary calls, and as many again for urgent ones: together within the 100 streams that RFC 9113 6.5.2 advises.
const MAX_REQUESTS: usize = 50;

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Worth another try.
    Passing,
    /// The PCF does not know the session.
    Gone,
    Final,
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

    /// An urgent call does not queue behind ordinary ones.
    pub async fn turn(&self, urgency: Urgency) -> Option<SemaphorePermit<'_>> {
        let turns = if urgency.is_raised() { &self.urgent_turns } else { &self.ordinary_turns };
        turns.acquire().await.ok()
    }

    /// Gives the session's path. Whatever host the PCF names with it, we stay with the one that is configured.
    pub async fn create(&self, body: &Value) -> Result<String, Failure> {
        let path = format!("{}/npcf-policyauthorization/v1/app-sessions", self.url.path);
        let location = self.request(Method::POST, &path, Some(("application/json", body))).await?;
        location.map(|uri| uri.path().to_owned()).ok_or_else(|| self.fail("it has given no Location", Failure::Final))
    }

    pub async fn update(&self, session: &str, body: &Value) -> Result<(), Failure> {
        self.request(Method::PATCH, session, Some(("application/merge-patch+json", body))).await.map(drop)
    }

    pub async fn delete(&self, session: &str) -> Result<(), Failure> {
        self.request(Method::POST, &format!("{session}/delete"), None).await.map(drop)
    }

    async fn request(&self, method: Method, path: &str, body: Option<(&str, &Value)>) -> Result<Option<Uri>, Failure> {
        let Ok(outcome) = timeout(REQUEST_TIME, self.exchange(method, path, body)).await else {
            // The connection may be dead without our having been told.
            if let Ok(mut connection) = self.connection.try_lock() {
                *connection = Connection::None;
            }
            return Err(self.fail("it does not answer", Failure::Passing));
        };
        let (head, body) = outcome.map_err(|error| self.fail(error, Failure::Passing))?;
        let failure = match head.status {
            // 303 names a session that is the same as the one asked for.
            status if status.is_success() || status == StatusCode::SEE_OTHER => {
                if self.is_failing.swap(false, Relaxed) {
                    tracing::info!("the PCF grants requests again");
                }
                return Ok(head.headers.get(LOCATION).and_then(|location| Uri::try_from(location.as_bytes()).ok()));
            }
            StatusCode::NOT_FOUND => Failure::Gone,
            status if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => Failure::Passing,
            _ => Failure::Final,
        };
        let problem: Value = serde_json::from_slice(&body).unwrap_or_default();
        let cause: String = printable(problem["cause"].as_str().unwrap_or_default()).take(100).collect();
        Err(self.fail(format!("it has answered {} {cause}", head.status).trim_end(), failure))
    }

    async fn exchange(
        &self,
        method: Method,
        path: &str,
        body: Option<(&str, &Value)>,
    ) -> io::Result<(http::response::Parts, Bytes)> {
        // TS 29.500 5.2.2.2: it begins with the type of the network function.
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.url.origin))
            .header(USER_AGENT, "AF-callout");
        if let Some((kind, _)) = body {
            request = request.header(CONTENT_TYPE, kind);
        }
        let request = request.body(()).map_err(io::Error::other)?;
        let (response, mut stream) =
            self.connected().await?.send_request(request, body.is_none()).map_err(io::Error::other)?;
        if let Some((_, json)) = body {
            stream.send_data(json.to_string().into(), true).map_err(io::Error::other)?;
        }
        let (head, body) = response.await.map_err(io::Error::other)?.into_parts();
        Ok((head, read_body(body).await?))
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
        let outcome = self.connect().await;
        *connection = match &outcome {
            Ok(sender) => Connection::Open(sender.clone()),
            Err(error) => Connection::Refused(Instant::now(), error.to_string()),
        };
        outcome
    }

    async fn connect(&self) -> io::Result<SendRequest<Bytes>> {
        let tcp = TcpStream::connect((&*self.url.host, self.url.port)).await?;
        tcp.set_nodelay(true)?;
        let stream: Box<dyn Stream> = if self.url.is_secure {
            Box::new(self.tls.get().for_http2().connect(tcp, self.url.host.clone()).await?)
        } else {
            Box::new(tcp)
        };
        let (sender, connection) =
            h2::client::Builder::new().enable_push(false).handshake(stream).await.map_err(io::Error::other)?;
        tokio::spawn(connection);
        sender.ready().await.map_err(io::Error::other)
    }

    fn fail(&self, cause: impl std::fmt::Display, failure: Failure) -> Failure {
        self.counters.count(Counter::PcfFailures);
        match self.is_failing.swap(true, Relaxed) {
            false => tracing::warn!("calls go on without bearer priority from the PCF at {}: {cause}", self.url.origin),
            true => tracing::debug!("a request to the PCF has failed: {cause}"),
        }
        failure
    }
}

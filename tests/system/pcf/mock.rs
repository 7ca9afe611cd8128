//! A mock PCF, which responds as the standard specifies, as Open5GS 2.8 does, or as free5GC does.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;

use crate::lab::{TIMEOUT, loopback};

pub const ROOT: &str = "/npcf-policyauthorization/v1";

/// The PCF that the mock imitates.
#[derive(Clone, Copy)]
pub enum Implementation {
    Standard,
    /// Open5GS, with the 5QIs for which the subscriber has a PCC rule. The only QoS profile is `mc-emergency`, with 5QI
    /// 65.
    Open5gs(&'static [u8]),
    Free5gc,
}

/// A way in which the mock departs from a prompt, successful response.
pub enum InjectedFault {
    Busy,
    NoPduSession,
    /// The response takes a second.
    Slow,
    /// The response comes after the server's request has timed out.
    Late,
    Redirection,
}

#[derive(Debug)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub content_type: Option<String>,
    pub body: Value,
}

pub struct MockPcf {
    pub address: SocketAddr,
    pub requests: mpsc::UnboundedReceiver<Request>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    pub sessions: BTreeMap<usize, Session>,
    pub created: usize,
    /// The faults to apply to the next requests, one for each request.
    pub faults: VecDeque<InjectedFault>,
}

#[derive(Debug)]
pub struct Session {
    pub qos_indexes: BTreeSet<u8>,
    pub priority: Value,
}

#[derive(Clone)]
struct Service {
    implementation: Implementation,
    address: SocketAddr,
    state: Arc<Mutex<State>>,
    requests: mpsc::UnboundedSender<Request>,
}

impl MockPcf {
    pub async fn start(implementation: Implementation) -> Self {
        let (listener, (sender, requests)) = (TcpListener::bind(loopback(0)).await.unwrap(), mpsc::unbounded_channel());
        let (address, state) = (listener.local_addr().unwrap(), Arc::<Mutex<State>>::default());
        let service = Service { implementation, address, state: state.clone(), requests: sender };
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(service.clone().serve_connection(stream));
            }
        });
        Self { address, requests, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// The next two requests: one for each leg of a private call.
    pub async fn next_two(&mut self) -> [Request; 2] {
        let mut next = async || tokio::time::timeout(TIMEOUT, self.requests.recv()).await.unwrap().unwrap();
        [next().await, next().await]
    }

    pub async fn wait_until(&mut self, what: &str, condition: impl Fn(&State) -> bool) {
        while !condition(&self.state()) {
            let next = tokio::time::timeout(TIMEOUT, self.requests.recv()).await;
            next.unwrap_or_else(|_| panic!("still waiting until {what}: {:?}", self.state().sessions));
        }
    }
}

impl Service {
    async fn serve_connection(self, stream: TcpStream) {
        let mut connection = h2::server::handshake(stream).await.unwrap();
        while let Some(Ok((request, responder))) = connection.accept().await {
            tokio::spawn(self.clone().handle_request(request, responder));
        }
    }

    async fn handle_request(
        self,
        request: http::Request<h2::RecvStream>,
        mut responder: h2::server::SendResponse<Bytes>,
    ) {
        let ((head, mut stream), mut body) = (request.into_parts(), Vec::new());
        while let Some(Ok(piece)) = stream.data().await {
            stream.flow_control().release_capacity(piece.len()).unwrap();
            body.extend(piece);
        }
        let request = Request {
            method: head.method.to_string(),
            path: head.uri.path().to_owned(),
            content_type: head.headers.get("content-type").map(|value| value.to_str().unwrap().to_owned()),
            body: if body.is_empty() { Value::Null } else { serde_json::from_slice(&body).unwrap() },
        };
        let (fault, status) = (self.state.lock().faults.pop_front(), |it: u16| http::Response::builder().status(it));
        let (response, body) = match fault {
            Some(InjectedFault::Busy) => (status(403).header("retry-after", 1), Value::Null),
            Some(InjectedFault::NoPduSession) => (status(404), Value::Null),
            Some(InjectedFault::Redirection) => (status(307).header("location", head.uri.to_string()), Value::Null),
            Some(InjectedFault::Slow | InjectedFault::Late) | None => match self.apply(&request) {
                Ok(Some((number, body))) => (
                    status(201).header("location", format!("http://{}{ROOT}/app-sessions/{number}", self.address)),
                    body,
                ),
                Ok(None) => (status(204), Value::Null),
                Err(refusal) => (status(refusal), Value::Null),
            },
        };
        match fault {
            Some(InjectedFault::Slow) => tokio::time::sleep(Duration::from_secs(1)).await,
            Some(InjectedFault::Late) => tokio::time::sleep(Duration::from_secs(6)).await,
            _ => {}
        }
        let mut stream = responder.send_response(response.body(()).unwrap(), body.is_null()).unwrap();
        if !body.is_null() {
            stream.send_data(body.to_string().into(), true).unwrap();
        }
        let _ = self.requests.send(request);
    }

    /// Applies a request. Returns the number and the response body if a session was created, or the HTTP status of a
    /// refusal as the error.
    fn apply(&self, Request { method, path, body, .. }: &Request) -> Result<Option<(usize, Value)>, u16> {
        let (state, data) = (&mut *self.state.lock(), &body["ascReqData"]);
        let Some(number) = path.split('/').find_map(|segment| segment.parse::<usize>().ok()) else {
            let session = Session { qos_indexes: self.qos_indexes(data)?, priority: data["resPrio"].clone() };
            state.created += 1;
            state.sessions.insert(state.created, session);
            let answer = match self.implementation {
                Implementation::Standard => json!({ "ascRespData": { "suppFeat": data["suppFeat"] } }),
                Implementation::Open5gs(_) => json!({ "ascReqData": { "suppFeat": "8000010" } }),
                Implementation::Free5gc => json!({ "ascRespData": { "suppFeat": "0" } }),
            };
            return Ok(Some((state.created, answer)));
        };
        let session = state.sessions.get_mut(&number).ok_or(404_u16)?;
        match (&**method, self.implementation) {
            ("POST", _) => _ = state.sessions.remove(&number),
            // free5GC looks for the members of the patch outside ascReqData, so the update has no effect.
            (_, Implementation::Free5gc) => {}
            // No rule is ever removed.
            _ => {
                session.qos_indexes.extend(self.qos_indexes(data)?);
                session.priority = data["resPrio"].clone();
            }
        }
        Ok(None)
    }

    fn qos_indexes(&self, data: &Value) -> Result<BTreeSet<u8>, u16> {
        let Implementation::Open5gs(rules) = self.implementation else { return Ok(BTreeSet::new()) };
        let index_of = |component: &Value| {
            let index = match (component["qosReference"].as_str(), component["medType"].as_str()) {
                (Some("mc-emergency"), _) => 65,
                (Some(_), _) => return Err(403),
                (None, Some("AUDIO")) => 1,
                (None, Some("VIDEO")) => 2,
                (None, Some("CONTROL")) => 5,
                (None, _) => return Err(400),
            };
            rules.contains(&index).then_some(index).ok_or(403)
        };
        data["medComponents"].as_object().ok_or(400_u16)?.values().map(index_of).collect()
    }
}

//! Asking a PCF for bearer priority over N5 (TS 29.514), on a thread of its own.
//!
//! A call only says what it wants now. A task for each leg makes the PCF agree with that, in its own time.

mod bodies;
mod callback;
mod client;
mod session;

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::JoinHandle;
use std::time::Duration;

use bytes::Bytes;
use dashmap::DashMap;
use ipnet::IpNet;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::task::JoinSet;

use self::client::Client;
use crate::config::PcfSettings;
use crate::observe::Observer;
use crate::transport::threads;
use crate::transport::tls::CurrentTls;
use crate::wire::sdp::MediaKind;
use crate::wire::service::Service;
use crate::wire::urgency::{ResourcePriority, Urgency};

/// How long a stopping server waits for its deletions.
const PARTING_TIME: Duration = Duration::from_secs(1);
const MAX_BODY_SIZE: usize = 64 << 10;

/// What one leg of a call wants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bearer {
    pub service: Service,
    pub urgency: Urgency,
    pub priority: ResourcePriority,
    pub device: IpAddr,
    /// By kind: that of RTP or control, and that of RTCP.
    pub flows: [[Option<Flow>; 2]; MediaKind::ALL.len()],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub server: SocketAddr,
    pub device: SocketAddr,
}

/// Its queue is as bounded as the calls are.
pub struct Pcf {
    openings: mpsc::UnboundedSender<Opening>,
    devices: Option<Vec<IpNet>>,
}

/// It is deleted when it is dropped.
pub struct AppSession(watch::Sender<Bearer>);

/// The thread stops when this is dropped.
pub struct PcfThread(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

struct Opening {
    wanted: watch::Receiver<Bearer>,
    on_termination: Box<dyn Fn() + Send + Sync>,
}

struct Shared {
    settings: PcfSettings,
    tls: CurrentTls,
    client: Arc<Client>,
    observer: Arc<Observer>,
    /// The PCF has refused the media type APPLICATION, and has granted the same request without.
    lacks_application: AtomicBool,
    /// By the unguessable part of a session's notification URI.
    terminations: DashMap<u128, Arc<Notify>>,
}

impl Bearer {
    /// By kind, for the kinds that it has.
    fn references<'a>(&self, settings: &'a PcfSettings) -> [Option<&'a str>; MediaKind::ALL.len()] {
        let configured = &settings.qos_references[self.urgency.index()];
        MediaKind::ALL.map(|kind| configured[kind.index()].as_deref().filter(|_| self.flows[kind.index()][0].is_some()))
    }
}

impl Pcf {
    pub fn start(
        settings: PcfSettings,
        listener: TcpListener,
        tls: CurrentTls,
        observer: Arc<Observer>,
    ) -> io::Result<(Self, PcfThread)> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = {
            let _entered = runtime.enter();
            tokio::net::TcpListener::from_std(listener)?
        };
        let devices = settings.devices.clone();
        let shared = Arc::new(Shared {
            client: Client::new(&settings, tls.clone(), observer.counters.clone()).into(),
            observer,
            lacks_application: false.into(),
            settings,
            tls,
            terminations: DashMap::new(),
        });
        let ((sender, openings), (stopper, stop)) = (mpsc::unbounded_channel(), oneshot::channel());
        let thread = threads::spawn("pcf", move || {
            runtime.spawn(callback::serve(listener, shared.clone()));
            runtime.block_on(run(&shared, openings, stop));
            runtime.shutdown_background();
        })?;
        Ok((Self { openings: sender, devices }, PcfThread(Some((stopper, thread)))))
    }

    /// A wired position has no PDU session, so the PCF would refuse each of its calls.
    pub fn serves(&self, device: IpAddr, is_fixed_position: impl FnOnce() -> bool) -> bool {
        match &self.devices {
            Some(networks) => networks.iter().any(|network| network.contains(&device)),
            None => !is_fixed_position(),
        }
    }

    /// `on_termination` is called if the PCF ends the session.
    pub fn open(&self, bearer: Bearer, on_termination: impl Fn() + Send + Sync + 'static) -> AppSession {
        let (sender, wanted) = watch::channel(bearer);
        // The thread stops only after the calls have.
        let _ = self.openings.send(Opening { wanted, on_termination: Box::new(on_termination) });
        AppSession(sender)
    }
}

impl AppSession {
    pub fn update(&self, bearer: Bearer) {
        self.0.send_if_modified(|wanted| std::mem::replace(wanted, bearer) != *wanted);
    }
}

impl Drop for PcfThread {
    fn drop(&mut self) {
        if let Some((stopper, thread)) = self.0.take() {
            drop(stopper);
            let _ = thread.join();
        }
    }
}

async fn run(shared: &Arc<Shared>, mut openings: mpsc::UnboundedReceiver<Opening>, mut stop: oneshot::Receiver<()>) {
    let mut sessions = JoinSet::new();
    loop {
        tokio::select! {
            Some(opening) = openings.recv() => drop(sessions.spawn(session::keep(shared.clone(), opening))),
            Some(_) = sessions.join_next() => {}
            _ = &mut stop => break,
        }
    }
    let _ = tokio::time::timeout(PARTING_TIME, async { while sessions.join_next().await.is_some() {} }).await;
}

async fn read_body(mut stream: h2::RecvStream) -> io::Result<Bytes> {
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

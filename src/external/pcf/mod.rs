//! Asks a PCF for bearer priority over N5 (TS 29.514), on a separate thread.
//!
//! A call only states which bearer it wants now. For each leg, a task sends the requests that bring the PCF to that
//! state. The call never waits for the task.

mod bearer;
mod bodies;
mod callback;
mod client;
mod session;

use std::io;
use std::net::{IpAddr, TcpListener};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use ipnet::IpNet;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

pub use self::bearer::{Bearer, IpFlow, MediaFlows};
use self::client::PcfClient;
use self::session::{OpenRequest, PcfContext};
use crate::config::PcfSettings;
use crate::observe::Observer;
use crate::threads;
use crate::transport::tls::CurrentTls;

/// How long a stopping server waits for its sessions to be deleted.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// The handle through which calls open application sessions. The queue is bounded by the number of calls.
pub struct Pcf {
    requests: UnboundedSender<OpenRequest>,
    devices: Option<Vec<IpNet>>,
}

/// The application session of one leg. Dropping this value deletes the session at the PCF.
pub struct AppSession(watch::Sender<Bearer>);

/// The PCF thread. Dropping this value stops the thread.
pub struct PcfThread {
    stopper: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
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
        let context = Arc::new(PcfContext {
            client: PcfClient::new(&settings, tls.clone(), observer.counters.clone()).into(),
            observer,
            lacks_application: false.into(),
            settings,
            tls,
            terminations: Default::default(),
        });
        let ((sender, requests), (stopper, stop)) = (mpsc::unbounded_channel(), oneshot::channel());
        let thread = threads::spawn("pcf", move || {
            runtime.spawn(callback::serve(listener, context.clone()));
            runtime.block_on(run(context, requests, stop));
            runtime.shutdown_background();
        })?;
        Ok((Self { requests: sender, devices }, PcfThread { stopper: Some(stopper), thread: Some(thread) }))
    }

    /// Whether to ask the PCF for this device's bearers. A wired position has no PDU session, so the PCF would refuse
    /// each of its calls.
    pub fn serves(&self, device: IpAddr, is_fixed_position: impl FnOnce() -> bool) -> bool {
        match &self.devices {
            Some(networks) => networks.iter().any(|network| network.contains(&device)),
            None => !is_fixed_position(),
        }
    }

    /// Opens an application session. `on_termination` is called if the PCF terminates the session.
    pub fn open(&self, bearer: Bearer, on_termination: impl Fn() + Send + Sync + 'static) -> AppSession {
        let (sender, wanted) = watch::channel(bearer);
        // The send cannot fail while there are calls, because the thread stops after the calls do.
        let _ = self.requests.send(OpenRequest { wanted, on_termination: Box::new(on_termination) });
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
        drop(self.stopper.take());
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

async fn run(context: Arc<PcfContext>, mut queue: UnboundedReceiver<OpenRequest>, mut stop: oneshot::Receiver<()>) {
    let mut sessions = JoinSet::new();
    loop {
        tokio::select! {
            Some(request) = queue.recv() => drop(sessions.spawn(session::maintain(context.clone(), request))),
            Some(_) = sessions.join_next() => {}
            _ = &mut stop => break,
        }
    }
    let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, async { while sessions.join_next().await.is_some() {} }).await;
}

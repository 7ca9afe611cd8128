//! The client library: a core without I/O, and its tokio driver.

mod alert;
mod backlog;
mod clip;
pub mod core;
mod documents;
mod driver;
mod error;
mod event;
mod handle;
pub mod media;
mod options;
pub mod protection;
pub mod sockets;
pub mod states;

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

pub use self::alert::{Alert, AlertOptions};
use self::backlog::Backlog;
pub use self::backlog::Events;
pub use self::clip::{Clip, ClipError};
use self::core::{Agent, AlertAction, Declaration};
pub use self::documents::InvalidDocument;
pub use self::driver::{Captured, Tap};
use self::driver::{Driver, Links, Request};
pub use self::error::ClientError;
pub use self::event::{Delay, EndReason, Event, Frame, Reason, Refusal, Sender, Track, Update};
pub use self::handle::Call;
pub use self::options::{CallKind, CallOptions, ClientConfig, TlsOptions};
pub use self::protection::{MediaProtection, Protection};
pub use self::states::{AlertState, CallState, EmergencyStates, PriorityState};
use crate::keys::Keys;
use crate::security::digest::Secret;
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::service::Service;
use crate::wire::xml::presence::Topic;

const REQUEST_QUEUE_LENGTH: usize = 64;

/// One user's device. Dropping it hangs its calls up and logs off; [`Client::close`] also waits for that.
///
/// ```
/// # use callout::{Client, ClientConfig, Service};
/// # async fn run(config: ClientConfig) -> Result<(), Box<dyn std::error::Error>> {
/// let (client, events) = Client::connect(config).await?;
/// client.affiliate(Service::McPtt, ["sip:fire-north@mc.example.org".parse()?]).await?;
/// // Its group's calls now arrive in `events`.
/// client.close().await;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Client {
    driver: mpsc::Sender<Request>,
    closer: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Client {
    /// Opens the sockets and logs on; a fixed position only checks that the server answers.
    ///
    /// From then on it stays logged on by itself. With [`ClientConfig::starts_in_emergency`], a server that is busy or
    /// away is no error either. It must be called within a tokio runtime.
    pub async fn connect(config: ClientConfig) -> Result<(Self, Events), ClientError> {
        Self::connect_with_tap(config, None).await
    }

    /// Places a call. Whether it connects or is refused arrives as an [`Event`].
    pub async fn call(&self, options: CallOptions) -> Result<Call, ClientError> {
        self.ask(|reply| Request::Place(options, reply)).await
    }

    /// Sends an emergency alert with our location, and sets the emergency state. It returns once the server has
    /// taken or refused the alert, however long that takes, and [`Update::AlertDelayed`] tells of a delay. The server's
    /// receipt follows as an [`Update::Alert`], and [`Update::AlertDelivered`] once somebody has the alert.
    pub async fn alert(&self, options: AlertOptions) -> Result<(), ClientError> {
        self.ask(|reply| Request::Alert(AlertAction::Raise, options, reply)).await
    }

    /// Cancels an alert, and if it is our own clears the emergency state. A receipt follows here too.
    /// It fails with [`ClientError::NoAlert`] if there was nothing to cancel.
    pub async fn cancel_alert(&self, options: AlertOptions) -> Result<(), ClientError> {
        self.ask(|reply| Request::Alert(AlertAction::Cancel, options, reply)).await
    }

    /// Makes our later calls ordinary again, after someone else has cancelled our emergency. It cancels nothing.
    pub async fn clear_emergency_state(&self) -> Result<(), ClientError> {
        self.driver.send(Request::ClearEmergencyState).await.map_err(|_| ClientError::Ended)
    }

    /// Makes these the groups to which this device is affiliated, and keeps them so after logging on again.
    /// The server leaves out any that the user may not have: [`Update::Affiliations`] tells what holds, and
    /// [`Update::AffiliationsRefused`] what does not.
    pub async fn affiliate(
        &self,
        service: Service,
        groups: impl IntoIterator<Item = Identity>,
    ) -> Result<(), ClientError> {
        let ids = groups.into_iter().collect();
        self.declare(service, Declaration::Holdings { topic: Topic::Groups, ids, takes_over: false }).await
    }

    /// Makes these the device's active functional aliases. If it may not have one of them, nothing changes.
    pub async fn activate_aliases(
        &self,
        service: Service,
        aliases: impl IntoIterator<Item = Identity>,
    ) -> Result<(), ClientError> {
        let ids = aliases.into_iter().collect();
        self.declare(service, Declaration::Holdings { topic: Topic::Aliases, ids, takes_over: false }).await
    }

    /// The same, taking an alias from another user where that is allowed.
    pub async fn take_over_aliases(
        &self,
        service: Service,
        aliases: impl IntoIterator<Item = Identity>,
    ) -> Result<(), ClientError> {
        let ids = aliases.into_iter().collect();
        self.declare(service, Declaration::Holdings { topic: Topic::Aliases, ids, takes_over: true }).await
    }

    /// Tells the server where we are, for our alerts, for the group calls that we make and for others' criteria.
    pub async fn report_location(&self, service: Service, location: Location) -> Result<(), ClientError> {
        self.declare(service, Declaration::Location(location)).await
    }

    /// Logs on with this token from now on. Call it before the last one expires.
    pub async fn renew_token(&self, token: impl Into<Secret>) -> Result<(), ClientError> {
        self.driver.send(Request::RenewToken(token.into())).await.map_err(|_| ClientError::Ended)
    }

    /// Uses these keys from now on. Call it when a key period or a group has new ones. Group calls in
    /// progress follow. The client also reads its folder again by itself when it meets a key that it lacks.
    pub async fn renew_keys(&self, keys: Keys) -> Result<(), ClientError> {
        self.driver.send(Request::RenewKeys(keys)).await.map_err(|_| ClientError::Ended)
    }

    /// Hangs every call up and logs off, and waits up to two seconds for the server to confirm it.
    pub async fn close(self) {
        drop(self.closer);
        let _ = self.task.await;
    }

    async fn declare(&self, service: Service, declaration: Declaration) -> Result<(), ClientError> {
        self.ask(|reply| Request::Declare(service, declaration, reply)).await
    }

    async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<Result<T, ClientError>>) -> Request,
    ) -> Result<T, ClientError> {
        let (reply, outcome) = oneshot::channel();
        self.driver.send(request(reply)).await.map_err(|_| ClientError::Ended)?;
        outcome.await.unwrap_or(Err(ClientError::Ended))
    }

    pub(crate) async fn connect_with_tap(
        config: ClientConfig,
        tap: Option<Tap>,
    ) -> Result<(Self, Events), ClientError> {
        let (server, mut random) = (config.server, rand::make_rng());
        let (device, sockets) = sockets::open(config, &mut random)?;
        let local = device.address(core::Channel::Control);
        let (requester, requests) = mpsc::channel(REQUEST_QUEUE_LENGTH);
        let (backlog, events) = Backlog::new();
        let (connected, outcome) = oneshot::channel();
        let (closer, closed) = oneshot::channel();
        let links = Links { requests, requester: requester.clone(), backlog, connected: Some(connected), closed, tap };
        let driver = Driver::new(Agent::new(device, random), sockets, links)
            .map_err(|error| ClientError::Listen(local, error))?;
        let client = Self { driver: requester, closer, task: tokio::spawn(driver.run()) };
        match outcome.await.unwrap_or(Err(ClientError::NoServer(server))) {
            Ok(()) => Ok((client, events)),
            Err(error) => {
                client.close().await;
                Err(error)
            }
        }
    }
}

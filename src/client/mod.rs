//! The client library: the public API, a core without I/O in [`core`], and the tokio driver that runs the core.

mod alert;
mod application_update;
mod call_handle;
mod call_options;
mod clip;
mod config;
pub mod core;
mod documents;
mod driver;
pub mod emergency_states;
mod error;
mod event;
mod event_queue;
mod frame;
pub mod key_check;
pub mod media;
mod refusal;
pub mod sockets;

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

pub use self::alert::{Alert, AlertOptions};
pub use self::application_update::Update;
pub use self::call_handle::Call;
use self::call_handle::{Request, send_request};
pub use self::call_options::{CallKind, CallOptions};
pub use self::clip::{Clip, ClipError};
pub use self::config::{ClientConfig, MediaProtection, Protection, TlsOptions};
use self::core::{Agent, AlertAction, Publication};
pub use self::documents::InvalidDocument;
pub use self::driver::{Captured, Tap};
use self::driver::{Channels, Driver};
pub use self::emergency_states::{AlertState, CallState, EmergencyStates, PriorityState};
pub use self::error::ClientError;
pub use self::event::{Delay, EndReason, Event, Reason, Sender};
use self::event_queue::EventQueue;
pub use self::event_queue::Events;
pub use self::frame::{Frame, Track};
pub use self::refusal::Refusal;
use crate::key_folder::Keys;
use crate::security::digest::Secret;
use crate::wire::xml::presence::MembershipKind;
use crate::wire::{Identity, Location, Service};

const REQUEST_QUEUE_LENGTH: usize = 64;

/// An MCVideo and MCPTT client for one user's device.
///
/// [`Client::connect`] returns the client together with its [`Events`]. Dropping the client hangs up its calls and logs
/// off in the background. [`Client::close`] does the same, and waits until that is done.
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
    /// Opens the sockets and logs on, which is SIP registration and service authorisation. A fixed position (see
    /// [`ClientConfig`]) only checks that the server responds.
    ///
    /// The client then stays logged on by itself. With [`ClientConfig::starts_in_emergency`], the method succeeds even
    /// if the server is busy or unreachable.
    ///
    /// The method must be called within a tokio runtime.
    pub async fn connect(config: ClientConfig) -> Result<(Self, Events), ClientError> {
        Self::connect_with_tap(config, None).await
    }

    /// Places a call, and returns without waiting for the callee. [`Event::Connected`] or [`Event::Ended`] gives the
    /// result.
    pub async fn call(&self, options: CallOptions) -> Result<Call, ClientError> {
        send_request(&self.driver, |reply| Request::Place(options, reply)).await
    }

    /// Sends an emergency alert with our location, and sets the user's emergency state.
    ///
    /// The method returns once the server has accepted or finally rejected the alert, however long that takes.
    /// [`Update::AlertDelayed`] reports a delay. The server's receipt follows as an [`Update::Alert`].
    /// [`Update::AlertDelivered`] follows once the alert has reached another user.
    pub async fn alert(&self, options: AlertOptions) -> Result<(), ClientError> {
        send_request(&self.driver, |reply| Request::Alert(AlertAction::Raise, options, reply)).await
    }

    /// Cancels an emergency alert. If the alert is our own, also clears the user's emergency state.
    ///
    /// The server's receipt follows as an [`Update::Alert`]. The method fails with [`ClientError::NoAlert`] if there
    /// was no alert to cancel.
    pub async fn cancel_alert(&self, options: AlertOptions) -> Result<(), ClientError> {
        send_request(&self.driver, |reply| Request::Alert(AlertAction::Cancel, options, reply)).await
    }

    /// Clears the user's emergency state, so that later calls are ordinary calls again. Use this method after another
    /// user has cancelled our emergency. The method sends nothing to the server, and cancels nothing.
    pub async fn clear_emergency_state(&self) -> Result<(), ClientError> {
        self.driver.send(Request::ClearEmergencyState).await.map_err(|_| ClientError::Ended)
    }

    /// Replaces the list of groups to which this device is affiliated. The client restores the list after each log-on.
    ///
    /// The server leaves out any group to which the user may not affiliate. [`Update::Affiliations`] reports the
    /// accepted groups, and [`Update::AffiliationsRefused`] reports the other groups.
    pub async fn affiliate(
        &self,
        service: Service,
        groups: impl IntoIterator<Item = Identity>,
    ) -> Result<(), ClientError> {
        let ids = groups.into_iter().collect();
        self.publish(service, Publication::Presence { topic: MembershipKind::Groups, ids, takes_over: false }).await
    }

    /// Replaces the list of this device's active functional aliases. If the user may not have one of the aliases,
    /// nothing changes. [`Update::Aliases`] reports the result.
    pub async fn activate_aliases(
        &self,
        service: Service,
        aliases: impl IntoIterator<Item = Identity>,
    ) -> Result<(), ClientError> {
        let ids = aliases.into_iter().collect();
        self.publish(service, Publication::Presence { topic: MembershipKind::Aliases, ids, takes_over: false }).await
    }

    /// Like [`Self::activate_aliases`], and also takes an alias over from another user where that is allowed.
    pub async fn take_over_aliases(
        &self,
        service: Service,
        aliases: impl IntoIterator<Item = Identity>,
    ) -> Result<(), ClientError> {
        let ids = aliases.into_iter().collect();
        self.publish(service, Publication::Presence { topic: MembershipKind::Aliases, ids, takes_over: true }).await
    }

    /// Reports our location to the server. The location is used for our alerts, for the group calls that we make, and
    /// for matching the criteria of other users' ad hoc calls.
    pub async fn report_location(&self, service: Service, location: Location) -> Result<(), ClientError> {
        self.publish(service, Publication::Location(location)).await
    }

    /// Replaces the access token, and logs on again with the new token. Call this method before the old token expires.
    pub async fn renew_token(&self, token: impl Into<Secret>) -> Result<(), ClientError> {
        self.driver.send(Request::RenewToken(token.into())).await.map_err(|_| ClientError::Ended)
    }

    /// Replaces the keys. Call this method when there are new keys for a key period or for a group. Group calls in
    /// progress switch to the new keys.
    ///
    /// The client also reloads its key folder by itself when it receives media with a key that it lacks.
    pub async fn renew_keys(&self, keys: Keys) -> Result<(), ClientError> {
        self.driver.send(Request::RenewKeys(keys)).await.map_err(|_| ClientError::Ended)
    }

    /// Hangs up every call and logs off. Waits up to two seconds for the server's responses.
    pub async fn close(self) {
        drop(self.closer);
        let _ = self.task.await;
    }

    async fn publish(&self, service: Service, publication: Publication) -> Result<(), ClientError> {
        send_request(&self.driver, |reply| Request::Publish(service, publication, reply)).await
    }

    pub(crate) async fn connect_with_tap(
        config: ClientConfig,
        tap: Option<Tap>,
    ) -> Result<(Self, Events), ClientError> {
        let (server, mut random) = (config.server, rand::make_rng());
        let (device, sockets) = sockets::open(config, &mut random)?;
        let local = device.address(core::Channel::Control);
        let (sender, requests) = mpsc::channel(REQUEST_QUEUE_LENGTH);
        let (event_queue, events) = EventQueue::new();
        let (connected, outcome) = oneshot::channel();
        let (closer, closed) = oneshot::channel();
        let connected = Some(connected);
        let channels = Channels { requests, request_sender: sender.clone(), event_queue, connected, closed, tap };
        let driver = Driver::new(Agent::new(device, random), sockets, channels)
            .map_err(|error| ClientError::Listen(local, error))?;
        let client = Self { driver: sender, closer, task: tokio::spawn(driver.run()) };
        match outcome.await.unwrap_or(Err(ClientError::NoServer(server))) {
            Ok(()) => Ok((client, events)),
            Err(error) => {
                client.close().await;
                Err(error)
            }
        }
    }
}

//! The handle through which an application controls one call, and the requests that handles send to the driver.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::core::{
    Action, AlertAction, CallNumber, CallProperties, Focus, GroupAction, MediaAction, Publication, UrgencyAction,
};
use super::{AlertOptions, CallKind, CallOptions, ClientError, Clip, Frame, Sender};
use crate::key_folder::Keys;
use crate::security::digest::Secret;
use crate::wire::{Identity, Location, Priority, Service, Urgency};

/// A handle to one call. Clones refer to the same call. Dropping all handles does not end the call.
///
/// The asynchronous methods return as soon as the client has accepted the request. The result arrives later as an
/// [`Event`](super::Event). After the call has ended, the methods fail with [`ClientError::Ended`].
///
/// ```
/// # use callout::{Call, ClientError, Clip, Event};
/// # async fn react(call: Call, event: Event, clip: &Clip) -> Result<(), ClientError> {
/// match event {
///     Event::Connected => call.request_to_send().await?,
///     Event::Granted(_) => {
///         call.play(clip).await?;
///         call.release().await?;
///     }
///     Event::Released => call.hang_up().await,
///     _ => {}
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Call(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    id: CallNumber,
    call_info: CallProperties,
    focus: OnceLock<Focus>,
    /// An index into [`Urgency::ALL`].
    urgency: AtomicUsize,
    is_end_to_end: AtomicBool,
    began: Instant,
    driver: mpsc::Sender<Request>,
}

impl Call {
    pub(super) fn new(id: CallNumber, call_info: CallProperties, driver: mpsc::Sender<Request>) -> Self {
        let urgency = call_info.urgency.index().into();
        let (focus, is_end_to_end) = Default::default();
        Self(Arc::new(Shared { id, call_info, urgency, focus, is_end_to_end, began: Instant::now(), driver }))
    }

    pub(super) fn set_focus(&self, focus: Focus) {
        let _ = self.0.focus.set(focus);
    }

    pub(super) fn set_urgency(&self, urgency: Urgency) {
        self.0.urgency.store(urgency.index(), Relaxed);
    }

    pub(super) fn set_end_to_end(&self, is_protected: bool) {
        self.0.is_end_to_end.store(is_protected, Relaxed);
    }

    /// A number that identifies the call within this client. It is not the SIP Call-ID.
    pub fn id(&self) -> u64 {
        self.0.id.0
    }

    /// MCVideo or MCPTT.
    pub fn service(&self) -> Service {
        self.0.call_info.service
    }

    /// The kind of call: private, video push, video pull, or one of the group calls.
    pub fn kind(&self) -> CallKind {
        self.0.call_info.kind
    }

    /// In an outgoing call, the user or group that we called. In an incoming call, the caller. `None` if the server
    /// withholds the caller, or if we called a list of users, called by criteria or rejoined a session.
    pub fn peer(&self) -> Option<&Identity> {
        self.0.call_info.peer.as_ref()
    }

    /// The caller's functional alias, if this is an incoming call and the caller has used an alias.
    pub fn caller_alias(&self) -> Option<&Identity> {
        self.0.call_info.alias.as_ref()
    }

    /// The caller's location, if this is an incoming call and the invitation has a location.
    pub fn caller_location(&self) -> Option<Location> {
        self.0.call_info.location
    }

    /// The group of a group call. In an outgoing call, the group is known once the call has connected.
    pub fn group(&self) -> Option<&Identity> {
        self.0.focus.get()?.group.as_ref()
    }

    /// The session identity of a group call, for [`CallOptions::rejoin`](super::CallOptions::rejoin). The identity is
    /// known at the same time as [`Self::group`].
    pub fn session(&self) -> Option<&str> {
        self.0.focus.get().map(|focus| &*focus.session)
    }

    /// Whether this is a broadcast call, in which only the caller may send.
    pub fn is_broadcast(&self) -> bool {
        self.0.call_info.is_broadcast
    }

    /// Whether the media is protected from end to end, so that no server can read the media. The value is known once
    /// the call has connected, and changes with [`Event::ProtectionChanged`](super::Event::ProtectionChanged).
    pub fn is_end_to_end(&self) -> bool {
        self.0.is_end_to_end.load(Relaxed)
    }

    /// Whether we made the call.
    pub fn is_outgoing(&self) -> bool {
        self.0.call_info.is_outgoing
    }

    /// The urgency that the server has last confirmed. The value may be newer than the events that have been read so
    /// far.
    pub fn urgency(&self) -> Urgency {
        Urgency::ALL[self.0.urgency.load(Relaxed)]
    }

    /// Upgrades the call to an emergency call. The client retries until the server has accepted or finally rejected the
    /// request.
    pub async fn raise_emergency(&self) -> Result<(), ClientError> {
        self.act(Action::Urgency(UrgencyAction::Raise { urgency: Urgency::Emergency, with_alert: false })).await
    }

    /// Like [`Self::raise_emergency`], and also sends an emergency alert to the group or the other party.
    pub async fn raise_emergency_with_alert(&self) -> Result<(), ClientError> {
        self.act(Action::Urgency(UrgencyAction::Raise { urgency: Urgency::Emergency, with_alert: true })).await
    }

    /// Upgrades a group call to an imminent peril call.
    pub async fn raise_imminent_peril(&self) -> Result<(), ClientError> {
        self.act(Action::Urgency(UrgencyAction::Raise { urgency: Urgency::ImminentPeril, with_alert: false })).await
    }

    /// Cancels the emergency or the imminent peril, whoever has raised it. Any alert stays outstanding. If our own
    /// emergency call has not connected yet, the call ends instead.
    pub async fn cancel_urgency(&self) -> Result<(), ClientError> {
        self.act(Action::Urgency(UrgencyAction::Cancel { alert_of: None })).await
    }

    /// Cancels the emergency together with the alert of `originated_by`, who may be our own user or another user.
    pub async fn cancel_emergency_and_alert(&self, originated_by: Identity) -> Result<(), ClientError> {
        self.act(Action::Urgency(UrgencyAction::Cancel { alert_of: Some(originated_by) })).await
    }

    /// Answers an incoming call that is ringing.
    pub async fn answer(&self) -> Result<(), ClientError> {
        self.act(Action::Answer).await
    }

    /// Declines an incoming call that is ringing. The caller gets 480 with warning 110.
    pub async fn decline(&self) -> Result<(), ClientError> {
        self.act(Action::Decline).await
    }

    /// Ends the call, or leaves a group call, in any state. Does nothing if the call has already ended.
    pub async fn hang_up(&self) {
        let _ = self.act(Action::HangUp).await;
    }

    /// Leaves the call because another call needs the device. A ringing call is rejected as busy. Unlike after
    /// [`Self::hang_up`], the server invites us back into a group call.
    pub async fn make_way(&self) {
        let _ = self.act(Action::MakeWay).await;
    }

    /// Ends an ad hoc call for all participants. If we did not start the call, we only leave the call.
    pub async fn end_for_all(&self) -> Result<(), ClientError> {
        self.act(Action::Group(GroupAction::EndForAll)).await
    }

    /// Invites users into an ad hoc call. They may be new users, or users who have left the call.
    pub async fn add(&self, users: impl IntoIterator<Item = Identity>) -> Result<(), ClientError> {
        self.act(Action::Group(GroupAction::Add(users.into_iter().collect()))).await
    }

    /// Removes users from an ad hoc call.
    pub async fn remove(&self, users: impl IntoIterator<Item = Identity>) -> Result<(), ClientError> {
        self.act(Action::Group(GroupAction::Remove(users.into_iter().collect()))).await
    }

    /// Changes the participants of an ad hoc call to the users who meet these criteria.
    pub async fn set_criteria(&self, criteria: impl Into<String>) -> Result<(), ClientError> {
        self.act(Action::Group(GroupAction::SetCriteria(criteria.into()))).await
    }

    /// Subscribes to the participants of a group call. [`Event::Joined`](super::Event::Joined) and
    /// [`Event::Left`](super::Event::Left) then report the participants.
    pub async fn follow_participants(&self) -> Result<(), ClientError> {
        self.act(Action::Group(GroupAction::Subscribe)).await
    }

    /// Requests the floor (MCPTT) or the permission to send video (MCVideo), at our highest priority. The result
    /// arrives as [`Event::Granted`](super::Event::Granted), `Queued` or `Denied`.
    pub async fn request_to_send(&self) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::Request(None))).await
    }

    /// Like [`Self::request_to_send`], but at no more than this priority.
    pub async fn request_to_send_at(&self, priority: Priority) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::Request(Some(priority)))).await
    }

    /// Releases the permission to send, or withdraws our request for the permission.
    pub async fn release(&self) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::Release)).await
    }

    /// Asks for the position of our queued request. The result arrives as [`Event::Queued`](super::Event::Queued).
    pub async fn ask_queue_position(&self) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::RequestQueuePosition)).await
    }

    /// Requests a sender's video. MCPTT speech arrives without a request. See also
    /// [`ClientConfig::receive_all`](super::ClientConfig::receive_all).
    pub async fn start_receiving(&self, sender: &Sender) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::StartReceiving(sender.ssrc().unwrap_or_default()))).await
    }

    /// Asks the server to stop sending us a sender's video.
    pub async fn stop_receiving(&self, sender: &Sender) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::StopReceiving(sender.ssrc().unwrap_or_default()))).await
    }

    /// Requests a key frame from the senders of video, for example for a decoder that has just started. After packet
    /// loss, the client requests a key frame by itself.
    pub async fn request_key_frame(&self) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::RequestKeyFrame)).await
    }

    /// Sends one frame immediately. Fails with [`ClientError::NotPermitted`] unless we have the permission to send.
    pub async fn send(&self, frame: Frame) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::Send(frame))).await
    }

    /// Sends a clip in real time, and returns when the clip has played. Returns an error early if the permission to
    /// send ends.
    pub async fn play(&self, clip: &Clip) -> Result<(), ClientError> {
        let start = Instant::now();
        for frame in clip.frames() {
            sleep_until(start + frame.time).await;
            self.send(Frame { time: start - self.0.began + frame.time, ..frame.clone() }).await?;
        }
        sleep_until(start + clip.duration()).await;
        Ok(())
    }

    async fn act(&self, action: Action) -> Result<(), ClientError> {
        send_request(&self.0.driver, |reply| Request::Act(self.0.id, action, reply)).await
    }
}

impl PartialEq for Call {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Call {}

/// A request from a [`Client`](super::Client) or a [`Call`] to the driver task.
pub enum Request {
    Place(CallOptions, Reply<Call>),
    Act(CallNumber, Action, Reply<()>),
    Publish(Service, Publication, Reply<()>),
    Alert(AlertAction, AlertOptions, Reply<()>),
    ClearEmergencyState,
    RenewToken(Secret),
    RenewKeys(Keys),
}

/// The channel on which the driver returns the result of a [`Request`].
pub type Reply<T> = oneshot::Sender<Result<T, ClientError>>;

/// Sends a request to the driver task, and waits for the reply.
pub async fn send_request<T>(
    driver: &mpsc::Sender<Request>,
    request: impl FnOnce(Reply<T>) -> Request,
) -> Result<T, ClientError> {
    let (reply, outcome) = oneshot::channel();
    driver.send(request(reply)).await.map_err(|_| ClientError::Ended)?;
    outcome.await.unwrap_or(Err(ClientError::Ended))
}

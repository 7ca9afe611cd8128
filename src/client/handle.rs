//! The handle through which a user acts on one call.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::core::{Action, CallId, Focus, GroupAction, MediaAction, Particulars, UrgencyAction};
use super::driver::Request;
use super::{CallKind, ClientError, Clip, Frame, Sender};
use crate::wire::control::Priority;
use crate::wire::identity::Identity;
use crate::wire::location::Location;
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;

/// A call. Clones are the same call, and dropping them does not end it.
///
/// Its methods return once the request is on its way. What comes of it arrives as an
/// [`Event`](super::Event).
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
    id: CallId,
    particulars: Particulars,
    focus: OnceLock<Focus>,
    /// An index into [`Urgency::ALL`].
    urgency: AtomicUsize,
    is_end_to_end: AtomicBool,
    began: Instant,
    driver: mpsc::Sender<Request>,
}

impl Call {
    pub(super) fn new(id: CallId, particulars: Particulars, driver: mpsc::Sender<Request>) -> Self {
        let urgency = particulars.urgency.index().into();
        let (focus, is_end_to_end) = Default::default();
        Self(Arc::new(Shared { id, particulars, urgency, focus, is_end_to_end, began: Instant::now(), driver }))
    }

    pub(super) fn identify(&self, focus: Focus) {
        let _ = self.0.focus.set(focus);
    }

    pub(super) fn set_urgency(&self, urgency: Urgency) {
        self.0.urgency.store(urgency.index(), Relaxed);
    }

    pub(super) fn set_end_to_end(&self, is_protected: bool) {
        self.0.is_end_to_end.store(is_protected, Relaxed);
    }

    /// A number that no other call of this client has.
    pub fn id(&self) -> u64 {
        self.0.id.0
    }

    /// MCVideo or MCPTT.
    pub fn service(&self) -> Service {
        self.0.particulars.service
    }

    /// Private, push, pull or one of the group calls.
    pub fn kind(&self) -> CallKind {
        self.0.particulars.kind
    }

    /// The user or group that we called, or else the caller unless the server withholds it.
    pub fn peer(&self) -> Option<&Identity> {
        self.0.particulars.peer.as_ref()
    }

    /// The caller's functional alias, in a call to us.
    pub fn caller_alias(&self) -> Option<&Identity> {
        self.0.particulars.alias.as_ref()
    }

    /// Where the caller is, if a call to us has said.
    pub fn caller_location(&self) -> Option<Location> {
        self.0.particulars.location
    }

    /// The group of a group call. In a call that we made, it is known once that has connected.
    pub fn group(&self) -> Option<&Identity> {
        self.0.focus.get()?.group.as_ref()
    }

    /// A group call's session identity, for [`CallOptions::rejoin`](super::CallOptions::rejoin). It is known
    /// when the group is.
    pub fn session(&self) -> Option<&str> {
        self.0.focus.get().map(|focus| &*focus.session)
    }

    /// Whether only the caller may send.
    pub fn is_broadcast(&self) -> bool {
        self.0.particulars.is_broadcast
    }

    /// Whether its media is protected so that no server can read it. It is known once the call has connected,
    /// and changes with [`Event::ProtectionChanged`](super::Event::ProtectionChanged).
    pub fn is_end_to_end(&self) -> bool {
        self.0.is_end_to_end.load(Relaxed)
    }

    /// Whether we made the call.
    pub fn is_outgoing(&self) -> bool {
        self.0.particulars.is_outgoing
    }

    /// What the server has last confirmed. It may be ahead of the events that have been taken.
    pub fn urgency(&self) -> Urgency {
        Urgency::ALL[self.0.urgency.load(Relaxed)]
    }

    /// Makes it an emergency call. The client keeps asking until the server has answered.
    pub async fn raise_emergency(&self) -> Result<(), ClientError> {
        self.act(Action::Urgency(UrgencyAction::Raise { urgency: Urgency::Emergency, with_alert: false })).await
    }

    /// The same, with an alert to the group or the other party.
    pub async fn raise_emergency_with_alert(&self) -> Result<(), ClientError> {
        self.act(Action::Urgency(UrgencyAction::Raise { urgency: Urgency::Emergency, with_alert: true })).await
    }

    /// Makes a group call an imminent peril call.
    pub async fn raise_imminent_peril(&self) -> Result<(), ClientError> {
        self.act(Action::Urgency(UrgencyAction::Raise { urgency: Urgency::ImminentPeril, with_alert: false })).await
    }

    /// Makes it an ordinary call again, whoever has raised it. An alert stays outstanding. An emergency call of
    /// ours that has yet to connect ends instead.
    pub async fn cancel_urgency(&self) -> Result<(), ClientError> {
        self.act(Action::Urgency(UrgencyAction::Cancel { alert_of: None })).await
    }

    /// Cancels the emergency, and with it the alert of this user: ourselves, or another.
    pub async fn cancel_emergency_and_alert(&self, originated_by: Identity) -> Result<(), ClientError> {
        self.act(Action::Urgency(UrgencyAction::Cancel { alert_of: Some(originated_by) })).await
    }

    /// Takes a call that is ringing.
    pub async fn answer(&self) -> Result<(), ClientError> {
        self.act(Action::Answer).await
    }

    /// Refuses a call that is ringing, with 480 and warning 110.
    pub async fn decline(&self) -> Result<(), ClientError> {
        self.act(Action::Decline).await
    }

    /// Ends the call, or leaves a group call, whatever state it is in. One that has ended already stays so.
    pub async fn hang_up(&self) {
        let _ = self.act(Action::HangUp).await;
    }

    /// Leaves the call, or refuses it as busy, because another needs the device. Unlike one who has hung up, we are
    /// invited back to a group call.
    pub async fn make_way(&self) {
        let _ = self.act(Action::MakeWay).await;
    }

    /// Ends an ad hoc call for everyone. From anyone but its initiator, that is just leaving it.
    pub async fn end_for_all(&self) -> Result<(), ClientError> {
        self.act(Action::Group(GroupAction::EndForAll)).await
    }

    /// Invites more users to an ad hoc call, or ones who have left it.
    pub async fn add(&self, users: impl IntoIterator<Item = Identity>) -> Result<(), ClientError> {
        self.act(Action::Group(GroupAction::Add(users.into_iter().collect()))).await
    }

    /// Sends users away from an ad hoc call.
    pub async fn remove(&self, users: impl IntoIterator<Item = Identity>) -> Result<(), ClientError> {
        self.act(Action::Group(GroupAction::Remove(users.into_iter().collect()))).await
    }

    /// Makes an ad hoc call's participants those who meet these criteria.
    pub async fn set_criteria(&self, criteria: impl Into<String>) -> Result<(), ClientError> {
        self.act(Action::Group(GroupAction::SetCriteria(criteria.into()))).await
    }

    /// Asks to be told who is in a group call, by [`Event::Joined`](super::Event::Joined) and `Left`.
    pub async fn follow_participants(&self) -> Result<(), ClientError> {
        self.act(Action::Group(GroupAction::Follow)).await
    }

    /// Asks for the floor, or for permission to send video, at the highest priority that we have.
    pub async fn request_to_send(&self) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::Request(None))).await
    }

    /// The same, at no more than this priority.
    pub async fn request_to_send_at(&self, priority: Priority) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::Request(Some(priority)))).await
    }

    /// Gives up the permission to send, or the request for it.
    pub async fn release(&self) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::Release)).await
    }

    /// Asks where our request is in the queue.
    pub async fn ask_queue_position(&self) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::AskPosition)).await
    }

    /// Asks for a sender's video. Speech in MCPTT needs no asking.
    pub async fn start_receiving(&self, sender: &Sender) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::StartReceiving(sender.ssrc().unwrap_or_default()))).await
    }

    /// Asks for no more of a sender's video.
    pub async fn stop_receiving(&self, sender: &Sender) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::StopReceiving(sender.ssrc().unwrap_or_default()))).await
    }

    /// Asks for a key frame, say for a decoder that has just started. After loss, that is done unasked.
    pub async fn request_key_frame(&self) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::AskForKeyFrame)).await
    }

    /// Sends one frame at once.
    pub async fn send(&self, frame: Frame) -> Result<(), ClientError> {
        self.act(Action::Media(MediaAction::Send(frame))).await
    }

    /// Sends a clip in real time, and returns when it has played or the permission has ended.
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
        let (reply, outcome) = oneshot::channel();
        self.0.driver.send(Request::Act(self.0.id, action, reply)).await.map_err(|_| ClientError::Ended)?;
        outcome.await.unwrap_or(Err(ClientError::Ended))
    }
}

impl PartialEq for Call {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Call {}

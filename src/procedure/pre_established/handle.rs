//! The handle of a pre-established session: the state that the session's actor shares with calls on any thread.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::DashMap;
use parking_lot::Mutex;

use super::negotiated::NegotiatedMedia;
use crate::procedure::party::CallParty;
use crate::procedure::sender::Readmission;
use crate::relay::IdleStreams;
use crate::security::SecurityContext;
use crate::sip::{Dialog, IncomingRequest, LegId, LossCause, Rejection, SessionEvent};
use crate::wire::control::ControlMessage;
use crate::wire::control::session::SessionIdentity;
use crate::wire::sip::{Content, Parameters};
use crate::wire::{Description, Identity, MediaKind, Part, Service, Urgency};

/// If a user sets up more sessions than this, the user's oldest session is released.
pub const MAX_SESSIONS_OF_ONE_USER: usize = 64;

/// Delivers a message to an actor. Delivery never waits and never fails.
pub type Post = Box<dyn Fn(SessionMessage) + Send + Sync>;

/// A message between the actor of a pre-established session and the call that uses the session.
#[derive(Debug)]
pub enum SessionMessage {
    /// To the session: a command.
    Command(Box<SessionCommand>),
    /// To the call: an event of the SIP session.
    Event(LegId, Box<SessionEvent>),
    /// To the call: a floor or transmission control packet from the device.
    Control(LegId, Vec<u8>),
}

/// A command for the actor of a pre-established session. Unless stated otherwise, the command comes from the call that
/// uses the session.
#[derive(Debug)]
pub enum SessionCommand {
    /// A call with this session identity has taken the session.
    Begin(SessionIdentity),
    /// The call's session identity has changed.
    SetIdentity(SessionIdentity),
    /// Send this Connect.
    Connect(ControlMessage),
    /// Ring the device by a re-INVITE with this content, and send this Connect once the user has answered.
    Ring(Content, ControlMessage),
    /// Send a floor or transmission control packet.
    Control(Vec<u8>),
    /// Mark the session's packets with the traffic class of this urgency.
    SetUrgency(Urgency),
    /// Send a re-INVITE with this content.
    Reinvite(Content),
    /// Offer the session's SDP again, with the changes in the call's SDP.
    Reoffer(Description),
    /// Send an INFO with this body.
    SendInfo(Part),
    /// Accept the device's re-INVITE, with the changes in the call's SDP.
    AcceptReinvite(Content, Description),
    /// Reject the device's re-INVITE.
    RejectReinvite(Rejection),
    /// Send this Disconnect once the call has returned the RTP streams, so that the device's next REFER finds the
    /// session free.
    Disconnect(ControlMessage),
    /// The call has ended, and returns the RTP streams.
    ReturnStreams(IdleStreams),
    /// Admit the REFER again, because this node is to control the call after all. This command follows the return of
    /// the RTP streams.
    Readmit(Box<Readmission>),
    /// From a shard: the device's REFER with the method BYE, which asks to leave the call.
    Leave(Box<IncomingRequest>),
    /// From a newer session of a user who has too many: release this session.
    Evict,
}

/// The shared handle of one pre-established session. While the session is free, a call can take the session's RTP
/// streams from the handle without waiting for the session's actor.
pub struct SessionHandle {
    pub service: Service,
    pub party: CallParty,
    pub security: SecurityContext,
    /// Our Contact in the session's dialog, to which the device addresses its REFERs.
    pub uri: Box<str>,
    call_id: Box<str>,
    local_tag: Box<str>,
    remote_tag: Box<str>,
    /// Delivers a message to the session's actor.
    actor: Post,
    state: Mutex<SharedState>,
}

#[derive(Default)]
struct SharedState {
    /// The session's media while the session is free.
    idle_media: Option<Box<IdleMedia>>,
    /// The device may not know yet that its last call is over.
    is_closing: bool,
    /// The session has been released.
    is_released: bool,
    /// The leg and the mailbox of the call that uses the session.
    attached_call: Option<CallAddress>,
    /// The number and the leg of the call that uses the session, or that used it last.
    last_call: Option<CallLegId>,
    /// After a restart, the media that only the call in `last_call` may take.
    kept_for_resumed_call: Option<Box<IdleMedia>>,
}

/// One leg of one call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct CallLegId {
    /// The number of the call in the registry.
    pub call: u64,
    pub leg: LegId,
}

/// The address at which a session's actor reaches the call that uses the session.
pub struct CallAddress {
    pub leg: LegId,
    pub post: Post,
}

/// The RTP streams of a session that has no call, and the SDP that was negotiated for them.
pub struct IdleMedia {
    pub idle_streams: IdleStreams,
    pub negotiated: NegotiatedMedia,
}

/// The right to make the next call on a session. If the reservation is dropped unused, the session becomes free again.
pub struct SessionReservation {
    pub session_handle: Arc<SessionHandle>,
    idle_media: Option<Box<IdleMedia>>,
}

/// The channel from a call's media to the pre-established session whose RTP streams the call uses.
pub struct SessionMediaChannel {
    pub control_port: Option<u16>,
    pub session_handle: Arc<SessionHandle>,
}

/// The handles of all pre-established sessions of a node.
#[derive(Default)]
pub struct SessionHandles {
    /// Each user's sessions, oldest first.
    by_user: DashMap<Identity, Vec<Arc<SessionHandle>>>,
    /// The number of sessions. A server without any session skips the lookup by user.
    count: AtomicUsize,
}

impl SessionHandle {
    pub fn new(service: Service, party: CallParty, uri: String, dialog: &Dialog, actor: Post) -> Self {
        Self {
            service,
            party,
            security: dialog.security.clone(),
            uri: uri.into(),
            call_id: dialog.call_id().into(),
            local_tag: dialog.local_tag().into(),
            remote_tag: dialog.remote_tag().into(),
            actor,
            state: Mutex::default(),
        }
    }

    /// Whether the value of a Target-Dialog header names this session's dialog. RFC 4538 names the tags as the
    /// recipient sees them, but some clients swap the tags, so both orders are accepted.
    pub fn is_dialog(&self, target_dialog: &str) -> bool {
        let (call_id, parameters) = Parameters::split_off(target_dialog);
        let named = ["local-tag", "remote-tag"].map(|name| parameters.get(name));
        let (ours, theirs) = (Some(&*self.local_tag), Some(&*self.remote_tag));
        call_id == &*self.call_id && (named == [ours, theirs] || named == [theirs, ours])
    }

    /// Returns the value of a Replaces header that names this session's dialog to the device (RFC 3891).
    pub fn replaces(&self) -> String {
        format!("{};to-tag={};from-tag={}", self.call_id, self.remote_tag, self.local_tag)
    }

    pub fn send_command(&self, command: SessionCommand) {
        (self.actor)(SessionMessage::Command(command.into()));
    }

    /// Reserves the session for a call that its own device makes. The session may still be releasing its last call,
    /// because the device's REFER shows that the device knows that call to be over.
    pub fn reserve_for_caller(self: &Arc<Self>) -> Option<SessionReservation> {
        let idle_media = self.state.lock().idle_media.take();
        idle_media.map(|idle_media| SessionReservation { session_handle: self.clone(), idle_media: Some(idle_media) })
    }

    #[cfg(feature = "internals")]
    pub fn is_free(&self) -> bool {
        let state = self.state.lock();
        state.idle_media.is_some() && !state.is_closing
    }

    /// The number and the leg of the call that uses the session, or that used it last.
    pub fn last_call(&self) -> Option<CallLegId> {
        self.state.lock().last_call
    }

    pub fn record_call(&self, call: CallLegId) {
        self.state.lock().last_call = Some(call);
    }

    /// Makes the session's media available to the next call.
    pub fn put_idle_media(&self, idle_media: IdleMedia) {
        self.state.lock().idle_media = Some(idle_media.into());
    }

    /// Takes the media back for the session's actor. Returns `None` if a call has reserved the session.
    pub fn take_idle_media(&self) -> Option<Box<IdleMedia>> {
        self.state.lock().idle_media.take()
    }

    pub fn with_idle_media<R>(&self, look: impl FnOnce(&IdleMedia) -> R) -> Option<R> {
        self.state.lock().idle_media.as_deref().map(look)
    }

    /// The number and the leg of the call that uses the session now.
    pub fn attached_call(&self) -> Option<CallLegId> {
        let state = self.state.lock();
        state.last_call.filter(|_| state.attached_call.is_some())
    }

    /// After a restart, keeps the media for the saved call that was using the session.
    pub fn keep_for_resumed_call(&self, call: Option<CallLegId>, idle_media: IdleMedia) {
        let mut state = self.state.lock();
        (state.last_call, state.kept_for_resumed_call) = (call, Some(idle_media.into()));
    }

    pub fn take_kept_media(&self) -> Option<IdleMedia> {
        self.state.lock().kept_for_resumed_call.take().map(|idle_media| *idle_media)
    }

    pub fn set_closing(&self, is_closing: bool) {
        self.state.lock().is_closing = is_closing;
    }

    /// Sends a message to the call that uses the session, if there is such a call.
    pub fn send_to_call(&self, input: impl FnOnce(LegId) -> SessionMessage) {
        if let Some(CallAddress { leg, post }) = &self.state.lock().attached_call {
            post(input(*leg));
        }
    }

    pub fn send_event(&self, event: SessionEvent) {
        self.send_to_call(|leg| SessionMessage::Event(leg, event.into()));
    }

    /// Detaches the call from the session. `event` is the last event that the call receives from the device.
    pub fn detach_call(&self, event: Option<SessionEvent>) {
        let attached_call = self.state.lock().attached_call.take();
        if let (Some(CallAddress { leg, post }), Some(event)) = (attached_call, event) {
            post(SessionMessage::Event(leg, event.into()));
        }
    }

    /// Reserves the session for an incoming call, if the session is free and its media suits the offer.
    fn reserve_for_callee(self: &Arc<Self>, offer: &Description) -> Option<SessionReservation> {
        let mut state = self.state.lock();
        let is_free = !state.is_closing;
        let idle_media = state.idle_media.take_if(|idle_media| is_free && idle_media.negotiated.fits_offer(offer))?;
        Some(SessionReservation { session_handle: self.clone(), idle_media: Some(idle_media) })
    }
}

impl SessionReservation {
    pub fn negotiated(&self) -> &NegotiatedMedia {
        &self.idle_media.as_ref().expect("only `attach` and `drop` take the media").negotiated
    }

    /// Starts a call on the session. From now on, the session's actor sends its events to `attached_call`. The call
    /// must return the RTP streams through the [`SessionMediaChannel`].
    pub fn attach(
        mut self,
        identity: SessionIdentity,
        attached_call: Option<CallAddress>,
    ) -> (IdleMedia, SessionMediaChannel) {
        let (idle_media, session_handle) =
            (*self.idle_media.take().expect("only `attach` and `drop` take the media"), self.session_handle.clone());
        let is_released = {
            let mut state = session_handle.state.lock();
            state.attached_call = attached_call;
            state.is_released
        };
        if is_released {
            session_handle.detach_call(Some(SessionEvent::Lost(LossCause::SessionExpired)));
        }
        session_handle.send_command(SessionCommand::Begin(identity));
        let media_channel = SessionMediaChannel::new(session_handle, &idle_media.negotiated);
        (idle_media, media_channel)
    }
}

impl Drop for SessionReservation {
    fn drop(&mut self) {
        let mut state = self.session_handle.state.lock();
        if self.idle_media.is_some() && !state.is_released {
            state.idle_media = self.idle_media.take();
        }
    }
}

impl fmt::Debug for SessionReservation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SessionReservation({})", self.session_handle.uri)
    }
}

impl SessionMediaChannel {
    fn new(session_handle: Arc<SessionHandle>, negotiated: &NegotiatedMedia) -> Self {
        let control = negotiated.local_sdp.stream(MediaKind::Control);
        Self { control_port: control.and_then(|media| media.address).map(|address| address.port()), session_handle }
    }

    pub fn send_control(&self, bytes: Vec<u8>) {
        self.session_handle.send_command(SessionCommand::Control(bytes));
    }

    pub fn set_urgency(&self, urgency: Urgency) {
        self.session_handle.send_command(SessionCommand::SetUrgency(urgency));
    }

    pub fn return_streams(self, idle_streams: IdleStreams) {
        self.session_handle.send_command(SessionCommand::ReturnStreams(idle_streams));
    }
}

impl SessionHandles {
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// Reserves a free session of this device that suits the offer. The newest session is tried first, because a device
    /// that has restarted leaves its old sessions behind.
    pub fn reserve(&self, service: Service, party: &CallParty, offer: &Description) -> Option<SessionReservation> {
        if self.count() == 0 {
            return None;
        }
        let handles = self.by_user.get(&party.user.id)?;
        let of_device =
            handles.iter().filter(|handle| handle.service == service && handle.party.client_id == party.client_id);
        of_device.rev().find_map(|handle| handle.reserve_for_callee(offer))
    }

    /// Gives a resumed call the session of this user that was kept for the call.
    pub fn reclaim(&self, user: &Identity, call: CallLegId, post: Post) -> Option<(IdleMedia, SessionMediaChannel)> {
        let handle = self.by_user.get(user)?.iter().find(|handle| handle.last_call() == Some(call))?.clone();
        let idle_media = handle.take_kept_media()?;
        handle.state.lock().attached_call = Some(CallAddress { leg: call.leg, post });
        let media_channel = SessionMediaChannel::new(handle, &idle_media.negotiated);
        Some((idle_media, media_channel))
    }

    pub fn insert(&self, handle: Arc<SessionHandle>) {
        self.count.fetch_add(1, Relaxed);
        let mut handles = self.by_user.entry(handle.party.user.id.clone()).or_default();
        handles.push(handle);
        if handles.len() > MAX_SESSIONS_OF_ONE_USER {
            handles.remove(0).send_command(SessionCommand::Evict);
        }
    }

    pub fn remove(&self, handle: &Arc<SessionHandle>) {
        self.count.fetch_sub(1, Relaxed);
        self.by_user.remove_if_mut(&handle.party.user.id, |_, handles| {
            handles.retain(|other| !Arc::ptr_eq(other, handle));
            handles.is_empty()
        });
        let mut state = handle.state.lock();
        (state.idle_media, state.kept_for_resumed_call, state.is_released) = (None, None, true);
    }
}

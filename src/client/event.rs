//! The events of a call, and the reasons that the events carry.

use std::fmt;
use std::time::Duration;

use super::{Frame, Refusal, Track};
use crate::media_plane_control::{SenderIdentity, client as control};
use crate::wire::sip::AnswerMode;
use crate::wire::{Identity, Ssrc, Urgency};

/// Something that has happened in a call. [`Event::Ended`] is always the last event of a call.
///
/// "Permission to send" means the floor in MCPTT, and the permission to transmit in MCVideo.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// Someone is calling us. In manual mode the call rings until [`Call::answer`](super::Call::answer) or
    /// [`Call::decline`](super::Call::decline). In automatic mode the client answers by itself.
    Incoming(AnswerMode),
    /// The callee's device is ringing.
    Ringing,
    /// The call is connected.
    Connected,
    /// We have the permission to send. The value is the time limit, if there is a limit. A call without floor or
    /// transmission control gives this event at once.
    Granted(Option<Duration>),
    /// Our queued request has reached the front of the queue. To accept the permission, call
    /// [`Call::request_to_send`](super::Call::request_to_send) again within two seconds. See
    /// [`ClientConfig::confirm_queued_grants`](super::ClientConfig::confirm_queued_grants).
    GrantOffered,
    /// Our request to send is queued. The value is our position, if the server reports it. Position 1 is next.
    Queued(Option<u8>),
    /// Our request to send was denied.
    Denied(Reason),
    /// The server has revoked our permission to send. We must stop sending.
    Revoked(Reason),
    /// The server has confirmed that we have released the permission to send.
    Released,
    /// A user has started to receive our video, so now is the time to send a key frame. In a call without transmission
    /// control, this event follows [`Event::Granted`].
    Watched(Option<Identity>),
    /// Another user has been given the permission to send.
    SenderStarted(Sender),
    /// Another user's permission to send has ended.
    SenderStopped(Sender),
    /// The server now sends us this sender's video.
    Receiving(Sender),
    /// The server has stopped sending us this sender's video, or has refused to send the video.
    ReceptionEnded(Sender, Option<Reason>),
    /// Received media: one whole picture, or 20 ms of speech. The frames of a stream come in the order of sending.
    Frame(Frame),
    /// This number of packets of the track was lost. After a loss of video, the client requests a key frame by itself.
    Loss(Track, u32),
    /// A viewer cannot decode our video until it gets a key frame.
    KeyFrameRequested,
    /// A user is in the group call. Our own user is reported too. This event comes only after
    /// [`Call::follow_participants`](super::Call::follow_participants).
    Joined(Identity),
    /// A user who was reported by [`Event::Joined`] has left the group call.
    Left(Identity),
    /// The call now has this urgency. The identity is the user who made the change, if known. An outgoing call that is
    /// urgent from the start gives this event just before [`Event::Connected`].
    UrgencyChanged(Urgency, Option<Identity>),
    /// The server has not yet acknowledged our emergency, or has lost the emergency call. The client keeps raising the
    /// emergency, in a new call if necessary. A new call keeps the same [`Call`](super::Call) and gives
    /// [`Event::Connected`] again. [`Event::UrgencyChanged`] reports that the emergency has got through.
    EmergencyDelayed(Delay),
    /// The server has not yet acknowledged the cancellation of our emergency. The client keeps trying. If the call
    /// ends, the cancellation continues by MESSAGE, and
    /// [`Update::CancellationSettled`](super::Update::CancellationSettled) gives the outcome.
    CancellationDelayed(Delay),
    /// The media is now protected from end to end (`true`), or is now in clear (`false`). An emergency group call is in
    /// clear while the user who raised the emergency lacks the group key.
    ProtectionChanged(bool),
    /// We cannot decrypt this sender's media, because we lack the key. The client tells the sender.
    KeyMissing(Option<Identity>),
    /// This user cannot hear or see us, because the user lacks our key.
    ListenerLacksKey(Identity),
    /// The request to raise or cancel the emergency goes ahead, but the alert that was part of the request is refused.
    AlertRefused,
    /// The server has rejected a request to change the urgency, to change the participants, or to report the
    /// participants. The call continues.
    RequestRefused(Refusal),
    /// This number of updates was dropped, because the application did not read them in time. Frames are dropped first.
    Lagged(usize),
    /// The call has ended.
    Ended(EndReason),
}

/// Another user's speech or video transmission. Pass the value to
/// [`Call::start_receiving`](super::Call::start_receiving) or [`Call::stop_receiving`](super::Call::stop_receiving).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sender(pub(super) SenderIdentity);

impl Sender {
    /// The user who sends. `None` if the server withholds the identity.
    pub fn user(&self) -> Option<&Identity> {
        self.0.user.as_ref()
    }

    pub(super) fn ssrc(&self) -> Option<Ssrc> {
        self.0.ssrcs.video.or(self.0.ssrcs.audio)
    }
}

/// The reason why the server has denied or revoked a permission, or has ended a reception. `Display` gives the reason
/// in words.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reason {
    code: Option<u16>,
    text: String,
}

impl Reason {
    /// The Reject Cause of the control message. Its meaning depends on the event. `None` if the server gave no cause.
    pub fn code(&self) -> Option<u16> {
        self.code
    }

    pub(super) fn new(reason: Option<control::ReportedCause>, otherwise: &str) -> Self {
        reason.map_or_else(|| Self { code: None, text: otherwise.to_owned() }, Self::of)
    }

    pub(super) fn of(control::ReportedCause { kind, cause }: control::ReportedCause) -> Self {
        let phrase = if cause.phrase.is_empty() { String::new() } else { format!(" ({})", cause.phrase) };
        Self { code: Some(cause.code), text: format!("{}{phrase}", cause.meaning(kind)) }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// The reason why the server has not yet acknowledged an emergency, an alert or a cancellation.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Delay {
    /// No final response has arrived.
    #[error("there is no answer yet")]
    NoAnswer,
    /// The server has rejected the request with a temporary error.
    #[error("it is refused for now with {0}")]
    Refused(Refusal),
    /// The client has to log on before the server will accept the request.
    #[error("logging on has not succeeded yet")]
    NotLoggedOn,
    /// The call that carried the request has ended. The request continues in a new call, or by MESSAGE.
    #[error("its call has been lost")]
    CallLost,
}

/// The reason why a call has ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EndReason {
    /// We hung up, cancelled or declined the call.
    #[error("you hung up")]
    HungUp,
    /// The other party hung up, or the server ended the call and gave no reason.
    #[error("the other side hung up")]
    RemoteHangUp,
    /// The caller gave up before we answered.
    #[error("the caller gave up")]
    Cancelled,
    /// The server or the callee rejected our call.
    #[error("refused with {0}")]
    Refused(Refusal),
    /// The private call timer expired.
    #[error("the call reached its longest allowed duration")]
    DurationLimit,
    /// An administrator ended the call, or the server is stopping.
    #[error("the server ended the call")]
    Administrator,
    /// The call was pre-empted, because an emergency needed its resources.
    #[error("the call has made way for an emergency")]
    Preempted,
    /// The server cannot be reached, or has stopped responding.
    #[error("the server does not answer")]
    ServerLost,
    /// The server has lost touch with the other party, or has lost the call.
    #[error("the call has been lost")]
    Lost,
    /// The other side's SDP has no media that this client can use.
    #[error("the other side's media cannot be used")]
    UnusableMedia,
    /// The call's media is protected with a key that we lack or cannot decrypt, or is in clear against our policy.
    #[error("a key is lacking: {0}")]
    NoKey(String),
}

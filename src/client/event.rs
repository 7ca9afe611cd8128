//! The events of a call, and the reasons that the events carry.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;

use super::{Alert, Call, ClientError, EmergencyStates};
use crate::control::Subject;
use crate::control::client as control;
use crate::wire::h264;
use crate::wire::identity::Identity;
use crate::wire::rtp::Ssrc;
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Message, Name, Status};
use crate::wire::urgency::Urgency;
use crate::wire::warning::{Warning, WarningCode};

/// Something that has happened to a client. [`Events::next`](super::Events::next) returns the updates in order.
#[derive(Debug)]
#[non_exhaustive]
pub enum Update {
    /// An event in one of the client's calls.
    Call(Call, Event),
    /// The client is no longer logged on, for this reason. The client keeps trying to log on, unless an operator has
    /// logged the device off. Calls in progress continue if they can.
    LoggedOff(ClientError),
    /// The client is logged on again, after [`Update::LoggedOff`].
    LoggedOn,
    /// The complete list of the groups to which this device is affiliated. The update comes after
    /// [`Client::affiliate`](super::Client::affiliate), and whenever the list changes.
    Affiliations(Service, Vec<Identity>),
    /// The complete list of this device's active functional aliases. The update comes after
    /// [`Client::activate_aliases`](super::Client::activate_aliases), and whenever the list changes.
    Aliases(Service, Vec<Identity>),
    /// A pre-established session is ready for calls.
    SessionReady(Service),
    /// A pre-established session has ended or was rejected. Calls are made on demand until the client has set up a new
    /// session.
    SessionLost(Service, EndReason),
    /// An emergency alert has been raised or cancelled, either on its own or together with a call.
    Alert(Box<Alert>),
    /// A group's emergency or imminent peril has started or ended while we are not in the group's call.
    #[non_exhaustive]
    GroupUrgency {
        /// MCVideo or MCPTT.
        service: Service,
        /// The group.
        group: Identity,
        /// The group's urgency now.
        urgency: Urgency,
        /// The user who made the change. `None` if the state has ended because its timer expired.
        by: Option<Identity>,
    },
    /// A private emergency was raised while we could not accept its call, or a private emergency has ended.
    #[non_exhaustive]
    PrivateEmergency {
        /// MCVideo or MCPTT.
        service: Service,
        /// The other party.
        peer: Identity,
        /// Whether the emergency is in progress.
        stands: bool,
        /// The user who raised or ended the emergency. `None` if the emergency has ended without a user's action.
        by: Option<Identity>,
    },
    /// The server has not yet accepted our alert or our cancellation. The client keeps sending the request.
    #[non_exhaustive]
    AlertDelayed {
        /// MCVideo or MCPTT.
        service: Service,
        /// The group or user that the alert is for. `None` for an ad hoc alert.
        to: Option<Identity>,
        /// Whether the request cancels an alert. Otherwise the request raises an alert.
        is_cancellation: bool,
        /// The cause of the delay.
        delay: Delay,
    },
    /// Our alert has reached another user's device. Until this update, only the server has the alert. Only a Callout
    /// server reports the delivery.
    #[non_exhaustive]
    AlertDelivered {
        /// MCVideo or MCPTT.
        service: Service,
        /// The group or user that the alert is for.
        to: Identity,
    },
    /// The outcome of a cancellation that was still unfinished when its call ended. After an error, our emergency may
    /// still be in progress.
    CancellationSettled(Result<(), ClientError>),
    /// The client has rejected an incoming call, because the client lacks the call's key or may not accept media in
    /// clear.
    #[non_exhaustive]
    MissedCall {
        /// MCVideo or MCPTT.
        service: Service,
        /// The caller. `None` if the server withholds the identity.
        peer: Option<Identity>,
        /// The group, if the call was a group call.
        group: Option<Identity>,
        /// The urgency of the call.
        urgency: Urgency,
        /// The reason for the rejection.
        reason: EndReason,
    },
    /// The server has left these groups out of our affiliations. The groups do not exist, or our user may not affiliate
    /// to them.
    AffiliationsRefused(Service, Vec<Identity>),
    /// The user's emergency state has been set (`true`) or cleared (`false`). While the state is set, each call that we
    /// make is an emergency call, provided that the user has the right.
    InEmergency(bool),
    /// The emergency state machines for a user or a group have changed. The identity is `None` for an ad hoc group that
    /// the server has not named yet.
    States(Service, Option<Identity>, EmergencyStates),
}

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

/// The kind of media in a stream or a [`Frame`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Track {
    /// Speech, encoded as AMR-WB.
    Speech,
    /// Video, encoded as H.264.
    Video,
}

/// One picture, or 20 ms of speech, in encoded form. The client does not encode or decode media.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    /// Whether `data` is speech or video.
    pub track: Track,
    /// For video, one H.264 access unit in Annex B form. For speech, one AMR-WB frame as stored in an `.awb` file.
    pub data: Bytes,
    /// The time at which the frame is to be played. When sending, use any clock that keeps running through the call.
    /// When receiving, the time counts from the first frame of the stream.
    pub time: Duration,
    /// The user who sent the frame. It is set only on frames received in a group call, where several users may send at
    /// once.
    pub sender: Option<Identity>,
}

impl Frame {
    /// Creates a frame to send.
    pub fn new(track: Track, data: impl Into<Bytes>, time: Duration) -> Self {
        Self { track, data: data.into(), time, sender: None }
    }

    /// Whether a decoder can start with this frame. That is true for all speech frames.
    pub fn is_key_frame(&self) -> bool {
        self.track == Track::Speech || h264::is_key_frame(&self.data)
    }
}

/// Another user's speech or video transmission. Pass the value to
/// [`Call::start_receiving`](super::Call::start_receiving) or [`Call::stop_receiving`](super::Call::stop_receiving).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sender(pub(super) Subject);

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

    pub(super) fn new(reason: Option<control::Reason>, otherwise: &str) -> Self {
        let Some((kind, cause)) = reason else { return Self { code: None, text: otherwise.to_owned() } };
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

/// A final SIP error response to one of our requests.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    status: u16,
    phrase: String,
    warning: Option<Warning>,
}

impl Refusal {
    /// The SIP status code.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// The 3GPP warning code of the response (clause 4.4 of TS 24.281 and of TS 24.379).
    pub fn warning_code(&self) -> Option<u16> {
        self.warning.as_ref()?.code.map(|WarningCode(code)| code)
    }

    /// The text of the Warning header, without the warning code.
    pub fn warning_text(&self) -> Option<&str> {
        self.warning.as_ref().map(|warning| warning.text.as_str())
    }

    /// An explanation that can be shown to the user. `None` if there is no explanation for this response.
    pub fn meaning(&self) -> Option<&'static str> {
        self.warning.as_ref().and_then(|warning| warning.code?.meaning()).or(match self.status {
            401 | 407 => Some("The server asks for a password, and has not been given one that it takes."),
            404 if self.warning.is_none() => Some("The user you called is unknown or has not logged on."),
            408 | 480 => Some("Nobody whom you called can take the call now."),
            486 | 600 => Some("The person you called is busy."),
            488 => Some("The two sides have no way of sending media in common."),
            500 | 503 => Some("The server cannot take the call now. Try again shortly."),
            _ => None,
        })
    }

    /// Whether the server has lost our binding or our CSK, so that a new registration would help.
    pub(super) fn shows_us_forgotten(&self) -> bool {
        let codes = [WarningCode::USER_UNKNOWN, WarningCode::INTEGRITY_CHECK_FAILED, WarningCode::CANNOT_DECRYPT];
        self.warning.as_ref().and_then(|warning| warning.code).is_some_and(|code| codes.contains(&code))
    }

    /// Creates the refusal for a Disconnect message, which has no SIP status of its own.
    pub(super) fn new(status: Status, warning: Option<Warning>) -> Self {
        Self { status: status.0, phrase: status.phrase().to_owned(), warning }
    }

    pub(super) fn of(response: &Message) -> Self {
        let warnings = || response.list(Name::Warning).filter_map(Warning::parse);
        Self {
            status: response.status().map_or(0, |status| status.0),
            phrase: response.reason_phrase().to_owned(),
            warning: warnings().find(|warning| warning.code.is_some()).or_else(|| warnings().next()),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.status, self.phrase)?;
        self.warning.as_ref().map_or(Ok(()), |warning| write!(f, ", warning \"{warning}\""))
    }
}

//! What a client tells its user.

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

/// Something that has happened to a client.
#[derive(Debug)]
#[non_exhaustive]
pub enum Update {
    /// In one of its calls.
    Call(Call, Event),
    /// It is no longer logged on, and keeps trying. Calls in progress go on if they can.
    LoggedOff(ClientError),
    /// It is logged on again.
    LoggedOn,
    /// The groups to which this device is affiliated, after [`Client::affiliate`](super::Client::affiliate) and
    /// whenever they change.
    Affiliations(Service, Vec<Identity>),
    /// The same for its active functional aliases.
    Aliases(Service, Vec<Identity>),
    /// A pre-established session is ready for calls.
    SessionReady(Service),
    /// One has ended or was refused. Calls are made on demand until the client has made another.
    SessionLost(Service, EndReason),
    /// An emergency alert has been raised or cancelled, by MESSAGE or with a call.
    Alert(Box<Alert>),
    /// A group in whose call we are not has been raised, or is so no longer.
    #[non_exhaustive]
    GroupUrgency {
        /// MCVideo or MCPTT.
        service: Service,
        /// The group.
        group: Identity,
        /// What it has now.
        urgency: Urgency,
        /// `None` if its time has run out.
        by: Option<Identity>,
    },
    /// A private emergency has been raised while we could not take its call, or is over.
    #[non_exhaustive]
    PrivateEmergency {
        /// MCVideo or MCPTT.
        service: Service,
        /// The other party.
        peer: Identity,
        /// Whether the emergency stands.
        stands: bool,
        /// `None` if no user has ended the emergency.
        by: Option<Identity>,
    },
    /// The server has not yet taken an alert of ours, or a cancellation. The client keeps sending it.
    #[non_exhaustive]
    AlertDelayed {
        /// MCVideo or MCPTT.
        service: Service,
        /// The group or the user. `None` for an ad hoc alert.
        to: Option<Identity>,
        /// Otherwise the request raises an alert.
        is_cancellation: bool,
        /// Why.
        delay: Delay,
    },
    /// An alert of ours has reached another user's device. Until then only the server has the alert. A server of another
    /// maker does not tell.
    #[non_exhaustive]
    AlertDelivered {
        /// MCVideo or MCPTT.
        service: Service,
        /// The group or the user.
        to: Identity,
    },
    /// The outcome of a cancellation that has outlasted its call. After an error our emergency may stand.
    CancellationSettled(Result<(), ClientError>),
    /// A call to us was refused, because we lack its key or may not take its media in clear.
    #[non_exhaustive]
    MissedCall {
        /// MCVideo or MCPTT.
        service: Service,
        /// The caller, unless the server withholds it.
        peer: Option<Identity>,
        /// The group of a group call.
        group: Option<Identity>,
        /// What the call had.
        urgency: Urgency,
        /// Why.
        reason: EndReason,
    },
    /// The server has left these groups out of our affiliations, since they do not exist or we may not have them.
    AffiliationsRefused(Service, Vec<Identity>),
    /// The user's emergency state has been set or cleared. While it is set, each call that we make is an emergency
    /// call if it may be one.
    InEmergency(bool),
    /// The state machines for a user or a group have moved. `None` is an ad hoc group that has no name yet.
    States(Service, Option<Identity>, EmergencyStates),
}

/// Something that has happened in a call. [`Event::Ended`] is always the last.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// Someone is calling. If the mode is manual, the call rings until it is answered or declined.
    Incoming(AnswerMode),
    /// The callee's device is ringing.
    Ringing,
    /// The call is up.
    Connected,
    /// We may send, for this long if there is a limit. A call without control gives this at once.
    Granted(Option<Duration>),
    /// Our turn in the queue has come. Asking again within two seconds takes it.
    GrantOffered,
    /// Our request waits, at this place if the server tells. 1 is next.
    Queued(Option<u8>),
    /// Our request was refused.
    Denied(Reason),
    /// We must stop sending.
    Revoked(Reason),
    /// The server knows that we have stopped.
    Released,
    /// Someone has begun to receive our video, which is the time for a key frame. Without control, this
    /// follows `Granted`.
    Watched(Option<Identity>),
    /// Someone else has been given permission to send.
    SenderStarted(Sender),
    /// Their permission has ended.
    SenderStopped(Sender),
    /// The server now sends us this sender's video.
    Receiving(Sender),
    /// It no longer does, or it has refused to.
    ReceptionEnded(Sender, Option<Reason>),
    /// A whole picture or 20 ms of speech, in the order in which they were sent.
    Frame(Frame),
    /// This many packets never came. After lost video, a key frame has been asked for.
    Loss(Track, u32),
    /// A viewer cannot decode our video until it gets a key frame.
    KeyFrameRequested,
    /// A user is in the group call, we too. It comes only after [`Call::follow_participants`].
    Joined(Identity),
    /// One has left it.
    Left(Identity),
    /// The call now has this urgency, by this user's doing if that is known. A call of ours that is urgent from
    /// the start gives this just before `Connected`.
    UrgencyChanged(Urgency, Option<Identity>),
    /// The server has not yet acknowledged our emergency, or has lost its call. The client keeps raising it, in a new call
    /// if need be, which gives `Connected` again. `UrgencyChanged` tells that the emergency has got through.
    EmergencyDelayed(Delay),
    /// The same for the cancellation of our emergency, which goes on by MESSAGE if the call ends.
    CancellationDelayed(Delay),
    /// The media is now protected from end to end, or is no longer. A group's emergency call goes in clear while its
    /// raiser lacks the key.
    ProtectionChanged(bool),
    /// This sender's media cannot be opened, since we lack its key. The sender is told.
    KeyMissing(Option<Identity>),
    /// This user cannot hear us, since it lacks the key.
    ListenerLacksKey(Identity),
    /// The emergency was raised or cancelled, but not the alert that was to go with it.
    AlertRefused,
    /// The server has refused to change the urgency or the participants, or to tell of them. The call goes on.
    RequestRefused(Refusal),
    /// This many events were dropped, frames first, because they were not taken in time.
    Lagged(usize),
    /// The call is over.
    Ended(EndReason),
}

/// One of the two kinds of media.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Track {
    /// AMR-WB.
    Speech,
    /// H.264.
    Video,
}

/// Encoded media.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    /// What `data` is.
    pub track: Track,
    /// An H.264 access unit in Annex B form, or an AMR-WB frame as in an `.awb` file.
    pub data: Bytes,
    /// When it is to be played: on sending, by any clock that runs on through the call; on receiving,
    /// from the first frame of its stream.
    pub time: Duration,
    /// Whose it is, on receiving in a group call, where several may send at once.
    pub sender: Option<Identity>,
}

impl Frame {
    /// A frame to send.
    pub fn new(track: Track, data: impl Into<Bytes>, time: Duration) -> Self {
        Self { track, data: data.into(), time, sender: None }
    }

    /// Whether a decoder can start here.
    pub fn is_key_frame(&self) -> bool {
        self.track == Track::Speech || h264::is_key_frame(&self.data)
    }
}

/// Another user's turn to talk or to send video.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sender(pub(super) Subject);

impl Sender {
    /// `None` if the server withholds it.
    pub fn user(&self) -> Option<&Identity> {
        self.0.user.as_ref()
    }

    pub(super) fn ssrc(&self) -> Option<Ssrc> {
        self.0.ssrcs.video.or(self.0.ssrcs.audio)
    }
}

/// Why the server has refused or revoked a permission.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reason {
    code: Option<u16>,
    text: String,
}

impl Reason {
    /// The Reject Cause, whose meaning depends on the event. `None` if the server gave none.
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

/// Why the server has not yet acknowledged an emergency or an alert.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Delay {
    /// Nothing has come back, or nothing final.
    #[error("there is no answer yet")]
    NoAnswer,
    /// The server has refused it for now.
    #[error("it is refused for now with {0}")]
    Refused(Refusal),
    /// The server will take it once we have logged on.
    #[error("logging on has not succeeded yet")]
    NotLoggedOn,
    /// The call has ended, and a new one is being made.
    #[error("its call has been lost")]
    CallLost,
}

/// Why a call has ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EndReason {
    /// We hung up, cancelled or declined.
    #[error("you hung up")]
    HungUp,
    /// The other party hung up, or the server ended the call and gave no reason.
    #[error("the other side hung up")]
    RemoteHangUp,
    /// The caller gave up before we answered.
    #[error("the caller gave up")]
    Cancelled,
    /// The server or the callee refused our call.
    #[error("refused with {0}")]
    Refused(Refusal),
    /// The private call timer expired.
    #[error("the call reached its longest allowed duration")]
    DurationLimit,
    /// An administrator ended it, or the server is stopping.
    #[error("the server ended the call")]
    Administrator,
    /// An emergency needed its place.
    #[error("the call has made way for an emergency")]
    Preempted,
    /// The server cannot be reached, or has stopped answering.
    #[error("the server does not answer")]
    ServerLost,
    /// The server has lost touch with the other party, or has lost the call.
    #[error("the call has been lost")]
    Lost,
    /// The other side's SDP has nothing that we can use.
    #[error("the other side's media cannot be used")]
    UnusableMedia,
    /// Its media is protected with a key that we lack or cannot open.
    #[error("a key is lacking: {0}")]
    NoKey(String),
}

/// A final response that refused a request.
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

    /// The 3GPP warning code (clause 4.4 of TS 24.281 and of TS 24.379).
    pub fn warning_code(&self) -> Option<u16> {
        self.warning.as_ref()?.code.map(|WarningCode(code)| code)
    }

    /// The text of the Warning header, after any code.
    pub fn warning_text(&self) -> Option<&str> {
        self.warning.as_ref().map(|warning| warning.text.as_str())
    }

    /// What the refusal means, in words for the user.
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

    /// Whether logging on again would help: the server has lost our binding, or our key with it.
    pub(super) fn shows_us_forgotten(&self) -> bool {
        let codes = [WarningCode::USER_UNKNOWN, WarningCode::INTEGRITY_CHECK_FAILED, WarningCode::CANNOT_DECRYPT];
        self.warning.as_ref().and_then(|warning| warning.code).is_some_and(|code| codes.contains(&code))
    }

    /// For one that has come by Disconnect, which has no status.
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

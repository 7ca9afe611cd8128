//! The causes for which a call ends, and what the BYE, the Disconnect and the log say about each cause.

use std::fmt;

use crate::directory::NodeName;
use crate::procedure::{CALLER, CallParty, Clause, Refusal, lack_of_resources};
use crate::sip::{LegId, LossCause, Rejection};
use crate::state::{BarReason, Barring};
use crate::wire::control::session::cause;
use crate::wire::sip::{ByeReason, Content, Status};
use crate::wire::xml::ReleaseReason;
use crate::wire::{Identity, Info, Service};

/// The result of handling an input. An error means that the call ends.
pub type CallResult<T = ()> = Result<T, ReleaseCause>;

/// Why a call has ended.
#[derive(Debug)]
pub enum ReleaseCause {
    Refused(Refusal),
    Cancelled,
    /// A party has sent BYE. The content goes into the BYE to the other party (TS 24.281 6.3.3.2.4).
    HungUp(LegId, Content),
    Lost(LegId, LossCause),
    /// A party's answer to a later offer could not be used.
    UnusableAnswer(LegId),
    PrivateCallTimer,
    /// A group call is released for all participants. The content goes into the BYEs.
    GroupReleased(GroupReleaseCause, Content),
    Inactivity,
    NoMedia,
    /// An emergency call needed the capacity.
    PreEmpted,
    BearerLost(LegId),
    /// A newer pre-established session of the same user has replaced this session.
    Superseded,
    /// The group also has a call at the named node, and the participants move to that call.
    Merged(NodeName),
    /// The group's node is silent. This node admits the caller's request again, and controls the call itself.
    Readmitted,
    Stopped(StopCause),
    Barred(Identity, BarReason),
    /// The call was saved, and could not be restored after a restart.
    NotRestored(RestoreError),
    Panic,
}

/// Who has ordered a call to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopCause {
    Shutdown,
    Operator,
}

/// Why a saved call, or one leg of that call, cannot be restored.
#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    #[error("it could not be read")]
    Unreadable,
    #[error("its media port {0} is taken, or no longer in media.ports")]
    Port(u16),
    #[error("the key of {0} has gone")]
    Key(Identity),
    #[error("the pre-established session of {0} has gone")]
    Session(Identity),
    #[error("the configuration no longer has {0}")]
    Gone(String),
    #[error("{0} {1}")]
    Barred(Identity, BarReason),
    #[error("it had not been saved as connected")]
    NotConnected,
    #[error("it had not been saved at all")]
    Unsaved,
}

/// Why a group call is released for everyone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum GroupReleaseCause {
    #[error("the initiator released it for all")]
    ByInitiator,
    #[error("the initiator left")]
    InitiatorLeft,
    #[error("too few participants were left")]
    TooFewParticipants,
    #[error("fewer members than min-affiliated were affiliated")]
    TooFewAffiliated,
    #[error("it reached its max-duration")]
    Duration,
    #[error("its group has been removed or disabled")]
    GroupGone,
}

impl ReleaseCause {
    /// The status and the content of the failure response for a caller who still waits.
    pub fn failure_response(&self, domain: &str) -> Option<(Status, Content)> {
        let rejection = match self {
            Self::Refused(refusal) => *refusal.rejection.clone(),
            Self::Stopped(StopCause::Shutdown) => Rejection::because(Status::SERVICE_UNAVAILABLE, self),
            Self::Barred(..) => Rejection::because(Status::FORBIDDEN, "a party has been barred"),
            Self::PreEmpted => *lack_of_resources(Clause::sip("21.5.1"), "the call is pre-empted").rejection,
            Self::GroupReleased(..) | Self::BearerLost(_) | Self::Stopped(StopCause::Operator) => {
                Rejection::because(Status::TEMPORARILY_UNAVAILABLE, self)
            }
            _ => return None,
        };
        Some((rejection.status, rejection.into_content(domain)))
    }

    /// The Reason Cause field of our Disconnect.
    pub fn reason_cause(&self, service: Service) -> Option<u16> {
        Some(match self {
            Self::Inactivity | Self::NoMedia => cause::INACTIVITY,
            Self::GroupReleased(GroupReleaseCause::TooFewParticipants, _) => cause::TOO_FEW_PARTICIPANTS,
            Self::GroupReleased(GroupReleaseCause::TooFewAffiliated, _) => cause::TOO_FEW_AFFILIATED,
            Self::GroupReleased(GroupReleaseCause::Duration, _) => cause::GROUP_CALL_TIMER,
            Self::PrivateCallTimer => cause::PRIVATE_CALL_TIMER,
            // A BYE may say that the private call timer has expired at the server that controls the call.
            Self::HungUp(_, bye) => {
                let reason = Info::from_bodies(bye.bodies(), service).ok()??.release_reason?;
                (reason == ReleaseReason::PrivateCallExpiry).then_some(cause::PRIVATE_CALL_TIMER)?
            }
            Self::BearerLost(_) => cause::BEARER_FAILED,
            _ => return None,
        })
    }

    /// The headers and bodies of our BYE.
    pub fn bye_content(&self, service: Service) -> Content {
        match self {
            Self::HungUp(_, content) | Self::GroupReleased(_, content) => content.clone(),
            Self::PrivateCallTimer => release_reason_body(ReleaseReason::PrivateCallExpiry, service),
            Self::Stopped(StopCause::Shutdown) => {
                ByeReason::Shutdown.content().merge(administrator_release_body(service))
            }
            Self::Stopped(StopCause::Operator) | Self::Barred(..) => administrator_release_body(service),
            Self::PreEmpted => ByeReason::Preempted.content(),
            Self::Lost(..) | Self::BearerLost(_) => ByeReason::Timeout.content(),
            Self::Panic | Self::NotRestored(_) | Self::Merged(_) => ByeReason::ServerError.content(),
            _ => Content::new(),
        }
    }
}

/// The body of the BYE on a leg that an administrator's action has ended.
pub fn administrator_release_body(service: Service) -> Content {
    release_reason_body(ReleaseReason::AdministratorAction, service)
}

fn release_reason_body(reason: ReleaseReason, service: Service) -> Content {
    Content::new().parts([Info { release_reason: Some(reason), ..Info::default() }.to_part(service)])
}

impl From<Refusal> for ReleaseCause {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl fmt::Display for ReleaseCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let party = |leg: &LegId| if *leg == CALLER { "the caller" } else { "the callee" };
        match self {
            Self::Refused(refusal) => refusal.fmt(f),
            Self::Cancelled => f.write_str("the caller cancelled"),
            Self::HungUp(leg, _) => write!(f, "{} hung up", party(leg)),
            Self::Lost(leg, LossCause::NoAck) => write!(f, "{} did not acknowledge our response", party(leg)),
            Self::Lost(leg, LossCause::SessionExpired) => write!(f, "the session with {} expired", party(leg)),
            Self::Lost(leg, LossCause::RefreshFailed) => write!(f, "{} did not answer a session refresh", party(leg)),
            Self::Lost(leg, LossCause::OfferRejected) => write!(f, "{} refused a change of port", party(leg)),
            Self::Lost(leg, LossCause::DialogUnknown) => write!(f, "{} no longer had the call", party(leg)),
            Self::Lost(_, LossCause::Unreachable) => f.write_str("another node has been down for its resume-time"),
            Self::Merged(node) => write!(f, "its participants go to the group's call at node {node}"),
            Self::Readmitted => f.write_str("the group's node is silent, so this node takes its place"),
            Self::NotRestored(error) => write!(f, "it could not be resumed after the restart: {error}"),
            Self::UnusableAnswer(leg) => write!(f, "{} gave an SDP answer that cannot be used", party(leg)),
            Self::PrivateCallTimer => f.write_str("the private call timer expired"),
            Self::GroupReleased(release, _) => release.fmt(f),
            Self::Inactivity => f.write_str("nobody sent or received for the hang time"),
            Self::NoMedia => f.write_str("no packet came for calls.media-timeout"),
            Self::PreEmpted => f.write_str("an emergency needed its room"),
            Self::BearerLost(leg) => write!(f, "the PCF ended the bearer of {}", party(leg)),
            Self::Superseded => f.write_str("its user has too many"),
            Self::Stopped(StopCause::Shutdown) => f.write_str("the server is stopping"),
            Self::Stopped(StopCause::Operator) => f.write_str("an operator ended it"),
            Self::Barred(user, bar) => write!(f, "{user} {bar}"),
            Self::Panic => f.write_str("an internal error"),
        }
    }
}

impl CallParty {
    /// Fails if a change of the directory has barred this party.
    pub fn check_barring(&self, service: Service, barring: &Barring) -> CallResult {
        let bar = barring.of(service, &self.user.id, &self.client_id);
        bar.map_or(Ok(()), |bar| Err(ReleaseCause::Barred(self.user.id.clone(), bar)))
    }
}

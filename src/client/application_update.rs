//! The updates that a client reports to the application.

use super::{Alert, Call, ClientError, Delay, EmergencyStates, EndReason, Event};
use crate::wire::{Identity, Service, Urgency};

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

//! The requests of a user to the client's core.

use crate::client::Frame;
use crate::wire::xml::presence::MembershipKind;
use crate::wire::{Identity, Location, Priority, Ssrc, Urgency};

/// A request of the user in one call.
#[derive(Debug)]
pub enum Action {
    Answer,
    Decline,
    HangUp,
    /// Leaves the call, or rejects the call as busy, because a more important call needs the device.
    MakeWay,
    Media(MediaAction),
    Group(GroupAction),
    Urgency(UrgencyAction),
}

/// A request of the user that applies only to group calls.
#[derive(Debug)]
pub enum GroupAction {
    EndForAll,
    Add(Vec<Identity>),
    Remove(Vec<Identity>),
    SetCriteria(String),
    /// Subscribes to the conference event package, to learn who takes part.
    Subscribe,
}

/// A request of the user to the media plane: floor control, transmission control, or media.
#[derive(Debug)]
pub enum MediaAction {
    /// Requests the floor, or the permission to transmit.
    Request(Option<Priority>),
    Release,
    RequestQueuePosition,
    StartReceiving(Ssrc),
    StopReceiving(Ssrc),
    RequestKeyFrame,
    Send(Frame),
}

/// A request of the user to change the urgency of a call.
#[derive(Debug)]
pub enum UrgencyAction {
    Raise {
        urgency: Urgency,
        with_alert: bool,
    },
    /// Cancels the emergency or the imminent peril, whichever the call has. Also cancels the alert of `alert_of`.
    Cancel {
        alert_of: Option<Identity>,
    },
    /// The user has cancelled the alert outside the call, and perhaps the emergency too. A replacement call must not
    /// raise them again.
    CancelledByMessage {
        is_emergency_cancelled: bool,
    },
}

/// The purpose of an alert MESSAGE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AlertAction {
    Raise,
    Cancel,
    /// Cancels our own emergency, and leaves any alert outstanding.
    CancelEmergency,
}

/// Information that a user sends to the server for one service.
#[derive(Clone, Debug)]
pub enum Publication {
    /// The complete list of the groups to affiliate to, or of the functional aliases to activate.
    Presence {
        topic: MembershipKind,
        ids: Vec<Identity>,
        takes_over: bool,
    },
    Location(Location),
}

//! The inputs of the actor of a call or a pre-established session.

use std::sync::Arc;
use std::time::Duration;

use super::release_cause::StopCause;
use crate::directory::NodeName;
use crate::procedure::group_call::ConferenceSubscription;
use crate::procedure::pre_established::SessionMessage;
use crate::procedure::{EmergencyNotification, PendingJoin, Reentry, SessionCommand};
use crate::sip::{LegId, ServerId, SessionEvent, TransactionEvent};
use crate::state::Barring;
use crate::wire::{Identity, Ssrc};

/// A change in the state of another cluster node.
#[derive(Clone, Copy, Debug)]
pub enum NodeChange {
    /// The node has been down for its resume-time.
    Lost,
    /// The node may no longer have its dialogs with us. Each dialog is probed within this time, so that the probes of
    /// many calls are not a flood.
    MayHaveRestarted(Duration),
    /// The node was down, and responds again.
    Recovered,
}

/// One message in the mailbox of a call or a pre-established session.
#[derive(Debug)]
pub enum Input {
    /// The first input, for a new call and for a resumed call.
    Start,
    /// An event of a SIP transaction, or a request within a leg's dialog.
    Sip(LegId, TransactionEvent),
    /// An event from the pre-established session that a leg uses.
    PreEstablished(LegId, Box<SessionEvent>),
    /// A command for a pre-established session.
    SessionCommand(Box<SessionCommand>),
    /// A floor or transmission control packet from a leg.
    Control(LegId, Vec<u8>),
    /// The relay has dropped RTP from a leg that may not send.
    UnpermittedMedia(LegId),
    /// A stream of this leg has latched to an address that differs from its SDP. The new address must be saved.
    Latched(LegId),
    /// The call's deadline has passed.
    Timeout,
    /// Save the changed parts of the call. The call's runner handles this input and the next three.
    Save,
    /// Save the whole call, because the store may have lost parts of it.
    SaveWhole,
    /// Save the changes that resuming has made.
    SaveResumed,
    /// Save the call for the next process, and handle no more input.
    Suspend,
    Stop(StopCause),
    /// An emergency call needs this call's capacity.
    PreEmpt,
    /// The PCF has ended the bearers of a leg.
    BearerLost(LegId),
    /// Users or devices are barred, or groups have changed.
    Bar(Arc<Barring>),
    /// A private emergency between the parties has ended outside the call.
    PrivateEmergencyEnded,
    /// The state of another cluster node has changed.
    Node(ServerId, NodeChange),
    /// A user returns to the group call after the loss of a node. This input and all that follow are only for group
    /// calls.
    Reenter(Box<Reentry>),
    /// The group also has a call at the named node, and that call is to be the only one.
    YieldTo(NodeName),
    /// A change of the group's emergency state, of which the call notifies its participants.
    EmergencyNotification(Box<EmergencyNotification>),
    /// A request to join the call.
    Join(Box<PendingJoin>),
    /// A SUBSCRIBE for the conference event package.
    Subscribe(Box<ConferenceSubscription>),
    /// A receiver asks for a key frame from the sender with this SSRC.
    KeyFrameRequest(LegId, Ssrc),
    /// A user's bindings or location have changed.
    UserChanged(Identity),
    /// Any user may have changed. This input replaces every [`Input::UserChanged`] that found the mailbox full.
    AnyUserChanged,
    /// Panic, to simulate a bug in the call.
    #[cfg(feature = "internals")]
    Panic,
}

impl From<SessionMessage> for Input {
    fn from(message: SessionMessage) -> Self {
        match message {
            SessionMessage::Command(command) => Self::SessionCommand(command),
            SessionMessage::Event(leg, event) => Self::PreEstablished(leg, event),
            SessionMessage::Control(leg, packet) => Self::Control(leg, packet),
        }
    }
}

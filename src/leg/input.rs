use std::sync::Arc;
use std::time::Duration;

use super::release_cause::Stop;
use crate::directory::{Barring, NodeName};
use crate::procedure::emergency::EmergencyNotification;
use crate::procedure::group_call::{Joining, Reentry, Watcher};
use crate::procedure::pre_established::{SessionCommand, SessionMessage};
use crate::sip::{Event, Leg, Report, ServerId};
use crate::wire::identity::Identity;
use crate::wire::rtp::Ssrc;

#[derive(Clone, Copy, Debug)]
pub enum NodeChange {
    /// The node has been down for its resume-time.
    Lost,
    /// The node may no longer have its dialogs with us. Each is probed within this time, so that many make no flood.
    InDoubt(Duration),
    Back,
}

#[derive(Debug)]
pub enum Input {
    Start,
    Sip(Leg, Event),
    /// From the keeper of the pre-established session that a leg has borrowed.
    Lent(Leg, Box<Report>),
    /// For a keeper.
    Order(Box<SessionCommand>),
    Control(Leg, Vec<u8>),
    /// The relay has dropped RTP from a leg that may not send.
    UnpermittedMedia(Leg),
    /// A stream of this leg has latched to another address than its SDP has, which must be saved.
    Latched(Leg),
    Timeout,
    /// These three are for whoever runs the call.
    Save,
    /// The store may have lost some of it.
    SaveWhole,
    /// Saves what resuming has changed.
    SaveResumed,
    /// Saves it for the next process, and stills it.
    Suspend,
    Stop(Stop),
    /// An emergency needs its room.
    Displace,
    /// The PCF has ended the bearers of a leg.
    BearerLost(Leg),
    Bar(Arc<Barring>),
    /// A private emergency between the parties has ended outside the call.
    StateChanged,
    Node(ServerId, NodeChange),
    /// The rest are for group calls.
    Reenter(Box<Reentry>),
    /// The group has a call at this node too, which is to be the only one.
    GiveWay(NodeName),
    Bulletin(Box<EmergencyNotification>),
    Join(Box<Joining>),
    Watch(Box<Watcher>),
    KeyFrameRequest(Leg, Ssrc),
    /// A user's bindings or location.
    Changed(Identity),
    /// In the place of every [`Input::Changed`] for which the mailbox has had no room.
    AnyChanged,
    /// Stands for a bug in the core.
    #[cfg(feature = "internals")]
    Panic,
}

impl From<SessionMessage> for Input {
    fn from(message: SessionMessage) -> Self {
        match message {
            SessionMessage::Order(order) => Self::Order(order),
            SessionMessage::Report(leg, report) => Self::Lent(leg, report),
            SessionMessage::Control(leg, packet) => Self::Control(leg, packet),
        }
    }
}

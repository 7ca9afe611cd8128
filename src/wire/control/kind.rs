//! The kinds of control message. Different protocols use the same subtypes, so a kind is identified by the name of the
//! APP packet together with the subtype.

use std::fmt;

use crate::wire::service::Service;

/// The protocol to which a control message belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ControlProtocol {
    /// MCVideo transmission control (TS 24.581).
    Transmission,
    /// MCPTT floor control (TS 24.380).
    Floor,
    /// Pre-established session call control (TS 24.380).
    Session,
}

impl ControlProtocol {
    pub fn of(service: Service) -> Self {
        match service {
            Service::McVideo => Self::Transmission,
            Service::McPtt => Self::Floor,
        }
    }
}

macro_rules! kinds {
    ($type:ident: $($kind:ident = $name:literal $subtype:literal $title:literal,)*) => {
        /// The kind of a control message.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $type {
            $($kind,)*
        }

        impl $type {
            pub(super) fn find(name: [u8; 4], subtype: u8) -> Option<Self> {
                match (&name, subtype) {
                    $(($name, $subtype) => Some(Self::$kind),)*
                    _ => None,
                }
            }

            fn row(self) -> ([u8; 4], u8, &'static str) {
                match self {
                    $(Self::$kind => (*$name, $subtype, $title),)*
                }
            }
        }
    };
}

kinds! {
    MessageKind:
    TransmissionRequest = b"MCV0" 0 "Transmission Request",
    TransmissionRelease = b"MCV0" 2 "Transmission Release",
    QueuePositionRequest = b"MCV0" 3 "Queue Position Request",
    ReceiveMediaRequest = b"MCV0" 4 "Receive Media Request",
    RemoteTransmissionRequest = b"MCV0" 7 "Remote Transmission Request",
    RemoteTransmissionCancelRequest = b"MCV0" 8 "Remote Transmission Cancel Request",
    TransmissionGranted = b"MCV1" 0 "Transmission Granted",
    TransmissionRejected = b"MCV1" 1 "Transmission Rejected",
    ArbitrationTaken = b"MCV1" 2 "Transmission Arbitration Taken",
    ArbitrationRelease = b"MCV1" 3 "Transmission Arbitration Release",
    TransmissionRevoked = b"MCV1" 4 "Transmission Revoked",
    QueuePositionInfo = b"MCV1" 5 "Queue Position Info",
    MediaTransmissionNotification = b"MCV1" 6 "Media Transmission Notification",
    ReceiveMediaResponse = b"MCV1" 7 "Receive Media Response",
    MediaReceptionNotification = b"MCV1" 8 "Media Reception Notification",
    TransmissionCancelRequestNotify = b"MCV1" 10 "Transmission Cancel Request Notify",
    RemoteTransmissionResponse = b"MCV1" 11 "Remote Transmission Response",
    RemoteTransmissionCancelResponse = b"MCV1" 12 "Remote Transmission Cancel Response",
    MediaReceptionOverrideNotification = b"MCV1" 13 "Media Reception Override Notification",
    TransmissionEndNotify = b"MCV1" 14 "Transmission End Notify",
    TransmissionIdle = b"MCV1" 15 "Transmission Idle",
    TransmissionEndRequest = b"MCV2" 0 "Transmission End Request",
    TransmissionEndResponse = b"MCV2" 1 "Transmission End Response",
    MediaReceptionEndRequest = b"MCV2" 2 "Media Reception End Request",
    MediaReceptionEndResponse = b"MCV2" 3 "Media Reception End Response",
    TransmissionAck = b"MCV2" 4 "Transmission Control Ack",

    FloorRequest = b"MCPT" 0 "Floor Request",
    FloorGranted = b"MCPT" 1 "Floor Granted",
    FloorTaken = b"MCPT" 2 "Floor Taken",
    FloorDeny = b"MCPT" 3 "Floor Deny",
    FloorRelease = b"MCPT" 4 "Floor Release",
    FloorIdle = b"MCPT" 5 "Floor Idle",
    FloorRevoke = b"MCPT" 6 "Floor Revoke",
    FloorRevokeRequest = b"MCPT" 7 "Floor Revoke Request",
    FloorQueuePositionRequest = b"MCPT" 8 "Floor Queue Position Request",
    FloorQueuePositionInfo = b"MCPT" 9 "Floor Queue Position Info",
    FloorAck = b"MCPT" 10 "Floor Ack",
    UnicastMediaFlowControl = b"MCPT" 11 "Unicast Media Flow Control",
    QueuedFloorRequests = b"MCPT" 14 "Queued Floor Requests",
    FloorReleaseMultiTalker = b"MCPT" 15 "Floor Release Multi Talker",

    Connect = b"MCPC" 0 "Connect",
    Disconnect = b"MCPC" 1 "Disconnect",
    Acknowledgement = b"MCPC" 2 "Acknowledgement",
}

impl MessageKind {
    pub fn name(self) -> [u8; 4] {
        self.row().0
    }

    pub fn subtype(self) -> u8 {
        self.row().1
    }

    pub fn protocol(self) -> ControlProtocol {
        match &self.name() {
            b"MCPT" => ControlProtocol::Floor,
            b"MCPC" => ControlProtocol::Session,
            _ => ControlProtocol::Transmission,
        }
    }

    /// Whether a message of this kind may ask for an acknowledgement.
    pub(super) fn may_require_ack(self) -> bool {
        use MessageKind::*;
        let is_acknowledgement = matches!(self, TransmissionAck | FloorAck | Acknowledgement);
        let is_floor_request = matches!(self, FloorRequest | FloorRevokeRequest | FloorQueuePositionRequest);
        !is_acknowledgement && !is_floor_request && !matches!(self, FloorRevoke | FloorReleaseMultiTalker)
    }
}

impl fmt::Display for MessageKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.row().2)
    }
}

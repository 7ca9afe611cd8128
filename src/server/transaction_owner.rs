//! The owners of a shard's SIP transactions and dialogs.

use super::call_registry::CallHandle;
use crate::sip::LegId;

/// The part of a shard that receives the events of a SIP transaction or dialog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransactionOwner {
    /// The actor of a call or of a pre-established session.
    Call(CallHandle),
    /// The shard's presence subscriptions.
    Presence,
    /// The shard's client for requests to peer servers outside a call.
    PeerClient,
    /// The shard's emergency notifications, which are sent as MESSAGE requests.
    Notifications,
}

/// One leg of an owner, which is the transaction user (RFC 3261 5) of a transaction or a dialog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransactionUser {
    pub owner: TransactionOwner,
    pub leg: LegId,
}

impl TransactionOwner {
    /// No call has either of these two numbers, because the registry has no slot `u32::MAX`.
    const PRESENCE_NUMBER: u64 = 0x0_ffff_ffff;
    const PEER_CLIENT_NUMBER: u64 = 0x1_ffff_ffff;

    /// The number that stands for the owner in our SIP tags.
    pub fn number(self) -> u64 {
        match self {
            Self::Call(call) => call.to_bits(),
            // A MESSAGE creates no dialog, so its tag never has to lead back to the notifications.
            Self::Presence | Self::Notifications => Self::PRESENCE_NUMBER,
            Self::PeerClient => Self::PEER_CLIENT_NUMBER,
        }
    }

    pub fn from_number(number: u64) -> Self {
        match number {
            Self::PRESENCE_NUMBER => Self::Presence,
            Self::PEER_CLIENT_NUMBER => Self::PeerClient,
            _ => Self::Call(CallHandle::from_bits(number)),
        }
    }
}

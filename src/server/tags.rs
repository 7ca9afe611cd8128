//! The owners of a shard's SIP transactions and dialogs, and the SIP tags and Call-IDs that lead back to those owners.
//!
//! A tag leads back to its call and leg without a map, and a Call-ID that we make hashes to the call's shard. A dialog
//! that joins a group call has a Call-ID that the peer chose. Such a dialog may live on another shard, and the high
//! bits of its leg ID then name that shard.

use std::sync::Arc;

use rand::RngExt;
use rand::rngs::StdRng;

use super::call_registry::CallHandle;
use super::node::{Node, ShardMap};
use crate::procedure::pre_established::Post;
use crate::procedure::{CallIdentifiers, SessionHandle};
use crate::sip::LegId;
use crate::wire::sip::{Message, Uri};
use crate::wire::text::{before, split_once};

const SHARD_SHIFT: u32 = LegId::MAX_NUMBER.count_ones();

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

/// The maker of the tags, Call-IDs and session identities of one owner on one shard.
pub struct TagMaker<'a> {
    pub node: &'a Node,
    pub shard: usize,
    pub owner: TransactionOwner,
}

impl CallIdentifiers for TagMaker<'_> {
    fn number(&self) -> u64 {
        self.owner.number()
    }

    fn session_token(&self) -> String {
        self.node.id_of(CallHandle::from_bits(self.number())).to_string()
    }

    /// The last part of the tag is random, so that the tag cannot be guessed. The SIP session checks that part.
    fn tag(&self, LegId(leg): LegId, random: &mut StdRng) -> String {
        format!("{}.{leg:x}.{:x}", self.node.id_of(CallHandle::from_bits(self.number())), random.random::<u64>())
    }

    fn leg_on_shard_of(&self, leg: LegId, call_id: &str) -> LegId {
        let shard = self.node.shards.of(call_id);
        if shard == self.shard { leg } else { LegId(leg.0 | ((shard as u32 + 1) << SHARD_SHIFT)) }
    }

    fn post(&self) -> Post {
        let (calls, call) = (self.node.calls.clone(), CallHandle::from_bits(self.number()));
        Box::new(move |message| calls.post(call, message.into()))
    }

    fn call_id(&self, random: &mut StdRng) -> String {
        loop {
            let candidate = format!("{:032x}", random.random::<u128>());
            if self.node.shards.of(&candidate) == self.shard {
                return candidate;
            }
        }
    }
}

impl ShardMap {
    /// Returns the shard of a leg's dialog. `home` is the shard of the leg's call. A resumed leg may name a shard
    /// beyond the current number of shards.
    pub fn of_leg(&self, LegId(leg): LegId, home: usize) -> usize {
        (leg >> SHARD_SHIFT).checked_sub(1).map_or(home, |shard| shard as usize % self.count)
    }
}

/// Returns the call that the opaque part of a session identity names.
pub fn parse_session_id(node: &Node, session: &str) -> Option<CallHandle> {
    node.handle_of(session.parse().ok()?)
}

/// Returns the owner and the leg that one of our tags names. `None` if the tag is not ours.
pub fn parse_tag(node: &Node, tag: &str) -> Option<TransactionUser> {
    let (_epoch, rest) = split_once(tag, b'.')?;
    let (_number, rest) = split_once(rest, b'.')?;
    let owner = TransactionOwner::from_number(parse_session_id(node, tag)?.to_bits());
    Some(TransactionUser { owner, leg: LegId(u32::from_str_radix(before(rest, b'.'), 16).ok()?) })
}

/// Returns the handle of the pre-established session to which a REFER is addressed.
pub fn session_handle_of(node: &Node, refer: &Message) -> Option<Arc<SessionHandle>> {
    let session = parse_session_id(node, Uri::parse(refer.request_uri())?.parameters.get("gr")?)?;
    node.calls.read(session, |entry| entry?.session_handle.clone())
}

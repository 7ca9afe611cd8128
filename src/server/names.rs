//! Making and reading our SIP tags and Call-IDs.
//!
//! A tag leads back to its call and leg without a map, and a Call-ID that we make hashes to the call's shard. A dialog
//! that joins a group call has a Call-ID that the peer chose. Such a dialog may live on another shard, and the high
//! bits of its leg ID then name that shard.

use std::sync::Arc;

use rand::RngExt;
use rand::rngs::StdRng;

use super::node::{Node, Shards};
use super::owner::TransactionOwner;
use super::registry::Handle;
use crate::procedure::CallIdentifiers;
use crate::procedure::pre_established::{Post, SessionHandle};
use crate::sip::Leg;
use crate::wire::sip::{Message, Uri};
use crate::wire::text::{before, cut};

const SHARD_SHIFT: u32 = Leg::MAX_NUMBER.count_ones();

/// The maker of the tags, Call-IDs and session identities of one owner on one shard.
pub struct CallNames<'a> {
    pub node: &'a Node,
    pub shard: usize,
    pub owner: TransactionOwner,
}

impl CallIdentifiers for CallNames<'_> {
    fn number(&self) -> u64 {
        self.owner.number()
    }

    fn session(&self) -> String {
        self.node.id_of(Handle::from_bits(self.number())).to_string()
    }

    /// The last part of the tag is random, so that the tag cannot be guessed. The SIP session checks that part.
    fn tag(&self, Leg(leg): Leg, random: &mut StdRng) -> String {
        format!("{}.{leg:x}.{:x}", self.node.id_of(Handle::from_bits(self.number())), random.random::<u64>())
    }

    fn place(&self, leg: Leg, call_id: &str) -> Leg {
        let shard = self.node.shards.of(call_id);
        if shard == self.shard { leg } else { Leg(leg.0 | ((shard as u32 + 1) << SHARD_SHIFT)) }
    }

    fn post(&self) -> Post {
        let (calls, call) = (self.node.calls.clone(), Handle::from_bits(self.number()));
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

impl Shards {
    /// Returns the shard of a leg's dialog. `home` is the shard of the leg's call. A resumed leg may name a shard
    /// beyond the current number of shards.
    pub fn of_leg(&self, Leg(leg): Leg, home: usize) -> usize {
        (leg >> SHARD_SHIFT).checked_sub(1).map_or(home, |shard| shard as usize % self.count)
    }
}

/// Returns the call that the opaque part of a session identity names.
pub fn read_session(node: &Node, session: &str) -> Option<Handle> {
    node.handle_of(session.parse().ok()?)
}

/// Returns the owner and the leg that one of our tags names. `None` if the tag is not ours.
pub fn read_tag(node: &Node, tag: &str) -> Option<(TransactionOwner, Leg)> {
    let (_epoch, rest) = cut(tag, b'.')?;
    let (_number, rest) = cut(rest, b'.')?;
    let owner = TransactionOwner::from_number(read_session(node, tag)?.to_bits());
    Some((owner, Leg(u32::from_str_radix(before(rest, b'.'), 16).ok()?)))
}

/// Returns the handle of the pre-established session to which a REFER is addressed.
pub fn session_handle_of(node: &Node, refer: &Message) -> Option<Arc<SessionHandle>> {
    let session = read_session(node, Uri::parse(refer.request_uri())?.parameters.get("gr")?)?;
    node.calls.read(session, |entry| entry?.session_handle.clone())
}

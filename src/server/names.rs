//! The tags and Call-IDs that we make. A tag leads back to its call and leg with no map, and a Call-ID to
//! the call's shard. A dialog that joins a group call has a Call-ID of its peer's choosing, and so may live on
//! another shard, which its leg then names.

use std::sync::Arc;

use rand::RngExt;
use rand::rngs::StdRng;

use super::node::{Node, Shards};
use super::registry::Handle;
use crate::procedure::CallIdentifiers;
use crate::procedure::pre_established::{Post, SessionHandle};
use crate::sip::Leg;
use crate::wire::sip::{Message, Uri};
use crate::wire::text::{before, cut};

const SHARD_SHIFT: u32 = Leg::MAX_NUMBER.count_ones();

pub struct CallNames<'a> {
    pub node: &'a Node,
    pub shard: usize,
    pub call: Handle,
}

impl CallIdentifiers for CallNames<'_> {
    fn number(&self) -> u64 {
        self.call.to_bits()
    }

    fn session(&self) -> String {
        self.node.id_of(self.call).to_string()
    }

    /// The session checks the last part, which cannot be guessed.
    fn tag(&self, Leg(leg): Leg, random: &mut StdRng) -> String {
        format!("{}.{leg:x}.{:x}", self.node.id_of(self.call), random.random::<u64>())
    }

    fn place(&self, leg: Leg, call_id: &str) -> Leg {
        let shard = self.node.shards.of(call_id);
        if shard == self.shard { leg } else { Leg(leg.0 | ((shard as u32 + 1) << SHARD_SHIFT)) }
    }

    fn post(&self) -> Post {
        let (calls, call) = (self.node.calls.clone(), self.call);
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
    /// `home` is that of the leg's call. A resumed leg may name more shards than there are now.
    pub fn of_leg(&self, Leg(leg): Leg, home: usize) -> usize {
        (leg >> SHARD_SHIFT).checked_sub(1).map_or(home, |shard| shard as usize % self.count)
    }
}

pub fn read_session(node: &Node, session: &str) -> Option<Handle> {
    node.handle_of(session.parse().ok()?)
}

pub fn read_tag(node: &Node, tag: &str) -> Option<(Handle, Leg)> {
    let (_epoch, rest) = cut(tag, b'.')?;
    let (_number, rest) = cut(rest, b'.')?;
    Some((read_session(node, tag)?, Leg(u32::from_str_radix(before(rest, b'.'), 16).ok()?)))
}

/// That of the pre-established session to which a REFER is sent.
pub fn session_handle_of(node: &Node, refer: &Message) -> Option<Arc<SessionHandle>> {
    let session = read_session(node, Uri::parse(refer.request_uri())?.parameters.get("gr")?)?;
    node.calls.read(session, |entry| entry?.session_handle.clone())
}

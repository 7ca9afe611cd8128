//! The tags and Call-IDs that we make. A tag leads back to its call and leg with no map, and a Call-ID to
//! the call's shard.

use rand::RngExt;
use rand::rngs::StdRng;

use super::node::Node;
use super::registry::Handle;
use crate::call::Names;
use crate::sip::Leg;

pub struct CallNames<'a> {
    pub node: &'a Node,
    pub shard: usize,
    pub call: Handle,
}

impl Names for CallNames<'_> {
    fn session(&self) -> String {
        format!("{:x}.{:x}", self.node.epoch, self.call)
    }

    /// The session checks the last part, which cannot be guessed.
    fn tag(&self, Leg(leg): Leg, random: &mut StdRng) -> String {
        format!("{:x}.{:x}.{leg:x}.{:x}", self.node.epoch, self.call, random.random::<u64>())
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

pub fn read_tag(node: &Node, tag: &str) -> Option<(Handle, Leg)> {
    let mut numbers = tag.split('.').map(|number| u64::from_str_radix(number, 16).ok());
    let (epoch, call, leg) = (numbers.next()??, numbers.next()??, numbers.next()??);
    (epoch == u64::from(node.epoch)).then_some((Handle::from_bits(call), Leg(leg.try_into().ok()?)))
}

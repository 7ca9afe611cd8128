//! The identifiers of a call: its legs, its SIP tags and Call-IDs, and its session identity.

use rand::rngs::StdRng;

use crate::procedure::pre_established::Post;
use crate::sip::{Command, Hop, LegId};
use crate::wire::Service;

/// The leg of the caller in a call between two parties.
pub const CALLER: LegId = LegId(0);

/// The leg of the callee in a call between two parties.
pub const CALLEE: LegId = LegId(1);

/// The source of the identifiers by which the server routes later messages to one call.
pub trait CallIdentifiers {
    /// The number of the call in the registry.
    fn number(&self) -> u64;
    /// The opaque part of the session identity.
    fn session_token(&self) -> String;
    fn tag(&self, leg: LegId, random: &mut StdRng) -> String;
    fn call_id(&self, random: &mut StdRng) -> String;
    /// Marks a leg with the shard of its dialog, when the peer has chosen the Call-ID.
    fn leg_on_shard_of(&self, leg: LegId, call_id: &str) -> LegId;
    /// The function by which other actors send messages to this call.
    fn post(&self) -> Post;
}

/// The commands for the transaction layer, each with the leg that is to get the resulting events.
pub type Commands = Vec<(LegId, Command)>;

/// Numbers the legs of requests and subscriptions outside a call. The numbers wrap round.
#[derive(Default)]
pub struct LegNumbers(u32);

impl LegNumbers {
    /// Returns `None` if every number is in use.
    pub fn next_free(&mut self, is_used: impl Fn(&LegId) -> bool) -> Option<LegId> {
        (0..LegId::MAX_NUMBER).find_map(|_| {
            self.0 = self.0 % LegId::MAX_NUMBER + 1;
            Some(LegId(self.0)).filter(|leg| !is_used(leg))
        })
    }
}

/// Our Contact towards a controlling function.
pub fn participant_contact(service: Service, hop: Hop) -> String {
    format!("<{}>{}", hop.local_uri(service.names().prefix), service.contact_tags())
}

/// Our Contact towards a client or a participating function: the session identity, with "isfocus".
pub fn focus_contact(service: Service, hop: Hop, session_token: &str) -> String {
    format!("<{}>{};isfocus", session_identity(service, hop, session_token), service.contact_tags())
}

/// The session identity of the call, with the address at which the peer on `hop` reaches us.
pub fn session_identity(service: Service, hop: Hop, session_token: &str) -> String {
    format!("{};gr={session_token}", hop.local_uri(service.names().prefix))
}

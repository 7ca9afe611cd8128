//! The identifiers of a call: its legs, its SIP tags and Call-IDs, and its session identity.

use rand::rngs::StdRng;

use crate::procedure::pre_established::Post;
use crate::sip::{Hop, Leg};
use crate::wire::service::Service;

/// The leg of the caller in a call between two parties.
pub const CALLER: Leg = Leg(0);

/// The leg of the callee in a call between two parties.
pub const CALLEE: Leg = Leg(1);

/// The source of the identifiers by which the server routes later messages to one call.
pub trait CallIdentifiers {
    /// The number of the call in the registry.
    fn number(&self) -> u64;
    /// The opaque part of the session identity.
    fn session(&self) -> String;
    fn tag(&self, leg: Leg, random: &mut StdRng) -> String;
    fn call_id(&self, random: &mut StdRng) -> String;
    /// Marks a leg with the shard of its dialog, when the peer has chosen the Call-ID.
    fn place(&self, leg: Leg, call_id: &str) -> Leg;
    /// The function by which other actors send messages to this call.
    fn post(&self) -> Post;
}

/// Our Contact towards a controlling function.
pub fn plain_contact(service: Service, hop: Hop) -> String {
    format!("<{}>{}", hop.local_uri(service.names().prefix), service.contact_tags())
}

/// Our Contact towards a client or a participating function: the session identity, with "isfocus".
pub fn focus(service: Service, hop: Hop, names: &dyn CallIdentifiers) -> String {
    format!("<{}>{};isfocus", session_identity(service, hop, names), service.contact_tags())
}

/// The session identity of the call, with the address at which the peer on `hop` reaches us.
pub fn session_identity(service: Service, hop: Hop, names: &dyn CallIdentifiers) -> String {
    format!("{};gr={}", hop.local_uri(service.names().prefix), names.session())
}

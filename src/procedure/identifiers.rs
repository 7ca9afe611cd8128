use rand::rngs::StdRng;

use crate::procedure::pre_established::Post;
use crate::sip::{Hop, Leg};
use crate::wire::service::Service;

/// The parties of a private call.
pub const CALLER: Leg = Leg(0);

pub const CALLEE: Leg = Leg(1);

/// The identifiers by which messages find one call again.
pub trait CallIdentifiers {
    /// Its handle in the registry.
    fn number(&self) -> u64;
    /// The opaque part of the session identity.
    fn session(&self) -> String;
    fn tag(&self, leg: Leg, random: &mut StdRng) -> String;
    fn call_id(&self, random: &mut StdRng) -> String;
    /// The leg, marked for a dialog whose Call-ID a peer has chosen.
    fn place(&self, leg: Leg, call_id: &str) -> Leg;
    /// How other actors reach this one.
    fn post(&self) -> Post;
}

/// Our Contact towards a controlling function.
pub fn plain_contact(service: Service, hop: Hop) -> String {
    format!("<{}>{}", hop.local_uri(service.names().prefix), service.contact_tags())
}

/// Our Contact towards anyone else.
pub fn focus(service: Service, hop: Hop, names: &dyn CallIdentifiers) -> String {
    format!("<{}>{};isfocus", session_identity(service, hop, names), service.contact_tags())
}

/// As it is reached over this hop.
pub fn session_identity(service: Service, hop: Hop, names: &dyn CallIdentifiers) -> String {
    format!("{};gr={}", hop.local_uri(service.names().prefix), names.session())
}

//! Affiliation (clause 8) and functional aliases (clause 20).

mod alias;
mod controlling;
mod participating;
mod remote_bindings;
mod subscription;

pub use self::alias::{active_alias, resolve_callee};
pub use self::controlling::handle_peer_publish;
pub use self::participating::{ImplicitAffiliation, affiliate_implicitly, is_affiliated, publish_presence};
pub use self::remote_bindings::MAX_EXPIRES;
pub use self::subscription::{PresenceSubscription, PresenceSubscriptions, admit_presence_subscription};

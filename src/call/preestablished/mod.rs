//! Pre-established sessions (TS 24.379 clause 8, TS 24.380 9.3). TS 24.281 has the calls but not the session, so
//! MCVideo does as MCPTT does.
//!
//! A [`Keeper`] runs one session as an actor of its own. While no call is attached, its RTP ports lie in its
//! [`Berth`], from which a call on any shard takes them as a [`Loan`]. The call then speaks to the device
//! through the keeper, by a [`Lent`] in the place of a SIP session.

mod berth;
mod keeper;
mod lent;
mod referral;
mod terms;

pub use self::berth::{Berth, Berths, Lender, Loan, MAX_SESSIONS_OF_ONE_USER, Order, Post};
pub use self::keeper::{Keeper, Opening};
pub use self::lent::{Lent, Subject};
pub use self::referral::Referred;
use super::Clause;
use crate::wire::service::Service;

/// The end of the name in the service's identity for these sessions.
pub const FUNCTION: &str = "session";

fn clause() -> Clause {
    Clause::of(Service::McPtt, "", "8.2.2")
}

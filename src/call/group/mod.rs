//! A running group call.

mod absentees;
mod adhoc;
mod barring;
mod conference;
mod emergency;
mod events;
mod invite;
mod join;
mod late_entry;
mod protection;
mod reentry;
mod release;
mod setup;
mod snapshot;
mod state;
mod status;

pub use self::state::GroupCall;

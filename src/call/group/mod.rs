//! A group call that this server controls: ad hoc (TS 24.281 22.4), prearranged (9.2.1.4) or chat (9.2.2.4).

mod absentees;
mod adhoc_modification;
mod conference;
mod emergency;
mod events;
mod failover;
mod invite;
mod join;
mod protection;
mod release;
mod setup;
mod snapshot;
mod state;
mod status;

pub use self::state::GroupCall;

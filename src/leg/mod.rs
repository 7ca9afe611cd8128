//! The legs of a call: their SIP sessions, their offers and answers, and their streams.
//!
//! Every kind of call is built from these parts. `incoming.rs` answers a caller, `outgoing.rs` invites one target,
//! `fork.rs` invites several targets at once, and `set.rs` holds the legs of one call.

mod call_leg;
mod context;

mod fork;
mod incoming;
mod input;
mod media;
mod offer_answer;
mod outgoing;
mod pre_established;
mod release_cause;
mod set;
mod snapshot;
mod streams;
mod two_party;

pub use self::call_leg::{CallLeg, LegEvent};
pub use self::context::Context;
pub use self::incoming::{IncomingLeg, ReferResponse, WaitingCaller};
pub use self::input::{Input, NodeChange};
pub use self::media::{MediaPlane, Peer};
pub use self::offer_answer::{
    Ports, adopt_formats, build_answer, check_reoffer, reanswer, requests_to_send, set_request_to_send,
};
pub use self::outgoing::{InviteParameters, OutgoingInvite};
pub use self::pre_established::{ConnectInfo, PreEstablishedLeg, disconnect, stand_in};
pub use self::release_cause::{CallResult, Release, ReleaseCause, RestoreError, Stop, by_administrator};
pub use self::set::LegSet;
pub use self::snapshot::{KeyOwner, Resuming};
pub use self::streams::{ReinviteOutcome, Streams, not_acceptable};
pub use self::two_party::{TwoPartySetup, open_paths, opposite, side_of};

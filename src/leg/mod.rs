//! The legs of a call: their SIP sessions, their offers and answers, and their streams.
//!
//! Every kind of call is built from these parts. `incoming.rs` answers a caller, `outgoing.rs` invites one target,
//! `fork.rs` invites several targets at once, and `set.rs` holds the legs of one call. Private calls and
//! back-to-back calls also share `caller_and_callee.rs` and `two_party_setup.rs`.

mod call_leg;
mod caller_and_callee;
mod context;
mod fork;
mod incoming;
mod input;
mod offer_answer;
mod outgoing;
mod pre_established;
mod relay_interface;
mod release_cause;
mod set;
mod snapshot;
mod streams;
mod two_party_setup;

pub use self::call_leg::CallLeg;
pub use self::caller_and_callee::{Sides, open_paths, opposite, side_of};
pub use self::context::CallContext;
pub use self::incoming::{IncomingLeg, ReferResponse, WaitingCaller};
pub use self::input::{Input, NodeChange};
pub use self::offer_answer::{
    Ports, adopt_formats, build_answer, check_reoffer, has_implicit_request, set_implicit_request, update_answer,
};
pub use self::outgoing::{InviteParameters, OutgoingInvite};
pub use self::pre_established::{ConnectInfo, PreEstablishedLeg, disconnect_message, synthetic_response};
pub use self::relay_interface::MediaPlane;
pub use self::release_cause::{
    CallResult, GroupReleaseCause, ReleaseCause, RestoreError, StopCause, administrator_release_body,
};
pub use self::set::LegSet;
pub use self::snapshot::{KeyOwner, RestoreParameters};
pub use self::streams::{ReinviteOutcome, ReofferResponse, Streams, not_acceptable};
pub use self::two_party_setup::TwoPartySetup;

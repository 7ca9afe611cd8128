//! The private call (TS 24.281 10.2.2, TS 24.379 11.1.1).
//!
//! | File | Function | TS 24.281 | TS 24.379 |
//! |---|---|---|---|
//! | `originating_invite.rs` | originating participating, on demand | 10.2.2.3.1.1 | 11.1.1.3.1.1 |
//! | `originating_refer.rs` | originating participating, pre-established session | 10.2.2.3.1.2 | 11.1.1.3.1.2 |
//! | `controlling.rs` | controlling | 10.2.2.4 | 11.1.1.4 |
//! | `terminating.rs` | terminating participating | 10.2.2.3.2 | 11.1.1.3.2 |
//!
//! `originating_steps.rs` has the bodies of the steps that the first two clauses share. `callee_response.rs` turns a
//! response of the callee into the response for the caller.

mod callee_response;
mod controlling;
mod originating_invite;
mod originating_refer;
mod originating_steps;
mod terminating;

pub use self::callee_response::{
    forwarded_response_content, no_answer, refusal_by_callee, relayed_status, unusable_answer,
};
pub use self::controlling::{max_duration, private_call_role};
pub use self::originating_invite::admit_private_invite;
pub use self::originating_refer::{ReferredPrivateCall, admit_private_refer};
pub use self::originating_steps::{
    check_required_priority, no_media_port, refer_clause, refer_step, send_to_controlling_function,
};
pub use self::terminating::find_callee_targets;

//! The private call (TS 24.281 10.2.2, TS 24.379 11.1.1).

mod controlling;
mod originating;
mod terminating;

pub use self::controlling::{address_to_callee, max_duration, private_call_role};
pub use self::originating::{Originated, no_port, originate, originating_clause};
pub use self::terminating::{
    no_answer, refusal_by_callee, relayed_status, response_content, terminate, terminating_clause, unusable_answer,
};

//! The checks on a request for a group call.

mod adhoc;
mod admission;
mod conference;
mod criteria;
mod kind;
mod reentry;

pub use self::adhoc::{Selection, check_size, new_adhoc_group};
pub use self::admission::{
    Destination, JoinRequest, Joining, admit_group_call, authorise_indications, forbidden, too_many_calls,
};
pub use self::conference::{Watcher, no_such_call, watching_clause};
pub use self::kind::{Kind, case_of, group_call_clause};
pub use self::reentry::Reentry;

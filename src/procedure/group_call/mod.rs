//! The checks on a request for a group call that need no running call. `src/call/group/` makes the other checks.
//!
//! | File | Function | TS 24.281 | TS 24.379 |
//! |---|---|---|---|
//! | `adhoc_originating_invite.rs` | originating participating, on demand | 22.3.2.1.1 | 17.3.2.1.1 |
//! | `adhoc_originating_refer.rs` | originating participating, pre-established session | 22.3.2.2.1 | 17.3.2.2.1 |
//! | `adhoc_controlling.rs` | controlling | 22.4.2 | 17.4.2 |
//! | `prearranged_originating.rs` | originating participating | 9.2.1.3.1 | 10.1.1.3.1 |
//! | `prearranged_controlling.rs` | controlling | 9.2.1.4.2 | 10.1.1.4.2 |
//! | `chat_originating.rs` | originating participating | 9.2.2.3.1 | 10.1.2.3.1 |
//! | `chat_controlling.rs` | controlling | 9.2.2.4.1.1 | 10.1.2.4.1.1 |
//!
//! `originating_steps.rs` and `controlling_steps.rs` have the bodies of the steps that these clauses share.

mod adhoc_controlling;
mod adhoc_originating_invite;
mod adhoc_originating_refer;
mod adhoc_selection;
mod chat_controlling;
mod chat_originating;
mod conference;
mod controlling_steps;
mod criteria;
mod join_request;
mod kind;
mod originating_steps;
mod prearranged_controlling;
mod prearranged_originating;
mod reentry;

pub use self::adhoc_originating_invite::admit_adhoc_invite;
pub use self::adhoc_originating_refer::admit_adhoc_refer;
pub use self::adhoc_selection::{AdhocMembers, check_participant_limit, new_adhoc_group};
pub use self::chat_originating::admit_chat_call;
pub use self::conference::{ConferenceSubscription, conference_clause, no_such_call};
pub use self::controlling_steps::authorise_indications;
pub use self::join_request::{JoinRequest, JoinTarget, PendingJoin};
pub use self::kind::{GroupCallKind, controlling_clause, group_refer_clause};
pub use self::originating_steps::too_many_group_calls;
pub use self::prearranged_originating::admit_prearranged_call;
pub use self::reentry::Reentry;

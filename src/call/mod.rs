//! The state of a running call: private, group or back-to-back. The checks that come before a call exists are in
//! `procedure/`, and the parts that all calls share are in `leg/`.

mod any_call;
mod b2bua;
mod emergency;
mod group;
mod private;
mod snapshot;
mod status;

pub use self::any_call::Call;
pub use self::group::GroupCall;
pub use self::status::{ParticipantList, ParticipantStatus};

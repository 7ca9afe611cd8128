//! The state of a running call: private, group or back-to-back. The checks that come before a call exists are in
//! `procedure/`, and the parts that all calls share are in `leg/`.

mod any_call;
mod b2bua;
mod group;
mod private;
mod status;

pub use self::any_call::Call;
pub use self::b2bua::B2buaCall;
pub use self::group::GroupCall;
pub use self::private::PrivateCall;
pub use self::status::{ParticipantList, ParticipantStatus};

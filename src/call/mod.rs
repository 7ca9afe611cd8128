//! The state of a running call: private, group or back-to-back. The checks that come before a call exists are in
//! `procedure/`, and the parts that all calls share are in `leg/`.

mod b2bua;
mod emergency;
mod group;
mod nodes;
mod private;
mod snapshot;
mod status;
mod variant;

pub use self::status::{ParticipantList, ParticipantStatus};
pub use self::variant::Call;

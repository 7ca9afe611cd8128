//! The state of a running call.

mod b2bua;
mod emergency;
mod group;
mod nodes;
mod private;
mod snapshot;
mod status;
mod variant;

pub use self::status::ParticipantStatus;
pub use self::variant::Call;

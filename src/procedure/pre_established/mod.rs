//! Requests for and on a pre-established session.

mod establishment;
mod handle;
mod negotiated;
mod refer;

pub use self::establishment::{SESSION_FUNCTION, SessionRequest, establishment_clause};
pub use self::handle::{
    CallAddress, CallLegId, IdleMedia, MAX_SESSIONS_OF_ONE_USER, Post, SessionCommand, SessionHandle, SessionHandles,
    SessionMediaChannel, SessionMessage, SessionReservation,
};
pub use self::negotiated::{NegotiatedMedia, merge_call_sdp};
pub use self::refer::{ReferOutcome, admit_refer};

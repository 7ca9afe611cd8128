//! Requests for and on a pre-established session.

mod establishment;
mod handle;
mod negotiated;
mod refer;

pub use self::establishment::{Opening, SESSION_FUNCTION, establishment_clause};
pub use self::handle::{
    Berth, Berths, Kit, Lender, Loan, MAX_SESSIONS_OF_ONE_USER, Order, Post, SessionMessage, Stock,
};
pub use self::negotiated::{Terms, merge};
pub use self::refer::{Referred, admit_refer};

//! SIP without I/O, for both the server and the client.
//!
//! [`Transactions`] makes requests and responses reliable. Above that layer, a [`Session`] runs one INVITE dialog. The
//! two layers exchange [`Command`]s and [`TransactionEvent`]s, so they can live in different actors.

mod dialog;
mod hop;
mod leg_id;
#[cfg(feature = "server")]
mod notifier;
mod session;
mod session_timer;
mod transaction;
mod uas_checks;

pub use dialog::{Dialog, DialogAddresses};
pub use hop::{ConnectionId, Endpoint, Hop, Routing, ServerId, Transmit, Transport, UriTarget};
pub use leg_id::{LegId, LegMap};
#[cfg(feature = "server")]
pub use notifier::{Notifier, NotifyContent, SubscribeRequest};
pub use session::{
    LOST_IN_RESTART, LossCause, MAX_QUEUED_REINVITES, Reoffer, Session, SessionEvent, SipContext, URGENT_PROBE_INTERVAL,
};
pub use session_timer::{MIN_SESSION_INTERVAL, Refresher};
pub use transaction::{
    Branch, Command, Inbound, IncomingRequest, RequestKind, T1, TRANSACTION_TIMEOUT, TransactionEvent,
    TransactionFailure, TransactionOutput, Transactions,
};
pub use uas_checks::{FIXED_POSITION_START, Rejection, capabilities, check_request};

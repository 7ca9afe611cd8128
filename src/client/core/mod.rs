//! The client's core, which does no I/O. The tokio driver, the simulator and the load generator all run this core.
//!
//! [`Agent`] is the entry point. Its owner passes in messages, packets, actions and the time, and polls for [`Output`].
//!
//! All calls of a device share its five media sockets. The client tells the calls apart by the server's address and
//! port, just as the server tells its streams apart by the client's address and port.

mod action;
mod agent;
mod authenticator;
mod call;
mod context;
mod device;
mod emergency;
mod ids;
mod keep_alive;
mod keying;
mod line;
mod logon;
mod media_protection;
mod messages;
mod offer;
mod output;
mod particulars;
mod plane;
mod presence;
mod roster;
mod subscriber;
mod vault;

pub use self::action::{Action, AlertAction, Declaration, GroupAction, MediaAction, UrgencyAction};
pub use self::agent::Agent;
use self::authenticator::MAX_CHALLENGES;
use self::context::Context;
pub use self::device::{Channel, Device};
use self::ids::LEG;
pub use self::ids::{CallId, Ticket};
pub use self::output::Output;
pub use self::particulars::{Focus, Particulars};

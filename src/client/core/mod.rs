//! The client's core, which does no I/O. The tokio driver, the simulator and the load generator all run this core.
//!
//! [`Agent`] is the entry point. Its owner passes in messages, packets, actions and the time, and polls for [`Output`].
//!
//! All calls of a device share its five media sockets. The client tells the calls apart by the server's address and
//! port, just as the server tells its streams apart by the client's address and port.

mod affiliation;
mod agent;
mod authenticator;
mod call;
mod call_properties;
mod conference;
mod context;
mod csk;
mod device;
mod emergency;
mod handles;
mod headers_and_bodies;
mod keep_alive;
mod media_keys;
mod media_plane;
mod media_protection;
mod offer;
mod output;
mod pre_established;
mod registration;
mod subscriber;
mod user_action;

pub use self::agent::Agent;
pub use self::call_properties::{CallProperties, Focus};
use self::context::{Context, DeferredAction};
use self::device::MediaSource;
pub use self::device::{Channel, Device};
use self::handles::LEG;
pub use self::handles::{CallNumber, OperationId};
pub use self::output::Output;
pub use self::user_action::{Action, AlertAction, GroupAction, MediaAction, Publication, UrgencyAction};

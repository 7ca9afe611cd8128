//! The operator's HTTP interface to a running server: the API, the console, the health checks and the metrics.

mod access_control;
mod alerts;
mod backup;
mod bindings;
mod calls;
mod console;
mod error;
mod listener;
mod load;
mod metrics;
mod page;
mod router;
mod state;
mod status_and_lifecycle;
mod users_and_groups;

pub use self::listener::{bind, serve};
pub use self::state::{Admin, AdminState};

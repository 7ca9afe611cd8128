//! The operator's HTTP interface to a running server: the API, the console, the health checks and the metrics.

mod alerts;
mod backup;
mod bindings;
mod calls;
mod console;
mod error;
mod guard;
mod listener;
mod load;
mod metrics;
mod page;
mod people;
mod process;
mod router;
mod state;

pub use self::listener::{bind, serve};
pub use self::state::Admin;

//! Unit tests and property tests, in modules that mirror the modules of `src/`.
//!
//! The tests are a crate of their own because tests inside the library would make Cargo compile the library twice.

mod call_streams;
mod cli;
mod client;
mod config;
mod external;
mod key_folder;
mod media_plane_control;
mod observe;
mod relay;
mod security;
mod server;
mod sip;
mod store;
mod transport;
mod wire;

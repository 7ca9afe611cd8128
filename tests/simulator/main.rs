//! Tests of most of the behaviour of the server and the client. The tests run in a simulator with a virtual clock.

// `tests/fuzz` builds this crate as a library, without the tests.
#![cfg_attr(not(test), allow(dead_code, unused_imports))]

mod host;
mod layouts;
#[path = "../common/script.rs"]
mod script;
mod scripted;
mod shared_store;
mod user_view;
mod world;

mod bad_input;
mod barring;
mod call_traces;
mod chaos;
mod clients;
mod cluster;
mod devices;
mod dialogs;
mod emergencies;
pub mod fuzzing;
mod groups;
mod ims;
mod limits;
mod media;
mod partners;
mod pre_established;
mod private_call;
mod protection;
mod refusals;
mod registrar;
mod restarts;
mod sip_interop;

/// The server's allocator, which is faster than the system's.
#[cfg(test)]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

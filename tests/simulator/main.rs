//! Most of the server's and the client's behaviour, on a virtual clock.

// `tests/fuzz` builds this as a library, without its tests.
#![cfg_attr(not(test), allow(dead_code, unused_imports))]

mod host;
mod layouts;
mod screen;
#[path = "../common/script.rs"]
mod script;
mod scripted;
mod shared_store;
mod world;

mod bad_input;
mod barring;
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
mod real_sip;
mod refusals;
mod registrar;
mod restarts;
mod stories;

//! Most of the server's and the client's behaviour, on a virtual clock.

mod host;
mod layouts;
#[path = "../common/script.rs"]
mod script;
mod scripted;
mod world;

mod bad_input;
mod chaos;
mod clients;
mod devices;
mod dialogs;
mod emergencies;
mod groups;
mod ims;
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

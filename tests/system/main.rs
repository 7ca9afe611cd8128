//! The system tests. They run the real binary on real sockets, and check its behaviour against third-party programs.

mod api;
mod browser;
mod held_calls;
mod lab;
mod redis;
#[path = "../common/script.rs"]
#[expect(dead_code, reason = "the simulator uses the rest")]
mod script;
mod scripted_peer;

mod added_users;
mod admin;
mod barring;
mod cluster;
mod commands;
mod console;
mod dscp;
mod emergencies;
mod emergency_delivery;
mod faults;
mod ffmpeg;
mod group_keys;
mod groups;
mod host_limits;
mod import_circles;
mod kamailio;
mod key_encryption;
mod library;
mod libsrtp;
mod lifecycle;
mod limits;
mod load;
mod networks;
mod nonces;
mod outputs;
mod packaging;
mod partners;
mod pcf;
mod pre_established;
mod protection;
mod registrar;
mod restarts;
mod server;
mod shared_store;
mod sipp;
mod source;
mod store;
mod store_damage;
mod tls;
mod tshark;
mod xmllint;
mod xmlsec;

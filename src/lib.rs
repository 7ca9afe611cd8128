//! A 3GPP Mission Critical client and server for MCVideo (TS 24.281, TS 24.581) and MCPTT (TS 24.379, TS 24.380).
//!
//! # The client
//!
//! 1. Describe the user and the server in a [`ClientConfig`].
//! 2. [`Client::connect`] logs on, and returns the [`Client`] together with its [`Events`].
//! 3. The [`Client`] places calls, sends emergency alerts and affiliates to groups.
//! 4. [`Events`] is one stream of everything that happens. Each [`Event`] comes with the [`Call`] that it belongs to.
//! 5. The [`Call`] answers, requests the permission to send, sends media, raises an emergency and hangs up.
//!
//! Media goes in and out as encoded [`Frame`]s, which are AMR-WB speech or H.264 video. The client does not capture,
//! encode, decode or play media. The client needs a tokio runtime.
//!
//! This example places an MCPTT private call and requests the floor:
//!
//! ```no_run
//! use callout::{CallOptions, Client, ClientConfig, Event, Keys, Service};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let mut config = ClientConfig::new("sip:alice@mc.example.org".parse()?, "127.0.0.1:5060".parse()?);
//! config.password = Some("alice-in-the-lab".into());
//! config.keys = Some(Keys::load("keys/users/alice@mc.example.org")?);
//! let (client, mut events) = Client::connect(config).await?;
//! client.call(CallOptions::new(Service::McPtt, "sip:bob@mc.example.org".parse()?)).await?;
//! while let Some((call, event)) = events.next_in_call().await {
//!     match event {
//!         Event::Connected => call.request_to_send().await?,
//!         Event::Granted(_) => println!("talk now, with call.send or call.play"),
//!         Event::Frame(frame) => println!("{} bytes of speech", frame.data.len()),
//!         Event::Ended(_) => break,
//!         _ => {}
//!     }
//! }
//! # Ok(())
//! # }
//! ```
//!
//! # The server
//!
//! The feature `server`, which is on by default, adds `Server` and `Config`. `Server` runs a complete server from a
//! `Config`. With `default-features = false`, the crate contains only the client.

// The private modules serve the binary too, so a smaller build leaves parts of them unused.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]
#![cfg_attr(feature = "internals", allow(missing_docs, clippy::new_without_default, clippy::len_without_is_empty))]

// A module imports only from those above it.
mod time;

mod wire;

#[cfg(feature = "server")]
mod snapshot;

mod security;

mod sip;

#[cfg(feature = "server")]
mod directory;

#[cfg(feature = "server")]
mod state;

mod media_plane_control;

mod threads;

mod transport;

#[cfg(feature = "server")]
mod counters;

#[cfg(feature = "server")]
mod relay;

#[cfg(feature = "server")]
mod procedure_settings;

#[cfg(feature = "server")]
mod procedure;

#[cfg(feature = "server")]
mod leg;

#[cfg(feature = "server")]
mod pre_established;

#[cfg(feature = "server")]
mod call;

#[cfg(feature = "server")]
mod call_streams;

#[cfg(feature = "server")]
mod observe;

mod key_folder;

#[cfg(feature = "server")]
mod config;

#[cfg(feature = "server")]
mod external;
#[cfg(feature = "server")]
mod store;

#[cfg(feature = "server")]
mod server;

#[cfg(feature = "cli")]
mod admin;

mod client;

#[cfg(feature = "cli")]
#[cfg_attr(not(feature = "internals"), expect(dead_code, reason = "the tests and the harness in perf/ use the rest"))]
mod load;

#[cfg(feature = "cli")]
mod cli;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main as run_command_line;
pub use client::{
    Alert, AlertOptions, AlertState, Call, CallKind, CallOptions, CallState, Client, ClientConfig, ClientError, Clip,
    ClipError, Delay, EmergencyStates, EndReason, Event, Events, Frame, InvalidDocument, MediaProtection,
    PriorityState, Protection, Reason, Refusal, Sender, TlsOptions, Track, Update,
};
#[cfg(feature = "server")]
pub use config::{Config, ConfigError};
pub use key_folder::{InvalidKeys, Keys};
pub use security::digest::Secret;
#[cfg(feature = "server")]
pub use server::{Server, StartError};
pub use sip::Transport;
pub use wire::Priority;
pub use wire::amr::Packing;
pub use wire::sip::AnswerMode;
pub use wire::{Dscp, Identity, InvalidIdentity, InvalidLocation, Location, Service, Urgency};

/// The private modules, for this package's own tests and benchmarks. Anything here may change.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;

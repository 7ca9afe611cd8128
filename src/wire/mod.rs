//! Parsers and writers for every wire format. No code here does I/O or trusts its input.

pub mod amr;
pub mod control;
pub mod h264;
pub mod identity;
pub mod location;
pub mod mikey;
pub mod multipart;
pub mod reader;
pub mod redact;
pub mod refer;
pub mod rights;
pub mod rtcp;
pub mod rtp;
pub mod sdp;
pub mod service;
pub mod sip;
pub mod stun;
pub mod text;
pub mod topology_hiding;
pub mod urgency;
pub mod warning;
pub mod xml;

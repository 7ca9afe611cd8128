//! Tests of `src/wire/`.

mod amr;
mod control;
mod h264;
mod identity;
mod location;
mod multipart;
mod redact;
mod rtcp;
mod rtp;
mod sdp;
mod sip;
mod stun;
mod text;
mod topology_hiding;
mod urgency;
mod warning;
mod xml;

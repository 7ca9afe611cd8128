//! Capture files: writing what a client sends and receives, and reading anyone's.

mod read;
mod write;

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

pub use self::read::{is_capture, read};
pub use self::write::Recorder;
use crate::sip::Transport;

/// A UDP datagram, or a SIP message from a TCP stream.
pub struct Packet {
    /// From the first packet of the file.
    pub time: Duration,
    pub transport: Transport,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub bytes: Bytes,
}

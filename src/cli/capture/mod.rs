//! Capture files: writes what a client sends and receives, and reads a capture from any source.

mod read;
mod write;

pub use self::read::{Packet, is_capture, read};
pub use self::write::Recorder;

//! SIP messages (RFC 3261): reading, framing and writing.

mod framer;
mod glance;
mod header;
mod message;
mod names;
mod reason;
mod uri;
mod write;

pub use framer::{Framed, Framer, FramingError, PING, PONG};
pub use glance::Glance;
pub use header::{AnswerMode, NameAddr, Parameters, Via, seconds, split_list};
pub use message::{Fault, MAX_MESSAGE_SIZE, Malformed, Message, end_of_head, unfold};
pub use names::{Method, Name, Status};
pub use reason::Interruption;
pub use uri::{DEFAULT_PORT, Scheme, Uri, parse_ip};
pub use write::{Content, ResponseHead};

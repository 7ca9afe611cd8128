//! SIP messages (RFC 3261): reading, framing and writing.

mod framer;
mod header;
mod message;
mod names;
mod outgoing;
mod parameters;
mod reason;
mod summary;
mod uri;
mod write;

pub use framer::{Framed, Framer, FramingError, PING, PONG};
pub use header::{AnswerMode, NameAddr, Via, seconds};
#[cfg(feature = "internals")]
pub use message::MAX_HEADERS;
pub use message::{MAX_MESSAGE_SIZE, MalformedMessage, Message, ParseError, end_of_head, unfold};
pub use names::{Header, Method, Status};
pub use outgoing::{Head, OutgoingMessage};
pub use parameters::{Parameters, split_list, unescape_quoted};
pub use reason::ByeReason;
pub use summary::MessageSummary;
pub use uri::{DEFAULT_PORT, Scheme, Uri, parse_ip};
pub use write::Content;

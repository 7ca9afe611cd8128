//! The parts that all forwarded requests share: the description of the request, and Max-Forwards (RFC 7332).

use std::sync::Arc;

use crate::directory::{MappedSession, Passage, Traffic};
use crate::procedure::ForkTarget;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Name};
use crate::wire::xml::info::{Info, SessionType};

/// A MESSAGE, PUBLISH or SUBSCRIBE that goes on to another server. The response of that server becomes our response.
pub struct Forward {
    pub service: Service,
    pub to: ForkTarget,
    pub content: Content,
    /// For a SUBSCRIBE, the call in the other server.
    pub session: Option<Arc<MappedSession>>,
    /// At a gateway, the mark by which a loop is detected.
    pub passage: Option<Passage>,
}

/// The class of traffic of the call that an info body describes.
pub fn traffic_of(info: &Info) -> Traffic {
    match info.session_type {
        Some(SessionType::Adhoc) => Traffic::AdhocCalls,
        Some(SessionType::Prearranged | SessionType::Chat) => Traffic::GroupCalls,
        _ => Traffic::PrivateCalls,
    }
}

/// Adds the Max-Forwards of a request that follows from `request`.
pub fn with_max_forwards(content: Content, request: &Message) -> Content {
    content.header(Name::MaxForwards, next_max_forwards(request))
}

/// RFC 7332: the Max-Forwards of a request that follows from this one.
pub fn next_max_forwards(request: &Message) -> u32 {
    max_forwards(request).saturating_sub(1)
}

pub fn max_forwards(request: &Message) -> u32 {
    const DEFAULT: u32 = 70;
    request.header(Name::MaxForwards).and_then(|left| left.parse().ok()).unwrap_or(DEFAULT).min(DEFAULT)
}

//! The parts that all forwarded requests share: the description of the request, and Max-Forwards (RFC 7332).

use std::sync::Arc;

use crate::directory::TrafficKind;
use crate::procedure::{ForkTarget, copy_headers};
use crate::state::{LoopGuard, MappedSession};
use crate::wire::sip::{Content, Header, Message};
use crate::wire::{Info, Service, SessionType};

/// A MESSAGE, PUBLISH or SUBSCRIBE that goes on to another server. The response of that server becomes our response.
pub struct RequestToForward {
    pub service: Service,
    pub target: ForkTarget,
    pub content: Content,
    /// For a SUBSCRIBE, the call in the other server.
    pub session: Option<Arc<MappedSession>>,
    /// At a gateway, the mark by which a loop is detected.
    pub loop_guard: Option<LoopGuard>,
}

/// The class of traffic of the call that an info body describes.
pub fn traffic_of(info: &Info) -> TrafficKind {
    match info.session_type {
        Some(SessionType::Adhoc) => TrafficKind::AdhocCalls,
        Some(SessionType::Prearranged | SessionType::Chat) => TrafficKind::GroupCalls,
        _ => TrafficKind::PrivateCalls,
    }
}

/// The first headers of a request that follows from `request`: Max-Forwards, and a copy of the headers in `names`.
pub fn onward_headers(request: &Message, names: impl IntoIterator<Item = Header>) -> Content {
    copy_headers(Content::new().header(Header::MaxForwards, next_max_forwards(request)), names, request)
}

/// RFC 7332: the Max-Forwards of a request that follows from this one.
pub fn next_max_forwards(request: &Message) -> u32 {
    max_forwards(request).saturating_sub(1)
}

pub fn max_forwards(request: &Message) -> u32 {
    const DEFAULT: u32 = 70;
    request.header(Header::MaxForwards).and_then(|left| left.parse().ok()).unwrap_or(DEFAULT).min(DEFAULT)
}

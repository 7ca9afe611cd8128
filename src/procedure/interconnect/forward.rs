//! Functions that lie in different servers (TS 24.281 6.9, TS 24.379 6.8). What one node hands from function to
//! function as a value is here read from SIP, and made ready to be written as SIP.

use std::sync::Arc;

use crate::directory::{MappedSession, Passage, Traffic};
use crate::procedure::targets::ForkTarget;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Name};
use crate::wire::xml::info::{Info, SessionType};

/// A MESSAGE, PUBLISH or SUBSCRIBE that is to go on to another server, whose response is then its own.
pub struct Forward {
    pub service: Service,
    pub to: ForkTarget,
    pub content: Content,
    /// For a SUBSCRIBE.
    pub session: Option<Arc<MappedSession>>,
    /// At a gateway.
    pub passage: Option<Passage>,
}

/// Of the call that an info body describes.
pub fn traffic_of(info: &Info) -> Traffic {
    match info.session_type {
        Some(SessionType::Adhoc) => Traffic::AdhocCalls,
        Some(SessionType::Prearranged | SessionType::Chat) => Traffic::GroupCalls,
        _ => Traffic::PrivateCalls,
    }
}

pub fn counted_down(content: Content, request: &Message) -> Content {
    content.header(Name::MaxForwards, hops_after(request))
}

/// RFC 7332: the Max-Forwards of a request that follows from this one.
pub fn hops_after(request: &Message) -> u32 {
    hops_left(request).saturating_sub(1)
}

pub fn hops_left(request: &Message) -> u32 {
    const USUAL: u32 = 70;
    request.header(Name::MaxForwards).and_then(|left| left.parse().ok()).unwrap_or(USUAL).min(USUAL)
}

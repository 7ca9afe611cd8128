//! Functions that lie in different servers (TS 24.281 6.9, TS 24.379 6.8). What one node hands from function to
//! function as a value is here read from SIP, and made ready to be written as SIP.

use std::sync::Arc;

use crate::directory::{Binding, MappedSession, Passage, Traffic};
use crate::procedure::targets::ForkTarget;
use crate::security::key::sha256;
use crate::wire::identity::Identity;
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

/// A client ID as other servers are told it. One that is no URN may be a Contact, which holds an address.
pub fn exported_client(user: &Identity, client: &str) -> String {
    if client.starts_with("urn:") {
        return client.to_owned();
    }
    let digits = hex::encode(sha256(&[user.as_str().as_bytes(), b" ", client.as_bytes()]));
    // RFC 9562: version 8.
    let [a, b, c, d, e] = [0..8, 8..12, 13..16, 17..20, 20..32].map(|part| &digits[part]);
    format!("urn:uuid:{a}-{b}-8{c}-8{d}-{e}")
}

/// A fixed position is one here too, if both servers have it in their configurations.
pub fn imported_client(user: &Identity, client: &str) -> Arc<str> {
    if client == exported_client(user, Binding::FIXED_CLIENT) { Binding::fixed_client() } else { client.into() }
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

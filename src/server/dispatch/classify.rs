//! Classifying a request before its body is parsed: which kind of work it would start, and whether it may be urgent.

use crate::directory::User;
use crate::server::overload::LoadClass;
use crate::server::rate_limit::RateClass;
use crate::server::{Node, TransactionOwner, tags};
use crate::sip::Hop;
use crate::time::Moment;
use crate::wire::refer::session_to_leave;
use crate::wire::sip::{Header, Message, Method, NameAddr, end_of_head, split_list, unfold};
use crate::wire::text::{lines, split_once};
use crate::wire::{Identity, Info, Service};

/// How a request is treated under load.
pub struct Classification {
    /// The rate limit against which the request counts.
    pub rate_class: RateClass,
    /// The overload queue in which the request waits. `None` if the request is handled at once.
    pub queue: Option<LoadClass>,
}

/// Classifies a request. A To tag alone exempts no request from waiting: a REFER within a dialog starts a call, and a
/// REGISTER with any tag is a registration.
pub fn classify(node: &Node, request: &Message, source: Hop) -> Classification {
    use Method::{Ack, Bye, Invite, Options, Publish, Refer, Register, Subscribe};
    use RateClass::{InCall, Ordinary, Urgent};
    let (tag, method) = (request.tag_of_to(), request.method());
    let owner = tag.and_then(|tag| tags::parse_tag(node, tag)).map(|user| user.owner);
    // This value is `None` unless the tag names a running call or pre-established session.
    let is_in_urgent_call = owner.and_then(|owner| {
        let TransactionOwner::Call(call) = owner else { return None };
        node.calls.read(call, |entry| Some(entry?.trace.as_ref().is_some_and(|trace| trace.urgency().is_raised())))
    });
    let (rate_class, queue) = match (method, is_in_urgent_call) {
        (Ack, _) | (Bye, Some(_)) => (InCall, None),
        _ if is_leaving(node, request) => (InCall, None),
        _ if may_be_urgent(node, request, source) => (Urgent, None),
        (Refer, _) => (Ordinary, Some(LoadClass::Call)),
        (Register | Publish, _) => (Ordinary, Some(LoadClass::Registration)),
        (_, Some(true)) => (InCall, None),
        (_, Some(false)) => (InCall, Some(LoadClass::StartsNothing)),
        (Invite, _) if tag.is_none() => (Ordinary, Some(LoadClass::Call)),
        (Subscribe | Method::Message, _) if owner.is_none() => (Ordinary, Some(LoadClass::SubscribeOrMessage)),
        // If a node's probe had to wait, that node would conclude that this node is down.
        (Options, _) if tag.is_none() && node.directory().partners.recognise(source).is_some() => (Ordinary, None),
        _ => (Ordinary, Some(LoadClass::StartsNothing)),
    };
    Classification { rate_class, queue }
}

/// Whether a request looks urgent. The request must claim urgency by Resource-Priority or in its body, and must come
/// from a peer server or name a sender whose profile has an emergency right. The procedures verify all of that later.
pub fn may_be_urgent(node: &Node, request: &Message, source: Hop) -> bool {
    let has_priority = || request.headers(Header::ResourcePriority).any(|value| claims_priority(node, value));
    let claims = match request.method() {
        Method::Invite | Method::Refer => has_priority() || Info::may_indicate_emergency(request.body()),
        Method::Message => Info::may_indicate_emergency(request.body()),
        // A user who has an emergency to raise marks the registration with Resource-Priority.
        Method::Register | Method::Publish => has_priority(),
        _ => false,
    };
    let may_claim = || {
        let is_asserted =
            node.settings.trusts(source.remote.ip()) && request.header(Header::PAssertedIdentity).is_some();
        let values = request.list(if is_asserted { Header::PAssertedIdentity } else { Header::From });
        let mut senders = values.filter_map(|value| NameAddr::parse(value)?.uri.parse().ok());
        senders.any(|identity| has_emergency_right(node, &identity))
    };
    claims && (node.directory().partners.recognise(source).is_some() || may_claim())
}

/// Whether a request may be dropped unparsed, because it would most likely be refused. The sender retransmits a dropped
/// request up to six times, so seven such checks must cost less than one refusal.
pub fn can_be_shed(node: &Node, now: Moment, bytes: &[u8]) -> bool {
    let is_overloaded = |kind| node.overload.is_overloaded_with(now, kind) || node.overload.has_shed(now, bytes);
    kind_by_method(bytes).is_some_and(is_overloaded) && is_plainly_ordinary(node, bytes)
}

/// Whether the unparsed bytes are certainly an ordinary request that starts something. This function must never return
/// true for a request that [`classify`] exempts from waiting. The simulator checks that rule for every message.
pub fn is_plainly_ordinary(node: &Node, bytes: &[u8]) -> bool {
    let (head, body) = bytes.split_at(end_of_head(bytes).unwrap_or(bytes.len()));
    // "RE" stands for REGISTER and REFER. These methods count as new work even if the To header has a tag.
    let ignores_to_tag = bytes.starts_with(b"RE") || bytes.starts_with(b"PUBLISH");
    let is_ordinary = |(name, value): (&str, &str)| match Header::parse(name.trim_ascii()) {
        Header::To => ignores_to_tag || NameAddr::parse(value).is_some_and(|address| address.tag().is_none()),
        Header::ResourcePriority => !claims_priority(node, value),
        // A Refer-To that does not name a body part may ask to leave a call.
        Header::ReferTo => NameAddr::parse(value).is_some_and(|address| address.uri.starts_with("cid:")),
        _ => true,
    };
    let has_ordinary_headers = || lines(&unfold(head)).filter_map(|line| split_once(line, b':')).all(is_ordinary);
    kind_by_method(bytes).is_some() && has_ordinary_headers() && !Info::may_indicate_emergency(body)
}

fn kind_by_method(bytes: &[u8]) -> Option<LoadClass> {
    match bytes.split(|byte| *byte == b' ').next()? {
        b"INVITE" | b"REFER" => Some(LoadClass::Call),
        b"REGISTER" | b"PUBLISH" => Some(LoadClass::Registration),
        b"SUBSCRIBE" | b"MESSAGE" => Some(LoadClass::SubscribeOrMessage),
        _ => None,
    }
}

/// Whether `value`, the value of a Resource-Priority header, claims an emergency or an imminent peril.
fn claims_priority(node: &Node, value: &str) -> bool {
    let priorities = Service::ALL.map(|service| &node.settings.of(service).resource_priorities);
    priorities.iter().any(|known| known.urgency_of(split_list(value, b',')).is_raised())
}

/// Whether the request is a REFER that leaves the call on a pre-established session. The Target-Dialog cannot be
/// guessed, so a stranger cannot use such a REFER to bypass the queue.
fn is_leaving(node: &Node, request: &Message) -> bool {
    let is_session_dialog = |dialog| tags::session_handle_of(node, request).is_some_and(|it| it.is_dialog(dialog));
    request.method() == Method::Refer
        && session_to_leave(request).is_some()
        && request.header(Header::TargetDialog).is_some_and(is_session_dialog)
}

/// Whether a user with this MC ID or public identity may raise any emergency state.
fn has_emergency_right(node: &Node, identity: &Identity) -> bool {
    let directory = node.directory();
    let bound =
        Service::ALL.into_iter().filter_map(|service| directory.user(&node.state.bindings.user_of(service, identity)?));
    let may_raise = |user: &User| user.profiles.iter().flatten().any(|profile| profile.rights.may_raise_any());
    directory.owner_of(identity).into_iter().chain(directory.user(identity)).chain(bound).any(|user| may_raise(user))
}

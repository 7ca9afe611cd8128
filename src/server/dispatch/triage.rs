//! Sorting what arrives, before any body is read: what belongs to a call or may be an emergency goes first.

use std::time::Duration;

use super::Dispatcher;
use super::lobby::Queued;
use crate::call::{Clause, Refusal, lack_of_resources};
use crate::directory::User;
use crate::observe::Counter;
use crate::server::names;
use crate::server::node::Node;
use crate::server::rate::Lane;
use crate::sip::{Hop, Inbound, Rejection};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::referral::session_to_leave;
use crate::wire::service::Service;
use crate::wire::sip::{Message, Method, Name, NameAddr, end_of_head, split_list, unfold};
use crate::wire::text::{cut, lines};
use crate::wire::xml::info::Info;

impl Dispatcher {
    /// The host must go on to call [`Self::serve_waiting`].
    pub fn handle_inbound(&mut self, now: Moment, inbound: Inbound) {
        match inbound {
            Inbound::Message(request, source) if request.status().is_none() && request.method() != Method::Ack => {
                self.contain(|this| this.sort(now, request, source))
            }
            Inbound::Message(message, source) => self.take_in(now, message, source),
            inbound => {
                if let Inbound::Malformed(malformed, source) = &inbound {
                    self.node.counters.count(Counter::SipMalformed);
                    tracing::debug!("malformed SIP from {}: {}", source.remote, malformed.fault);
                }
                self.transactions.handle_inbound(now, inbound);
            }
        }
    }

    /// Refuses the ordinary requests that have waited too long, and takes up to `count` of each kind.
    pub fn serve_waiting(&mut self, now: Moment, count: usize) {
        self.refuse_overdue(now);
        for _ in 0..count {
            for waiting in self.lobby.pop_next() {
                if self.transactions.is_crowded() {
                    self.shed(now, waiting);
                } else {
                    self.node.observer.queue_delays.observe(now.since(waiting.since));
                    self.take_in(now, waiting.request, waiting.source);
                }
            }
        }
    }

    pub fn has_waiting(&self) -> bool {
        !self.lobby.is_empty()
    }

    fn sort(&mut self, now: Moment, request: Box<Message>, source: Hop) {
        let node = &self.node;
        let source = Hop { server: node.directory().partners.recognise(source), ..source };
        let is_live =
            |tag| names::read_tag(node, tag).is_some_and(|(call, _)| node.calls.read(call, |entry| entry.is_some()));
        let lane = match request.tag_of_to() {
            Some(tag) if is_live(tag) => Lane::InCall,
            None if is_leaving(node, &request) => Lane::InCall,
            None if may_be_urgent(node, &request, source) => Lane::Urgent,
            _ => Lane::Ordinary,
        };
        let is_exempt = source.server.is_some() || node.settings.trusts(source.remote.ip());
        if !is_exempt && !node.request_rate.admits(now, source.remote.ip(), lane) {
            node.counters.count(Counter::SipRateLimited);
            let cause = "too many requests from this address";
            let refusal = Refusal::new(
                Rejection::unavailable(cause),
                Clause::sip("21.5.4"),
                format_args!("{cause} (sip.max-request-rate)"),
            );
            return self.turn_away(now, &request, source, refusal);
        }
        // A core whose probe failed would stop sending us emergencies too.
        let is_probe = request.method() == Method::Options && !self.transactions.is_crowded();
        if lane == Lane::Ordinary && request.tag_of_to().is_none() && request.method() != Method::Cancel && !is_probe {
            self.lobby.push(now, request, source);
            self.refuse_overdue(now);
        } else {
            self.take_in(now, request, source);
        }
    }

    fn refuse_overdue(&mut self, now: Moment) {
        while let Some(waiting) = self.lobby.pop_overdue(now) {
            self.shed(now, waiting);
        }
    }

    /// Without a transaction, so that a refusal leaves nothing behind.
    fn shed(&mut self, now: Moment, Queued { request, source, .. }: Queued) {
        if self.transactions.knows(&request) {
            return self.take_in(now, request, source);
        }
        if !self.node.overload.holds(now) {
            tracing::warn!("shard {} is overloaded, and refuses ordinary requests", self.shard);
        }
        self.node.overload.note_refusal(now);
        self.node.counters.count(Counter::RequestsOverdue);
        let cause = "the server is overloaded";
        let refusal = match request.method() {
            Method::Invite | Method::Refer => lack_of_resources(Clause::sip("21.5.1"), cause),
            _ => Refusal::new(Rejection::unavailable(cause), Clause::sip("21.5.4"), cause),
        };
        self.turn_away(now, &request, source, refusal);
    }

    fn take_in(&mut self, now: Moment, message: Box<Message>, source: Hop) {
        self.witness.see_received(&self.node, now, &message, source);
        self.transactions.handle_inbound(now, Inbound::Message(message, source));
    }

    /// Only a sample of these is put on record, since there is no time for more.
    fn turn_away(&mut self, now: Moment, request: &Message, source: Hop, refusal: Refusal) {
        const SAMPLE_PERIOD: Duration = Duration::from_millis(100);
        self.witness.see_received(&self.node, now, request, source);
        if self.last_sample.is_none_or(|last| now.since(last) >= SAMPLE_PERIOD) {
            self.last_sample = Some(now);
            self.file_refusal(now, request, source, &refusal);
        }
        self.transactions.reject(request, source, *refusal.rejection);
    }
}

/// By its Resource-Priority or the look of its body, and by the profile of whom it says that it is from. All of
/// that is verified later.
pub fn may_be_urgent(node: &Node, request: &Message, source: Hop) -> bool {
    let claims = match request.method() {
        Method::Invite | Method::Refer => {
            request.headers(Name::ResourcePriority).any(|value| claims_priority(node, value))
                || Info::may_raise_alarm(request.body())
        }
        Method::Message => Info::may_raise_alarm(request.body()),
        // The log-on of a user who has an emergency to raise.
        Method::Register | Method::Publish => {
            request.headers(Name::ResourcePriority).any(|value| claims_priority(node, value))
        }
        _ => false,
    };
    let is_asserted = || node.settings.trusts(source.remote.ip()) && request.header(Name::PAssertedIdentity).is_some();
    let may_claim = || {
        let values = request.list(if is_asserted() { Name::PAssertedIdentity } else { Name::From });
        values.filter_map(|value| NameAddr::parse(value)?.uri.parse().ok()).any(|identity| has_a_right(node, &identity))
    };
    claims && (node.directory().partners.recognise(source).is_some() || may_claim())
}

/// Whether it would most likely be refused. It is not parsed: its sender will repeat it up to six times, so all that must
/// cost less than one refusal.
pub fn can_be_shed(node: &Node, now: Moment, datagram: &[u8]) -> bool {
    node.overload.holds(now) && is_plainly_ordinary_call(node, datagram)
}

/// It must never hold together with [`may_be_urgent`]. The simulator checks that for every message.
pub fn is_plainly_ordinary_call(node: &Node, datagram: &[u8]) -> bool {
    if !datagram.starts_with(b"INVITE ") {
        return false;
    }
    let is_ordinary = |line: &str| match cut(line, b':').map(|(name, value)| (Name::parse(name.trim_ascii()), value)) {
        Some((Name::To, value)) => NameAddr::parse(value).is_some_and(|address| address.tag().is_none()),
        Some((Name::ResourcePriority, value)) => !claims_priority(node, value),
        _ => true,
    };
    let (head, body) = datagram.split_at(end_of_head(datagram).unwrap_or(datagram.len()));
    lines(&unfold(head)).all(is_ordinary) && !Info::may_raise_alarm(body)
}

/// `value` is that of a Resource-Priority header.
fn claims_priority(node: &Node, value: &str) -> bool {
    let priorities = Service::ALL.map(|service| &node.settings.of(service).resource_priorities);
    priorities.iter().any(|known| known.urgency_of(split_list(value, b',')).is_raised())
}

/// The Target-Dialog cannot be guessed.
fn is_leaving(node: &Node, request: &Message) -> bool {
    let is_own = |dialog| names::berth_of(node, request).is_some_and(|berth| berth.is_dialog(dialog));
    request.method() == Method::Refer
        && session_to_leave(request).is_some()
        && request.header(Name::TargetDialog).is_some_and(is_own)
}

fn has_a_right(node: &Node, identity: &Identity) -> bool {
    let directory = node.directory();
    let bound =
        Service::ALL.into_iter().filter_map(|service| directory.user(&directory.bindings.user_of(service, identity)?));
    let may_raise = |user: &User| user.profiles.iter().flatten().any(|profile| profile.rights.may_raise_any());
    directory.owner_of(identity).into_iter().chain(directory.user(identity)).chain(bound).any(|user| may_raise(user))
}

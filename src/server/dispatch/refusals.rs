//! Refusing a request that has no call, and putting that on record.

use super::{Dispatcher, may_be_urgent};
use crate::call::Refusal;
use crate::observe::{Counter, End, Party, Story};
use crate::sip::{Hop, Incoming};
use crate::time::Moment;
use crate::wire::redact::without_credentials;
use crate::wire::sip::{Message, Method};
use crate::wire::text::{cut, lines, printable};
use crate::wire::urgency::Urgency;

const MAX_QUOTED_BYTES: usize = 4096;

impl Dispatcher {
    pub(super) fn refuse(&mut self, now: Moment, request: &Incoming, refusal: &Refusal, counter: Counter) {
        self.note_refusal(now, request, refusal, counter);
        let shard = self.node.shards.of(request.message.call_id());
        self.execute_at(now, shard, None, refusal.answer(request, &self.node.settings));
    }

    pub(super) fn note_refusal(&mut self, now: Moment, request: &Incoming, refusal: &Refusal, counter: Counter) {
        if !refusal.is_routine() {
            self.node.counters.count(counter);
            self.file_refusal(now, &request.message, request.source, refusal);
        }
    }

    pub(super) fn file_refusal(&mut self, now: Moment, request: &Message, source: Hop, refusal: &Refusal) {
        let (node, handle) = (&self.node, self.node.name_refusal());
        let desk = node.desk(self.directory.load(), now, &mut self.random);
        let (heading, claimed) = desk.heading_of(request, source);
        let urgency =
            if claimed.is_raised() && may_be_urgent(node, request, source) { claimed } else { Urgency::Normal };
        let is_recorded_elsewhere = desk.is_controlled_by_a_node(request, source);
        let story = Story::new(node.id_of(handle), heading, urgency, (now, desk.unix_time));
        tracing::info!(call = %story.id, from = %source.remote, "{} refused with {refusal}", request.method());
        self.witness.introduce(node, request, handle, Party::CALLER);
        let end = End { request: Some(quote(request)), is_recorded_elsewhere, ..End::of_refusal(now, refusal) };
        node.observer.conclude(story.into(), end);
    }
}

/// Without credentials and keys, and with a body only if the request is for a call.
fn quote(request: &Message) -> String {
    let is_secret = |line: &&str| {
        cut(line, b':').is_some_and(|(name, _)| name.trim_end().to_ascii_lowercase().ends_with("authorization"))
    };
    let is_for_call = matches!(request.method(), Method::Invite | Method::Refer);
    let body = &request.body()[..if is_for_call { request.body().len().min(MAX_QUOTED_BYTES) } else { 0 }];
    let copy = without_credentials(&[request.head().as_bytes(), b"\r\n\r\n", body].concat());
    let (head, body) = (&copy[..request.head().len()], &copy[copy.len() - body.len()..]);
    let [head, body] = [head, body].map(String::from_utf8_lossy);
    let mut text = String::new();
    for line in lines(&head).filter(|line| !is_secret(line)).chain([""]).chain(lines(&body)) {
        text.extend(printable(line).take(MAX_QUOTED_BYTES).chain(['\n']));
        if text.len() >= MAX_QUOTED_BYTES {
            break;
        }
    }
    text[..text.floor_char_boundary(MAX_QUOTED_BYTES)].into()
}

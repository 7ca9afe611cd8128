//! Refusing a request that belongs to no running call, and recording the refusal.

use super::{Dispatcher, may_be_urgent};
use crate::leg::{ReleaseCause, RestoreError};
use crate::observe::{CallId, Counter, End, Party, Story};
use crate::procedure::interconnect::is_controlled_by_a_node;
use crate::procedure::{CallKind, CallSummary, Refusal, summarise_request};
use crate::sip::{Command, Hop, Incoming, LOST_IN_RESTART, Rejection};
use crate::time::Moment;
use crate::wire::redact::without_credentials;
use crate::wire::sip::{Message, Method, Status};
use crate::wire::text::{cut, lines, printable};
use crate::wire::urgency::Urgency;

const MAX_QUOTED_BYTES: usize = 4096;

impl Dispatcher {
    /// Records a refusal, and sends its response through the shard of the request's transaction.
    pub(super) fn refuse(&mut self, now: Moment, request: &Incoming, refusal: &Refusal, counter: Counter) {
        self.note_refusal(now, request, refusal, counter);
        let shard = self.node.shards.of(request.message.call_id());
        self.execute_at(now, shard, None, refusal.answer(request, &self.node.settings));
    }

    /// Counts and records a refusal, unless the refusal is routine.
    pub(super) fn note_refusal(&mut self, now: Moment, request: &Incoming, refusal: &Refusal, counter: Counter) {
        if !refusal.is_routine() {
            self.node.counters.count(counter);
            self.file_refusal(now, &request.message, request.source, refusal);
        }
    }

    /// Writes the log line and the call record of a refusal.
    pub(super) fn file_refusal(&mut self, now: Moment, request: &Message, source: Hop, refusal: &Refusal) {
        let (node, handle) = (&self.node, self.node.name_refusal());
        let context = self.env.request_context(now);
        let (heading, claimed) = summarise_request(request, source, &context);
        let urgency =
            if claimed.is_raised() && may_be_urgent(node, request, source) { claimed } else { Urgency::Normal };
        let is_recorded_elsewhere = is_controlled_by_a_node(request, source, &context);
        let story = Story::new(node.id_of(handle), heading, urgency, (now, context.unix_time));
        tracing::info!(call = %story.id, from = %source.remote, "{} refused with {refusal}", request.method());
        self.witness.introduce(node, request, handle, Party::CALLER);
        let end = End { request: Some(quote(request)), is_recorded_elsewhere, ..End::of_refusal(now, refusal) };
        node.observer.conclude(story.into(), end);
    }

    /// Returns a 481 for a request within a dialog of an earlier process, if the call has not been resumed.
    pub(super) fn refuse_for_lost_call(&mut self, now: Moment, request: &Incoming) -> Option<Command> {
        let (node, message) = (&self.node, &request.message);
        let is_of_call = matches!(message.method(), Method::Options | Method::Bye | Method::Invite | Method::Update);
        let id = message.tag_of_to().filter(|_| is_of_call)?.parse::<CallId>().ok().filter(|id| node.has_lost(*id))?;
        let context = self.env.request_context(now);
        let (heading, urgency) = summarise_request(message, request.source, &context);
        // A call that had been saved already has a call record, from the attempt to resume it.
        if urgency.is_raised() && node.handle_of(id).is_none() && node.lost_calls.note(now, id) {
            let (heading, ending) =
                (CallSummary { kind: CallKind::Unknown, ..heading }, ReleaseCause::NotResumed(RestoreError::Unsaved));
            let story = Story::new(node.id_of(node.name_refusal()), heading, urgency, (now, context.unix_time));
            tracing::warn!(call = %story.id, from = %request.source.remote, "the {urgency} call {id} has ended: {ending}");
            node.observer.conclude(story.into(), End::of(now, &ending, false));
        }
        Some(request.reject(Rejection::because(Status::DOES_NOT_EXIST, LOST_IN_RESTART)))
    }
}

/// Returns the text of a refused request for the refusal's record. The text has no credentials and no keys, and has the
/// body only for an INVITE or a REFER.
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

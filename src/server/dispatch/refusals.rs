//! Refusing a request that belongs to no running call, and recording the refusal.

use super::{Dispatcher, may_be_urgent};
use crate::counters::Counter;
use crate::leg::{ReleaseCause, RestoreError};
use crate::observe::{CallEnd, CallTrace, CallTraceId, LadderParty};
use crate::procedure::interconnect::is_controlled_by_a_node;
use crate::procedure::{CallKind, CallSummary, Refusal, summarise_request};
use crate::sip::{Command, Hop, IncomingRequest, LOST_IN_RESTART, Rejection};
use crate::time::Moment;
use crate::wire::Urgency;
use crate::wire::redact::without_credentials;
use crate::wire::sip::{Message, Method, Status};
use crate::wire::text::{lines, printable, split_once};

const MAX_QUOTED_BYTES: usize = 4096;

impl Dispatcher {
    /// Records a refusal, and sends its response through the shard of the request's transaction.
    pub(super) fn refuse(&mut self, now: Moment, request: &IncomingRequest, refusal: &Refusal) {
        self.record_refusal(now, request, refusal);
        let shard = self.node.shards.of(request.message.call_id());
        self.execute_at(now, shard, None, refusal.response(request, &self.node.settings));
    }

    /// Counts and records a refusal, unless the refusal is routine.
    pub(super) fn record_refusal(&mut self, now: Moment, request: &IncomingRequest, refusal: &Refusal) {
        if !refusal.is_routine {
            self.node.counters.increment(match request.message.method() {
                Method::Invite | Method::Refer => Counter::CallsRefused,
                Method::Subscribe => Counter::SubscriptionsRefused,
                _ => Counter::RegistrationsRefused,
            });
            self.write_refusal_record(now, &request.message, request.source, refusal);
        }
    }

    /// Writes the log line and the call record of a refusal.
    pub(super) fn write_refusal_record(&mut self, now: Moment, request: &Message, source: Hop, refusal: &Refusal) {
        let (node, handle) = (&self.node, self.node.new_refusal_handle());
        let context = self.env.request_context(now);
        let (summary, claimed) = summarise_request(request, source, &context);
        let urgency =
            if claimed.is_raised() && may_be_urgent(node, request, source) { claimed } else { Urgency::Normal };
        let is_recorded_elsewhere = is_controlled_by_a_node(request, source, &context);
        let trace = CallTrace::new(node.id_of(handle), summary, urgency, now, context.unix_time);
        tracing::info!(call = %trace.id, from = %source.remote, "{} refused with {refusal}", request.method());
        self.tracer.assign_call_id(node, request, handle, LadderParty::CALLER);
        let end = CallEnd { request: Some(quote(request)), is_recorded_elsewhere, ..CallEnd::of_refusal(now, refusal) };
        node.observer.record_end(trace.into(), end);
    }

    /// Returns a 481 for a request within a dialog of an earlier process, if the call has not been resumed.
    pub(super) fn refuse_for_lost_call(&mut self, now: Moment, request: &IncomingRequest) -> Option<Command> {
        let (node, message) = (&self.node, &request.message);
        let is_of_call = matches!(message.method(), Method::Options | Method::Bye | Method::Invite | Method::Update);
        let tag = message.tag_of_to().filter(|_| is_of_call)?;
        let id = tag.parse::<CallTraceId>().ok().filter(|id| node.is_lost_call(*id))?;
        let context = self.env.request_context(now);
        let (summary, urgency) = summarise_request(message, request.source, &context);
        // A call that had been saved already has a call record, from the attempt to resume it.
        if urgency.is_raised() && node.handle_of(id).is_none() && node.lost_calls.should_record(now, id) {
            let (summary, cause) =
                (CallSummary { kind: CallKind::Unknown, ..summary }, ReleaseCause::NotRestored(RestoreError::Unsaved));
            let trace = CallTrace::new(node.id_of(node.new_refusal_handle()), summary, urgency, now, context.unix_time);
            tracing::warn!(call = %trace.id, from = %request.source.remote, "the {urgency} call {id} has ended: {cause}");
            node.observer.record_end(trace.into(), CallEnd::of(now, &cause, false));
        }
        Some(request.reject(Rejection::because(Status::DOES_NOT_EXIST, LOST_IN_RESTART)))
    }
}

/// Returns the text of a refused request for the refusal's record. The text has no credentials and no keys, and has the
/// body only for an INVITE or a REFER.
fn quote(request: &Message) -> String {
    let is_secret = |line: &&str| {
        split_once(line, b':').is_some_and(|(name, _)| name.trim_end().to_ascii_lowercase().ends_with("authorization"))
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

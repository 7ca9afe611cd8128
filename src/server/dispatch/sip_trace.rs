//! Finds the call to which each SIP message belongs, for the call's ladder and for HEP.
//!
//! Within a dialog, our tag names the call. Any other message is matched by its Call-ID, which admission registers
//! here. A request is seen before it is admitted, so messages are matched only when the shard has nothing more to send.

use std::hash::BuildHasher;
use std::sync::Arc;

use bytes::Bytes;

use crate::counters::Counter;
use crate::observe::{CallTrace, Ladder, LadderParty, MessageDirection, MessageLabel, SipCapture};
use crate::server::{CallHandle, Node, TransactionOwner, TransactionUser, tags};
use crate::sip::{Hop, LegId, Transmit};
use crate::time::Moment;
use crate::wire::control::MessageKind;
use crate::wire::sip::{Message, MessageSummary, Method, Status};

/// The size of the table of Call-IDs. A newer Call-ID can replace an older Call-ID. A CANCEL or an ACK with the older
/// Call-ID is then missing from its ladder.
const CALL_ID_SLOTS: usize = 1 << 13;
/// The memory that a captured message needs in addition to its bytes.
const CAPTURE_OVERHEAD: usize = 256;

/// The tracer of one shard.
#[derive(Default)]
pub struct SipTracer {
    seen: Vec<TracedMessage>,
    /// The control messages that have been sent. They leave the server after the SIP messages of the same moment.
    pub sent_control: Vec<SentControl>,
    /// The call and the ladder column of each admitted request, indexed by a hash of the Call-ID.
    call_ids: Vec<Option<KnownCallId>>,
}

/// A control message that has yet to be added to its call's ladder.
pub struct SentControl {
    pub trace: Arc<CallTrace>,
    pub at: Moment,
    pub leg: LegId,
    pub kind: MessageKind,
}

/// The Call-ID of an admitted request.
#[derive(Clone, Copy)]
struct KnownCallId {
    hash: u64,
    call: CallHandle,
    party: LadderParty,
}

struct TracedMessage {
    at: Moment,
    direction: MessageDirection,
    label: MessageLabel,
    call_id: u64,
    by_tag: Option<TransactionUser>,
    copy: Option<(Hop, Bytes)>,
}

enum LadderColumn {
    Known(LadderParty),
    OnLeg(LegId),
}

impl SipTracer {
    /// Records that the messages with the request's Call-ID belong to this call and to this column of its ladder.
    pub fn assign_call_id(&mut self, node: &Node, request: &Message, call: CallHandle, party: LadderParty) {
        let hash = node.shards.hasher.hash_one(request.call_id());
        self.call_ids.resize(CALL_ID_SLOTS, None);
        self.call_ids[slot_of(hash)] = Some(KnownCallId { hash, call, party });
    }

    pub fn record_received(&mut self, node: &Node, now: Moment, message: &Message, source: Hop) {
        let summary = MessageSummary::of_received(message);
        self.record(node, now, MessageDirection::In, summary, || (source, message.to_bytes()));
    }

    pub fn record_sent(&mut self, node: &Node, now: Moment, Transmit { hop, message }: &Transmit) {
        self.record(node, now, MessageDirection::Out, message.summary(), || (*hop, message.bytes.clone()));
    }

    pub fn flush(&mut self, node: &Node) {
        if self.seen.is_empty() && self.sent_control.is_empty() {
            return;
        }
        let mut seen = std::mem::take(&mut self.seen);
        for traced in seen.drain(..) {
            let call = self.find(node, &traced).and_then(|(trace, column)| {
                let party = |ladder: &Ladder| match column {
                    LadderColumn::Known(party) => Some(party),
                    LadderColumn::OnLeg(leg) => ladder.column_of(leg),
                };
                // A client's probes would crowd everything else out of a long call's ladder.
                let probes =
                    [MessageLabel::Request(Method::Options), MessageLabel::Response(Method::Options, Status::OK)];
                let is_probe = probes.contains(&traced.label);
                (is_probe || trace.record_message(traced.at, party, traced.direction, traced.label)).then_some(trace)
            });
            if let Some((queue, (hop, bytes))) = node.observer.captures.as_ref().zip(traced.copy) {
                let (weight, unix_time) = (bytes.len() + CAPTURE_OVERHEAD, (node.wall_clock)(traced.at));
                if !queue.push(SipCapture { unix_time, direction: traced.direction, hop, bytes, call }, weight) {
                    node.counters.increment(Counter::HepLost);
                }
            }
        }
        self.seen = seen;
        for SentControl { trace, at, leg, kind } in self.sent_control.drain(..) {
            let label = MessageLabel::Control(kind);
            trace.record_message(at, |ladder| ladder.column_of(leg), MessageDirection::Out, label);
        }
    }

    fn record(
        &mut self,
        node: &Node,
        at: Moment,
        direction: MessageDirection,
        summary: MessageSummary<'_>,
        copy: impl FnOnce() -> (Hop, Bytes),
    ) {
        let MessageSummary { method, status, call_id, local_tag: own_tag } = summary;
        self.seen.push(TracedMessage {
            at,
            direction,
            label: status.map_or(MessageLabel::Request(method), |status| MessageLabel::Response(method, status)),
            call_id: node.shards.hasher.hash_one(call_id),
            // A REFER may come within the dialog of a pre-established session, but it starts another call.
            by_tag: own_tag.filter(|_| method != Method::Refer).and_then(|tag| tags::parse_tag(node, tag)),
            copy: node.observer.captures.is_some().then(copy),
        });
    }

    fn find(&self, node: &Node, traced: &TracedMessage) -> Option<(Arc<CallTrace>, LadderColumn)> {
        let by_tag = traced.by_tag.and_then(|TransactionUser { owner, leg }| {
            let TransactionOwner::Call(call) = owner else { return None };
            node.trace_of(call).map(|trace| (trace, leg)).or_else(|| node.last_call_on_session(call))
        });
        by_tag.map(|(trace, leg)| (trace, LadderColumn::OnLeg(leg))).or_else(|| {
            let known = self.call_ids.get(slot_of(traced.call_id))?.filter(|known| known.hash == traced.call_id)?;
            Some((node.trace_of(known.call)?, LadderColumn::Known(known.party)))
        })
    }
}

/// Uses the high bits of the hash, because the low bits have chosen the shard.
fn slot_of(hash: u64) -> usize {
    (hash >> 32) as usize % CALL_ID_SLOTS
}

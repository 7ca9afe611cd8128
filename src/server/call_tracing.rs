//! Recording the steps of a running call in the call's trace, the counters and the log.

use std::fmt;
use std::sync::Arc;

use super::call_runner::{CallRunner, StepStart};
use super::dispatch::{Dispatcher, SentControl};
use crate::call::Call;
use crate::counters::Counter;
use crate::leg::{Input, ReleaseCause};
use crate::observe::{CallEnd, CallTrace, LadderParty, MessageDirection, MessageLabel};
use crate::procedure::{CallKind, CallSummary, Refusal};
use crate::sip::LegId;
use crate::time::Moment;
use crate::wire::Urgency;
use crate::wire::control::{ControlMessage, ControlProtocol, MessageKind};
use crate::wire::sip::Method;

/// A request to join a group call. If the request is refused, it is recorded as a failed call of its own.
pub struct JoinAttempt {
    summary: CallSummary,
    urgency: Urgency,
    method: Method,
}

impl CallRunner {
    /// Adds a received control message to the ladder. For a request to join, returns the facts that are needed to
    /// record a refusal of that request.
    pub(super) fn record_input(&self, now: Moment, input: &Input) -> Option<Box<JoinAttempt>> {
        match input {
            Input::Control(leg, datagram) => {
                let kind = ControlMessage::first_kind_in(datagram)?;
                let (trace, leg) = self.trace_for_control(*leg, kind)?;
                let label = MessageLabel::Control(kind);
                trace.record_message(now, |ladder| ladder.column_of(leg), MessageDirection::In, label);
                None
            }
            Input::Join(pending_join) => {
                let (request, join_request) = (&pending_join.invite, &pending_join.join_request);
                let summary = self.state.call()?.summary(&request.message, request.source);
                let summary = CallSummary { from: Some(join_request.user().clone()), ..summary };
                Some(JoinAttempt { summary, urgency: join_request.urgency, method: request.message.method() }.into())
            }
            _ => None,
        }
    }

    /// Records the changes that a step has made. Must be called before the dispatcher sends the step's messages.
    pub(super) fn record_step(&self, dispatcher: &mut Dispatcher, before: StepStart) {
        let now = before.now;
        for (leg, kind) in dispatcher.sent_control.drain(..) {
            if let Some((trace, leg)) = self.trace_for_control(leg, kind) {
                dispatcher.tracer.sent_control.push(SentControl { trace, at: now, leg, kind });
            }
        }
        let (Some(call), Some(trace)) = (self.state.call(), &self.trace) else { return };
        if let Call::Group(call, _) = call {
            let mut trace_state = trace.state();
            for leg in dispatcher.commands.iter().map(|(leg, _)| *leg).chain(dispatcher.changed_legs.iter().copied()) {
                let Some(participant) = call.participant_status(leg) else { continue };
                trace_state.ladder.assign_column(&participant.user, Some(leg));
                if participant.has_joined {
                    trace_state.record_joined(participant.user);
                }
            }
        }
        let urgency = call.urgency();
        if urgency != before.urgency {
            trace.set_urgency(urgency);
        }
        if !before.was_established && call.is_connected() {
            let mut trace_state = trace.state();
            trace_state.connected = Some(now);
            self.node.observer.record_set_up_time(&trace_state, now.since(trace.started));
            self.node.counters.increment(Counter::CallsConnected);
            drop(trace_state);
            self.log(format_args!("connected, {}", describe_media(call.is_protected() == Some(true))));
        }
        // The protection of a private call never changes once the call is connected.
        if !before.was_established || !call.is_private() {
            self.record_protection(trace);
        }
    }

    /// Records the refusal of a request within a call that goes on.
    pub(super) fn record_refusal(&self, now: Moment, refusal: &Refusal, join_attempt: Option<&JoinAttempt>) {
        self.node.counters.increment(Counter::CallsRefused);
        self.log(format_args!("has refused a request with {refusal}"));
        let Some(call) = &self.trace else { return };
        let (summary, urgency) = match join_attempt {
            Some(JoinAttempt { summary, urgency, .. }) => (summary.clone(), *urgency),
            None => (CallSummary { kind: CallKind::OtherRequest, ..call.summary.clone() }, Urgency::Normal),
        };
        let id = self.node.id_of(self.node.new_refusal_handle());
        let trace = CallTrace::new(id, summary, urgency, now, call.unix_time_at(now));
        if let Some(&JoinAttempt { method, .. }) = join_attempt {
            let record = |direction, label| trace.record_message(now, |_| Some(LadderParty::CALLER), direction, label);
            record(MessageDirection::In, MessageLabel::Request(method));
            record(MessageDirection::Out, MessageLabel::Response(method, refusal.rejection.status));
        }
        let end = CallEnd { part_of: Some(call.id), ..CallEnd::of_refusal(now, refusal) };
        self.node.observer.record_end(trace.into(), end);
    }

    pub(super) fn record_end(&self, now: Moment, cause: &ReleaseCause) {
        match cause {
            ReleaseCause::Refused(refusal) if refusal.is_routine => return,
            // The call that replaces this call gets the call record.
            ReleaseCause::Readmitted => return self.log(format_args!("ended: {cause}")),
            ReleaseCause::Refused(refusal) => {
                self.node.counters.increment(Counter::CallsRefused);
                self.log(format_args!("refused with {refusal}"));
            }
            ReleaseCause::Panic => {
                self.node.counters.increment(Counter::CallsPanicked);
                self.log(format_args!("ended: {cause}"));
            }
            _ => self.log(format_args!("ended: {cause}")),
        }
        if let (Some(call), Some(trace)) = (self.state.call(), &self.trace) {
            let end = CallEnd::of(now, cause, call.is_connected());
            let is_recorded_elsewhere = matches!(call, Call::B2bua(call) if call.is_recorded_elsewhere(cause));
            self.node.observer.record_end(trace.clone(), CallEnd { is_recorded_elsewhere, ..end });
        }
    }

    /// Records whether the call's media is protected now, and logs a change.
    pub(super) fn record_protection(&self, trace: &CallTrace) {
        let Some(is_protected) = self.state.call().and_then(Call::is_protected) else { return };
        let mut trace_state = trace.state();
        if trace_state.is_protected.replace(is_protected) == Some(!is_protected) {
            tracing::warn!(call = %trace.id, "{} goes on {}", self.state, describe_media(is_protected));
        }
        if !is_protected && trace_state.was_unprotected != Some(true) {
            self.node.counters.increment(Counter::CallsUnprotected);
        }
        *trace_state.was_unprotected.get_or_insert(false) |= !is_protected;
    }

    /// Returns the trace and the leg in which a control message is recorded.
    ///
    /// A pre-established session adds only its MCPC messages to the ladder of its call. The session passes all other
    /// control messages on to the call, which records them itself.
    fn trace_for_control(&self, leg: LegId, kind: MessageKind) -> Option<(Arc<CallTrace>, LegId)> {
        match &self.trace {
            Some(trace) => Some((trace.clone(), leg)),
            None if kind.protocol() == ControlProtocol::Session => self.node.last_call_on_session(self.handle()),
            None => None,
        }
    }

    fn log(&self, what: fmt::Arguments<'_>) {
        tracing::info!(call = %self.node.id_of(self.handle()), "{} {what}", self.state);
    }
}

fn describe_media(is_protected: bool) -> &'static str {
    if is_protected { "with protected media" } else { "with media in clear" }
}

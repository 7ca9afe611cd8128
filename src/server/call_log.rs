//! Recording the steps of a running call in the call's trace, the counters and the log.

use std::fmt;
use std::sync::Arc;

use super::dispatch::Dispatcher;
use super::node::Node;
use super::registry::CallHandle;
use crate::call::Call;
use crate::counters::Counter;
use crate::leg::{Input, ReleaseCause};
use crate::observe::{CallEnd, CallTrace, LadderParty, MessageDirection, MessageLabel};
use crate::procedure::{CallKind, CallSummary, Refusal};
use crate::server::actor_state::ActorState;
use crate::sip::LegId;
use crate::time::Moment;
use crate::wire::control::{ControlMessage, ControlProtocol, MessageKind};
use crate::wire::sip::Method;
use crate::wire::urgency::Urgency;

/// The logger of one call, for the length of one step.
pub struct CallLogger<'a> {
    pub node: &'a Node,
    pub handle: CallHandle,
    pub state: &'a ActorState,
    /// `None` for a pre-established session.
    pub trace: Option<&'a Arc<CallTrace>>,
    pub now: Moment,
}

/// A request to join a group call. If the request is refused, it is recorded as a failed call of its own.
pub struct JoinAttempt {
    summary: CallSummary,
    urgency: Urgency,
    method: Method,
}

/// The state of a call before a step.
#[derive(Clone, Copy)]
pub struct StateBeforeStep {
    pub was_established: bool,
    pub urgency: Urgency,
}

impl CallLogger<'_> {
    /// Adds a received control message to the ladder. For a request to join, returns the facts that are needed to
    /// record a refusal of that request.
    pub fn record_input(&self, input: &Input) -> Option<Box<JoinAttempt>> {
        match input {
            Input::Control(leg, datagram) => {
                let kind = ControlMessage::first_kind_in(datagram)?;
                let (trace, leg) = self.trace_for_control(*leg, kind)?;
                trace.record_message(
                    self.now,
                    |ladder| ladder.column_of(leg),
                    MessageDirection::In,
                    MessageLabel::Control(kind),
                );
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
    pub fn record_step(&self, dispatcher: &mut Dispatcher, before: StateBeforeStep) {
        for (leg, kind) in dispatcher.sent_control.drain(..) {
            if let Some((trace, leg)) = self.trace_for_control(leg, kind) {
                dispatcher.tracer.record_sent_control(trace, self.now, leg, kind);
            }
        }
        let (Some(call), Some(trace)) = (self.state.call(), self.trace) else { return };
        if call.is_group() {
            let mut progress = trace.state();
            for leg in dispatcher.commands.iter().map(|(leg, _)| *leg).chain(dispatcher.changed_legs.iter().copied()) {
                let Some(participant) = call.participant_on(leg) else { continue };
                progress.ladder.assign_column(&participant.user, Some(leg));
                if participant.has_joined {
                    progress.record_joined(participant.user);
                }
            }
        }
        let urgency = call.urgency();
        if urgency != before.urgency {
            trace.set_urgency(urgency);
        }
        if !before.was_established && call.is_connected() {
            let mut progress = trace.state();
            progress.connected = Some(self.now);
            self.node.observer.set_up_times[usize::from(progress.has_rung)].observe(self.now.since(trace.started));
            self.node.counters.increment(Counter::CallsConnected);
            drop(progress);
            self.log(format_args!("connected, {}", describe_media(call.is_protected() == Some(true))));
        }
        // The protection of a private call never changes once the call is connected.
        if !before.was_established || !call.is_private() {
            self.record_protection(trace);
        }
    }

    /// Records the refusal of a request within a call that goes on.
    pub fn record_refusal(&self, refusal: &Refusal, join_attempt: Option<&JoinAttempt>) {
        self.node.counters.increment(Counter::CallsRefused);
        self.log(format_args!("has refused a request with {refusal}"));
        let Some(call) = self.trace else { return };
        let (summary, urgency) = match join_attempt {
            Some(JoinAttempt { summary, urgency, .. }) => (summary.clone(), *urgency),
            None => (CallSummary { kind: CallKind::OtherRequest, ..call.summary.clone() }, Urgency::Normal),
        };
        let id = self.node.id_of(self.node.new_refusal_handle());
        let trace = CallTrace::new(id, summary, urgency, self.now, call.unix_time_at(self.now));
        if let Some(&JoinAttempt { method, .. }) = join_attempt {
            let response = MessageLabel::Response(method, refusal.rejection.status);
            for (direction, what) in
                [(MessageDirection::In, MessageLabel::Request(method)), (MessageDirection::Out, response)]
            {
                trace.record_message(self.now, |_| Some(LadderParty::CALLER), direction, what);
            }
        }
        self.node
            .observer
            .record_end(trace.into(), CallEnd { part_of: Some(call.id), ..CallEnd::of_refusal(self.now, refusal) });
    }

    pub fn record_end(&self, cause: &ReleaseCause) {
        match cause {
            ReleaseCause::Refused(refusal) if refusal.is_routine => return,
            // The call that replaces this call gets the call record.
            ReleaseCause::Readmitted => return self.log(format_args!("ended: {cause}")),
            ReleaseCause::Refused(refusal) => {
                self.node.counters.increment(Counter::CallsRefused);
                self.log(format_args!("refused with {refusal}"));
            }
            _ => {
                if matches!(cause, ReleaseCause::Panic) {
                    self.node.counters.increment(Counter::CallsPanicked);
                }
                self.log(format_args!("ended: {cause}"));
            }
        }
        if let (Some(call), Some(trace)) = (self.state.call(), self.trace) {
            let end = CallEnd::of(self.now, cause, call.is_connected());
            let is_recorded_elsewhere = call.is_recorded_elsewhere(cause);
            self.node.observer.record_end(trace.clone(), CallEnd { is_recorded_elsewhere, ..end });
        }
    }

    /// Records whether the call's media is protected now, and logs a change.
    pub fn record_protection(&self, trace: &CallTrace) {
        let Some(is_protected) = self.state.call().and_then(Call::is_protected) else { return };
        let mut progress = trace.state();
        if progress.is_protected.replace(is_protected) == Some(!is_protected) {
            tracing::warn!(call = %trace.id, "{} goes on {}", self.state, describe_media(is_protected));
        }
        if !is_protected && progress.was_unprotected != Some(true) {
            self.node.counters.increment(Counter::CallsUnprotected);
        }
        *progress.was_unprotected.get_or_insert(false) |= !is_protected;
    }

    /// Returns the trace and the leg in which a control message is recorded.
    ///
    /// A pre-established session adds only its MCPC messages to the ladder of its call. The session passes all other
    /// control messages on to the call, which records them itself.
    fn trace_for_control(&self, leg: LegId, kind: MessageKind) -> Option<(Arc<CallTrace>, LegId)> {
        match self.trace {
            Some(trace) => Some((trace.clone(), leg)),
            None if kind.protocol() == ControlProtocol::Session => self.node.last_call_on_session(self.handle),
            None => None,
        }
    }

    fn log(&self, what: fmt::Arguments<'_>) {
        tracing::info!(call = %self.node.id_of(self.handle), "{} {what}", self.state);
    }
}

fn describe_media(is_protected: bool) -> &'static str {
    if is_protected { "with protected media" } else { "with media in clear" }
}

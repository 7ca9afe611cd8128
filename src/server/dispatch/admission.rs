//! Admitting an INVITE or a REFER: running the procedure's checks, reserving capacity, and creating the call or the
//! pre-established session.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::classify::may_be_urgent;
use super::{Dispatcher, DispatcherOutput};
use crate::call::{B2buaCall, Call, PrivateCall};
use crate::counters::Counter;
use crate::leg::PreEstablishedLeg;
use crate::observe::{CallTrace, Ladder, LadderParty};
use crate::pre_established::PreEstablishedSession;
use crate::procedure::pre_established::{ReferOutcome, SessionRequest, admit_refer};
use crate::procedure::{
    Admitted, CALLER, CallSummary, Clause, EmergencyEffects, PendingJoin, Refusal, RequestContext, Sender,
    SessionCommand, SessionHandle, SessionReservation, admit_invite, lack_of_resources,
};
use crate::server::overload::LoadClass;
use crate::server::{
    ActorState, CallHandle, CallRunner, IndexEntry, Node, TagMaker, TransactionOwner, TransactionUser, tags,
};
use crate::sip::{Command, IncomingRequest};
use crate::time::Moment;
use crate::wire::sip::{Content, Header, Method, Status};
use crate::wire::{Identity, Urgency};

/// An INVITE or a REFER during its admission on one shard.
struct Admission<'a> {
    node: &'a Arc<Node>,
    shard: usize,
    request: &'a IncomingRequest,
    /// The request has bypassed the queue of an overloaded server because it looked urgent. The request is refused
    /// unless it proves to be urgent.
    has_bypassed_queue: bool,
}

/// The dispatcher's next step for an INVITE or a REFER that has passed its checks.
enum NextStep {
    /// Start the actor of a two-sided call or of a pre-established session. `affiliated` is the caller, if the request
    /// has affiliated the caller to a group implicitly.
    Start { runner: Box<CallRunner>, affiliated: Option<Identity> },
    /// Join a group's call, or start that call.
    Join(Box<PendingJoin>),
    /// Leave the call that uses this pre-established session.
    Leave(Arc<SessionHandle>),
    /// Accept the REFER, and report over the pre-established session that the call has failed.
    Fail(SessionReservation, Refusal),
}

impl Dispatcher {
    /// Handles an INVITE outside a dialog, or a REFER. `readmitted` is the sender of a request that is handled a second
    /// time, such as when the group call that it was to join has ended meanwhile. That request is not authenticated
    /// again.
    pub(super) fn handle_call_request(
        &mut self,
        now: Moment,
        request: Box<IncomingRequest>,
        readmitted: Option<Sender>,
    ) {
        let (shard, mut effects) = (self.shard, EmergencyEffects::default());
        let is_overloaded = self.node.overload.is_overloaded_with(now, LoadClass::Call);
        let has_bypassed_queue = is_overloaded && may_be_urgent(&self.node, &request.message, request.source);
        let next_step = self.run_procedure(now, &request, |node, context| {
            let admission = Admission { node, shard, request: &request, has_bypassed_queue };
            context.readmitted_sender = readmitted;
            if request.message.method() != Method::Refer {
                return admission.admit_invite(context, &mut effects);
            }
            let session_handle = tags::session_handle_of(node, &request.message);
            match admit_refer(&request, session_handle, node.capacity(), &mut effects, context)? {
                ReferOutcome::Call(admitted) => admission.create_call(admitted, context),
                ReferOutcome::Leave(session_handle) => Ok(NextStep::Leave(session_handle)),
                ReferOutcome::Failed(reservation, refusal) => Ok(NextStep::Fail(reservation, refusal)),
            }
        });
        self.apply_effects(now, effects);
        match next_step {
            Some(NextStep::Start { runner, affiliated }) => {
                affiliated.into_iter().for_each(|user| self.announce_and_store_bindings(now, user));
                self.tracer.assign_call_id(&self.node, &request.message, runner.handle(), LadderParty::CALLER);
                let user = TransactionUser { owner: TransactionOwner::Call(runner.handle()), leg: CALLER };
                self.transactions.execute(now, Some(user), Command::SetOwner(request.key));
                self.outputs.push_back(DispatcherOutput::Start(runner));
            }
            Some(NextStep::Join(pending_join)) => {
                if pending_join.join_request.has_affiliated {
                    self.announce_and_store_bindings(now, pending_join.join_request.user().clone());
                }
                self.join_group_call(now, pending_join);
            }
            Some(NextStep::Leave(session_handle)) => {
                if let Some((call, leg)) =
                    session_handle.last_call().map(|last| (CallHandle::from_bits(last.call), last.leg))
                    && let Some(party) = self.node.trace_of(call).and_then(|trace| trace.state().ladder.column_of(leg))
                {
                    self.tracer.assign_call_id(&self.node, &request.message, call, party);
                }
                session_handle.send_command(SessionCommand::Leave(request));
            }
            Some(NextStep::Fail(reservation, refusal)) => {
                self.record_refusal(now, &request, &refusal);
                let accepted = request.respond(Status::OK, &Content::new().header(Header::ReferSub, false));
                self.transactions.execute(now, None, accepted);
                PreEstablishedLeg::disconnect_refused_call(reservation, &refusal);
            }
            None => {}
        }
    }

    /// Runs a procedure for a request outside a call. If the procedure refuses the request or panics, sends the error
    /// response and returns `None`.
    pub(super) fn run_procedure<T>(
        &mut self,
        now: Moment,
        request: &IncomingRequest,
        procedure: impl FnOnce(&Arc<Node>, &mut RequestContext<'_>) -> Result<T, Refusal>,
    ) -> Option<T> {
        let node = &self.node;
        let mut context = self.env.request_context(now);
        let outcome = catch_unwind(AssertUnwindSafe(|| procedure(node, &mut context))).unwrap_or_else(|_| {
            node.counters.increment(Counter::CallsPanicked);
            Err(Refusal::with_cause(Status::SERVER_INTERNAL_ERROR, Clause::sip("21.5.1"), "an internal error"))
        });
        if outcome.is_ok()
            && let Some(connection) = request.source.connection
        {
            self.outputs.push_back(DispatcherOutput::MarkAuthenticated(connection, context.authenticated_user));
        }
        outcome.inspect_err(|refusal| self.refuse(now, request, refusal)).ok()
    }
}

impl Admission<'_> {
    /// Admits an INVITE for a call or for a pre-established session.
    fn admit_invite(
        &self,
        context: &mut RequestContext<'_>,
        effects: &mut EmergencyEffects,
    ) -> Result<NextStep, Refusal> {
        let (node, shard, invite, key) = (self.node, self.shard, self.request, self.key());
        if node.invite_keys.contains(&key) {
            return Err(Refusal::with_cause(Status::LOOP_DETECTED, Clause::sip("8.2.2.2"), "this call exists already"));
        }
        let Some(session_request) = SessionRequest::admit(invite, context).transpose()? else {
            let admitted = admit_invite(invite, node.capacity(), effects, context)?;
            return self.create_call(admitted, context);
        };
        node.check_admitting(Urgency::Normal)?;
        let has_capacity =
            |_: &_| node.session_handles.count() < node.limits.pre_established && !self.has_bypassed_queue;
        let Some(slot) = node.calls.reserve().filter(has_capacity) else {
            return Err(no_capacity("the server is overloaded, or holds calls.max-pre-established sessions"));
        };
        let identifiers = TagMaker { node, shard, owner: TransactionOwner::Call(slot.handle()) };
        let session = PreEstablishedSession::new(invite, session_request, &identifiers, context)?;
        let index = IndexEntry::of_invite(node, key);
        let runner = CallRunner::new(node.clone(), slot, index, ActorState::Session(session.into()), None);
        Ok(NextStep::Start { runner, affiliated: None })
    }

    /// Reserves a slot for an admitted two-sided call, and creates the call. A group call gets its slot later, and
    /// only if the group has no call yet.
    fn create_call(&self, admitted: Admitted, context: &mut RequestContext<'_>) -> Result<NextStep, Refusal> {
        let (node, shard, invite, urgency) = (self.node, self.shard, self.request, admitted.urgency());
        if self.has_bypassed_queue && !urgency.is_raised() {
            return Err(no_capacity("the server is overloaded, and the call only looked like an emergency"));
        }
        let tags_of = |call| TagMaker { node, shard, owner: TransactionOwner::Call(call) };
        let (slot, call, affiliated) = match admitted {
            Admitted::Group(join_request) => {
                return Ok(NextStep::Join(PendingJoin { invite: invite.clone().into(), join_request }.into()));
            }
            Admitted::Private(plan) => {
                let slot = node.reserve_call_slot(urgency)?;
                let call = PrivateCall::new(invite, plan, &tags_of(slot.handle()), context)?;
                (slot, Call::Private(call), None)
            }
            Admitted::B2bua(plan) => {
                let slot = node.reserve_call_slot(urgency)?;
                let affiliated = plan.has_affiliated.then(|| plan.invitation.caller.clone());
                let call = B2buaCall::new(invite, *plan, &tags_of(slot.handle()), context)?;
                (slot, Call::B2bua(call.into()), affiliated)
            }
        };
        let summary = call.summary(&invite.message, invite.source);
        let trace = start_trace(node, context.now, slot.handle(), &call, summary);
        let index = IndexEntry::of_invite(node, self.key());
        let runner = CallRunner::new(node.clone(), slot, index, ActorState::Call(call), Some(trace));
        Ok(NextStep::Start { runner, affiliated })
    }

    fn key(&self) -> u64 {
        self.node.key_of_invite(self.request.message.call_id(), self.request.message.tag_of_from())
    }
}

/// Creates the trace of a new call.
pub fn start_trace(node: &Node, now: Moment, handle: CallHandle, call: &Call, summary: CallSummary) -> Arc<CallTrace> {
    let trace = CallTrace::new(node.id_of(handle), summary, call.urgency(), now, (node.wall_clock)(now));
    if let Some(initiator) = trace.summary.from.clone().filter(|_| call.is_group()) {
        trace.state().ladder = Ladder::of_group(initiator);
    }
    trace.into()
}

fn no_capacity(reason: &str) -> Refusal {
    lack_of_resources(Clause::sip("21.5.1"), reason)
}

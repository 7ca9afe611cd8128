//! Admitting an INVITE or a REFER: running the procedure's checks, reserving capacity, and creating the call or the
//! pre-established session.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::screening::may_be_urgent;
use super::{Dispatcher, Output};
use crate::call::Call;
use crate::leg::PreEstablishedLeg;
use crate::observe::{Counter, Ladder, Party, Story};
use crate::procedure::emergency::Effects;
use crate::procedure::group_call::Joining;
use crate::procedure::pre_established::{
    Opening, Referred, SessionCommand, SessionHandle, SessionReservation, admit_refer,
};
use crate::procedure::{
    Admitted, CALLER, CallSummary, Clause, Refusal, RequestContext, Sender, admit_invite, lack_of_resources,
};
use crate::server::names::{self, CallNames};
use crate::server::node::Node;
use crate::server::overload::RequestKind;
use crate::server::owner::TransactionOwner;
use crate::server::registry::Handle;
use crate::server::runner::{Index, Runner};
use crate::sip::{Command, Incoming};
use crate::time::Moment;
use crate::wire::identity::Identity;
use crate::wire::sip::{Content, Method, Name, Status};
use crate::wire::urgency::Urgency;

/// How a request has passed the overload queue.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Queueing {
    /// The request has waited for its turn, or the server is not overloaded.
    InTurn,
    /// The request has bypassed the queue of an overloaded server because it looked urgent. The request is refused
    /// unless it proves to be urgent.
    Jumped,
}

/// The dispatcher's next step for an INVITE or a REFER that has passed its checks.
enum NextStep {
    /// Start the actor of a two-sided call or of a pre-established session. `affiliated` is the caller, if the request
    /// has affiliated the caller to a group implicitly.
    Start { runner: Box<Runner>, affiliated: Option<Identity> },
    /// Join a group's call, or start that call.
    Join(Box<Joining>),
    /// Leave the call that uses this pre-established session.
    Leave(Arc<SessionHandle>),
    /// Accept the REFER, and report over the pre-established session that the call has failed.
    Fail(SessionReservation, Refusal),
}

impl Dispatcher {
    /// Handles an INVITE outside a dialog, or a REFER. `readmitted` is the sender of a request that has already been
    /// authenticated once.
    pub(super) fn handle_call_request(&mut self, now: Moment, request: Box<Incoming>, readmitted: Option<Sender>) {
        let (shard, mut effects) = (self.shard, Effects::default());
        let is_overloaded = self.node.overload.holds(now, RequestKind::Call);
        let has_jumped = is_overloaded && may_be_urgent(&self.node, &request.message, request.source);
        let queueing = if has_jumped { Queueing::Jumped } else { Queueing::InTurn };
        let next_step = self.consider(now, &request, Counter::CallsRefused, |node, context| {
            context.readmitted = readmitted;
            if request.message.method() != Method::Refer {
                return admit(node, shard, &request, queueing, context, &mut effects);
            }
            let session_handle = names::session_handle_of(node, &request.message);
            match admit_refer(&request, session_handle, node.capacity(), &mut effects, context)? {
                Referred::Call(admitted) => make_room(node, shard, &request, queueing, admitted, context),
                Referred::Leave(session_handle) => Ok(NextStep::Leave(session_handle)),
                Referred::Failed(reservation, refusal) => Ok(NextStep::Fail(reservation, refusal)),
            }
        });
        self.spread(now, effects);
        match next_step {
            Some(NextStep::Start { runner, affiliated }) => {
                affiliated.into_iter().for_each(|user| self.announce_unasked(now, user));
                self.witness.introduce(&self.node, &request.message, runner.handle(), Party::CALLER);
                let owner = (TransactionOwner::Call(runner.handle()), CALLER);
                self.transactions.execute(now, Some(owner), Command::Adopt(request.key));
                self.outputs.push_back(Output::Start(runner));
            }
            Some(NextStep::Join(joining)) => {
                if joining.join_request.has_affiliated {
                    self.announce_unasked(now, joining.join_request.user().clone());
                }
                self.join(now, joining);
            }
            Some(NextStep::Leave(session_handle)) => {
                if let Some((call, leg)) =
                    session_handle.last_call().map(|(number, leg)| (Handle::from_bits(number), leg))
                    && let Some(party) =
                        self.node.story_of(call).and_then(|story| story.progress().ladder.party_on(leg))
                {
                    self.witness.introduce(&self.node, &request.message, call, party);
                }
                session_handle.order(SessionCommand::Leave(request));
            }
            Some(NextStep::Fail(reservation, refusal)) => {
                self.note_refusal(now, &request, &refusal, Counter::CallsRefused);
                let accepted = request.respond(Status::OK, &Content::new().header(Name::ReferSub, false));
                self.transactions.execute(now, None, accepted);
                PreEstablishedLeg::fail(reservation, &refusal);
            }
            None => {}
        }
    }

    /// Runs a procedure for a request outside a call. If the procedure refuses the request or panics, sends the error
    /// response and returns `None`.
    pub(super) fn consider<T>(
        &mut self,
        now: Moment,
        request: &Incoming,
        refusals: Counter,
        procedure: impl FnOnce(&Arc<Node>, &mut RequestContext<'_>) -> Result<T, Refusal>,
    ) -> Option<T> {
        let node = &self.node;
        let mut context = self.env.request_context(now);
        let outcome = catch_unwind(AssertUnwindSafe(|| procedure(node, &mut context))).unwrap_or_else(|_| {
            node.counters.count(Counter::CallsPanicked);
            Err(Refusal::open(Status::SERVER_INTERNAL_ERROR, Clause::sip("21.5.1"), "an internal error"))
        });
        if outcome.is_ok()
            && let Some(connection) = request.source.connection
        {
            self.outputs.push_back(Output::Vouch(connection, context.proven));
        }
        outcome.inspect_err(|refusal| self.refuse(now, request, refusal, refusals)).ok()
    }
}

/// Admits an INVITE for a call or for a pre-established session.
fn admit(
    node: &Arc<Node>,
    shard: usize,
    invite: &Incoming,
    queueing: Queueing,
    context: &mut RequestContext<'_>,
    effects: &mut Effects,
) -> Result<NextStep, Refusal> {
    let key = key_of(node, invite);
    if node.invites.contains(&key) {
        return Err(Refusal::open(Status::LOOP_DETECTED, Clause::sip("8.2.2.2"), "this call exists already"));
    }
    let Some(opening) = Opening::admit(invite, context).transpose()? else {
        let admitted = admit_invite(invite, node.capacity(), effects, context)?;
        return make_room(node, shard, invite, queueing, admitted, context);
    };
    node.check_open(Urgency::Normal)?;
    let has_room = |_: &_| node.session_handles.count() < node.limits.pre_established && queueing == Queueing::InTurn;
    let slot = node.calls.reserve().filter(has_room);
    let slot = slot.ok_or_else(|| no_room("the server is overloaded, or holds calls.max-pre-established sessions"))?;
    let names = CallNames { node, shard, owner: TransactionOwner::Call(slot.handle()) };
    let session = Call::session(invite, opening, &names, context)?;
    let runner = Runner::new(node.clone(), slot, Index::of_invite(node, key), session, None);
    Ok(NextStep::Start { runner, affiliated: None })
}

/// Reserves a slot for an admitted two-sided call, and creates the call. A group call gets its slot later, and only if
/// the group has no call yet.
fn make_room(
    node: &Arc<Node>,
    shard: usize,
    invite: &Incoming,
    queueing: Queueing,
    admitted: Admitted,
    context: &mut RequestContext<'_>,
) -> Result<NextStep, Refusal> {
    let (urgency, key) = (admitted.urgency(), key_of(node, invite));
    if queueing == Queueing::Jumped && !urgency.is_raised() {
        return Err(no_room("the server is overloaded, and the call only looked like an emergency"));
    }
    let plan = match admitted {
        Admitted::Group(join_request) => {
            return Ok(NextStep::Join(Joining { invite: invite.clone().into(), join_request }.into()));
        }
        Admitted::TwoSided(plan) => plan,
    };
    let affiliated = plan.affiliated();
    let slot = node.room_for(urgency)?;
    let names = CallNames { node, shard, owner: TransactionOwner::Call(slot.handle()) };
    let call = Call::two_sided(invite, plan, &names, context)?;
    let story = open_story(node, context.now, slot.handle(), &call, call.heading(&invite.message, invite.source));
    let runner = Runner::new(node.clone(), slot, Index::of_invite(node, key), call, story);
    Ok(NextStep::Start { runner, affiliated })
}

/// Creates the trace of a new call. Returns `None` if the call has no summary.
pub(super) fn open_story(
    node: &Node,
    now: Moment,
    handle: Handle,
    call: &Call,
    heading: Option<CallSummary>,
) -> Option<Arc<Story>> {
    let story = Story::new(node.id_of(handle), heading?, call.rank().0, (now, (node.wall_clock)(now)));
    if let Some(initiator) = story.heading.from.clone().filter(|_| call.is_group()) {
        story.progress().ladder = Ladder::of_group(initiator);
    }
    Some(story.into())
}

fn key_of(node: &Node, request: &Incoming) -> u64 {
    node.key_of_invite(request.message.call_id(), request.message.tag_of_from())
}

fn no_room(reason: &str) -> Refusal {
    lack_of_resources(Clause::sip("21.5.1"), reason)
}

//! A call of any kind, as its actor sees it.
//!
//! The functions of `procedure/` make every check that can refuse a call before a [`Call`] is built. The call then
//! handles [`Input`]s, without I/O, until it returns a [`ReleaseCause`].

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::call::b2bua::B2buaCall;
use crate::call::group::GroupCall;
use crate::call::private::PrivateCall;
use crate::leg::{CallContext, CallResult, ConnectInfo, IncomingLeg, Input, LegSet, ReleaseCause};
use crate::procedure::group_call::{PendingJoin, Reentry};
use crate::procedure::interconnect::B2buaPlan;
use crate::procedure::private_call::originating_clause;
use crate::procedure::{CALLEE, CALLER, CallIdentifiers, PrivateCallPlan, Refusal, RequestContext, focus_contact};
use crate::sip::IncomingRequest;
use crate::time::{Moment, earliest};
use crate::wire::control::Priority;
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;

/// A running call.
pub struct Call {
    pub(super) service: Service,
    /// The legs are outside `variant`, so that the parties can still be sent BYE if the code of `variant` panics.
    pub(super) legs: LegSet,
    pub(super) variant: CallVariant,
}

/// The state that depends on the kind of call.
#[expect(clippy::large_enum_variant, reason = "most calls are private ones")]
pub enum CallVariant {
    Private(PrivateCall),
    B2bua(Box<B2buaCall>),
    /// The initiator's INVITE is kept here until the call's first input.
    Group(Box<GroupCall>, Option<Box<PendingJoin>>),
}

impl Call {
    pub fn b2bua(
        invite: &IncomingRequest,
        plan: B2buaPlan,
        identifiers: &dyn CallIdentifiers,
        request_context: &mut RequestContext<'_>,
    ) -> Result<Self, Refusal> {
        let service = plan.invitation.service;
        let (caller, call) = B2buaCall::new(invite, plan, identifiers, request_context)?;
        Ok(Self { service, legs: LegSet::with_caller(caller), variant: CallVariant::B2bua(call.into()) })
    }

    pub fn private(
        invite: &IncomingRequest,
        PrivateCallPlan { invitation, parties, devices: targets, return_hop, reservation }: PrivateCallPlan,
        identifiers: &dyn CallIdentifiers,
        request_context: &mut RequestContext<'_>,
    ) -> Result<Self, Refusal> {
        let service = invitation.service;
        let caller = IncomingLeg {
            leg: CALLER,
            request: invite,
            hop: return_hop,
            contact: focus_contact(service, return_hop, identifiers),
            reservation,
            connect_info: ConnectInfo::of(&invitation.info, None),
            clause: originating_clause(service),
        };
        let legs = LegSet::with_caller(caller.build(identifiers, request_context)?);
        Ok(Self { service, legs, variant: CallVariant::Private(PrivateCall::new(invitation, parties, targets)) })
    }

    /// Builds a group call. Returns the INVITE as the error if that INVITE can only join a call.
    pub fn group(
        initiator: Box<PendingJoin>,
        request_context: &mut RequestContext<'_>,
    ) -> Result<Self, Box<PendingJoin>> {
        let service = initiator.join_request.service;
        let Some(call) = GroupCall::new(&initiator.join_request, request_context) else { return Err(initiator) };
        Ok(Self { service, legs: LegSet::default(), variant: CallVariant::Group(call.into(), Some(initiator)) })
    }

    /// Builds a group call that replaces the call of a lost node. `None` unless the group is in an emergency or an
    /// imminent peril.
    pub fn in_place_of_lost_call(reentry: &Reentry, request_context: &mut RequestContext<'_>) -> Option<Self> {
        let call = GroupCall::in_place_of_lost_call(reentry, request_context)?;
        Some(Self { service: reentry.service, legs: LegSet::default(), variant: CallVariant::Group(call.into(), None) })
    }

    /// Handles one input. If the result is a release cause, the legs have been ended and the call must be dropped.
    pub fn handle(&mut self, context: &mut CallContext<'_>, input: Input) -> Option<ReleaseCause> {
        let step = AssertUnwindSafe(|| match input {
            Input::Node(node, change) => self.handle_node_change(context, node, change),
            input => self.dispatch(context, input),
        });
        let cause = catch_unwind(step).unwrap_or(Err(ReleaseCause::Panic)).err()?;
        // Code that has panicked may panic again, and the parties must still get their BYE.
        let _ = catch_unwind(AssertUnwindSafe(|| self.record_departures(context)));
        self.release(context, &cause);
        Some(cause)
    }

    pub fn deadline(&self) -> Option<Moment> {
        let deadline = match &self.variant {
            CallVariant::Private(call) => call.deadline(),
            CallVariant::B2bua(call) => call.deadline(),
            CallVariant::Group(call, _) => call.deadline(),
        };
        earliest([self.legs.deadline(), deadline])
    }

    pub fn is_recorded_elsewhere(&self, cause: &ReleaseCause) -> bool {
        matches!(&self.variant, CallVariant::B2bua(call) if call.is_recorded_elsewhere(cause))
    }

    pub fn is_connected(&self) -> bool {
        match &self.variant {
            CallVariant::Private(call) => call.is_connected(),
            CallVariant::B2bua(call) => call.is_connected(),
            CallVariant::Group(call, _) => call.is_connected(),
        }
    }

    pub fn service(&self) -> Service {
        self.service
    }

    pub fn urgency(&self) -> Urgency {
        match &self.variant {
            CallVariant::Private(call) => call.urgency(),
            CallVariant::B2bua(call) => call.b2bua.urgency,
            CallVariant::Group(call, _) => call.urgency,
        }
    }

    /// Among the calls of the lowest urgency, an emergency call pre-empts the call with the lowest priority first.
    pub fn priority(&self) -> Priority {
        match &self.variant {
            CallVariant::Private(call) => call.priority(),
            CallVariant::B2bua(call) => call.b2bua.user().map(|party| party.profile.priority).unwrap_or_default(),
            CallVariant::Group(call, _) => call.priority,
        }
    }

    /// Whether the media is protected from end to end. `None` until the call has connected.
    pub fn is_protected(&self) -> Option<bool> {
        match &self.variant {
            _ if !self.is_connected() => None,
            CallVariant::Private(_) | CallVariant::B2bua(_) => {
                Some(self.legs.get(CALLER)?.local_description()?.is_secure())
            }
            CallVariant::Group(call, _) => Some(call.is_protected()),
        }
    }

    pub fn is_private(&self) -> bool {
        matches!(self.variant, CallVariant::Private(..))
    }

    pub fn is_group(&self) -> bool {
        matches!(self.variant, CallVariant::Group(..))
    }

    pub fn is_at_gateway(&self) -> bool {
        matches!(&self.variant, CallVariant::B2bua(call) if call.b2bua.is_gateway())
    }

    /// Whether this is an ad hoc call with criteria. Such a call needs to hear of the changes of every user.
    pub fn has_criteria(&self) -> bool {
        matches!(&self.variant, CallVariant::Group(call, _) if call.has_criteria())
    }

    pub(super) fn dispatch(&mut self, context: &mut CallContext<'_>, input: Input) -> CallResult {
        match (&mut self.variant, input) {
            (CallVariant::Group(call, initiator), input) if initiator.is_some() => {
                call.handle(context, &mut self.legs, initiator.take().map_or(input, Input::Join))
            }
            (_, Input::Stop(stop)) => Err(ReleaseCause::Stopped(stop)),
            #[cfg(feature = "internals")]
            (_, Input::Panic) => panic!("a test asked this call to panic"),
            (CallVariant::Private(call), input) => call.handle(context, &mut self.legs, input),
            (CallVariant::B2bua(call), input) => call.handle(context, &mut self.legs, input),
            (CallVariant::Group(call, _), input) => call.handle(context, &mut self.legs, input),
        }
    }

    /// Records that the users have left the call, and ends a group call's subscriptions.
    fn record_departures(&mut self, context: &mut CallContext<'_>) {
        let had_joined = self.is_connected();
        match &mut self.variant {
            CallVariant::Private(call) => {
                let [caller, callee] = [CALLER, CALLEE].map(|leg| &call.party(leg).user.id);
                context.record_departure(caller, callee, had_joined);
                context.record_departure(callee, caller, had_joined);
            }
            CallVariant::B2bua(call) => {
                let [caller, callee] = &call.b2bua.parties;
                if let Some(user) = call.b2bua.user().map(|party| &party.user.id) {
                    context.record_departure(user, if user == callee { caller } else { callee }, had_joined);
                }
            }
            CallVariant::Group(call, _) => call.close(context),
        }
    }

    /// Ends every leg (TS 24.281 6.3.8). A caller who still waits gets a failure response with the reason.
    fn release(&mut self, context: &mut CallContext<'_>, cause: &ReleaseCause) {
        if matches!(cause, ReleaseCause::Readmitted) {
            return;
        }
        let refusal = cause.failure_response(&context.settings.domain);
        let content = cause.bye_content(self.service);
        for call_leg in self.legs.all_mut() {
            if let Some((status, content)) = &refusal {
                call_leg.reject(&mut context.sip(), *status, content);
            }
            call_leg.end(&mut context.sip(), &content, Some(cause));
        }
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.variant {
            CallVariant::Private(call) => {
                write!(f, "{} call from {} to {}", self.service, call.party(CALLER).user.id, call.party(CALLEE).user.id)
            }
            CallVariant::B2bua(call) => call.b2bua.fmt(f),
            CallVariant::Group(call, _) => call.fmt(f),
        }
    }
}

//! A call of any kind, as its actor sees it.
//!
//! The functions of `procedure/` make every check that can refuse a call before a [`Call`] is built. The call then
//! handles [`Input`]s, without I/O, until it returns a [`ReleaseCause`].

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use rand::RngExt;

use crate::call::b2bua::B2buaCall;
use crate::call::group::GroupCall;
use crate::call::private::PrivateCall;
use crate::leg::{
    CallContext, CallLeg, CallResult, Input, LegSet, NodeChange, ReleaseCause, RestoreError, RestoreParameters,
};
use crate::procedure::{CALLEE, CALLER, PendingJoin};
use crate::sip::{ServerId, TransactionEvent};
use crate::snapshot::{self, CallVariant as SavedCall};
use crate::time::{Moment, earliest};
use crate::wire::{Priority, Service, Urgency};

/// A running call. Each kind of call owns its legs.
#[expect(clippy::large_enum_variant, reason = "most calls are private ones")]
pub enum Call {
    Private(PrivateCall),
    B2bua(Box<B2buaCall>),
    /// The initiator's INVITE is kept here until the call's first input.
    Group(Box<GroupCall>, Option<Box<PendingJoin>>),
}

impl Call {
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
        let deadline = match self {
            Self::Private(call) => call.deadline(),
            Self::B2bua(call) => call.deadline(),
            Self::Group(call, _) => call.deadline(),
        };
        earliest([self.legs().deadline(), deadline])
    }

    pub fn is_connected(&self) -> bool {
        match self {
            Self::Private(call) => call.is_connected(),
            Self::B2bua(call) => call.is_connected(),
            Self::Group(call, _) => call.is_connected(),
        }
    }

    pub fn service(&self) -> Service {
        match self {
            Self::Private(call) => call.service,
            Self::B2bua(call) => call.b2bua.service,
            Self::Group(call, _) => call.service,
        }
    }

    pub fn urgency(&self) -> Urgency {
        match self {
            Self::Private(call) => call.urgency(),
            Self::B2bua(call) => call.b2bua.urgency,
            Self::Group(call, _) => call.urgency,
        }
    }

    /// Among the calls of the lowest urgency, an emergency call pre-empts the call with the lowest priority first.
    pub fn priority(&self) -> Priority {
        match self {
            Self::Private(call) => call.priority(),
            Self::B2bua(call) => call.b2bua.user().map(|party| party.profile.priority).unwrap_or_default(),
            Self::Group(call, _) => call.priority,
        }
    }

    /// Whether the media is protected from end to end. `None` until the call has connected.
    pub fn is_protected(&self) -> Option<bool> {
        match self {
            _ if !self.is_connected() => None,
            Self::Private(_) | Self::B2bua(_) => Some(self.legs().get(CALLER)?.local_description()?.is_secure()),
            Self::Group(call, _) => Some(call.is_protected()),
        }
    }

    pub fn is_private(&self) -> bool {
        matches!(self, Self::Private(..))
    }

    pub fn is_group(&self) -> bool {
        matches!(self, Self::Group(..))
    }

    /// Whether this is an ad hoc call with criteria. Such a call needs to hear of the changes of every user.
    pub fn has_criteria(&self) -> bool {
        matches!(self, Self::Group(call, _) if call.has_criteria())
    }

    pub fn snapshot_variant(&self, context: &CallContext<'_>) -> Option<SavedCall> {
        Some(match self {
            _ if !self.is_connected() => SavedCall::Attempt,
            Self::Private(call) => SavedCall::Private(call.snapshot(context)?.into()),
            Self::B2bua(call) => SavedCall::B2bua(call.b2bua.snapshot(context)?.into()),
            Self::Group(call, _) => SavedCall::Group(call.snapshot(context).into()),
        })
    }

    /// Restores a saved call. All pre-established sessions must be restored before any call.
    pub fn restore(
        context: &mut CallContext<'_>,
        parameters: RestoreParameters,
        saved: &snapshot::Call,
    ) -> Result<Self, RestoreError> {
        Ok(match &saved.head.variant {
            SavedCall::Private(call) => Self::Private(PrivateCall::restore(context, parameters, call, &saved.floor)?),
            SavedCall::B2bua(call) => Self::B2bua(B2buaCall::restore(context, parameters, call)?.into()),
            SavedCall::Group(call) => Self::Group(GroupCall::restore(context, parameters, call, saved)?.into(), None),
            SavedCall::Attempt | SavedCall::PreEstablished(_) => return Err(RestoreError::NotConnected),
        })
    }

    pub(super) fn legs(&self) -> &LegSet {
        match self {
            Self::Private(call) => &call.sides.legs,
            Self::B2bua(call) => &call.b2bua.sides.legs,
            Self::Group(call, _) => &call.legs,
        }
    }

    fn legs_mut(&mut self) -> &mut LegSet {
        match self {
            Self::Private(call) => &mut call.sides.legs,
            Self::B2bua(call) => &mut call.b2bua.sides.legs,
            Self::Group(call, _) => &mut call.legs,
        }
    }

    fn dispatch(&mut self, context: &mut CallContext<'_>, input: Input) -> CallResult {
        // An emergency call is never pre-empted, and goes on without its bearers.
        let is_emergency = self.urgency() == Urgency::Emergency;
        match (self, input) {
            (Self::Group(call, initiator), input) if initiator.is_some() => {
                call.handle(context, initiator.take().map_or(input, Input::Join))
            }
            (_, Input::Stop(stop)) => Err(ReleaseCause::Stopped(stop)),
            (_, Input::PreEmpt) if !is_emergency => Err(ReleaseCause::PreEmpted),
            #[cfg(feature = "internals")]
            (_, Input::Panic) => panic!("a test asked this call to panic"),
            (Self::Group(call, _), input) => call.handle(context, input),
            (_, Input::BearerLost(leg)) if !is_emergency => Err(ReleaseCause::BearerLost(leg)),
            (Self::Private(call), input) => call.handle(context, input),
            (Self::B2bua(call), input) => call.handle(context, input),
        }
    }

    /// Handles another node of the cluster that is lost, may have restarted, or responds again.
    fn handle_node_change(&mut self, context: &mut CallContext<'_>, node: ServerId, change: NodeChange) -> CallResult {
        let leads_there = |call_leg: &CallLeg| (call_leg.hop().server == Some(node)).then(|| call_leg.leg());
        match change {
            NodeChange::Lost => {
                for leg in Vec::from_iter(self.legs().all().filter_map(leads_there)) {
                    self.dispatch(context, Input::Sip(leg, TransactionEvent::PeerLost))?;
                }
            }
            NodeChange::MayHaveRestarted(time) => {
                for leg in Vec::from_iter(self.legs().all().filter_map(leads_there)) {
                    let at = context.now + context.random.random_range(Duration::ZERO..=time);
                    self.legs_mut().with(leg, |call_leg| call_leg.probe_once(at));
                }
            }
            NodeChange::Recovered => self.dispatch(context, Input::Node(node, change))?,
        }
        Ok(())
    }

    /// Records that the users have left the call, and ends a group call's subscriptions.
    fn record_departures(&mut self, context: &mut CallContext<'_>) {
        let had_joined = self.is_connected();
        match self {
            Self::Private(call) => {
                let [caller, callee] = [CALLER, CALLEE].map(|leg| &call.party(leg).user.id);
                context.record_departure(caller, callee, had_joined);
                context.record_departure(callee, caller, had_joined);
            }
            Self::B2bua(call) => {
                let [caller, callee] = &call.b2bua.parties;
                if let Some(user) = call.b2bua.user().map(|party| &party.user.id) {
                    context.record_departure(user, if user == callee { caller } else { callee }, had_joined);
                }
            }
            Self::Group(call, _) => call.close(context),
        }
    }

    /// Ends every leg (TS 24.281 6.3.8). A caller who still waits gets a failure response with the reason.
    fn release(&mut self, context: &mut CallContext<'_>, cause: &ReleaseCause) {
        if matches!(cause, ReleaseCause::Readmitted) {
            return;
        }
        let refusal = cause.failure_response(&context.settings.domain);
        let content = cause.bye_content(self.service());
        for call_leg in self.legs_mut().all_mut() {
            if let Some((status, content)) = &refusal {
                call_leg.reject(context, *status, content);
            }
            call_leg.end(context, &content, Some(cause));
        }
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Private(call) => {
                write!(f, "{} call from {} to {}", call.service, call.party(CALLER).user.id, call.party(CALLEE).user.id)
            }
            Self::B2bua(call) => call.b2bua.fmt(f),
            Self::Group(call, _) => call.fmt(f),
        }
    }
}

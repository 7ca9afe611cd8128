//! The state that an actor runs: a call, or a pre-established session.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::call::Call;
use crate::leg::{CallContext, Input, ReleaseCause, RestoreError, RestoreParameters};
use crate::pre_established::PreEstablishedSession;
use crate::procedure::SessionHandle;
use crate::sip::LegId;
use crate::snapshot::{self, CallVariant, GroupLeg};
use crate::time::Moment;
use crate::wire::{Service, Urgency};

/// The core of one actor. Both kinds share the registry, the mailbox, the media ports and the store.
#[expect(clippy::large_enum_variant, reason = "most actors are calls")]
pub enum ActorState {
    Call(Call),
    Session(Box<PreEstablishedSession>),
}

impl ActorState {
    /// Restores a saved call or session. If that fails, the peers get BYE.
    pub fn restore(
        context: &mut CallContext<'_>,
        saved: &snapshot::Call,
        probing_time: Duration,
    ) -> Result<Self, RestoreError> {
        let parameters = RestoreParameters { service: saved.head.service, probing_time };
        let restored = match &saved.head.variant {
            CallVariant::PreEstablished(session) => {
                PreEstablishedSession::restore(context, parameters, session).map(|it| Self::Session(it.into()))
            }
            _ => Call::restore(context, parameters, saved).map(Self::Call),
        };
        restored.inspect_err(|_| {
            let is_session = |leg: &u32| !matches!(saved.legs.get(leg), Some(GroupLeg::Subscriber(_)));
            for (leg, dialog) in saved.dialogs().filter(|(leg, _)| is_session(leg)) {
                context.send_bye_in_saved_dialog(LegId(leg), dialog);
            }
        })
    }

    pub fn call(&self) -> Option<&Call> {
        if let Self::Call(call) = self { Some(call) } else { None }
    }

    pub fn session_handle(&self) -> Option<&Arc<SessionHandle>> {
        if let Self::Session(session) = self { Some(&session.session_handle) } else { None }
    }

    /// Handles one input. A release cause means that the actor has ended.
    pub fn handle(&mut self, context: &mut CallContext<'_>, input: Input) -> Option<ReleaseCause> {
        match self {
            Self::Call(call) => call.handle(context, input),
            Self::Session(session) => session.handle(context, input),
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        match self {
            Self::Call(call) => call.deadline(),
            Self::Session(session) => session.deadline(),
        }
    }

    pub fn service(&self) -> Service {
        match self {
            Self::Call(call) => call.service(),
            Self::Session(session) => session.session_handle.service,
        }
    }

    pub fn urgency(&self) -> Urgency {
        self.call().map_or(Urgency::Normal, Call::urgency)
    }

    pub fn is_group_call(&self) -> bool {
        self.call().is_some_and(Call::is_group)
    }

    /// Only an established call or session can be restored.
    pub fn is_established(&self) -> bool {
        match self {
            Self::Call(call) => call.is_connected(),
            Self::Session(session) => session.is_established(),
        }
    }

    pub fn snapshot_variant(&self, context: &CallContext<'_>) -> Option<CallVariant> {
        match self {
            Self::Call(call) => call.snapshot_variant(context),
            Self::Session(session) => Some(CallVariant::PreEstablished(session.snapshot(context)?.into())),
        }
    }
}

impl fmt::Display for ActorState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Call(call) => call.fmt(f),
            Self::Session(session) => session.fmt(f),
        }
    }
}

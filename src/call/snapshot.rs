//! Saving a call of any kind, and restoring it after a restart.

use std::time::Duration;

use super::variant::{Call, CallVariant};
use crate::call::b2bua::B2buaCall;
use crate::call::group::GroupCall;
use crate::call::private::PrivateCall;
use crate::leg::{CallContext, LegSet, RestoreError, RestoreParameters};
use crate::pre_established::PreEstablishedSession;
use crate::sip::LegId;
use crate::snapshot;

impl Call {
    /// Only an established call can be restored.
    pub fn is_established(&self) -> bool {
        match &self.variant {
            CallVariant::Session(session) => session.is_established(),
            _ => self.is_connected(),
        }
    }

    /// An urgent call is saved while it still rings, so that a crash leaves a record of the attempt.
    pub fn is_to_be_saved(&self) -> bool {
        self.is_established() || (self.session_handle().is_none() && self.rank().0.is_raised())
    }

    pub fn snapshot_variant(&self, context: &CallContext<'_>) -> Option<snapshot::CallVariant> {
        Some(match &self.variant {
            _ if !self.is_established() => snapshot::CallVariant::Attempt,
            CallVariant::Private(call) => snapshot::CallVariant::Private(call.snapshot(context, &self.legs)?.into()),
            CallVariant::B2bua(call) => snapshot::CallVariant::B2bua(call.b2bua.snapshot(context, &self.legs)?.into()),
            CallVariant::Group(call, _) => snapshot::CallVariant::Group(call.snapshot(context).into()),
            CallVariant::Session(session) => snapshot::CallVariant::PreEstablished(session.snapshot(context)?.into()),
        })
    }

    pub fn snapshot_floor(&self) -> Option<snapshot::FloorSnapshot> {
        Some(self.arbiter()?.snapshot())
    }

    /// The legs of a group call. Each of these legs is saved as a part of its own.
    pub fn legs_to_save(&self) -> Vec<LegId> {
        if let CallVariant::Group(call, _) = &self.variant { call.legs_to_save() } else { Vec::new() }
    }

    /// `None` for a leg that has ended, or that has not joined yet.
    pub fn snapshot_leg(&self, context: &CallContext<'_>, leg: LegId) -> Option<snapshot::GroupLeg> {
        if let CallVariant::Group(call, _) = &self.variant { call.snapshot_leg(context, &self.legs, leg) } else { None }
    }

    /// Restores a saved call. If that fails, the call's peers get BYE. All pre-established sessions must be restored
    /// before any call.
    pub fn restore(
        context: &mut CallContext<'_>,
        saved: &snapshot::Call,
        probing_time: Duration,
    ) -> Result<Self, RestoreError> {
        let parameters = RestoreParameters { service: saved.head.service, probing_time };
        let restored = match &saved.head.variant {
            snapshot::CallVariant::Private(call) => PrivateCall::restore(context, parameters, call, &saved.floor)
                .map(|(legs, call)| (legs, CallVariant::Private(call))),
            snapshot::CallVariant::B2bua(call) => B2buaCall::restore(context, parameters, call)
                .map(|(legs, call)| (legs, CallVariant::B2bua(call.into()))),
            snapshot::CallVariant::Group(call) => GroupCall::restore(context, parameters, call, saved)
                .map(|(legs, call)| (legs, CallVariant::Group(call.into(), None))),
            snapshot::CallVariant::Attempt => Err(RestoreError::NotConnected),
            snapshot::CallVariant::PreEstablished(own) => PreEstablishedSession::restore(context, parameters, own)
                .map(|session| (LegSet::default(), CallVariant::Session(session.into()))),
        };
        if restored.is_err() {
            let is_session = |leg: &u32| !matches!(saved.legs.get(leg), Some(snapshot::GroupLeg::Subscriber(_)));
            for (leg, dialog) in saved.dialogs().filter(|(leg, _)| is_session(leg)) {
                context.send_bye_in_saved_dialog(LegId(leg), dialog);
            }
        }
        restored.map(|(legs, variant)| Self { service: parameters.service, legs, variant })
    }
}

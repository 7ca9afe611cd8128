//! Saving a call of any kind, and restoring it after a restart.

use super::any_call::{Call, CallVariant};
use crate::call::b2bua::B2buaCall;
use crate::call::group::GroupCall;
use crate::call::private::PrivateCall;
use crate::leg::{CallContext, RestoreError, RestoreParameters};
use crate::sip::LegId;
use crate::snapshot;

impl Call {
    pub fn snapshot_variant(&self, context: &CallContext<'_>) -> Option<snapshot::CallVariant> {
        Some(match &self.variant {
            _ if !self.is_connected() => snapshot::CallVariant::Attempt,
            CallVariant::Private(call) => snapshot::CallVariant::Private(call.snapshot(context, &self.legs)?.into()),
            CallVariant::B2bua(call) => snapshot::CallVariant::B2bua(call.b2bua.snapshot(context, &self.legs)?.into()),
            CallVariant::Group(call, _) => snapshot::CallVariant::Group(call.snapshot(context).into()),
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

    /// Restores a saved call. All pre-established sessions must be restored before any call.
    pub fn restore(
        context: &mut CallContext<'_>,
        parameters: RestoreParameters,
        saved: &snapshot::Call,
    ) -> Result<Self, RestoreError> {
        let (legs, variant) = match &saved.head.variant {
            snapshot::CallVariant::Private(call) => PrivateCall::restore(context, parameters, call, &saved.floor)
                .map(|(legs, call)| (legs, CallVariant::Private(call))),
            snapshot::CallVariant::B2bua(call) => B2buaCall::restore(context, parameters, call)
                .map(|(legs, call)| (legs, CallVariant::B2bua(call.into()))),
            snapshot::CallVariant::Group(call) => GroupCall::restore(context, parameters, call, saved)
                .map(|(legs, call)| (legs, CallVariant::Group(call.into(), None))),
            snapshot::CallVariant::Attempt | snapshot::CallVariant::PreEstablished(_) => {
                Err(RestoreError::NotConnected)
            }
        }?;
        Ok(Self { service: parameters.service, legs, variant })
    }
}

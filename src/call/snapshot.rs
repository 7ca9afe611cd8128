//! Saving a call of any kind, and restoring it after a restart.

use super::any_call::Call;
use crate::call::b2bua::B2buaCall;
use crate::call::group::GroupCall;
use crate::call::private::PrivateCall;
use crate::leg::{CallContext, RestoreError, RestoreParameters};
use crate::sip::LegId;
use crate::snapshot::{self, CallVariant as SavedCall};

impl Call {
    pub fn snapshot_variant(&self, context: &CallContext<'_>) -> Option<SavedCall> {
        Some(match self {
            _ if !self.is_connected() => SavedCall::Attempt,
            Self::Private(call) => SavedCall::Private(call.snapshot(context)?.into()),
            Self::B2bua(call) => SavedCall::B2bua(call.b2bua.snapshot(context)?.into()),
            Self::Group(call, _) => SavedCall::Group(call.snapshot(context).into()),
        })
    }

    pub fn snapshot_floor(&self) -> Option<snapshot::FloorSnapshot> {
        Some(self.control_server()?.snapshot())
    }

    /// The legs of a group call. Each of these legs is saved as a part of its own.
    pub fn legs_to_save(&self) -> Vec<LegId> {
        if let Self::Group(call, _) = self { call.legs_to_save() } else { Vec::new() }
    }

    /// `None` for a leg that has ended, or that has not joined yet.
    pub fn snapshot_leg(&self, context: &CallContext<'_>, leg: LegId) -> Option<snapshot::GroupLeg> {
        if let Self::Group(call, _) = self { call.snapshot_leg(context, leg) } else { None }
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
}

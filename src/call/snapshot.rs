//! Saving a call of any kind, and restoring it after a restart.

use std::time::Duration;

use super::variant::{Body, Call};
use crate::call::b2bua::B2buaCall;
use crate::call::group::GroupCall;
use crate::call::private::PrivateCall;
use crate::leg::{Context, LegSet, RestoreError, Resuming};
use crate::pre_established::PreEstablishedSession;
use crate::saved;
use crate::sip::Leg;

impl Call {
    /// Only an established call can be restored.
    pub fn is_established(&self) -> bool {
        match &self.body {
            Body::Session(session) => session.is_established(),
            _ => self.is_connected(),
        }
    }

    /// An urgent call is saved while it still rings, so that a crash leaves a record of the attempt.
    pub fn is_to_be_saved(&self) -> bool {
        self.is_established() || (self.session_handle().is_none() && self.rank().0.is_raised())
    }

    pub fn save_body(&self, context: &Context<'_>) -> Option<saved::Body> {
        Some(match &self.body {
            _ if !self.is_established() => saved::Body::Attempt,
            Body::Private(call) => saved::Body::Private(call.save(context, &self.legs)?.into()),
            Body::Bridged(call) => saved::Body::Bridge(call.b2bua.save(context, &self.legs)?.into()),
            Body::Group(call, _) => saved::Body::Group(call.save(context).into()),
            Body::Session(session) => saved::Body::PreEstablished(session.save(context)?.into()),
        })
    }

    pub fn save_turns(&self) -> Option<saved::Turns> {
        Some(self.arbiter()?.save())
    }

    /// The legs of a group call. Each of these legs is saved as a part of its own.
    pub fn legs_to_save(&self) -> Vec<Leg> {
        if let Body::Group(call, _) = &self.body { call.legs_to_save() } else { Vec::new() }
    }

    /// `None` for a leg that has ended, or that has not joined yet.
    pub fn save_leg(&self, context: &Context<'_>, leg: Leg) -> Option<saved::GroupLeg> {
        if let Body::Group(call, _) = &self.body { call.save_leg(context, &self.legs, leg) } else { None }
    }

    /// Restores a saved call. If that fails, the call's peers get BYE. All pre-established sessions must be restored
    /// before any call.
    pub fn resume(
        context: &mut Context<'_>,
        saved: &saved::Call,
        probing_time: Duration,
    ) -> Result<Self, RestoreError> {
        let resuming = Resuming { service: saved.head.service, probing_time };
        let restored = match &saved.head.body {
            saved::Body::Private(call) => PrivateCall::resume(context, resuming, call, &saved.turns)
                .map(|(legs, call)| (legs, Body::Private(call))),
            saved::Body::Bridge(call) => {
                B2buaCall::resume(context, resuming, call).map(|(legs, call)| (legs, Body::Bridged(call.into())))
            }
            saved::Body::Group(call) => GroupCall::resume(context, resuming, call, saved)
                .map(|(legs, call)| (legs, Body::Group(call.into(), None))),
            saved::Body::Attempt => Err(RestoreError::NotConnected),
            saved::Body::PreEstablished(own) => PreEstablishedSession::resume(context, resuming, own)
                .map(|session| (LegSet::default(), Body::Session(session.into()))),
        };
        if restored.is_err() {
            let is_session = |leg: &u32| !matches!(saved.legs.get(leg), Some(saved::GroupLeg::Subscriber(_)));
            for (leg, dialog) in saved.dialogs().filter(|(leg, _)| is_session(leg)) {
                context.send_bye_in_saved_dialog(Leg(leg), dialog);
            }
        }
        restored.map(|(legs, body)| Self { service: resuming.service, legs, body })
    }
}

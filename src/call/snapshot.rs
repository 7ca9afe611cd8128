use std::time::Duration;

use super::variant::{Body, Call};
use crate::call::b2bua::B2bua;
use crate::call::group::GroupCall;
use crate::call::private::PrivateCall;
use crate::leg::{Context, RestoreError, Resuming};
use crate::pre_established::PreEstablishedSession;
use crate::saved;
use crate::sip::Leg;

impl Call {
    /// Only such a call can be resumed.
    pub fn is_established(&self) -> bool {
        match &self.body {
            Body::Session(keeper) => keeper.is_established(),
            _ => self.is_connected(),
        }
    }

    /// An urgent call is saved while it rings too, so that a crash leaves a record of the attempt.
    pub fn is_to_be_saved(&self) -> bool {
        self.is_established() || (self.session_handle().is_none() && self.rank().0.is_raised())
    }

    pub fn save_body(&self, context: &Context<'_>) -> Option<saved::Body> {
        Some(match &self.body {
            _ if !self.is_established() => saved::Body::Attempt,
            Body::Private(sessions, core) => saved::Body::Private(core.save(context, sessions)?.into()),
            Body::Bridged(sessions, core) => saved::Body::Bridge(core.save(context, sessions)?.into()),
            Body::Group(_, core, _) => saved::Body::Group(core.save(context).into()),
            Body::Session(keeper) => saved::Body::PreEstablished(keeper.save(context)?.into()),
        })
    }

    pub fn save_turns(&self) -> Option<saved::Turns> {
        match &self.body {
            Body::Private(_, core) => Some(core.arbiter()?.save()),
            Body::Group(_, core, _) => Some(core.arbiter()?.save()),
            Body::Bridged(..) | Body::Session(_) => None,
        }
    }

    /// Those of a group call that are saved apart.
    pub fn legs_to_save(&self) -> Vec<Leg> {
        if let Body::Group(_, core, _) = &self.body { core.legs_to_save() } else { Vec::new() }
    }

    /// `None` for one that has gone, or has yet to join.
    pub fn save_leg(&self, context: &Context<'_>, leg: Leg) -> Option<saved::GroupLeg> {
        if let Body::Group(legs, core, _) = &self.body { core.save_leg(context, legs, leg) } else { None }
    }

    /// Every pre-established session must have been resumed before any call. If it fails, its peers get BYE.
    pub fn resume(
        context: &mut Context<'_>,
        saved: &saved::Call,
        probing_time: Duration,
    ) -> Result<Self, RestoreError> {
        let resuming = Resuming { service: saved.head.service, probing_time };
        let body = match &saved.head.body {
            saved::Body::Private(call) => PrivateCall::resume(context, resuming, call, &saved.turns)
                .map(|(sessions, core)| Body::Private(sessions, core)),
            saved::Body::Bridge(call) => {
                B2bua::resume(context, resuming, call).map(|(sessions, core)| Body::Bridged(sessions, core.into()))
            }
            saved::Body::Group(call) => GroupCall::resume(context, resuming, call, saved)
                .map(|(legs, core)| Body::Group(legs, core.into(), None)),
            saved::Body::Attempt => Err(RestoreError::NotConnected),
            saved::Body::PreEstablished(own) => {
                PreEstablishedSession::resume(context, resuming, own).map(|it| Body::Session(it.into()))
            }
        };
        if body.is_err() {
            let is_session = |leg: &u32| !matches!(saved.legs.get(leg), Some(saved::GroupLeg::Subscriber(_)));
            for (leg, dialog) in saved.dialogs().filter(|(leg, _)| is_session(leg)) {
                context.hang_up(Leg(leg), dialog);
            }
        }
        Ok(Self { service: resuming.service, body: body? })
    }
}

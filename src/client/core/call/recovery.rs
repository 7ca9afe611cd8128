//! Recovery of an emergency whose call is lost: the emergency is raised again in a new call.

use std::time::Duration;

use super::Call;
use crate::client::core::Context;
use crate::client::core::emergency::Leftover;
use crate::client::{CallKind, CallOptions, EndReason};
use crate::sip::{Session, URGENT_PROBE_INTERVAL};
use crate::wire::service::Service;
use crate::wire::sip::{Content, Name};
use crate::wire::urgency::Urgency;

/// The interval at which an ordinary call is probed. Without probes, a device that has missed the BYE would seem busy,
/// and would hear nothing, until the session expires.
const PROBE_INTERVAL: Duration = Duration::from_secs(30);

/// Starts the periodic probes which find out whether the server still has a call. The probes of an urgent call carry
/// Resource-Priority, so that a restarted server can record the loss of an urgent call that was not yet saved.
pub fn keep_probing(context: &Context<'_>, session: &mut Session, service: Service, urgency: Urgency) {
    let config = &context.device.config;
    if urgency.is_raised() {
        let priority = config.documents.priorities[service.index()].of(urgency);
        session.probe_every(
            context.now,
            URGENT_PROBE_INTERVAL,
            Content::new().header(Name::ResourcePriority, priority),
        );
    } else if config.probes_ordinary_calls {
        session.probe_every(context.now, PROBE_INTERVAL, Content::new());
    }
}

impl Call {
    /// For a call that is ending: schedules a new call if our emergency still has to be raised. Returns whether a new
    /// call will follow. The new call keeps the call number.
    pub(super) fn leave_emergency_to_new_call(&mut self, context: &mut Context<'_>, reason: &EndReason) -> bool {
        let Some((raising, options)) =
            self.stake.leave_undone(context, reason).and_then(|it| Some((it, self.options_for_new_call(context)?)))
        else {
            return false;
        };
        let options = if raising.with_alert { options.emergency_with_alert() } else { options.emergency() };
        context.device.emergencies.leftovers.push(Leftover::Raise(context.call, options.into(), raising));
        true
    }

    /// The options for the replacement call. An ad hoc group ends with its call, so the replacement of an ad hoc call
    /// goes to the same users.
    fn options_for_new_call(&self, context: &Context<'_>) -> Option<CallOptions> {
        let placed =
            self.placed_with.as_deref().filter(|options| self.kind != CallKind::Adhoc || options.starts_adhoc_call());
        let counterpart = || self.stake.counterpart.id.clone();
        match (placed, self.kind) {
            (Some(options), _) => Some(options.clone()),
            (None, CallKind::Adhoc) => {
                let present = self.roster.iter().flat_map(|roster| roster.present());
                let others = Vec::from_iter(
                    self.peer.iter().chain(present).filter(|it| **it != context.device.config.user).cloned(),
                );
                let rejoin = || CallOptions::rejoin(self.service, &self.focus.as_ref()?.session);
                if others.is_empty() { rejoin() } else { Some(CallOptions::adhoc(self.service, others)) }
            }
            (None, kind) if kind.is_group() => Some(CallOptions::new(self.service, counterpart()?).kind(kind)),
            (None, _) => Some(CallOptions::new(self.service, counterpart()?)),
        }
    }
}

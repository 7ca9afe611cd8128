//! Recovery of an emergency whose call is lost: the emergency is raised again in a new call.

use super::Call;
use crate::client::core::{Context, DeferredAction};
use crate::client::{CallKind, CallOptions, EndReason};

impl Call {
    /// For a call that is ending: schedules a new call if our emergency still has to be raised. Returns whether a new
    /// call will follow. The new call keeps the call number.
    pub(super) fn schedule_replacement_call(&mut self, context: &mut Context, reason: &EndReason) -> bool {
        let Some(emergency) = self.priority.transfer_unfinished(context, reason) else { return false };
        let Some(options) = self.options_for_new_call(context) else { return false };
        let options = if emergency.with_alert { options.emergency_with_alert() } else { options.emergency() };
        context.deferred.push(DeferredAction::PlaceAgain(context.call, options.into(), Some(emergency)));
        true
    }

    /// The options for the replacement call. An ad hoc group ends with its call, so the replacement of an ad hoc call
    /// goes to the same users.
    fn options_for_new_call(&self, context: &Context) -> Option<CallOptions> {
        let placed =
            self.placed_with.as_deref().filter(|options| self.kind != CallKind::Adhoc || options.starts_adhoc_call());
        let counterpart = || self.priority.counterpart.id.clone();
        match (placed, self.kind) {
            (Some(options), _) => Some(options.clone()),
            (None, CallKind::Adhoc) => {
                let present = self.conference.iter().flat_map(|conference| &conference.participants);
                let known = self.peer.iter().chain(present);
                let others = Vec::from_iter(known.filter(|user| **user != context.device.config.user).cloned());
                let rejoin = || CallOptions::rejoin(self.service, &self.focus.as_ref()?.session);
                if others.is_empty() { rejoin() } else { Some(CallOptions::adhoc(self.service, others)) }
            }
            (None, kind) if kind.is_group() => Some(CallOptions::new(self.service, counterpart()?).kind(kind)),
            (None, _) => Some(CallOptions::new(self.service, counterpart()?)),
        }
    }
}

//! Raising and cancelling an emergency within a private call (TS 24.281 10.2.2.4.3 and 10.2.2.4.4).

use std::collections::BTreeSet;

use super::state::{PrivateCall, PrivateCallStage};
use crate::leg::{CallContext, ReinviteOutcome, Sides, opposite};
use crate::procedure::emergency::EmergencyChange;
use crate::procedure::{CALLEE, CALLER, EmergencyAuthorisation, EmergencyNotification};
use crate::sip::{LegId, Reoffer};
use crate::wire::{EmergencyKind, EmergencyScope, Identity, Indications, Priority, Urgency};

impl PrivateCall {
    pub fn urgency(&self) -> Urgency {
        self.raised[0].max(self.raised[1])
    }

    pub fn priority(&self) -> Priority {
        self.party(CALLER).profile.priority.max(self.party(CALLEE).profile.priority)
    }

    /// Handles a party's re-INVITE or UPDATE. The 200 does not wait for the other party's response, so that a party who
    /// cannot be reached does not delay an emergency.
    pub fn handle_reoffer(&mut self, context: &mut CallContext<'_>, from: LegId, reoffer: Reoffer) {
        let (to, former) = (opposite(from), self.urgency());
        let authorisation = EmergencyAuthorisation {
            service: self.service,
            scope: EmergencyScope::Private,
            party: &self.parties[from.index()],
            target: &self.parties[to.index()].user.id,
            called_alias: self.called_alias.as_ref().filter(|_| from == CALLER),
        };
        let Sides { legs, streams } = &mut self.sides;
        let outcome = streams[from.index()].handle_reoffer(context, legs.side(from), reoffer, &authorisation, former);
        let Some(ReinviteOutcome { granted: Some(indications), details, has_implicit_request }) = outcome else {
            return;
        };
        let (request_context, effects) = context.request_context_and_effects();
        let EmergencyChange { notification, has_changed } =
            authorisation.apply(indications.clone(), details, &request_context, effects);
        match indications {
            Indications::Raise { kind, .. } => {
                self.raised[from.index()] = kind.urgency();
                self.emergency_expires_at =
                    context.settings.of(self.service).private_emergency_limit.map(|limit| context.now + limit);
            }
            Indications::Cancel { kind: EmergencyKind::Emergency, .. } => {
                self.raised = self.in_progress(context);
                self.emergency_expires_at = self.emergency_expires_at.filter(|_| self.urgency().is_raised());
            }
            Indications::Cancel { .. } => return,
        }
        self.apply_urgency(context);
        // The sender also gets a re-INVITE in two cases. The 200 to a cancellation does not say that another emergency
        // is still in progress. And an older re-INVITE that is still queued for the sender would leave the sender with
        // an outdated urgency.
        let is_overtaken = matches!(indications, Indications::Cancel { .. }) && self.urgency().is_raised();
        if is_overtaken || (self.urgency() != former && self.sides.leg(from).has_queued_reinvites()) {
            self.notify_by_reinvite(context, from, &notification);
        }
        if has_changed || self.urgency() != former {
            self.notify_by_reinvite(context, to, &notification);
            context.effects.notifications.push(EmergencyNotification { in_call: self.users(), ..notification });
        }
        if has_implicit_request && let PrivateCallStage::WithControl(control_server) = &mut self.stage {
            control_server.handle_implicit_request(&mut context.control_of(self.service), from);
        }
    }

    /// Lowers the call's urgency if a party's emergency has been cancelled outside the call, by MESSAGE or by an
    /// operator.
    pub fn sync_emergency_state(&mut self, context: &mut CallContext<'_>) {
        let in_progress = self.in_progress(context);
        let raised = [0, 1].map(|side| self.raised[side].min(in_progress[side]));
        if self.is_connected() && raised != self.raised {
            self.lower_urgency(context, raised);
        }
    }

    /// The urgency that each party has in progress towards the other party, whether or not it was raised in this call.
    fn in_progress(&self, context: &CallContext<'_>) -> [Urgency; 2] {
        [[CALLER, CALLEE], [CALLEE, CALLER]].map(|[from, to]| {
            let in_progress = context.state.emergencies.outstanding_on(self.service, &self.party(to).user.id);
            let mut of_party = in_progress.iter().filter(|state| state.user == self.party(from).user.id);
            let has_emergency = of_party.any(|state| state.kind == EmergencyKind::Emergency);
            if has_emergency { Urgency::Emergency } else { Urgency::Normal }
        })
    }

    /// Records the delivery of the emergency notifications, if the device on `leg` has responded to all our re-INVITEs.
    pub fn confirm_notified(&mut self, context: &mut CallContext<'_>, leg: LegId) {
        if self.sides.leg(leg).is_confirmed_by_device() {
            let other = self.party(opposite(leg));
            context.confirm_notified(self.service, self.party(leg), &other.user.id, &[]);
        }
    }

    /// Sets each party's urgency. If the call is then no longer urgent, both parties are notified.
    pub fn lower_urgency(&mut self, context: &mut CallContext<'_>, raised: [Urgency; 2]) {
        self.raised = raised;
        self.apply_urgency(context);
        if self.urgency().is_raised() {
            return;
        }
        self.emergency_expires_at = None;
        for leg in [CALLER, CALLEE] {
            let (user, stated_at) = (&self.party(leg).user.id, context.emergency_state_time());
            let mut notification = EmergencyNotification::about(self.service, EmergencyScope::Private, user, stated_at);
            notification.info.emergency = Some(false);
            self.notify_by_reinvite(context, leg, &notification);
        }
    }

    pub fn users(&self) -> BTreeSet<Identity> {
        self.parties.iter().map(|party| party.user.id.clone()).collect()
    }

    fn apply_urgency(&mut self, context: &mut CallContext<'_>) {
        let (urgency, parties) = (self.urgency(), self.parties.iter().zip(self.raised));
        context.media.set_urgency(urgency);
        if let PrivateCallStage::WithControl(control_server) = &mut self.stage {
            let of_user = |user: &_| {
                let matching = parties.clone().filter(|(party, _)| party.user.id == *user);
                matching.map(|(_, raised)| raised).max().unwrap_or_default()
            };
            control_server.set_urgency(&mut context.control_of(self.service), urgency, of_user);
        }
    }

    /// Notifies one party by re-INVITE.
    fn notify_by_reinvite(&mut self, context: &mut CallContext<'_>, side: LegId, notification: &EmergencyNotification) {
        let (urgency, bodies) = (self.urgency(), notification.parts_for(&self.party(side).user.id));
        self.sides.leg(side).notify_urgency(context, self.service, urgency, bodies);
    }
}

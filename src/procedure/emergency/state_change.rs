//! Records an authorised emergency, imminent peril or alert in the shared state, and clears such a record.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::authorise::EmergencyAuthorisation;
use super::cancellation::Cancellation;
use super::effects::{EmergencyEffects, EmergencyTransition};
use super::notification::{EmergencyNotification, Recipients};
use crate::procedure::RequestContext;
use crate::state::EmergencyState;
use crate::wire::xml::location::LocationReport;
use crate::wire::xml::{CancellationTime, RequestId};
use crate::wire::{EmergencyKind, EmergencyScope, Identity, Indications, Info};

/// The facts that go into the record of an emergency or an alert, besides the indications.
#[derive(Default)]
pub struct EmergencyDetails {
    pub report: Option<LocationReport>,
    pub request_id: Option<RequestId>,
    pub cancellation_time: Option<CancellationTime>,
    /// The users of an ad hoc alert or call.
    pub recipients: BTreeSet<Identity>,
}

/// The result of recording granted indications.
pub struct EmergencyChange {
    /// The notification for the other users.
    pub notification: EmergencyNotification,
    /// `false` if the indications only repeat the recorded state.
    pub has_changed: bool,
}

impl EmergencyAuthorisation<'_> {
    /// Records granted indications.
    pub fn apply(
        &self,
        indications: Indications,
        details: EmergencyDetails,
        context: &RequestContext<'_>,
        effects: &mut EmergencyEffects,
    ) -> EmergencyChange {
        let mut notification = self.notification(context);
        match indications {
            Indications::Raise { kind, with_alert } => {
                let earlier = self.raised_by_party(kind, context);
                let earlier_alert = self.raised_by_party(EmergencyKind::Alert, context);
                let has_changed = earlier.is_none() || (with_alert && earlier_alert.is_none());
                if kind == EmergencyKind::Emergency {
                    let superseded = &EmergencyTransition::Superseded;
                    notification.ended =
                        self.clear(EmergencyKind::ImminentPeril, superseded, |_| true, context, effects);
                }
                // A repeated private emergency gets a new record, so that its time limit starts again.
                let state = earlier.filter(|_| self.scope != EmergencyScope::Private);
                notification.raised.push(state.unwrap_or_else(|| self.raise(kind, &details, context, effects)));
                if with_alert {
                    let alert =
                        earlier_alert.unwrap_or_else(|| self.raise(EmergencyKind::Alert, &details, context, effects));
                    notification.raised.push(alert);
                    notification.info.organisation = self.party.profile.organisation.clone();
                }
                // Without a request ID, a retry cannot be distinguished from a new request.
                let is_renewed = |raised: &&Arc<EmergencyState>| {
                    raised.set_request_id(details.request_id)
                        || (details.request_id.is_none() && raised.since < context.unix_time)
                };
                for repeated in notification.raised.iter().filter(is_renewed) {
                    repeated.renew(context.unix_time);
                    effects.users_to_store.push(repeated.user.clone());
                }
                notification.info = notification.info.with_urgency(kind.urgency(), self.scope, with_alert);
                notification.location = details.report.map(|report| report.body);
                EmergencyChange { notification, has_changed }
            }
            Indications::Cancel { kind, alert_of } => {
                let EmergencyDetails { request_id, cancellation_time, .. } = details;
                let (sender, cancellation) = (&self.party.user.id, Cancellation { request_id, cancellation_time });
                notification.ended = self.cancel_state(kind, cancellation, context, effects);
                if let Some(owner) = alert_of {
                    match self.alert_of(&owner, context).filter(|alert| cancellation.precedes(sender, alert)) {
                        // The 200 makes the sender believe that the alert has ended, so the sender must be notified
                        // again.
                        Some(newer) => {
                            newer.deliveries().make_due(sender, |_| true);
                            effects.users_to_notify.push(sender.clone());
                        }
                        None => _ = self.clear_alert(owner, &mut notification, context, effects),
                    }
                }
                let newer = self.outstanding(context).into_iter().find(|raised| raised.kind == kind);
                notification.info = notification.info.with_indication(kind, self.scope, newer.is_some());
                if let Some(newer) = newer {
                    notification.info.calling_user = Some(newer.user.clone());
                }
                let has_changed = !notification.ended.is_empty();
                EmergencyChange { notification, has_changed }
            }
        }
    }

    /// The outstanding state of this kind that the user of this request has raised on the target.
    pub fn raised_by_party(&self, kind: EmergencyKind, context: &RequestContext<'_>) -> Option<Arc<EmergencyState>> {
        self.outstanding(context).into_iter().find(|raised| raised.kind == kind && raised.user == self.party.user.id)
    }

    /// Records a new emergency, imminent peril or alert.
    pub fn raise(
        &self,
        kind: EmergencyKind,
        details: &EmergencyDetails,
        context: &RequestContext<'_>,
        effects: &mut EmergencyEffects,
    ) -> Arc<EmergencyState> {
        let settings = context.settings.of(self.service);
        let expires_at = match (kind, self.scope) {
            (EmergencyKind::Alert, _) => None,
            (_, EmergencyScope::Private) => settings.private_emergency_limit.map(|limit| context.now + limit),
            // TNG2 belongs to the group, and runs from the moment at which the first user raised the state.
            _ => match self.outstanding(context).iter().find(|raised| raised.kind == kind) {
                Some(first) => first.expires_at,
                None => settings.group_emergency_limit.map(|limit| context.now + limit),
            },
        };
        let raised = context.state.emergencies.raise(EmergencyState {
            service: self.service,
            kind,
            scope: self.scope,
            user: self.party.user.id.clone(),
            target: self.target.clone(),
            since: context.unix_time,
            expires_at,
            location: details.report.as_ref().and_then(|report| report.location),
            audience: details.recipients.clone(),
            progress: Default::default(),
        });
        raised.set_request_id(details.request_id);
        effects.transitions.push((raised.clone(), EmergencyTransition::Raised));
        raised
    }

    /// Clears an emergency or an imminent peril, whoever has raised it. Returns the records that have ended.
    pub fn cancel_state(
        &self,
        kind: EmergencyKind,
        cancellation: Cancellation,
        context: &RequestContext<'_>,
        effects: &mut EmergencyEffects,
    ) -> Vec<Arc<EmergencyState>> {
        let is_meant = |raised: &EmergencyState| !cancellation.precedes(&self.party.user.id, raised);
        self.clear(kind, &self.cancelled(), is_meant, context, effects)
    }

    /// Clears the states for which `is_meant` holds, whoever has raised them. Returns the cleared records.
    fn clear(
        &self,
        kind: EmergencyKind,
        transition: &EmergencyTransition,
        is_meant: impl Fn(&EmergencyState) -> bool,
        context: &RequestContext<'_>,
        effects: &mut EmergencyEffects,
    ) -> Vec<Arc<EmergencyState>> {
        let is_cleared = |raised: &EmergencyState| raised.kind == kind && self.covers(raised) && is_meant(raised);
        let cleared = [self.target, &self.party.user.id]
            .map(|target| context.state.emergencies.clear(self.service, target, is_cleared))
            .concat();
        effects.record_transitions(cleared.clone(), transition);
        cleared
    }

    /// Clears the alert of `owner`. Adds the cancellation to `notification`, and addresses the notification to the
    /// recipients of the alert. Returns whether the alert was outstanding.
    pub fn clear_alert(
        &self,
        owner: Identity,
        notification: &mut EmergencyNotification,
        context: &RequestContext<'_>,
        effects: &mut EmergencyEffects,
    ) -> bool {
        let sender = &self.party.user.id;
        let target = self.target_of_alert(&owner);
        let is_meant = |raised: &EmergencyState| raised.kind == EmergencyKind::Alert && raised.user == owner;
        let cleared = context.state.emergencies.clear(self.service, target, is_meant);
        if let Some(alert) = cleared.first().filter(|_| self.scope != EmergencyScope::Group) {
            let parties = [&owner].into_iter().chain((self.scope == EmergencyScope::Private).then_some(target));
            notification.recipients = Recipients::Users(alert.audience.iter().chain(parties).cloned().collect());
        }
        let originated_by = Some(owner).filter(|owner| owner != sender);
        let info = Info { originated_by, ..std::mem::take(&mut notification.info) };
        notification.info = info.with_indication(EmergencyKind::Alert, self.scope, false);
        notification.ended.extend(cleared.iter().cloned());
        effects.record_transitions(cleared, &self.cancelled())
    }

    fn cancelled(&self) -> EmergencyTransition {
        EmergencyTransition::CancelledBy(self.party.user.id.clone())
    }
}

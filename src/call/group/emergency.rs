//! Keeping a group call in step with its group's emergency and imminent peril states (TS 24.281 9.2.1.4.7 and
//! 9.2.1.4.8).

use std::sync::Arc;

use super::invite::DeviceFilter;
use super::state::{GroupCall, GroupCallStage, Membership};
use crate::leg::{CallContext, CallLeg};
use crate::procedure::emergency::{EmergencyChange, EmergencyDetails, EmergencyTransition, Recipients};
use crate::procedure::{CallParty, EmergencyAuthorisation, EmergencyNotification, GroupCallKind};
use crate::sip::LegId;
use crate::state::EmergencyState;
use crate::wire::sip::{Content, Header};
use crate::wire::xml::CalloutExtension;
use crate::wire::xml::location::LocationReport;
use crate::wire::{EmergencyKind, Identity, Indications, Info, Urgency};

/// A change of the group's emergency state, of which the members have not been notified yet.
pub struct StateChange {
    notification: EmergencyNotification,
    /// The call's urgency before the change.
    former: Urgency,
    /// The members are to be notified even if the call's urgency has not changed.
    must_notify: bool,
    /// The sender has cancelled its own state, and now believes that the call is not urgent.
    is_cancellation: bool,
}

impl GroupCall {
    /// Records a participant's authorised indications in the run-time state, and updates the call's urgency.
    pub fn apply_indications(
        &mut self,
        context: &mut CallContext<'_>,
        party: &CallParty,
        indications: Indications,
        mut details: EmergencyDetails,
    ) -> StateChange {
        let is_raising = matches!(indications, Indications::Raise { .. });
        if self.kind() == GroupCallKind::Adhoc {
            details.recipients = self.members().into_iter().collect();
        }
        let (request_context, effects) = context.request_context_and_effects();
        let authorisation = EmergencyAuthorisation::new(self.service, self.kind().scope(), party, &self.id);
        let EmergencyChange { notification, has_changed: must_notify } =
            authorisation.apply(indications, details, &request_context, effects);
        // Later invitations must say whose emergency it is.
        if is_raising {
            if self.info.calling_user != notification.info.calling_user {
                self.info.calling_user = notification.info.calling_user.clone();
                self.info.alias = None;
            }
            self.info.organisation = notification.info.organisation.clone();
            self.location = notification.location.clone();
            self.alert = notification.alert().cloned();
        }
        let former = self.sync_emergency_state(context);
        StateChange { notification, former, must_notify, is_cancellation: !is_raising }
    }

    /// Handles a change of the group's state that was made outside the call, by MESSAGE or by the expiry of TNG2.
    pub fn handle_emergency_notification(
        &mut self,
        context: &mut CallContext<'_>,
        notification: EmergencyNotification,
    ) {
        let former = self.sync_emergency_state(context);
        let change = StateChange { notification, former, must_notify: true, is_cancellation: false };
        self.notify_members(context, change, None);
    }

    /// Brings the call up to date with the group's recorded emergency state. Returns the call's former urgency.
    pub fn sync_emergency_state(&mut self, context: &mut CallContext<'_>) -> Urgency {
        let mut states = context.state.emergencies.outstanding_on(self.service, &self.id);
        states.retain(|raised| raised.kind != EmergencyKind::Alert);
        let originators = states.iter().map(|raised| (raised.user.clone(), raised.kind.urgency())).collect();
        let former_originators = std::mem::replace(&mut self.originators, originators);
        let has_ended = |user| former_originators.contains_key(user) && !self.originators.contains_key(user);
        if self.info.calling_user.as_ref().is_some_and(has_ended) {
            self.set_calling_user(states.iter().max_by_key(|raised| raised.kind.urgency()));
        }
        let former = std::mem::replace(&mut self.urgency, self.originators.values().copied().max().unwrap_or_default());
        context.media.set_urgency(self.urgency);
        let of_user = |user: &Identity| self.originators.get(user).copied().unwrap_or_default();
        match &mut self.stage {
            GroupCallStage::New => {}
            GroupCallStage::Inviting(setup) => {
                setup.members.values_mut().for_each(|member| member.urgency = of_user(&member.user))
            }
            GroupCallStage::Running(control_server) => {
                control_server.set_urgency(&mut context.control(&self.policy), self.urgency, of_user)
            }
        }
        // TNG3 is stopped during an emergency, while TNG2 runs. TNG3 starts again from the beginning afterwards.
        if self.urgency == Urgency::Emergency {
            self.expires_at = None;
        } else if former == Urgency::Emergency {
            self.expires_at = self.rules.max_duration.map(|duration| context.now + duration);
        }
        former
    }

    /// Makes later invitations name the user of `raised`, or else the initiator, in the place of a user whose emergency
    /// has ended.
    pub fn set_calling_user(&mut self, raised: Option<&Arc<EmergencyState>>) {
        let caller = Some(raised.map_or(&self.initiator, |raised| &raised.user).clone());
        if self.info.calling_user != caller {
            (self.info.calling_user, self.info.alias, self.info.organisation) = (caller, None, None);
            self.location =
                raised.and_then(|raised| Some(LocationReport::of_emergency(self.service, raised.location?).body));
            self.alert = None;
        }
    }

    /// Notifies the members of a change. The participants learn of a new urgency by re-INVITE. All other notifications
    /// go by MESSAGE. `from` is the leg that caused the change.
    pub fn notify_members(&mut self, context: &mut CallContext<'_>, change: StateChange, from: Option<LegId>) {
        let StateChange { mut notification, former, must_notify, is_cancellation } = change;
        let has_changed = self.urgency != former;
        // Together with a true emergency-ind, a false alert-ind means only that the emergency has no alert. So while
        // the call stays urgent, the end of an alert gets a notification of its own.
        if self.urgency.is_raised()
            && notification.ended.extract_if(.., |ended| ended.kind == EmergencyKind::Alert).count() > 0
        {
            let info = Info { originated_by: None, ..notification.info };
            notification.info = info.with_indication(EmergencyKind::Alert, self.kind().scope(), None);
            context.effects.users_to_notify.extend(self.members());
        }
        // An indication that says "true" must name a user whose state is still in progress, and not the user who has
        // ended another emergency.
        if self.urgency.is_raised() && notification.raised.is_empty() && !notification.ended.is_empty() {
            notification.info.calling_user = self.info.calling_user.clone();
        }
        if has_changed || self.urgency.is_raised() {
            notification.info = self.with_present_urgency(notification.info, former);
        }
        if let Some(leg) = from.filter(|_| is_cancellation && !has_changed && self.urgency.is_raised()) {
            self.send_urgency_to(context, leg, former);
        }
        if has_changed {
            // The sender is left out, unless an older re-INVITE is still queued for the sender. That re-INVITE would
            // leave the sender with an outdated urgency.
            let from = from.filter(|leg| !self.legs.get(*leg).is_some_and(CallLeg::has_queued_reinvites));
            for leg in Vec::from_iter(self.participants.keys().copied().filter(|leg| Some(*leg) != from)) {
                self.notify_by_reinvite(context, leg, notification.clone());
            }
            if self.kind() == GroupCallKind::Chat
                && self.urgency > former
                && let Membership::Group(group) = &self.membership
            {
                for member in &group.clone().members {
                    self.invite_user(context, member, DeviceFilter::AllAbsent);
                }
            }
            if self.urgency > former {
                self.absentees.expedite_all(context.now);
            }
            self.invitees.values_mut().for_each(|invitee| invitee.is_outdated |= invitee.urgency != self.urgency);
            let invited = self.invitees.values().filter(|invitee| !invitee.is_outdated).map(|invitee| &invitee.party);
            let parties = self.participants.values().map(|participant| &participant.party).chain(invited);
            notification.in_call = parties.map(|party| party.user.id.clone()).collect();
        }
        if let (GroupCallKind::Adhoc, Recipients::Members) = (self.kind(), &notification.recipients) {
            notification.recipients = Recipients::Users(self.members().into_iter().collect());
        }
        if has_changed || must_notify {
            context.effects.notifications.push(notification);
        }
    }

    /// Sends one participant a re-INVITE with the call's present urgency. `former` is the urgency that the participant
    /// knows.
    pub fn send_urgency_to(&mut self, context: &mut CallContext<'_>, leg: LegId, former: Urgency) {
        let mut notification = self.new_notification(context);
        notification.info = self.with_present_urgency(notification.info, former);
        self.notify_by_reinvite(context, leg, notification);
    }

    /// A notification about the group that names the calling user, and has no indications yet.
    pub fn new_notification(&self, context: &CallContext<'_>) -> EmergencyNotification {
        let (scope, stated_at) = (self.kind().scope(), context.emergency_state_time());
        let mut notification = EmergencyNotification::about(self.service, scope, &self.id, stated_at);
        notification.info.calling_user = self.info.calling_user.clone();
        notification
    }

    /// Records the delivery of the emergency notifications, if the participant has responded to all our re-INVITEs.
    /// Called when the participant responds to a request or sends an ACK.
    pub fn confirm_notified(&self, context: &mut CallContext<'_>, leg: LegId) {
        let is_confirmed = self.legs.get(leg).is_some_and(CallLeg::is_confirmed_by_device);
        if is_confirmed && let Some(participant) = self.participants.get(&leg) {
            context.confirm_notified(self.service, &participant.party, &self.id, &[]);
        }
    }

    /// The emergencies, imminent perils and alert that an invitation would announce now.
    pub fn announced(&self, context: &CallContext<'_>) -> Vec<Arc<EmergencyState>> {
        let mut states = context.state.emergencies.outstanding_on(self.service, &self.id);
        states.retain(|raised| {
            raised.kind != EmergencyKind::Alert && Some(&raised.user) == self.info.calling_user.as_ref()
        });
        states.extend(self.alert.clone().filter(|alert| alert.is_outstanding() && self.urgency == Urgency::Emergency));
        states
    }

    /// Callout's own element for the info body of an invitation or a 200.
    pub fn callout_extension(&self, context: &CallContext<'_>) -> CalloutExtension {
        let stated_at = Some(context.emergency_state_time());
        CalloutExtension { stated_at, media: self.media_statement(), ..CalloutExtension::default() }
    }

    /// The info body of an invitation to `user`, and the invitation's other headers and bodies. Both depend on the
    /// urgency.
    pub fn invitation_for(&self, context: &CallContext<'_>, user: &Identity) -> (Info, Content) {
        let has_alert = self.alert.as_ref().is_some_and(|alert| alert.is_outstanding());
        let info =
            Info { request_uri: Some(user.clone()), callout: self.callout_extension(context), ..self.info.clone() };
        let content = self.forwarded.clone().parts(self.location.clone());
        let content = match self.urgency {
            Urgency::Normal => content.headers(Header::ResourcePriority, &self.ordinary_priority),
            urgency => content
                .header(Header::ResourcePriority, context.settings.of(self.service).resource_priorities.of(urgency)),
        };
        (info.with_urgency(self.urgency, self.kind().scope(), has_alert), content)
    }

    /// Clears the emergency state of an ad hoc group. The group ends with its call, and nobody could cancel the state
    /// afterwards.
    pub fn end_adhoc_state(&self, context: &mut CallContext<'_>) {
        if self.kind() == GroupCallKind::Adhoc {
            let ended =
                context.state.emergencies.clear(self.service, &self.id, |raised| raised.kind != EmergencyKind::Alert);
            context.effects.record_transitions(ended, &EmergencyTransition::CallEnded);
        }
    }

    pub fn members(&self) -> Vec<Identity> {
        match &self.membership {
            Membership::Group(group) => group.members.to_vec(),
            Membership::Adhoc(selection) => selection.members.iter().chain([&self.initiator]).cloned().collect(),
        }
    }

    /// Sets the indications of `info` from the call's present urgency, because one change may have overtaken another.
    fn with_present_urgency(&self, info: Info, former: Urgency) -> Info {
        let info = Info { emergency: None, adhoc_emergency: None, imminent_peril: None, ..info };
        match EmergencyKind::of(self.urgency).or(EmergencyKind::of(former)) {
            Some(kind) => info.with_indication(kind, self.kind().scope(), self.urgency.is_raised()),
            None => info,
        }
    }

    /// Notifies one participant by re-INVITE.
    fn notify_by_reinvite(
        &mut self,
        context: &mut CallContext<'_>,
        to: LegId,
        mut notification: EmergencyNotification,
    ) {
        let Some(participant) = self.participants.get(&to) else { return };
        notification.info.callout.media =
            self.media_statement().filter(|_| self.is_leg_protected(to) == Some(self.is_protected()));
        let bodies = notification.parts_for(&participant.party.user.id);
        self.legs.with(to, |call_leg| call_leg.notify_urgency(context, self.service, self.urgency, bodies));
    }
}

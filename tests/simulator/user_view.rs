//! The state that a simulated client shows to its user, derived only from the client's events and updates.

use std::collections::{BTreeMap, BTreeSet};

use callout::internals::client::core::{CallNumber, CallProperties, Output};
use callout::{Event, Identity, Update, Urgency};

/// The calls, emergencies and alerts that an application would show to the user of one client.
#[derive(Default)]
pub struct UserView {
    /// The outstanding alerts. Each entry has the user who is in danger, and the group if the alert has one.
    pub alerts: BTreeSet<(Identity, Option<Identity>)>,
    /// The groups that are in an emergency.
    pub groups_in_emergency: BTreeSet<Identity>,
    /// The other party of each outstanding private emergency.
    pub private_emergencies: BTreeSet<Identity>,
    pub calls: BTreeMap<CallNumber, ShownCall>,
    /// The number of times that the user was told that an emergency or an alert has not been delivered yet.
    pub delay_notices: usize,
}

/// One call as the user sees it.
#[derive(Default)]
pub struct ShownCall {
    /// The group of a group call, or the other party of a private call.
    pub group_or_peer: Option<Identity>,
    pub is_private: bool,
    pub is_connected: bool,
    pub is_protected: bool,
    pub urgency: Urgency,
}

impl UserView {
    pub fn add_call(&mut self, id: CallNumber, call_info: &CallProperties) {
        let (is_private, urgency) = (!call_info.kind.is_group(), call_info.urgency);
        let group_or_peer = call_info.peer.clone().filter(|_| is_private || call_info.is_outgoing);
        self.private_emergencies.extend(group_or_peer.clone().filter(|_| is_private && urgency == Urgency::Emergency));
        self.calls.insert(id, ShownCall { group_or_peer, is_private, urgency, ..ShownCall::default() });
    }

    pub fn apply_output(&mut self, user: &Identity, output: &Output) {
        match output {
            Output::NewCall(id, call_info) => self.add_call(*id, call_info),
            Output::FocusKnown(id, focus) => self.calls.entry(*id).or_default().group_or_peer = focus.group.clone(),
            Output::EndToEnd(id, is_protected) => self.calls.entry(*id).or_default().is_protected = *is_protected,
            Output::Event(id, event) => self.apply_event(user, *id, event),
            Output::Update(Update::Alert(alert)) => {
                set_membership(
                    &mut self.alerts,
                    (alert.user.clone(), alert.group.clone()),
                    alert.cancelled_by.is_none(),
                );
            }
            Output::Update(Update::States(_, Some(id), states)) => {
                let stands =
                    matches!(states.mveg, callout::PriorityState::InProgress | callout::PriorityState::CancelPending);
                set_membership(&mut self.groups_in_emergency, id.clone(), stands);
            }
            Output::Update(Update::PrivateEmergency { peer, stands, .. }) => {
                set_membership(&mut self.private_emergencies, peer.clone(), *stands)
            }
            Output::Update(Update::AlertDelayed { .. }) => self.delay_notices += 1,
            _ => {}
        }
    }

    fn apply_event(&mut self, user: &Identity, id: CallNumber, event: &Event) {
        let call = self.calls.entry(id).or_default();
        match event {
            Event::Connected => call.is_connected = true,
            Event::EmergencyDelayed(delay) => {
                self.delay_notices += 1;
                call.is_connected &= *delay != callout::Delay::CallLost;
            }
            Event::UrgencyChanged(urgency, by) => {
                call.urgency = *urgency;
                let is_raised_by_this_user = *urgency != Urgency::Normal && by.as_ref().is_none_or(|by| by == user);
                if let Some(peer) = call.group_or_peer.clone().filter(|_| call.is_private && !is_raised_by_this_user) {
                    set_membership(&mut self.private_emergencies, peer, *urgency != Urgency::Normal);
                }
            }
            Event::Ended(_) => _ = self.calls.remove(&id),
            _ => {}
        }
    }
}

fn set_membership<T: Ord>(all: &mut BTreeSet<T>, item: T, is_in: bool) {
    if is_in {
        all.insert(item)
    } else {
        all.remove(&item)
    };
}

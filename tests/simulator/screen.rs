//! The state that a simulated client shows to its user, derived only from the client's events and updates.

use std::collections::{BTreeMap, BTreeSet};

use callout::internals::client::core::{CallId, Output, Particulars};
use callout::{Event, Identity, Update, Urgency};

/// The calls, emergencies and alerts that an application would show to the user of one client.
#[derive(Default)]
pub struct Screen {
    /// The outstanding alerts. Each entry has the user who is in danger, and the group if the alert has one.
    pub alerts: BTreeSet<(Identity, Option<Identity>)>,
    /// The groups that are in an emergency.
    pub raised_groups: BTreeSet<Identity>,
    /// The other party of each outstanding private emergency.
    pub private_emergencies: BTreeSet<Identity>,
    pub calls: BTreeMap<CallId, ShownCall>,
    /// The number of times that the user was told that an emergency or an alert has not been delivered yet.
    pub delays: usize,
}

/// One call as the user sees it.
#[derive(Default)]
pub struct ShownCall {
    /// The group of a group call, or the other party of a private call.
    pub with: Option<Identity>,
    pub is_private: bool,
    pub is_connected: bool,
    pub is_protected: bool,
    pub urgency: Urgency,
}

impl Screen {
    pub fn open(&mut self, id: CallId, particulars: &Particulars) {
        let (is_private, urgency) = (!particulars.kind.is_group(), particulars.urgency);
        let with = particulars.peer.clone().filter(|_| is_private || particulars.is_outgoing);
        self.private_emergencies.extend(with.clone().filter(|_| is_private && urgency == Urgency::Emergency));
        self.calls.insert(id, ShownCall { with, is_private, urgency, ..ShownCall::default() });
    }

    pub fn follow(&mut self, user: &Identity, output: &Output) {
        match output {
            Output::Opened(id, particulars) => self.open(*id, particulars),
            Output::Identified(id, focus) => self.calls.entry(*id).or_default().with = focus.group.clone(),
            Output::EndToEnd(id, is_protected) => self.calls.entry(*id).or_default().is_protected = *is_protected,
            Output::Event(id, event) => self.follow_event(user, *id, event),
            Output::Update(Update::Alert(alert)) => {
                set(&mut self.alerts, (alert.user.clone(), alert.group.clone()), alert.cancelled_by.is_none());
            }
            Output::Update(Update::States(_, Some(id), states)) => {
                let stands =
                    matches!(states.mveg, callout::PriorityState::InProgress | callout::PriorityState::CancelPending);
                set(&mut self.raised_groups, id.clone(), stands);
            }
            Output::Update(Update::PrivateEmergency { peer, stands, .. }) => {
                set(&mut self.private_emergencies, peer.clone(), *stands)
            }
            Output::Update(Update::AlertDelayed { .. }) => self.delays += 1,
            _ => {}
        }
    }

    fn follow_event(&mut self, user: &Identity, id: CallId, event: &Event) {
        let call = self.calls.entry(id).or_default();
        match event {
            Event::Connected => call.is_connected = true,
            Event::EmergencyDelayed(delay) => {
                self.delays += 1;
                call.is_connected &= *delay != callout::Delay::CallLost;
            }
            Event::UrgencyChanged(urgency, by) => {
                call.urgency = *urgency;
                let is_own_raising = *urgency != Urgency::Normal && by.as_ref().is_none_or(|by| by == user);
                if let Some(peer) = call.with.clone().filter(|_| call.is_private && !is_own_raising) {
                    set(&mut self.private_emergencies, peer, *urgency != Urgency::Normal);
                }
            }
            Event::Ended(_) => _ = self.calls.remove(&id),
            _ => {}
        }
    }
}

fn set<T: Ord>(all: &mut BTreeSet<T>, item: T, is_in: bool) {
    if is_in {
        all.insert(item)
    } else {
        all.remove(&item)
    };
}

//! The client's emergency state machines, with their names from TS 24.281 6.2.8 and annex G.
//!
//! TS 24.379 has the same state machines for MCPTT. Their names lack the V, so MVEPC is MEPC there.

use crate::wire::{EmergencyKind, EmergencyScope, Indications, Info, Urgency};

/// The emergency state machines of this device towards one user or one group (TS 24.281 6.2.8 and annex G).
///
/// The fields have the standard's MCVideo names, and serve MCPTT too. Towards a user, only the three private states
/// change. Towards a group, only the other five states change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct EmergencyStates {
    /// MVEPC, the emergency private call state.
    pub mvepc: CallState,
    /// MVEPP, the emergency private priority state.
    pub mvepp: PriorityState,
    /// MVPEA, the private emergency alert state.
    pub mvpea: AlertState,
    /// MVEGC, the emergency group call state.
    pub mvegc: CallState,
    /// MVEG, the emergency group state.
    pub mveg: PriorityState,
    /// MVIGC, the imminent peril group call state.
    pub mvigc: CallState,
    /// MVIG, the imminent peril group state.
    pub mvig: PriorityState,
    /// MVEA, the emergency alert state.
    pub mvea: AlertState,
}

/// The state of this device's own request for an emergency or imminent peril call: MVEPC, MVEGC or MVIGC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallState {
    /// State 1, "capable": this device has made no request.
    #[default]
    Capable,
    /// State 2, "requested": this device has sent a request, and waits for the response.
    Requested,
    /// State 3, "granted": the server has accepted the request.
    Granted,
}

/// The emergency or imminent peril state of a private call or a group, whoever has raised it: MVEPP, MVEG or MVIG.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PriorityState {
    /// State 1: there is no emergency, or no imminent peril.
    #[default]
    None,
    /// State 2, "in-progress": the emergency or the imminent peril is in progress.
    InProgress,
    /// State 3, "cancel-pending": this device has sent a cancellation, and waits for the response.
    CancelPending,
    /// State 4, "confirm-pending": this device has sent a request to raise the state, and waits for the response.
    ConfirmPending,
}

/// The state of this device's own emergency alert: MVPEA or MVEA.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum AlertState {
    /// State 1, "no-alert": no alert is outstanding.
    #[default]
    NoAlert,
    /// State 2, "confirm-pending": this device has sent an alert, and waits for the response.
    ConfirmPending,
    /// State 3, "initiated": the alert is outstanding.
    Initiated,
    /// State 4, "cancel-pending": this device has sent a cancellation, and waits for the confirmation.
    CancelPending,
}

/// Whether a 2xx response accepts the whole request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acceptance {
    Whole,
    /// The response has warning 149: an INFO will say which part of the request was not accepted.
    InfoPending,
}

/// The server's decision on a request.
#[derive(PartialEq, Eq)]
enum Outcome {
    Accepted,
    Rejected,
}

/// The transitions of the state machines for one scope: private, group or ad hoc. A cancellation that is passed in here
/// names an alert only if the alert is our own.
pub struct StateMachines<'a> {
    states: &'a mut EmergencyStates,
    scope: EmergencyScope,
}

impl EmergencyStates {
    /// The urgency of the call or the group, as far as the server has confirmed it.
    pub fn urgency(&self) -> Urgency {
        if self.mvepp.is_in_progress() || self.mveg.is_in_progress() {
            Urgency::Emergency
        } else if self.mvig.is_in_progress() {
            Urgency::ImminentPeril
        } else {
            Urgency::Normal
        }
    }

    /// Whether our own alert is outstanding, or has been sent and awaits its response.
    pub fn has_alert(&self) -> bool {
        [self.mvpea, self.mvea].iter().any(|alert| matches!(alert, AlertState::ConfirmPending | AlertState::Initiated))
    }

    pub(crate) fn has_raised_emergency(&self) -> bool {
        (self.mvepc, self.mvegc) != (CallState::Capable, CallState::Capable)
    }

    pub(crate) fn of(&mut self, scope: EmergencyScope) -> StateMachines<'_> {
        StateMachines { states: self, scope }
    }
}

impl PriorityState {
    fn is_in_progress(self) -> bool {
        matches!(self, Self::InProgress | Self::CancelPending)
    }
}

impl AlertState {
    /// An outstanding alert stays outstanding, because the rejection of a second alert would not end the first alert.
    pub(crate) fn raise(&mut self) {
        if *self != Self::Initiated {
            *self = Self::ConfirmPending;
        }
    }

    pub(crate) fn cancel(&mut self) {
        if *self != Self::NoAlert {
            *self = Self::CancelPending;
        }
    }

    /// Leaves a pending state as the server has decided. Any other state is unchanged.
    pub(crate) fn resolve_pending(&mut self, is_outstanding: bool) {
        if matches!(self, Self::ConfirmPending | Self::CancelPending) {
            self.set_outstanding(is_outstanding);
        }
    }

    pub(crate) fn set_outstanding(&mut self, is_outstanding: bool) {
        *self = if is_outstanding { Self::Initiated } else { Self::NoAlert };
    }
}

impl StateMachines<'_> {
    pub fn alert(&mut self) -> &mut AlertState {
        if self.scope == EmergencyScope::Private { &mut self.states.mvpea } else { &mut self.states.mvea }
    }

    /// We send a request. 6.2.8.3.2 covers raising. 6.2.8.3.6, 6.2.8.3.8 and 6.2.8.1.11 cover cancelling.
    pub fn send_request(&mut self, indications: &Indications) {
        match *indications {
            Indications::Raise { kind, with_alert } => {
                let (call, priority) = self.states_for(kind);
                *call = CallState::Requested;
                if *priority != PriorityState::InProgress {
                    *priority = PriorityState::ConfirmPending;
                }
                if with_alert {
                    self.alert().raise();
                }
            }
            Indications::Cancel { kind, ref alert_of } => {
                let (_, priority) = self.states_for(kind);
                if *priority != PriorityState::None {
                    *priority = PriorityState::CancelPending;
                }
                if alert_of.is_some() {
                    self.alert().cancel();
                }
            }
        }
    }

    /// We receive a 2xx response to a request (6.2.8.3.4).
    pub fn handle_success(&mut self, indications: &Indications, acceptance: Acceptance) {
        match *indications {
            Indications::Raise { kind, .. } => {
                let (call, priority) = self.states_for(kind);
                *call = CallState::Granted;
                // Our cancellation may already be waiting behind the accepted request.
                if *priority != PriorityState::CancelPending {
                    *priority = PriorityState::InProgress;
                }
                match kind {
                    EmergencyKind::Emergency => self.end(EmergencyKind::ImminentPeril),
                    _ if acceptance == Acceptance::Whole => self.end(EmergencyKind::Emergency),
                    _ => {}
                }
            }
            Indications::Cancel { kind, .. } if kind.urgency() == self.states.urgency() => {
                self.end(EmergencyKind::ImminentPeril);
                self.end(EmergencyKind::Emergency);
            }
            Indications::Cancel { kind, .. } => self.end(kind),
        }
        if acceptance == Acceptance::Whole {
            self.resolve_alert(indications, Outcome::Accepted);
        }
    }

    /// We receive an error response to a request (6.2.8.3.5). A release before the response has the same effect
    /// (6.2.8.1.18).
    pub fn handle_rejection(&mut self, indications: &Indications) {
        let (Indications::Raise { kind, .. } | Indications::Cancel { kind, .. }) = *indications;
        let (call, priority) = self.states_for(kind);
        match (indications, *priority) {
            (Indications::Raise { .. }, PriorityState::ConfirmPending) => *priority = PriorityState::None,
            (Indications::Cancel { .. }, PriorityState::CancelPending) => *priority = PriorityState::InProgress,
            _ => {}
        }
        if let Indications::Raise { .. } = indications {
            *call = CallState::Capable;
        }
        self.resolve_alert(indications, Outcome::Rejected);
    }

    /// We receive an INFO (6.2.8.3.7 and 6.2.8.1.13). `urgency` is an emergency, unless a later statement has arrived
    /// before the INFO.
    pub fn handle_info(&mut self, info: &Info, urgency: Urgency) {
        let [alert, peril, emergency] = EmergencyKind::ALL.map(|kind| info.indication(kind));
        if let Some(is_outstanding) = alert {
            self.alert().resolve_pending(is_outstanding);
        }
        if (peril, emergency) == (Some(false), Some(true)) && self.states.mvigc != CallState::Capable {
            self.apply_urgency(urgency);
        }
    }

    /// The server has stated the urgency of the call or the group. A request of ours that awaits its response stays
    /// pending.
    pub fn apply_urgency(&mut self, urgency: Urgency) {
        for kind in [EmergencyKind::ImminentPeril, EmergencyKind::Emergency] {
            match self.states_for(kind) {
                _ if kind.urgency() != urgency => self.end(kind),
                (_, PriorityState::CancelPending) => {}
                (_, priority) => *priority = PriorityState::InProgress,
            }
        }
    }

    /// The call is released. A group keeps its state, because the server keeps that state. A private emergency stays in
    /// progress only for the user who raised it.
    pub fn release(&mut self) {
        if self.scope == EmergencyScope::Adhoc
            || (self.scope == EmergencyScope::Private && self.states.mvepc != CallState::Granted)
        {
            self.apply_urgency(Urgency::Normal);
        }
        (self.states.mvepc, self.states.mvegc, self.states.mvigc) = Default::default();
    }

    fn end(&mut self, kind: EmergencyKind) {
        let (call, priority) = self.states_for(kind);
        *priority = if *call == CallState::Requested { PriorityState::ConfirmPending } else { PriorityState::None };
        if *call == CallState::Granted {
            *call = CallState::Capable;
        }
    }

    fn resolve_alert(&mut self, indications: &Indications, outcome: Outcome) {
        let is_granted = outcome == Outcome::Accepted;
        match (indications, *self.alert()) {
            (Indications::Raise { with_alert: true, .. }, AlertState::ConfirmPending) => {
                self.alert().set_outstanding(is_granted)
            }
            (Indications::Cancel { alert_of: Some(_), .. }, AlertState::CancelPending) => {
                self.alert().set_outstanding(!is_granted)
            }
            _ => {}
        }
    }

    fn states_for(&mut self, kind: EmergencyKind) -> (&mut CallState, &mut PriorityState) {
        let states = &mut *self.states;
        match (kind, self.scope) {
            (EmergencyKind::ImminentPeril, _) => (&mut states.mvigc, &mut states.mvig),
            (_, EmergencyScope::Private) => (&mut states.mvepc, &mut states.mvepp),
            _ => (&mut states.mvegc, &mut states.mveg),
        }
    }
}

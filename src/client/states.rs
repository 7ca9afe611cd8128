//! The client's emergency state machines, under their names in TS 24.281 6.2.8 and annex G. TS 24.379 has the
//! same without the V.

use crate::wire::rights::{Alarm, Claim, Scope};
use crate::wire::urgency::Urgency;
use crate::wire::xml::info::Info;

/// How things stand between this device and one user or group. Those of the other kind stay as they start out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct EmergencyStates {
    /// The emergency private call state.
    pub mvepc: CallState,
    /// The emergency private priority state.
    pub mvepp: PriorityState,
    /// The private emergency alert state.
    pub mvpea: AlertState,
    /// The emergency group call state.
    pub mvegc: CallState,
    /// The emergency group state.
    pub mveg: PriorityState,
    /// The imminent peril group call state.
    pub mvigc: CallState,
    /// The imminent peril group state.
    pub mvig: PriorityState,
    /// The emergency alert state.
    pub mvea: AlertState,
}

/// Whether this device has raised a call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallState {
    /// 1: it has not.
    #[default]
    Capable,
    /// 2: it has asked.
    Requested,
    /// 3: the server has agreed.
    Granted,
}

/// Whether a call or a group is raised, by anyone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PriorityState {
    /// 1: no emergency, or no imminent peril.
    #[default]
    None,
    /// 2.
    InProgress,
    /// 3: we have asked to cancel it.
    CancelPending,
    /// 4: we have asked to raise it.
    ConfirmPending,
}

/// That of our own alert.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum AlertState {
    /// 1.
    #[default]
    NoAlert,
    /// 2: we have sent it.
    ConfirmPending,
    /// 3: it is outstanding.
    Initiated,
    /// 4: we have asked to cancel it.
    CancelPending,
}

/// Whether a 2xx is the whole answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acceptance {
    Whole,
    /// Warning 149.
    InfoPending,
}

/// The machines of one scope. Here a claim to cancel names an alert only if that is our own.
pub struct Machines<'a> {
    states: &'a mut EmergencyStates,
    scope: Scope,
}

impl EmergencyStates {
    /// What the call or the group has, as far as the server has confirmed it.
    pub fn urgency(&self) -> Urgency {
        if self.mvepp.stands() || self.mveg.stands() {
            Urgency::Emergency
        } else if self.mvig.stands() {
            Urgency::ImminentPeril
        } else {
            Urgency::Normal
        }
    }

    /// Whether an alert of ours is outstanding, or on its way.
    pub fn has_alert(&self) -> bool {
        [self.mvpea, self.mvea].iter().any(|alert| matches!(alert, AlertState::ConfirmPending | AlertState::Initiated))
    }

    pub(crate) fn has_raised_emergency(&self) -> bool {
        (self.mvepc, self.mvegc) != (CallState::Capable, CallState::Capable)
    }

    pub(crate) fn of(&mut self, scope: Scope) -> Machines<'_> {
        Machines { states: self, scope }
    }
}

impl PriorityState {
    fn stands(self) -> bool {
        matches!(self, Self::InProgress | Self::CancelPending)
    }
}

impl AlertState {
    /// One that is outstanding stays so, since a refusal of the second would not end the first.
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

    /// Ends a wait in the way that the server says.
    pub(crate) fn settle(&mut self, is_outstanding: bool) {
        if matches!(self, Self::ConfirmPending | Self::CancelPending) {
            self.set(is_outstanding);
        }
    }

    pub(crate) fn set(&mut self, is_outstanding: bool) {
        *self = if is_outstanding { Self::Initiated } else { Self::NoAlert };
    }
}

impl Machines<'_> {
    pub fn alert(&mut self) -> &mut AlertState {
        if self.scope == Scope::Private { &mut self.states.mvpea } else { &mut self.states.mvea }
    }

    /// 6.2.8.3.2 to raise. 6.2.8.3.6, 6.2.8.3.8 and 6.2.8.1.11 to cancel.
    pub fn request(&mut self, claim: &Claim) {
        match *claim {
            Claim::Raise { alarm, with_alert } => {
                let (call, priority) = self.pair(alarm);
                *call = CallState::Requested;
                if *priority != PriorityState::InProgress {
                    *priority = PriorityState::ConfirmPending;
                }
                if with_alert {
                    self.alert().raise();
                }
            }
            Claim::Cancel { alarm, ref alert_of } => {
                let (_, priority) = self.pair(alarm);
                if *priority != PriorityState::None {
                    *priority = PriorityState::CancelPending;
                }
                if alert_of.is_some() {
                    self.alert().cancel();
                }
            }
        }
    }

    /// 6.2.8.3.4.
    pub fn accept(&mut self, claim: &Claim, acceptance: Acceptance) {
        match *claim {
            Claim::Raise { alarm, .. } => {
                let (call, priority) = self.pair(alarm);
                *call = CallState::Granted;
                // A cancellation may be waiting behind it.
                if *priority != PriorityState::CancelPending {
                    *priority = PriorityState::InProgress;
                }
                match alarm {
                    Alarm::Emergency => self.end(Alarm::ImminentPeril),
                    _ if acceptance == Acceptance::Whole => self.end(Alarm::Emergency),
                    _ => {}
                }
            }
            Claim::Cancel { alarm, .. } if alarm.urgency() == self.states.urgency() => {
                self.end(Alarm::ImminentPeril);
                self.end(Alarm::Emergency);
            }
            Claim::Cancel { alarm, .. } => self.end(alarm),
        }
        if acceptance == Acceptance::Whole {
            self.conclude_alert(claim, true);
        }
    }

    /// 6.2.8.3.5. A call that is released first comes to the same (6.2.8.1.18).
    pub fn refuse(&mut self, claim: &Claim) {
        let (Claim::Raise { alarm, .. } | Claim::Cancel { alarm, .. }) = *claim;
        let (call, priority) = self.pair(alarm);
        match (claim, *priority) {
            (Claim::Raise { .. }, PriorityState::ConfirmPending) => *priority = PriorityState::None,
            (Claim::Cancel { .. }, PriorityState::CancelPending) => *priority = PriorityState::InProgress,
            _ => {}
        }
        if let Claim::Raise { .. } = claim {
            *call = CallState::Capable;
        }
        self.conclude_alert(claim, false);
    }

    /// 6.2.8.3.7 and 6.2.8.1.13. `urgency` is an emergency, unless a later statement has overtaken the INFO.
    pub fn inform(&mut self, info: &Info, urgency: Urgency) {
        let [alert, peril, emergency] = Alarm::ALL.map(|alarm| info.indication(alarm));
        if let Some(is_outstanding) = alert {
            self.alert().settle(is_outstanding);
        }
        if (peril, emergency) == (Some(false), Some(true)) && self.states.mvigc != CallState::Capable {
            self.follow(urgency);
        }
    }

    /// The server has said what the call or the group has. A request of ours that is on its way stays open.
    pub fn follow(&mut self, urgency: Urgency) {
        for alarm in [Alarm::ImminentPeril, Alarm::Emergency] {
            match self.pair(alarm) {
                _ if alarm.urgency() != urgency => self.end(alarm),
                (_, PriorityState::CancelPending) => {}
                (_, priority) => *priority = PriorityState::InProgress,
            }
        }
    }

    /// The call is over. The server keeps a group's state, and a private emergency for the one who raised it.
    pub fn release(&mut self) {
        if self.scope == Scope::Adhoc || (self.scope == Scope::Private && self.states.mvepc != CallState::Granted) {
            self.follow(Urgency::Normal);
        }
        (self.states.mvepc, self.states.mvegc, self.states.mvigc) = Default::default();
    }

    fn end(&mut self, alarm: Alarm) {
        let (call, priority) = self.pair(alarm);
        *priority = if *call == CallState::Requested { PriorityState::ConfirmPending } else { PriorityState::None };
        if *call == CallState::Granted {
            *call = CallState::Capable;
        }
    }

    fn conclude_alert(&mut self, claim: &Claim, is_granted: bool) {
        match (claim, *self.alert()) {
            (Claim::Raise { with_alert: true, .. }, AlertState::ConfirmPending) => self.alert().set(is_granted),
            (Claim::Cancel { alert_of: Some(_), .. }, AlertState::CancelPending) => self.alert().set(!is_granted),
            _ => {}
        }
    }

    fn pair(&mut self, alarm: Alarm) -> (&mut CallState, &mut PriorityState) {
        let states = &mut *self.states;
        match (alarm, self.scope) {
            (Alarm::ImminentPeril, _) => (&mut states.mvigc, &mut states.mvig),
            (_, Scope::Private) => (&mut states.mvepc, &mut states.mvepp),
            _ => (&mut states.mvegc, &mut states.mveg),
        }
    }
}

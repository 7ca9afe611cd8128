//! The combinations of indications that an INVITE or a re-INVITE may have (TS 24.281 6.3.3.1.16).

use crate::procedure::{Clause, Refusal, forbidden};
use crate::wire::{EmergencyKind, Identity, Indications, Info, Service, WarningCode};

impl Indications {
    /// Reads the indications of an INVITE. An indication of false is ignored, because an INVITE has nothing to cancel,
    /// and some clients put false into every call.
    pub fn of_invite(service: Service, info: &Info) -> Result<Option<Self>, Refusal> {
        let [alert, peril, emergency] = EmergencyKind::ALL.map(|kind| info.indication(kind) == Some(true));
        if emergency && peril {
            Err(invalid_indications(service, "it claims both an emergency and an imminent peril"))
        } else if emergency {
            Ok(Some(Self::Raise { kind: EmergencyKind::Emergency, with_alert: alert }))
        } else if alert {
            Err(invalid_indications(service, "it claims an alert without an emergency"))
        } else {
            Ok(peril.then_some(Self::Raise { kind: EmergencyKind::ImminentPeril, with_alert: false }))
        }
    }

    /// Reads the indications of a re-INVITE, which may also cancel a state.
    pub fn of_reinvite(service: Service, info: &Info, sender: &Identity) -> Result<Option<Self>, Refusal> {
        let [alert, peril, emergency] = EmergencyKind::ALL.map(|kind| info.indication(kind));
        match (emergency, peril, Self::of_invite(service, info)?) {
            (Some(false), Some(_), _) => {
                Err(invalid_indications(service, "it cancels an emergency and names an imminent peril"))
            }
            (.., Some(raise)) => Ok(Some(raise)),
            (Some(_), ..) => {
                let alert_of = alert.map(|_| info.originated_by.as_ref().unwrap_or(sender).clone());
                Ok(Some(Self::Cancel { kind: EmergencyKind::Emergency, alert_of }))
            }
            (None, peril, None) => {
                Ok(peril.map(|_| Self::Cancel { kind: EmergencyKind::ImminentPeril, alert_of: None }))
            }
        }
    }
}

pub fn invalid_indications(service: Service, reason: &str) -> Refusal {
    let clause = Clause::of(service, "6.3.3.1.16", "6.3.3.1.17");
    forbidden(WarningCode::INVALID_COMBINATION, clause, reason)
}

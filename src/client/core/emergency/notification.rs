//! Handles an emergency notification by MESSAGE (TS 24.281 11.2.1.3, TS 24.379 12.1.1.3).
//!
//! The MESSAGE carries another user's alert, the receipt for our alert, or the state of a group or a private emergency.

use super::tracking::{Novelty, is_receipt};
use super::{Alerts, Counterpart};
use crate::client::core::Context;
use crate::client::core::headers_and_bodies::{Bodies, location_among};
use crate::sip::Rejection;
use crate::wire::sip::{Message, Status};
use crate::wire::{EmergencyKind, EmergencyScope, Info, Part, Service, SessionType, Urgency};

/// A parsed MESSAGE from the server.
pub struct Notification {
    pub about: Counterpart,
    pub info: Info,
    parts: Vec<Part>,
}

/// The state of our call with the group or user that a notification is about.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum CallActivity {
    None,
    InCall,
    /// Our request in the call awaits its response. That response may be older than the notification.
    RequestPending,
}

impl Notification {
    pub fn read(message: &Message, alerts: &Alerts) -> Result<Self, Rejection> {
        let Bodies { service, info, parts } =
            Bodies::read(message)?.ok_or_else(|| Rejection::because(Status::BAD_REQUEST, "there is no info body"))?;
        Ok(Self { about: subject_of(service, &info, alerts.last_target.as_ref()), info, parts })
    }

    /// Applies the notification. A notification that cannot be put in order with other statements is rejected with 500.
    /// A Callout server then sends the current state again, so nothing is lost even if a clock was wrong.
    pub fn apply(self, context: &mut Context, activity: CallActivity) -> Result<(), Rejection> {
        let Self { about, mut info, parts } = self;
        if is_receipt(&info) {
            info.calling_user = Some(context.device.config.user.clone());
            if about.scope == EmergencyScope::Adhoc {
                let unnamed = Counterpart { id: None, ..about.clone() };
                context.update_states(&unnamed, |machines| machines.alert().set_outstanding(false));
            }
        }
        let mut may_be_stale = apply_urgency(context, &about, &info, activity);
        if is_receipt(&info) {
            // A receipt gives the state of the alert, whoever has raised the alert and whatever the emergency state is.
            let owner = info.originated_by.clone().filter(|_| info.indication(EmergencyKind::Alert) == Some(true));
            let calling_user = owner.or(info.calling_user);
            info = Info { calling_user, emergency: None, adhoc_emergency: None, imminent_peril: None, ..info };
        }
        may_be_stale |= context.record_alert(&about, &info, location_among(&parts, about.service));
        if let Some(is_delivered) = info.callout.is_delivered.filter(|_| !may_be_stale) {
            context.record_delivery(&about, is_delivered, is_receipt(&info));
        }
        match may_be_stale && info.callout.stated_at.is_some() {
            true => Err(Rejection::because(Status::SERVER_INTERNAL_ERROR, "this may have been overtaken")),
            false => Ok(()),
        }
    }
}

/// Applies the emergency or imminent peril state in a notification. Returns whether the statement may be stale.
fn apply_urgency(context: &mut Context, about: &Counterpart, info: &Info, activity: CallActivity) -> bool {
    let former = context.states_of(about).urgency();
    // A Callout server reports the end of an imminent peril only if no emergency is in progress.
    let assumed = if info.callout.stated_at.is_some() { Urgency::Normal } else { former };
    let Some(urgency) = info.stated_urgency(assumed) else { return false };
    // A MESSAGE without a timestamp may be late. So while there is a call, only its re-INVITEs change the state.
    if info.callout.stated_at.is_none() && activity > CallActivity::None && urgency != former {
        return false;
    }
    let novelty = context.record_urgency(about, info, urgency);
    if novelty == Novelty::Stale {
        return true;
    }
    let by = info.calling_user.clone();
    if about.scope == EmergencyScope::Private {
        // Only a call raises the callee's states (6.2.8.3). The states of the user who raised the emergency outlast the
        // call.
        if !urgency.is_raised() {
            context.update_states(about, |machines| machines.apply_urgency(urgency));
        }
        let is_own_raising = urgency.is_raised() && by.as_ref() == Some(&context.device.config.user);
        let is_known = novelty == Novelty::Known && (urgency.is_raised() || !former.is_raised());
        if !is_own_raising && !is_known {
            context.report_urgency(about, urgency, by);
        }
    } else {
        context.update_states(about, |machines| machines.apply_urgency(urgency));
        // Each further user who raises an emergency in the group is reported, although the state is unchanged.
        if urgency != former || (urgency.is_raised() && !is_receipt(info) && !info.callout.is_restatement) {
            context.report_urgency(about, urgency, by);
        }
    }
    activity == CallActivity::RequestPending
}

/// The group or user that a notification is about. `last` is the target of our last alert, which is assumed for a
/// receipt that does not name its alert.
fn subject_of(service: Service, info: &Info, last: Option<&Counterpart>) -> Counterpart {
    let is_adhoc = [info.adhoc_alert, info.adhoc_alert_received, info.adhoc_emergency].iter().any(Option::is_some);
    let is_meant = |last: &&Counterpart| {
        last.service == service && (info.calling_group.is_none() || info.calling_group == last.id)
    };
    if let Some(last) = last.filter(is_meant).filter(|_| is_receipt(info)) {
        return last.clone();
    }
    let is_private = info.calling_group.is_none() || info.session_type == Some(SessionType::Private);
    let group_scope = if is_adhoc { EmergencyScope::Adhoc } else { EmergencyScope::Group };
    let scope = if is_private { EmergencyScope::Private } else { group_scope };
    Counterpart { service, scope, id: info.calling_group.clone().or_else(|| info.calling_user.clone()) }
}

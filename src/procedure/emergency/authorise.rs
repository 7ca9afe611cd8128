//! Authorises the emergency, imminent peril and alert indications of one user (TS 24.281 6.3.3.1.12, TS 24.379
//! 6.3.3.1.13).

use std::sync::Arc;

use super::indications::invalid_indications;
use super::notification::{EmergencyNotification, emergency_state_time};
use crate::procedure::{CallParty, Clause, Refusal, RequestContext};
use crate::sip::Rejection;
use crate::state::EmergencyState;
use crate::wire::sip::{Content, Header, Status};
use crate::wire::{
    EmergencyKind, EmergencyScope, Identity, Indications, Info, MissingRight, Service, Urgency, Warning, WarningCode,
};

/// Once this many states are outstanding, only configured users may raise more. A partner can name any number of users,
/// and each of them could raise some.
const MAX_STATES_WITH_REMOTE_USERS: usize = 100_000;

/// The facts by which an emergency request is authorised: who asks, and towards which group or user.
pub struct EmergencyAuthorisation<'a> {
    pub service: Service,
    pub scope: EmergencyScope,
    pub party: &'a CallParty,
    /// The group, or the other party.
    pub target: &'a Identity,
    /// The functional alias by which the other party was called.
    pub called_alias: Option<&'a Identity>,
}

/// The result of an authorisation: the granted and the refused part of the indications.
#[derive(Debug, Default)]
pub struct EmergencyDecision {
    pub granted: Option<Indications>,
    pub partial_refusal: Option<Box<PartialRefusal>>,
}

/// The part of the indications that is refused although the request succeeds. The 200 gets warning 149, and an INFO
/// with `info` follows (6.3.3.1.17).
#[derive(Clone, Debug)]
pub struct PartialRefusal {
    pub service: Service,
    pub info: Info,
    pub reason: String,
}

impl EmergencyDecision {
    /// The urgency that a call has after this decision, if the call had the urgency `current` before.
    pub fn urgency(&self, current: Urgency) -> Urgency {
        match &self.granted {
            Some(Indications::Raise { kind, .. }) => kind.urgency().max(current),
            Some(Indications::Cancel { kind, .. }) if kind.urgency() == current => Urgency::Normal,
            _ => current,
        }
    }
}

impl PartialRefusal {
    /// The form in which the server logs, counts and records the refused part. The status and the warning are those
    /// that the request has got: 200 with warning 149. The result is never sent.
    pub fn for_log(&self) -> Refusal {
        Refusal::with_warning(Status::OK, WarningCode::INFO_PENDING, emergency_clause(self.service), &self.reason)
    }

    /// Adds warning 149 to the content of the 200, if there is a partial refusal.
    pub fn add_warning(this: Option<&Self>, content: Content, domain: &str) -> Content {
        let warning = this.map(|_| Warning::from(WarningCode::INFO_PENDING));
        content.headers(Header::Warning, warning.as_ref().map(|warning| warning.header_value(domain)))
    }
}

impl<'a> EmergencyAuthorisation<'a> {
    pub fn new(service: Service, scope: EmergencyScope, party: &'a CallParty, target: &'a Identity) -> Self {
        Self { service, scope, party, target, called_alias: None }
    }

    /// Decides which of the indications the user may have. `current` is the present urgency of the call.
    pub fn authorise(
        &self,
        indications: Option<Indications>,
        current: Urgency,
        context: &RequestContext<'_>,
    ) -> Result<EmergencyDecision, Refusal> {
        let info_with = |kind, value| Info::default().with_indication(kind, self.scope, value);
        let refuse_part = |info, reason| Box::new(PartialRefusal { service: self.service, info, reason });
        match indications {
            None => Ok(EmergencyDecision::default()),
            Some(Indications::Raise { kind: EmergencyKind::ImminentPeril, .. })
                if self.scope == EmergencyScope::Private =>
            {
                Err(invalid_indications(self.service, "it claims an imminent peril in a private call"))
            }
            Some(Indications::Raise { kind, with_alert }) => {
                let no_alert =
                    (kind == EmergencyKind::Emergency && self.scope != EmergencyScope::Adhoc).then_some(false);
                self.may_raise(kind, context)
                    .map_err(|reason| self.refusal_with(Info { alert: no_alert, ..info_with(kind, false) }, reason))?;
                if kind.urgency() < current {
                    let mut info = info_with(kind, false).with_indication(EmergencyKind::Emergency, self.scope, true);
                    info.callout.stated_at = Some(emergency_state_time(context));
                    let reason = format!("{} is in an emergency already", self.target);
                    return Ok(EmergencyDecision { granted: None, partial_refusal: Some(refuse_part(info, reason)) });
                }
                let refusal = match self.scope {
                    _ if !with_alert => None,
                    EmergencyScope::Adhoc => Some("an ad hoc alert is sent by MESSAGE, before its call".to_owned()),
                    _ => self.may_raise(EmergencyKind::Alert, context).err(),
                };
                let granted = Some(Indications::Raise { kind, with_alert: with_alert && refusal.is_none() });
                let info = Info { alert: Some(false), ..info_with(kind, true) };
                Ok(EmergencyDecision { granted, partial_refusal: refusal.map(|reason| refuse_part(info, reason)) })
            }
            Some(Indications::Cancel { kind, alert_of }) => {
                let refusal = alert_of.as_ref().and_then(|_| self.may_cancel(EmergencyKind::Alert).err());
                let alert = refusal.as_ref().map(|_| true);
                if current == kind.urgency() || self.is_outstanding(kind, context) {
                    self.may_cancel(kind)
                        .map_err(|reason| self.refusal_with(Info { alert, ..info_with(kind, true) }, reason))?;
                }
                Ok(EmergencyDecision {
                    granted: Some(Indications::Cancel { kind, alert_of: alert_of.filter(|_| refusal.is_none()) }),
                    partial_refusal: refusal.map(|reason| refuse_part(Info { alert, ..Info::default() }, reason)),
                })
            }
        }
    }

    /// Refuses the retry of a request that has arrived before, if its emergency or alert has been cancelled since.
    pub fn check_not_cancelled(&self, info: &Info, context: &RequestContext<'_>) -> Result<(), Refusal> {
        let is_claimed = |kind| info.indication(kind) == Some(true);
        let records = context.state.emergencies.records_of(&self.party.user.id);
        let mut ends = records.iter().filter(|record| !record.is_outstanding());
        let is_same = |end: &EmergencyState| end.request_id().is_some_and(|id| Some(id) == info.callout.request_id);
        let Some(end) = ends.find(|end| is_same(end) && is_claimed(end.kind) && !end.lasts_only_with_its_call()) else {
            return Ok(());
        };
        let cause = format!("this {} has been cancelled meanwhile", end.kind);
        Err(Refusal::with_cause(Status::FORBIDDEN, emergency_clause(self.service), cause))
    }

    /// The highest urgency that a call of this user can have, whether this user or another has raised it.
    pub fn highest_urgency(&self) -> Urgency {
        if self.party.profile.rights.may_raise_any() { Urgency::Emergency } else { Urgency::Normal }
    }

    /// The outstanding emergencies, imminent perils and alerts on the target. In a private call, those of both parties.
    pub fn outstanding(&self, context: &RequestContext<'_>) -> Vec<Arc<EmergencyState>> {
        let on = |target| context.state.emergencies.outstanding_on(self.service, target);
        let user = Some(&self.party.user.id).filter(|id| self.scope == EmergencyScope::Private && *id != self.target);
        [self.target].into_iter().chain(user).flat_map(on).filter(|raised| self.covers(raised)).collect()
    }

    pub fn is_outstanding(&self, kind: EmergencyKind, context: &RequestContext<'_>) -> bool {
        self.outstanding(context).iter().any(|raised| raised.kind == kind)
    }

    /// Checks the profile and the group. An error is the reason for the log.
    pub fn may_raise(&self, kind: EmergencyKind, context: &RequestContext<'_>) -> Result<(), String> {
        let (user, names) = (&self.party.user.id, [self.target].into_iter().chain(self.called_alias));
        let allowed = self.party.profile.rights.may_raise(kind, self.scope, names);
        allowed.map_err(|missing| self.describe_missing_right(missing))?;
        let limit = MAX_STATES_WITH_REMOTE_USERS;
        if context.state.emergencies.count() >= limit && context.directory.user(user).is_none() {
            return Err(format!("{limit} alarms stand, so those of users who are not configured are refused"));
        }
        let group = context.directory.group(self.target).filter(|_| self.scope == EmergencyScope::Group);
        match group.is_none_or(|group| group.emergency_originators[kind as usize].includes(user)) {
            true => Ok(()),
            false => Err(format!("{} does not allow {user} an {kind}", self.target)),
        }
    }

    /// Refuses with 403 unless the user may raise an alert on the target.
    pub fn authorise_alert(&self, context: &RequestContext<'_>) -> Result<(), Refusal> {
        let refused = || Info::default().with_indication(EmergencyKind::Alert, self.scope, false);
        self.may_raise(EmergencyKind::Alert, context).map_err(|reason| self.refusal_with(refused(), reason))
    }

    pub fn may_cancel(&self, kind: EmergencyKind) -> Result<(), String> {
        self.party.profile.rights.may_cancel(kind, self.scope).map_err(|missing| self.describe_missing_right(missing))
    }

    /// Authorises an alert, or a cancellation, that goes on to another server. Returns the info body without the
    /// cancellations that the sender may not make.
    pub fn authorise_forwarded_alert(&self, info: Info, context: &RequestContext<'_>) -> Result<Info, Refusal> {
        if info.indication(EmergencyKind::Alert) == Some(true) {
            return self.authorise_alert(context).map(|()| info);
        }
        let asked = kinds_named_in(&info);
        let (lacking, reasons): (Vec<_>, Vec<_>) =
            asked.iter().filter_map(|kind| Some((*kind, self.may_cancel(*kind).err()?))).unzip();
        let info_with = |info, value: Option<bool>| {
            lacking.iter().fold(info, |info: Info, kind| info.with_indication(*kind, self.scope, value))
        };
        match lacking.len() == asked.len() {
            true => Err(self.refusal_with(info_with(Info::default(), Some(true)), reasons.join("; "))),
            false => Ok(info_with(info, None)),
        }
    }

    /// 403 with an info body that states the present indications (6.3.3.1.13).
    pub fn refusal_with(&self, info: Info, reason: String) -> Refusal {
        let rejection = Rejection::because(Status::FORBIDDEN, "user not authorised to raise or cancel this");
        Refusal::new(rejection, emergency_clause(self.service), reason).with_info(self.service, &info)
    }

    /// A notification from this user to all other users concerned, with no indications yet.
    pub fn notification(&self, context: &RequestContext<'_>) -> EmergencyNotification {
        let mut notification =
            EmergencyNotification::about(self.service, self.scope, self.target, emergency_state_time(context));
        notification.info.calling_user = Some(self.party.user.id.clone());
        notification.sender = Some((self.party.user.id.clone(), self.party.client_id.clone()));
        notification
    }

    /// Whether a record concerns the group, or the two parties, of this request.
    pub(super) fn covers(&self, raised: &EmergencyState) -> bool {
        let (user, pair) = (&self.party.user.id, (&raised.user, &raised.target));
        match self.scope {
            EmergencyScope::Private => pair == (user, self.target) || pair == (self.target, user),
            _ => raised.target == *self.target,
        }
    }

    fn describe_missing_right(&self, missing: MissingRight) -> String {
        format!("profile {} {missing}", self.party.profile.name)
    }
}

pub fn emergency_clause(service: Service) -> Clause {
    Clause::of(service, "6.3.3.1.12", "6.3.3.1.13")
}

/// The kinds for which the info body has an indication, be it true or false.
pub fn kinds_named_in(info: &Info) -> Vec<EmergencyKind> {
    EmergencyKind::ALL.into_iter().filter(|kind| info.indication(*kind).is_some()).collect()
}

pub fn alert_clause(service: Service) -> Clause {
    Clause::of(service, "11.2.3", "12.1.3")
}

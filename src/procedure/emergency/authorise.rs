//! Judging one user's claim (TS 24.281 6.3.3.1.12), and carrying it out.

use std::sync::Arc;

use super::indications::invalid_indications;
use super::notification::{EmergencyNotification, state_timestamp};
use crate::directory::Raised;
use crate::procedure::context::RequestContext;
use crate::procedure::party::Party;
use crate::procedure::refusal::{Clause, Refusal};
use crate::sip::Rejection;
use crate::wire::identity::Identity;
use crate::wire::rights::{Alarm, Claim, Lack, Scope};
use crate::wire::service::Service;
use crate::wire::sip::{Content, Name, Status};
use crate::wire::urgency::Urgency;
use crate::wire::warning::{Warning, WarningCode};
use crate::wire::xml::info::Info;

/// A partner may name any number of users, and each could raise some.
const MAX_WITH_VISITORS: usize = 100_000;

pub struct EmergencyAuthorisation<'a> {
    pub service: Service,
    pub scope: Scope,
    pub party: &'a Party,
    /// The group, or the other party.
    pub target: &'a Identity,
    /// The alias by which that party was called.
    pub called_alias: Option<&'a Identity>,
}

#[derive(Debug, Default)]
pub struct EmergencyDecision {
    pub granted: Option<Claim>,
    pub partial_refusal: Option<Box<PartialRefusal>>,
}

/// The part of a claim that is refused although its request succeeds (6.3.3.1.17).
#[derive(Clone, Debug)]
pub struct PartialRefusal {
    pub service: Service,
    pub info: Info,
    pub reason: String,
}

impl EmergencyDecision {
    /// That of a call that has `current`, once this is carried out.
    pub fn urgency(&self, current: Urgency) -> Urgency {
        match &self.granted {
            Some(Claim::Raise { alarm, .. }) => alarm.urgency().max(current),
            Some(Claim::Cancel { alarm, .. }) if alarm.urgency() == current => Urgency::Normal,
            _ => current,
        }
    }
}

impl PartialRefusal {
    /// For the 200.
    pub fn warn(this: Option<&Self>, content: Content, domain: &str) -> Content {
        let warning = this.map(|_| Warning::from(WarningCode::INFO_PENDING));
        content.headers(Name::Warning, warning.as_ref().map(|warning| warning.sent_by(domain)))
    }
}

impl<'a> EmergencyAuthorisation<'a> {
    pub fn new(service: Service, scope: Scope, party: &'a Party, target: &'a Identity) -> Self {
        Self { service, scope, party, target, called_alias: None }
    }

    /// `current` is the urgency that the call has.
    pub fn judge(
        &self,
        claim: Option<Claim>,
        current: Urgency,
        context: &RequestContext<'_>,
    ) -> Result<EmergencyDecision, Refusal> {
        let saying = |alarm, value| Info::default().indicating(alarm, self.scope, value);
        let partial_refusal = |info, reason| Box::new(PartialRefusal { service: self.service, info, reason });
        match claim {
            None => Ok(EmergencyDecision::default()),
            Some(Claim::Raise { alarm: Alarm::ImminentPeril, .. }) if self.scope == Scope::Private => {
                Err(invalid_indications(self.service, "it claims an imminent peril in a private call"))
            }
            Some(Claim::Raise { alarm, with_alert }) => {
                let no_alert = (alarm == Alarm::Emergency && self.scope != Scope::Adhoc).then_some(false);
                self.may_raise(alarm, context)
                    .map_err(|reason| self.forbid(Info { alert: no_alert, ..saying(alarm, false) }, reason))?;
                if alarm.urgency() < current {
                    let mut info = saying(alarm, false).indicating(Alarm::Emergency, self.scope, true);
                    info.callout.stated_at = Some(state_timestamp(context));
                    let reason = format!("{} is in an emergency already", self.target);
                    return Ok(EmergencyDecision {
                        granted: None,
                        partial_refusal: Some(partial_refusal(info, reason)),
                    });
                }
                let refusal = match self.scope {
                    _ if !with_alert => None,
                    Scope::Adhoc => Some("an ad hoc alert is sent by MESSAGE, before its call".to_owned()),
                    _ => self.may_raise(Alarm::Alert, context).err(),
                };
                Ok(EmergencyDecision {
                    granted: Some(Claim::Raise { alarm, with_alert: with_alert && refusal.is_none() }),
                    partial_refusal: refusal
                        .map(|reason| partial_refusal(Info { alert: Some(false), ..saying(alarm, true) }, reason)),
                })
            }
            Some(Claim::Cancel { alarm, alert_of }) => {
                let refusal = alert_of.as_ref().and_then(|_| self.may_cancel(Alarm::Alert).err());
                let alert = refusal.as_ref().map(|_| true);
                if current == alarm.urgency() || self.stands(alarm, context) {
                    self.may_cancel(alarm)
                        .map_err(|reason| self.forbid(Info { alert, ..saying(alarm, true) }, reason))?;
                }
                Ok(EmergencyDecision {
                    granted: Some(Claim::Cancel { alarm, alert_of: alert_of.filter(|_| refusal.is_none()) }),
                    partial_refusal: refusal.map(|reason| partial_refusal(Info { alert, ..Info::default() }, reason)),
                })
            }
        }
    }

    /// Refuses a retry of a request that had arrived before, and whose alarm has been cancelled since.
    pub fn check_not_cancelled(&self, info: &Info, context: &RequestContext<'_>) -> Result<(), Refusal> {
        let is_claimed = |alarm| info.indication(alarm) == Some(true);
        let mut ends =
            context.directory.emergencies.records_of(&self.party.user.id).into_iter().filter(|it| !it.is_outstanding());
        let is_same = |end: &Arc<Raised>| end.request_id().is_some_and(|id| Some(id) == info.callout.request_id);
        let Some(end) = ends.find(|end| is_same(end) && is_claimed(end.alarm) && !end.lasts_only_with_its_call())
        else {
            return Ok(());
        };
        let cause = format!("this {} has been cancelled meanwhile", end.alarm);
        Err(Refusal::open(Status::FORBIDDEN, clause(self.service), cause))
    }

    /// What its user could be in, by its own doing or another's.
    pub fn highest_urgency(&self) -> Urgency {
        if self.party.profile.rights.may_raise_any() { Urgency::Emergency } else { Urgency::Normal }
    }

    /// In a private call, those of both parties.
    pub fn standing(&self, context: &RequestContext<'_>) -> Vec<Arc<Raised>> {
        let on = |target| context.directory.emergencies.on(self.service, target);
        let own = Some(&self.party.user.id).filter(|own| self.scope == Scope::Private && *own != self.target);
        [self.target].into_iter().chain(own).flat_map(on).filter(|raised| self.covers(raised)).collect()
    }

    pub fn stands(&self, alarm: Alarm, context: &RequestContext<'_>) -> bool {
        self.standing(context).iter().any(|raised| raised.alarm == alarm)
    }

    pub fn may_raise(&self, alarm: Alarm, context: &RequestContext<'_>) -> Result<(), String> {
        let names = [self.target].into_iter().chain(self.called_alias);
        self.party.profile.rights.may_raise(alarm, self.scope, names).map_err(|lack| self.explain(lack))?;
        if context.directory.emergencies.count() >= MAX_WITH_VISITORS
            && context.directory.user(&self.party.user.id).is_none()
        {
            return Err(format!(
                "{MAX_WITH_VISITORS} alarms stand, so those of users who are not configured are refused"
            ));
        }
        let user = &self.party.user.id;
        let group = context.directory.group(self.target).filter(|_| self.scope == Scope::Group);
        match group.is_none_or(|group| group.raisers[alarm as usize].includes(user)) {
            true => Ok(()),
            false => Err(format!("{} does not allow {user} an {alarm}", self.target)),
        }
    }

    pub fn may_cancel(&self, alarm: Alarm) -> Result<(), String> {
        self.party.profile.rights.may_cancel(alarm, self.scope).map_err(|lack| self.explain(lack))
    }

    /// For an alert that another server is to keep: the body without what its sender may not cancel.
    pub fn vouch_for_alert(&self, info: Info, context: &RequestContext<'_>) -> Result<Info, Refusal> {
        if info.indication(Alarm::Alert) == Some(true) {
            let refused = Info::default().indicating(Alarm::Alert, self.scope, false);
            return self.may_raise(Alarm::Alert, context).map(|()| info).map_err(|reason| self.forbid(refused, reason));
        }
        let asked = alarms_named_in(&info);
        let (lacking, reasons): (Vec<_>, Vec<_>) =
            asked.iter().filter_map(|alarm| Some((*alarm, self.may_cancel(*alarm).err()?))).unzip();
        let saying = |info, value: Option<bool>| {
            lacking.iter().fold(info, |info: Info, alarm| info.indicating(*alarm, self.scope, value))
        };
        match lacking.len() == asked.len() {
            true => Err(self.forbid(saying(Info::default(), Some(true)), reasons.join("; "))),
            false => Ok(saying(info, None)),
        }
    }

    /// 6.3.3.1.13: the body says how things stand.
    pub fn forbid(&self, info: Info, reason: String) -> Refusal {
        let rejection = Rejection::because(Status::FORBIDDEN, "user not authorised to raise or cancel this");
        let content = Content::new().parts([info.to_part(self.service)]);
        Refusal::new(Rejection { content, ..rejection }, clause(self.service), reason)
    }

    /// From this user to everyone else concerned, with nothing said yet.
    pub fn notification(&self, context: &RequestContext<'_>) -> EmergencyNotification {
        let mut notification =
            EmergencyNotification::about(self.service, self.scope, self.target, state_timestamp(context));
        notification.info.calling_user = Some(self.party.user.id.clone());
        EmergencyNotification { sender: Some((self.party.user.id.clone(), self.party.client.clone())), ..notification }
    }

    pub(super) fn covers(&self, raised: &Raised) -> bool {
        let (own, pair) = (&self.party.user.id, (&raised.user, &raised.target));
        match self.scope {
            Scope::Private => pair == (own, self.target) || pair == (self.target, own),
            _ => raised.target == *self.target,
        }
    }

    fn explain(&self, lack: Lack) -> String {
        format!("profile {} {lack}", self.party.profile.name)
    }
}

pub fn clause(service: Service) -> Clause {
    Clause::of(service, "6.3.3.1.12", "6.3.3.1.13")
}

pub fn alarms_named_in(info: &Info) -> Vec<Alarm> {
    Alarm::ALL.into_iter().filter(|alarm| info.indication(*alarm).is_some()).collect()
}

pub fn alert_clause(service: Service) -> Clause {
    Clause::of(service, "11.2.3", "12.1.3")
}

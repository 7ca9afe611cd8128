//! An alert by MESSAGE, and cancelling one (TS 24.281 11.2.3, TS 24.379 12.1.3 and 12.1A).

use std::collections::BTreeSet;

use super::{Audience, Bulletin, Case, claim};
use crate::call::group::{Selection, new_adhoc_group};
use crate::call::invitation::Party;
use crate::call::logon::Sender;
use crate::call::partner::no_such_function;
use crate::call::request::{accepts_icsi, entries_among};
use crate::call::{Accepted, Clause, Desk, Refusal};
use crate::wire::identity::Identity;
use crate::wire::multipart::Part;
use crate::wire::rights::{Alarm, Scope};
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Status};
use crate::wire::warning::WarningCode;
use crate::wire::xml::info::{Info, SessionType};
use crate::wire::xml::presence::Topic;

impl Desk<'_> {
    /// For a MESSAGE whose info body has an indication.
    pub(in crate::call) fn take_alert(
        &mut self,
        (service, sender): (Service, &Sender),
        party: &Party,
        message: &Message,
        info: Info,
        parts: Vec<Part>,
    ) -> Result<Accepted, Refusal> {
        let clause = clause(service);
        if !self.settings.hosted_services.contains(&service) {
            return Err(no_such_function(clause, format_args!("calls.services leaves out {service}")));
        }
        if !accepts_icsi(message, service) {
            return Err(Refusal::open(Status::FORBIDDEN, clause, "Accept-Contact lacks the service's ICSI"));
        }
        let is_raising = info.indication(Alarm::Alert) == Some(true);
        if !is_raising && info.urgency().is_raised() {
            return Err(claim::invalid(service, "only a call can raise an emergency or an imminent peril"));
        }
        if !matches!(sender, Sender::Partner { .. })
            && let Some(controller) = self.controller_of_alert(service, party, &info, clause)?
        {
            return self.forward_alert((service, party), (message, info, parts), &controller);
        }
        let info = &info;
        let (scope, target) = self.determine_target(service, party, info)?;
        let case = Case { service, scope, party, target: &target, called_alias: None };
        let mut accepted = Accepted {
            what: format!("{} has sent an alert or its cancellation", party.user.id),
            ..Accepted::new(Content::new())
        };
        let standing = match is_raising {
            true => self.raise_alert(&case, info, parts, &mut accepted)?,
            false => self.cancel_by_message(&case, info, &mut accepted)?,
        };
        // 6.3.3.1.19.
        let alert_received = (scope != Scope::Adhoc).then_some(true);
        let adhoc_alert_received = (scope == Scope::Adhoc).then_some(true);
        // Nothing else would say which private alert is meant.
        let calling_group = Some(target.clone());
        let session_type = (scope == Scope::Private).then_some(SessionType::Private);
        let info = Info {
            alert_received,
            adhoc_alert_received,
            calling_group,
            session_type,
            client_id: info.client_id.clone(),
            ..standing
        };
        accepted.receipt = Some(Bulletin { info, audience: Audience::Sender, ..case.bulletin() });
        Ok(accepted)
    }

    /// A user has one ad hoc alert at a time, so a second keeps the group of the first.
    fn determine_target(&mut self, service: Service, party: &Party, info: &Info) -> Result<(Scope, Identity), Refusal> {
        let directory = self.directory;
        let own = directory.emergencies.raised_by(&party.user.id).into_iter();
        let own_adhoc =
            own.filter(|raised| (raised.service, raised.alarm, raised.scope) == (service, Alarm::Alert, Scope::Adhoc));
        match (info.adhoc_alert, info.request_uri.clone()) {
            (Some(true), _) | (Some(false), None) => {
                let earlier = own_adhoc.map(|raised| raised.target.clone()).next();
                Ok((Scope::Adhoc, earlier.map_or_else(|| new_adhoc_group(self), Ok)?))
            }
            (_, Some(id)) if directory.group(&id).is_some() => Ok((Scope::Group, id)),
            (_, Some(id)) if directory.user(&id).is_some() => Ok((Scope::Private, id)),
            (_, Some(id))
                if info.session_type == Some(SessionType::Private) && directory.partners.home_of(&id).is_some() =>
            {
                Ok((Scope::Private, id))
            }
            (Some(false), Some(id)) => Ok((Scope::Adhoc, id)),
            (_, Some(id)) if info.alert != Some(true) && !directory.emergencies.on(service, &id).is_empty() => {
                Ok((Scope::Adhoc, id))
            }
            (_, id) => {
                let reason =
                    format_args!("{} names no group and no user", id.as_ref().map_or("request-uri", Identity::as_str));
                Err(Refusal::coded(Status::NOT_FOUND, WarningCode::NO_SUCH_GROUP, clause(service), reason))
            }
        }
    }

    /// Gives what the receipt is to say.
    fn raise_alert(
        &self,
        case: &Case<'_>,
        info: &Info,
        mut parts: Vec<Part>,
        accepted: &mut Accepted,
    ) -> Result<Info, Refusal> {
        let &Case { service, scope, party, target, .. } = case;
        let user = &party.user.id;
        let saying = |value| Info::default().indicating(Alarm::Alert, scope, value);
        let refusal = |code, reason| {
            Err(Refusal::coded(Status::FORBIDDEN, code, clause(service), format_args!("{target} {reason}")))
        };
        let group = self.directory.group(target);
        match group {
            Some(group) if group.is_disabled => return refusal(WarningCode::GROUP_DISABLED, "is disabled"),
            Some(group) if group.is_preconfigured_only => {
                return refusal(WarningCode::NO_ALERT_ON_PRECONFIGURED_GROUP, "is preconfigured-only");
            }
            _ => case.may_raise(Alarm::Alert, self).map_err(|reason| case.forbid(saying(false), reason))?,
        }
        if group.is_some() && !self.directory.is_member(user, target) {
            return refusal(WarningCode::NOT_AFFILIATED, "does not have the sender as a member");
        }
        let (mut bulletin, mut audience) = (case.bulletin(), BTreeSet::new());
        if scope == Scope::Adhoc {
            audience = Selection::of(service, &entries_among(&parts)?, info, user, self)?.members;
            audience.extend(self.told_earlier(case, &audience));
            bulletin.audience = Audience::Users(audience.iter().chain([user]).cloned().collect());
        }
        // At max-affiliations the alert still goes out.
        if group.is_some()
            && !self.directory.has(self.now, (&party.user, Some(&party.client)), service, Topic::Groups, target)
            && self.affiliate_implicitly(service, party, target)
        {
            accepted.changed.push(user.clone());
        }
        let report = self.locate(service, user, &mut parts);
        let alert = case.raise(
            Alarm::Alert,
            report.as_ref().and_then(|report| report.place),
            audience,
            self,
            &mut accepted.tidings,
        );
        // Its receipt tells it.
        alert.tell(user, vec![party.client.clone()]);
        let organisation = party.profile.organisation.clone();
        let alias = self.active_alias(service, party, info.alias.clone());
        let info = Info { organisation, alias, ..bulletin.info.clone() }.indicating(Alarm::Alert, scope, true);
        accepted.tidings.bulletins.push(Bulletin {
            info,
            location: report.map(|report| report.body),
            alert: Some(alert),
            ..bulletin
        });
        Ok(saying(true))
    }

    /// Those who need the cancellation of an ad hoc alert, though its repeat does not name them. They are limited, or
    /// each repeat could add more.
    fn told_earlier(&self, case: &Case<'_>, named: &BTreeSet<Identity>) -> Vec<Identity> {
        let limit = self.settings.of(case.service).adhoc.as_ref().map_or(0, |rules| rules.max_participants);
        let standing = case.standing(self);
        let earlier = standing.iter().flat_map(|earlier| &earlier.audience);
        let reachable = earlier.filter(|id| !named.contains(*id) && self.directory.user_or_visitor(id).is_some());
        reachable.take(limit).cloned().collect()
    }

    /// Cancels what the sender may of what it asks, and gives how each stands. It is refused only if that is nothing.
    fn cancel_by_message(&self, case: &Case<'_>, info: &Info, accepted: &mut Accepted) -> Result<Info, Refusal> {
        let asked = alarms_named_in(info);
        let tidings = &mut accepted.tidings;
        let mut bulletin = case.bulletin();
        let mut standing = Info::default();
        let mut refusals = Vec::new();
        let (mut has_cleared_alert, mut has_changed_state) = (false, false);
        for &alarm in &asked {
            let refusal = case.may_cancel(alarm).err().filter(|_| alarm == Alarm::Alert || case.stands(alarm, self));
            standing = standing.indicating(alarm, case.scope, refusal.is_some());
            match refusal {
                Some(reason) => refusals.push(reason),
                None if alarm == Alarm::Alert => {
                    let owner = info.originated_by.as_ref().unwrap_or(&case.party.user.id).clone();
                    has_cleared_alert = case.clear_alert(owner, &mut bulletin, self, tidings);
                }
                None => {
                    if case.clear(alarm, &case.cancelled(), self, tidings) {
                        bulletin.info = bulletin.info.indicating(alarm, case.scope, false);
                        has_changed_state = true;
                    }
                }
            }
        }
        if refusals.len() == asked.len() {
            return Err(case.forbid(standing, refusals.join("; ")));
        }
        if has_changed_state && case.scope != Scope::Private {
            tidings.for_calls.push(bulletin);
        } else if has_cleared_alert {
            tidings.bulletins.push(bulletin);
        }
        Ok(Info { originated_by: info.originated_by.clone(), ..standing })
    }
}

impl Case<'_> {
    /// For an alert that another server is to keep: the body without what its sender may not cancel.
    pub(in crate::call) fn vouch_for_alert(&self, info: Info, desk: &Desk<'_>) -> Result<Info, Refusal> {
        if info.indication(Alarm::Alert) == Some(true) {
            let refused = Info::default().indicating(Alarm::Alert, self.scope, false);
            return self.may_raise(Alarm::Alert, desk).map(|()| info).map_err(|reason| self.forbid(refused, reason));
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
}

fn alarms_named_in(info: &Info) -> Vec<Alarm> {
    Alarm::ALL.into_iter().filter(|alarm| info.indication(*alarm).is_some()).collect()
}

fn clause(service: Service) -> Clause {
    Clause::of(service, "11.2.3", "12.1.3")
}

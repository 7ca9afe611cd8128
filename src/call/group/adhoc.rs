//! Whom an ad hoc call is for, at its start and as that changes (TS 24.281 22.4; TS 24.379 17.4.2.2,
//! 17.4.5 and 17.4.6).

use std::collections::BTreeSet;

use rand::RngExt;

use super::admission::forbidden;
use super::criteria::Criteria;
use super::crowd::Crowd;
use super::inviting::Devices;
use super::{GroupCall, Kind, Purpose, clause};
use crate::call::invitation::Party;
use crate::call::logon::info_among;
use crate::call::request::entries_among;
use crate::call::{Clause, Context, Desk, Refusal};
use crate::directory::CallRules;
use crate::sip::{Leg, Rejection};
use crate::wire::identity::Identity;
use crate::wire::multipart;
use crate::wire::rights::{Alarm, Right, Scope};
use crate::wire::service::Service;
use crate::wire::sip::{Message, Status, Uri};
use crate::wire::warning::WarningCode;
use crate::wire::xml::info::Info;

#[derive(Clone, Debug)]
pub struct Selection {
    /// Those who are invited, and who may come back after leaving. The initiator is not among them.
    pub(in crate::call) members: BTreeSet<Identity>,
    /// While there are any, the members follow them.
    pub(super) criteria: Option<Criteria>,
}

impl Selection {
    /// Steps 5 to 7 and 12.
    pub(in crate::call) fn of(
        service: Service,
        entries: &[String],
        info: &Info,
        initiator: &Identity,
        desk: &Desk<'_>,
    ) -> Result<Self, Refusal> {
        let rules = rules_of(service, desk)?;
        check_size(service, entries.len(), rules.max_participants)?;
        let mut selection = match (entries, &info.participants_criteria) {
            ([], Some(criteria)) => Self::by_criteria(service, criteria, desk)?,
            (entries, None) => {
                Self { members: expand(service, entries.iter().map(String::as_str), desk)?, criteria: None }
            }
            (_, Some(_)) => return Err(undetermined(service, "the request has both a list and criteria")),
        };
        selection.members.remove(initiator);
        if selection.members.is_empty() {
            return Err(undetermined(service, "the request is for nobody but its sender"));
        }
        check_size(service, selection.members.len(), rules.max_participants).map(|()| selection)
    }

    /// Steps 7A and 7B: those whom an ad hoc alert has reached, and the one who sent it.
    pub(super) fn of_alert(
        service: Service,
        group: Option<&Identity>,
        caller: &Party,
        desk: &Desk<'_>,
    ) -> Result<(Identity, Self), Refusal> {
        let (clause, user) = (clause(service, Kind::Adhoc), &caller.user.id);
        caller.profile.rights.require(Right::CallAlertGroup).map_err(|lack| {
            let rejection = Rejection::because(Status::FORBIDDEN, "user not authorised to call the group of an alert");
            Refusal::new(rejection, clause, format_args!("profile {} {lack}", caller.profile.name))
        })?;
        rules_of(service, desk)?;
        let mut standing = group.into_iter().flat_map(|group| desk.directory.emergencies.on(service, group));
        let alert = standing.find(|raised| (raised.alarm, raised.scope) == (Alarm::Alert, Scope::Adhoc));
        let alert = alert.ok_or_else(|| undetermined(service, "request-uri names no outstanding ad hoc alert"))?;
        let mut members = BTreeSet::from_iter(alert.audience.iter().chain([&alert.user]).cloned());
        match members.remove(user) {
            true => Ok((alert.target.clone(), Self { members, criteria: None })),
            false => {
                Err(forbidden(WarningCode::MAY_NOT_TAKE_PART, clause, format_args!("that alert was not for {user}")))
            }
        }
    }

    fn by_criteria(service: Service, text: &str, desk: &Desk<'_>) -> Result<Self, Refusal> {
        let criteria: Criteria = text.parse().map_err(|cause| undetermined(service, cause))?;
        Ok(Self { members: criteria.find(service, desk).into_iter().collect(), criteria: Some(criteria) })
    }

    /// As a re-INVITE wants it: with new criteria, or with entries to add and remove.
    fn changed_by(
        &self,
        service: Service,
        entries: &[String],
        criteria: Option<&str>,
        desk: &Desk<'_>,
    ) -> Result<Self, Refusal> {
        let with_method = |wanted: &'static str| {
            let has_it = move |entry: &&String| {
                Uri::parse(entry)
                    .and_then(|uri| uri.parameters.get("method"))
                    .unwrap_or("INVITE")
                    .eq_ignore_ascii_case(wanted)
            };
            expand(service, entries.iter().filter(has_it).map(String::as_str), desk)
        };
        match (criteria, with_method("INVITE")?, with_method("BYE")?) {
            (Some(criteria), ..) if entries.is_empty() => Self::by_criteria(service, criteria, desk),
            (None, added, removed) if added.len() + removed.len() > 0 => {
                Ok(Self { members: &(&self.members | &added) - &removed, criteria: None })
            }
            _ => Err(undetermined(service, "the request has both a list and criteria, or nothing that can be used")),
        }
    }
}

impl GroupCall {
    /// The selection that a participant's re-INVITE asks for, if it asks for one.
    pub(super) fn read_change(
        &self,
        context: &mut Context<'_>,
        from: Leg,
        request: &Message,
    ) -> Result<Option<Selection>, Refusal> {
        let service = self.service;
        let parts = multipart::parts_of(request).map_err(Refusal::malformed)?;
        let entries = entries_among(&parts)?;
        let criteria = info_among(&parts, service)?.and_then(|info| info.participants_criteria);
        let (Purpose::Adhoc(selection), Some(participant)) = (&self.purpose, self.joined.get(&from)) else {
            return Ok(None);
        };
        if entries.is_empty() && criteria.is_none() {
            return Ok(None);
        }
        let profile = &participant.party.profile;
        if !profile.allows(Right::ModifyAdhocCall) {
            return Err(forbidden(
                WarningCode::MAY_NOT_MODIFY,
                clause(service, Kind::Adhoc),
                format_args!("profile {} lacks {}", profile.name, Right::ModifyAdhocCall),
            ));
        }
        let mut selection = selection.changed_by(service, &entries, criteria.as_deref(), &context.desk())?;
        selection.members.remove(&self.initiator);
        check_size(service, selection.members.len(), self.rules.max_participants).map(|()| Some(selection))
    }

    /// `named` are invited even if they were members before, since they may have left or declined.
    pub(super) fn select(
        &mut self,
        context: &mut Context<'_>,
        crowd: &mut Crowd,
        wanted: Selection,
        named: &BTreeSet<Identity>,
    ) {
        let Purpose::Adhoc(selection) = &mut self.purpose else { return };
        let former = std::mem::replace(selection, wanted.clone());
        for user in former.members.difference(&wanted.members) {
            self.dismiss_user(context, crowd, user, |_| true);
        }
        for user in wanted.members.iter().filter(|user| named.contains(*user) || !former.members.contains(*user)) {
            self.invite_user(context, crowd, user, Devices::AllAbsent);
        }
    }

    /// Invites or dismisses a user who may have come to meet the criteria, or ceased to.
    pub(super) fn apply_criteria(&mut self, context: &mut Context<'_>, crowd: &mut Crowd, id: &Identity) {
        let (Purpose::Adhoc(Selection { members, criteria: Some(criteria) }), Some(user)) =
            (&mut self.purpose, context.directory.user(id))
        else {
            return;
        };
        if !criteria.are_met_by(user, self.service, &context.desk()) {
            if members.remove(id) {
                self.dismiss_user(context, crowd, id, |_| true);
            }
        } else if *id != self.initiator && (members.contains(id) || members.len() < self.rules.max_participants) {
            members.insert(id.clone());
            self.invite_user(context, crowd, id, Devices::New);
        }
    }
}

pub fn new_adhoc_group(desk: &mut Desk<'_>) -> Result<Identity, Refusal> {
    let id = format!("sip:adhoc-{:016x}@{}", desk.random.random::<u64>(), desk.settings.domain);
    id.parse().map_err(|_| {
        Refusal::open(Status::SERVER_INTERNAL_ERROR, Clause::sip("21.5.1"), "the domain is too long to name a group in")
    })
}

fn rules_of<'a>(service: Service, desk: &Desk<'a>) -> Result<&'a CallRules, Refusal> {
    let code = (WarningCode::ADHOC_CALLS_UNSUPPORTED, service);
    let refusal =
        || Refusal::in_service(Status::FORBIDDEN, code, clause(service, Kind::Adhoc), "ad hoc calls are turned off");
    desk.settings.of(service).adhoc.as_ref().ok_or_else(refusal)
}

/// The users of a list that a re-INVITE names.
pub(super) fn named_in(request: &Message) -> BTreeSet<Identity> {
    let entries = entries_among(&multipart::parts_of(request).unwrap_or_default()).unwrap_or_default();
    entries.iter().filter_map(|entry| entry.parse().ok()).collect()
}

/// An alias stands for its holders. What is no identity is passed over.
fn expand<'a>(
    service: Service,
    entries: impl Iterator<Item = &'a str>,
    desk: &Desk<'_>,
) -> Result<BTreeSet<Identity>, Refusal> {
    let mut users = BTreeSet::new();
    for id in BTreeSet::from_iter(entries.filter_map(|entry| entry.parse::<Identity>().ok())) {
        match desk.directory.alias(&id).map(|_| desk.directory.holders(desk.now, service, &id)) {
            Some(holders) if holders.is_empty() => {
                return Err(forbidden(
                    WarningCode::NO_CALLED_PARTY,
                    clause(service, Kind::Adhoc),
                    format_args!("nobody holds the alias {id}"),
                ));
            }
            holders => users.extend(holders.unwrap_or(vec![id])),
        }
    }
    Ok(users)
}

fn check_size(service: Service, count: usize, limit: usize) -> Result<(), Refusal> {
    match count <= limit {
        true => Ok(()),
        false => Err(forbidden(
            WarningCode::TOO_MANY_INVITEES,
            clause(service, Kind::Adhoc),
            format_args!("{count} users are more than adhoc.max-participants"),
        )),
    }
}

fn undetermined(service: Service, cause: impl std::fmt::Display) -> Refusal {
    forbidden(WarningCode::NO_PARTICIPANTS, clause(service, Kind::Adhoc), cause)
}

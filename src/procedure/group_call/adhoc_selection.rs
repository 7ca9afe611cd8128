//! Selects the members of an ad hoc call, at its start and when the call is modified (TS 24.281 22.4; TS 24.379
//! 17.4.2.2, 17.4.5 and 17.4.6). The step numbers are those of 17.4.2.2.

use std::collections::BTreeSet;

use rand::RngExt;

use super::criteria::Criteria;
use super::kind::{GroupCallKind, controlling_clause};
use crate::directory::CallRules;
use crate::procedure::{CallParty, Clause, Refusal, RequestContext, forbidden, no_called_party};
use crate::sip::Rejection;
use crate::wire::sip::{Status, Uri};
use crate::wire::{EmergencyKind, EmergencyScope, Identity, Info, Right, Service, WarningCode};

/// The members of an ad hoc call, and the criteria that have selected them.
#[derive(Clone, Debug)]
pub struct AdhocMembers {
    /// The users who are invited, and who may rejoin after leaving. The initiator is not among them.
    pub members: BTreeSet<Identity>,
    /// While the call has criteria, the members change as users start or cease to meet the criteria.
    pub criteria: Option<Criteria>,
}

impl AdhocMembers {
    /// Steps 5 to 7 and 12: selects the members by the resource list or by the criteria.
    pub fn of(
        service: Service,
        entries: &[String],
        info: &Info,
        initiator: &Identity,
        context: &RequestContext<'_>,
    ) -> Result<Self, Refusal> {
        let rules = rules_of(service, context)?;
        check_participant_limit(service, entries.len(), rules.max_participants)?;
        let mut selection = match (entries, &info.participants_criteria) {
            ([], Some(criteria)) => Self::by_criteria(service, criteria, context)?,
            (entries, None) => Self { members: expand_aliases(service, entries, context)?, criteria: None },
            (_, Some(_)) => return Err(no_participants(service, "the request has both a list and criteria")),
        };
        selection.members.remove(initiator);
        if selection.members.is_empty() {
            return Err(no_participants(service, "the request is for nobody but its sender"));
        }
        check_participant_limit(service, selection.members.len(), rules.max_participants).map(|()| selection)
    }

    /// Steps 7A and 7B: selects the sender and the recipients of an ad hoc alert. Also returns the group of the alert.
    pub fn of_alert(
        service: Service,
        group: Option<&Identity>,
        caller: &CallParty,
        context: &RequestContext<'_>,
    ) -> Result<(Identity, Self), Refusal> {
        let (clause, user) = (controlling_clause(service, GroupCallKind::Adhoc), &caller.user.id);
        caller.profile.rights.require(Right::CallAlertGroup).map_err(|missing| {
            let rejection = Rejection::because(Status::FORBIDDEN, "user not authorised to call the group of an alert");
            Refusal::new(rejection, clause, format_args!("profile {} {missing}", caller.profile.name))
        })?;
        rules_of(service, context)?;
        let mut outstanding =
            group.into_iter().flat_map(|group| context.state.emergencies.outstanding_on(service, group));
        let alert =
            outstanding.find(|raised| (raised.kind, raised.scope) == (EmergencyKind::Alert, EmergencyScope::Adhoc));
        let alert = alert.ok_or_else(|| no_participants(service, "request-uri names no outstanding ad hoc alert"))?;
        let mut members = BTreeSet::from_iter(alert.audience.iter().chain([&alert.user]).cloned());
        if !members.remove(user) {
            let reason = format_args!("that alert was not for {user}");
            return Err(forbidden(WarningCode::MAY_NOT_TAKE_PART, clause, reason));
        }
        Ok((alert.target.clone(), Self { members, criteria: None }))
    }

    fn by_criteria(service: Service, text: &str, context: &RequestContext<'_>) -> Result<Self, Refusal> {
        let criteria: Criteria = text.parse().map_err(|cause| no_participants(service, cause))?;
        Ok(Self { members: criteria.matching_users(service, context).into_iter().collect(), criteria: Some(criteria) })
    }

    /// The selection after a re-INVITE, which has either new criteria, or entries to add and to remove (17.4.5).
    pub fn modified_by(
        &self,
        service: Service,
        entries: &[String],
        criteria: Option<&str>,
        context: &RequestContext<'_>,
    ) -> Result<Self, Refusal> {
        let with_method = |wanted: &'static str| {
            let entries = entries.iter().filter(|entry| method_of(entry).eq_ignore_ascii_case(wanted));
            expand_aliases(service, entries, context)
        };
        match (criteria, with_method("INVITE")?, with_method("BYE")?) {
            (Some(criteria), ..) if entries.is_empty() => Self::by_criteria(service, criteria, context),
            (None, added, removed) if added.len() + removed.len() > 0 => {
                Ok(Self { members: &(&self.members | &added) - &removed, criteria: None })
            }
            _ => Err(no_participants(service, "the request has both a list and criteria, or nothing that can be used")),
        }
    }
}

/// Step 10: creates the identity of a new ad hoc group.
pub fn new_adhoc_group(context: &mut RequestContext<'_>) -> Result<Identity, Refusal> {
    let id = format!("sip:adhoc-{:016x}@{}", context.random.random::<u64>(), context.settings.domain);
    let cause = "the domain is too long to name a group in";
    id.parse().map_err(|_| Refusal::with_cause(Status::SERVER_INTERNAL_ERROR, Clause::sip("21.5.1"), cause))
}

fn rules_of<'a>(service: Service, context: &RequestContext<'a>) -> Result<&'a CallRules, Refusal> {
    let (code, clause) = (WarningCode::ADHOC_CALLS_UNSUPPORTED, controlling_clause(service, GroupCallKind::Adhoc));
    let refusal =
        || Refusal::with_warning(Status::FORBIDDEN, code.for_service(service), clause, "ad hoc calls are turned off");
    context.settings.of(service).adhoc.as_ref().ok_or_else(refusal)
}

/// The "method" parameter of an entry: INVITE adds the user to the call, and BYE removes the user.
fn method_of(entry: &str) -> &str {
    Uri::parse(entry).and_then(|uri| uri.parameters.get("method")).unwrap_or("INVITE")
}

/// Turns entries into users. A functional alias stands for its holders. An entry that is not an identity is skipped.
fn expand_aliases<'a>(
    service: Service,
    entries: impl IntoIterator<Item = &'a String>,
    context: &RequestContext<'_>,
) -> Result<BTreeSet<Identity>, Refusal> {
    let mut users = BTreeSet::new();
    for id in BTreeSet::from_iter(entries.into_iter().filter_map(|entry| entry.parse::<Identity>().ok())) {
        match context.directory.alias(&id).map(|_| context.holdings().holders(service, &id)) {
            Some(holders) if holders.is_empty() => {
                let clause = controlling_clause(service, GroupCallKind::Adhoc);
                return Err(no_called_party(clause, format_args!("nobody holds the alias {id}")));
            }
            holders => users.extend(holders.unwrap_or(vec![id])),
        }
    }
    Ok(users)
}

pub fn check_participant_limit(service: Service, count: usize, limit: usize) -> Result<(), Refusal> {
    if count <= limit {
        return Ok(());
    }
    let reason = format_args!("{count} users are more than adhoc.max-participants");
    Err(forbidden(WarningCode::TOO_MANY_INVITEES, controlling_clause(service, GroupCallKind::Adhoc), reason))
}

fn no_participants(service: Service, cause: impl std::fmt::Display) -> Refusal {
    forbidden(WarningCode::NO_PARTICIPANTS, controlling_clause(service, GroupCallKind::Adhoc), cause)
}

//! The originating participating function: the private call of TS 24.281 10.2.2.3.1 and TS 24.379 11.1.1.3.1,
//! on demand and by REFER.

use std::fmt::Display;

use crate::directory::{Directory, Function, Permit};
use crate::procedure::affiliation::active_alias;
use crate::procedure::context::{Capacity, RequestContext};
use crate::procedure::interconnect::{Controller, find_partner};
use crate::procedure::invitation::{Commencement, Invitation};
use crate::procedure::location::location_report_of;
use crate::procedure::party::Party;
use crate::procedure::refusal::{Clause, Refusal, lack_of_resources, no_such_function};
use crate::procedure::registration::determine_sender;
use crate::procedure::request::{Initiation, Request};
use crate::procedure::sdp::{MediaError, read_first_sdp};
use crate::settings::Settings;
use crate::sip::Rejection;
use crate::wire::identity::Identity;
use crate::wire::rights::Right;
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::{AnswerMode, Name, Status};
use crate::wire::urgency::ResourcePriority;
use crate::wire::warning::WarningCode;
use crate::wire::xml::info::SessionType;

pub struct Originated {
    pub invitation: Invitation,
    pub caller: Party,
    /// `None` if it is this node.
    pub controller: Option<Controller>,
}

/// The controlling function makes the same checks of a partner's request, by the profile that it has for the caller.
pub fn originate(
    mut request: Request<'_>,
    capacity: Capacity,
    context: &RequestContext<'_>,
) -> Result<Originated, Refusal> {
    request.check_resource_priority(context.settings)?;
    request.check_capacity(capacity)?;
    let (client, clause) = (request.info.client_id.as_deref(), request.step(("4", "4", "3")));
    let mut party = determine_sender(request.service, request.message, &request.sender, client, clause, context)?;
    let caller = &party;
    let controller = request.determine_controlling_function(caller, context)?;
    let permit = request.count_call(caller, context.directory)?;
    let callee = request.determine_called_party()?;
    request.authorise_private_call(caller)?;
    request.authorise_commencement(caller)?;
    // A REFER has this check before that of the callee, and an INVITE after.
    let commencement = request.determine_commencement(caller);
    if let (Initiation::Refer, Err(refusal)) = (request.initiation, &commencement) {
        return Err(refusal.clone());
    }
    // A caller whom a 300 has sent to an alias's holder may have only the alias on its list.
    let by_alias = request
        .info
        .called_alias
        .as_ref()
        .filter(|alias| context.directory.holders(context.now, request.service, alias).contains(&callee));
    request
        .authorise_callee(caller, &callee)
        .or_else(|refusal| request.authorise_callee(caller, by_alias.ok_or(refusal)?))?;
    let offer = request.validate_media(context.settings)?;
    let commencement = commencement?;

    // 6.3.2.1.3, and steps 15 to 18.
    let resource_priority = request.resource_priority();
    let is_emergency = request.info.urgency().is_raised();
    let location = is_emergency
        .then(|| location_report_of(request.service, &caller.user.id, &mut request.other_parts, context))
        .flatten();
    let lacks_tags = request.message.header(Name::AcceptContact).is_none();
    let passed_on = request
        .headers_passed_on(caller)
        .headers(Name::AcceptContact, request.service.accept_contact().into_iter().filter(|_| lacks_tags))
        .parts(request.other_parts);
    let Request { service, mut info, .. } = request;
    info.alias = active_alias(service, caller, info.alias, context);
    let invitation = Invitation {
        service,
        caller: caller.user.id.clone(),
        callee,
        commencement,
        info,
        offer,
        passed_on,
        resource_priority,
        location,
        emergency: None,
    };
    party.permit = permit;
    Ok(Originated { invitation, caller: party, controller })
}

impl Request<'_> {
    /// RFC 4412 4.6.2: a priority that we do not know is ignored, unless it is required.
    pub fn check_resource_priority(&self, settings: &Settings) -> Result<(), Refusal> {
        let is_known = |value: &str| {
            ResourcePriority::parse(value).is_some_and(|value| {
                ResourcePriority::NAMESPACES.contains(&&*value.namespace)
                    || settings.of(self.service).resource_priorities.0.contains(&value)
            })
        };
        let values = || self.message.list(Name::ResourcePriority);
        if !self.message.lists(Name::Require, "resource-priority")
            || values().next().is_none()
            || values().any(is_known)
        {
            return Ok(());
        }
        let accepted = ResourcePriority::NAMESPACES
            .map(|name| (0..=ResourcePriority::HIGHEST_LEVEL).map(move |n| format!("{name}.{n}")));
        let accepted = accepted.into_iter().flatten().collect::<Vec<_>>().join(", ");
        let rejection =
            Rejection::new(Status::UNKNOWN_RESOURCE_PRIORITY).header(Name::AcceptResourcePriority, accepted);
        Err(Refusal::new(
            rejection,
            self.step(("1", "1", "1")),
            "the required Resource-Priority is not mcpttp or mcpttq",
        ))
    }

    fn check_capacity(&self, capacity: Capacity) -> Result<(), Refusal> {
        match capacity {
            Capacity::Exhausted if !self.claimed.is_raised() => {
                Err(lack_of_resources(self.step(("2", "2", "1")), "the server holds calls.max-calls calls"))
            }
            _ => Ok(()),
        }
    }

    fn determine_controlling_function(
        &self,
        caller: &Party,
        context: &RequestContext<'_>,
    ) -> Result<Option<Controller>, Refusal> {
        let clause = self.step(("7", "5", "8"));
        let reason = match (&self.info.session_type, self.service) {
            (Some(SessionType::Private), _)
            | (Some(SessionType::VideoPush | SessionType::VideoPull), Service::McVideo) => {
                if context.settings.hosted_services.contains(&self.service) {
                    // Only the system that has an alias knows its holder.
                    let alias = self
                        .entries
                        .first()
                        .filter(|_| self.info.calls_alias == Some(true))
                        .and_then(|it| it.parse().ok());
                    return self.find_controller(alias.as_ref().unwrap_or(&caller.user.id), clause, context);
                }
                format!("calls.services leaves out {}", self.service)
            }
            (other, _) => {
                format!(
                    "{} has no session type {:?} here",
                    self.service,
                    other.as_ref().map_or("", SessionType::as_str)
                )
            }
        };
        Err(no_such_function(clause, reason))
    }

    /// That of a user or a group. What a partner has sent us is ours to control, or to refuse.
    pub fn find_controller(
        &self,
        id: &Identity,
        clause: Clause,
        context: &RequestContext<'_>,
    ) -> Result<Option<Controller>, Refusal> {
        if self.is_from_partner() {
            return Ok(None);
        }
        Ok(find_partner(Function::Controlling, id, clause, context)?.map(Controller::of))
    }

    /// TS 24.281 has no such step.
    fn count_call(&self, caller: &Party, directory: &Directory) -> Result<Option<Permit>, Refusal> {
        if self.service != Service::McPtt {
            return Ok(None);
        }
        directory
            .private_calls
            .acquire(&caller.user.id, self.limit(caller.profile.max_private_calls))
            .map(Some)
            .ok_or_else(|| {
                let reason =
                    format!("{} has reached max-private-calls of profile {}", caller.user.id, caller.profile.name);
                Refusal::coded(Status::BUSY_HERE, WarningCode::TOO_MANY_PRIVATE_CALLS, self.step(("", "6", "")), reason)
            })
    }

    fn determine_called_party(&self) -> Result<Identity, Refusal> {
        let (step, reason) = match &self.entries[..] {
            [entry] => match entry.parse() {
                Ok(callee) => return Ok(callee),
                Err(_) => ("8", "the entry of the resource list is not an identity".to_owned()),
            },
            [] => ("8", "the request has no resource list with an entry".to_owned()),
            entries => ("9", format!("the resource list has {} entries", entries.len())),
        };
        Err(self.forbidden(WarningCode::NO_CALLED_PARTY, (step, "7", "4"), reason))
    }

    fn authorise_private_call(&self, caller: &Party) -> Result<(), Refusal> {
        self.require(caller, Right::PrivateCall, WarningCode::NO_PRIVATE_CALLS, ("10", "8", "9"))
    }

    fn authorise_commencement(&self, caller: &Party) -> Result<(), Refusal> {
        match self.message.header(Name::AnswerMode).and_then(AnswerMode::parse) {
            Some(AnswerMode::Automatic) => self.require(
                caller,
                Right::AutomaticCommencement,
                WarningCode::NO_AUTOMATIC_COMMENCEMENT,
                ("11a", "9", "10a"),
            ),
            Some(AnswerMode::Manual) => self.require(
                caller,
                Right::ManualCommencement,
                WarningCode::NO_MANUAL_COMMENCEMENT,
                ("11b", "10", "10b"),
            ),
            None => Ok(()),
        }
    }

    fn authorise_callee(&self, caller: &Party, callee: &Identity) -> Result<(), Refusal> {
        let (profile, list) = (&caller.profile, &caller.profile.private_call_list);
        if list.is_empty() || list.contains(callee) || profile.allows(Right::PrivateCallToAnyUser) {
            return Ok(());
        }
        let reason = format!("{callee} is not on the private-call-list of profile {}", profile.name);
        Err(self.forbidden(WarningCode::CALLEE_NOT_ALLOWED, ("11c", "11", "10d"), reason))
    }

    fn validate_media(&self, settings: &Settings) -> Result<Description, Refusal> {
        read_first_sdp(self.service, self.sdp.as_ref(), settings)
            .map_err(|error| Refusal::open(Status::NOT_ACCEPTABLE_HERE, self.step(("12", "12", "14")), error))
    }

    /// A Priv-Answer-Mode of Manual is dropped from an INVITE and copied from a REFER. One of Auto takes the place of
    /// Answer-Mode.
    fn determine_commencement(&self, caller: &Party) -> Result<Commencement, Refusal> {
        match Commencement::of(self.message) {
            Commencement::Forced => {
                self.require(caller, Right::ForceAutoAnswer, WarningCode::NO_FORCED_ANSWER, ("16b", "17", "10c"))?;
                Ok(Commencement::Forced)
            }
            Commencement::ForcedManual(mode) if self.initiation == Initiation::OnDemand && !self.is_from_partner() => {
                Ok(mode.map_or(Commencement::Unspecified, Commencement::Requested))
            }
            other => Ok(other),
        }
    }

    fn require(&self, caller: &Party, right: Right, code: WarningCode, steps: Steps) -> Result<(), Refusal> {
        if caller.profile.allows(right) {
            return Ok(());
        }
        Err(self.forbidden(code, steps, format_args!("profile {} lacks {right}", caller.profile.name)))
    }

    fn forbidden(&self, code: WarningCode, steps: Steps, reason: impl Display) -> Refusal {
        Refusal::coded(Status::FORBIDDEN, code, self.step(steps), reason)
    }

    fn step(&self, (mcvideo, mcptt, by_refer): Steps) -> Clause {
        let clause = self.initiation.private_clause(self.service);
        match (self.initiation, self.service) {
            (Initiation::OnDemand, Service::McVideo) => clause.step(mcvideo),
            (Initiation::OnDemand, Service::McPtt) => clause.step(mcptt),
            (Initiation::Refer, Service::McVideo) => clause.step(by_refer),
            (Initiation::Refer, Service::McPtt) => clause,
        }
    }
}

/// The number of a step in TS 24.281, in TS 24.379, and in the clause of TS 24.281 for a REFER.
type Steps = (&'static str, &'static str, &'static str);

pub fn originating_clause(service: Service) -> Clause {
    Initiation::OnDemand.private_clause(service)
}

pub fn no_port(service: Service, error: &MediaError) -> Refusal {
    lack_of_resources(originating_clause(service).step("2"), &error.to_string())
}

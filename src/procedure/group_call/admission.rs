//! The checks on an INVITE for a group call that need no running call: those of the originating
//! participating function (TS 24.281 22.3.2.1.1, 9.2.1.3.1.1, 9.2.2.3.1.1), then the controlling function's.

use std::fmt::Display;
use std::sync::Arc;

use super::adhoc::{Selection, new_adhoc_group};
use super::conference::no_such_call;
use super::kind::{Kind, case_of, group_call_clause};
use crate::directory::{Group, GroupKind, Permit};
use crate::procedure::admitted::Admitted;
use crate::procedure::affiliation::{active_alias, affiliate_implicitly};
use crate::procedure::context::{Capacity, RequestContext};
use crate::procedure::emergency::{Details, EmergencyAuthorisation, EmergencyDecision, check_resource_priority};
use crate::procedure::interconnect::{B2buaPlan, Controller, affiliate_ahead, find_host, forward_invitation};
use crate::procedure::invitation::Invitation;
use crate::procedure::location::{location_report_of, malformed_location};
use crate::procedure::party::Party;
use crate::procedure::pre_established::SessionReservation;
use crate::procedure::refusal::{Clause, Refusal, lack_of_resources, no_such_function};
use crate::procedure::registration::determine_sender;
use crate::procedure::request::{Initiation, Request, accepts_icsi, claims_focus, session_in};
use crate::procedure::sdp::{check_media_statement, no_key_statement, read_first_sdp, require_control};
use crate::sip::{Hop, Incoming, Rejection};
use crate::wire::identity::Identity;
use crate::wire::rights::{Claim, Right};
use crate::wire::sdp::Description;
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Name, Parameters, Status};
use crate::wire::urgency::Urgency;
use crate::wire::warning::WarningCode;
use crate::wire::xml::extension::{Extension, MediaStatement, RequestId};
use crate::wire::xml::info::Info;
use crate::wire::xml::location::Report;
use crate::wire::xml::presence::Topic;

/// A user who may start a group call or join one.
#[derive(Debug)]
pub struct JoinRequest {
    pub service: Service,
    pub destination: Destination,
    /// Its bindings have changed by an implicit affiliation.
    pub has_affiliated: bool,
    /// What its call is to have. For one who rejoins by a session, only the call can verify that.
    pub urgency: Urgency,
    /// If it comes by REFER.
    pub reservation: Option<SessionReservation>,
    pub claim: Option<Claim>,
    pub request_id: Option<RequestId>,
    /// The signed body says that the offer is in clear for lack of the group's key.
    pub lacks_key: bool,
    pub party: Party,
    /// `None` at the limit of group calls.
    pub permit: Option<Permit>,
    pub way_back: Hop,
    pub offer: Description,
    /// These three are for the members' invitations.
    pub info: Info,
    pub location: Option<Report>,
    pub passed_on: Content,
}

#[derive(Debug)]
pub enum Destination {
    /// Its call, whether that is running or not.
    Group(Arc<Group>),
    /// A new group, or that of an alert.
    Adhoc(Identity, Selection),
    /// The opaque part of a session identity.
    Session(String),
}

/// One whom the originating participating function has let pass.
struct Caller {
    party: Party,
    permit: Option<Permit>,
    way_back: Hop,
    offer: Description,
    /// Another node of the cluster has passed its request on, and vouches for its affiliation.
    is_via_node: bool,
}

#[derive(Debug)]
pub struct Joining {
    pub invite: Box<Incoming>,
    pub join_request: JoinRequest,
}

impl Destination {
    pub fn group(&self) -> Option<&Identity> {
        match self {
            Self::Group(group) => Some(&group.id),
            Self::Adhoc(id, _) => Some(id),
            Self::Session(_) => None,
        }
    }
}

impl JoinRequest {
    pub fn user(&self) -> &Identity {
        &self.party.user.id
    }

    pub fn details(&self) -> Details {
        Details { report: self.location.clone(), request_id: self.request_id, ..Details::default() }
    }
}

/// The numbers are those of the steps of 22.3.2.1.1, and of 22.3.2.2.1 for a REFER. The other clauses have the same
/// checks.
pub fn admit_group_call(
    request: Request<'_>,
    kind: Kind,
    way_back: Hop,
    capacity: Capacity,
    context: &mut RequestContext<'_>,
) -> Result<Admitted, Refusal> {
    let service = request.service;
    let initiation = request.initiation;
    let step = |on_demand, by_refer| match (kind, initiation) {
        (Kind::Adhoc, Initiation::OnDemand) => Clause::of(service, "22.3.2.1.1", "17.3.2.1.1").step(on_demand),
        (Kind::Adhoc, Initiation::Refer) => Clause::of(service, "22.3.2.2.1", "17.3.2.2.1").step(by_refer),
        (Kind::Prearranged, _) => Clause::of(service, "9.2.1.3.1", "10.1.1.3.1"),
        (Kind::Chat, _) => Clause::of(service, "9.2.2.3.1", "10.1.2.3.1"),
    };
    request.check_resource_priority(context.settings)?;
    let session = session_in(request.message).map(str::to_owned);
    // Any other may find its call running, and then needs no room and perhaps no permit.
    let is_new_call = kind == Kind::Adhoc && session.is_none();
    if capacity == Capacity::Exhausted && is_new_call && !request.claimed.is_raised() {
        return Err(lack_of_resources(step("1", "1"), "the server holds calls.max-calls calls"));
    }
    let party = determine_sender(
        service,
        request.message,
        &request.sender,
        request.info.client_id.as_deref(),
        step("3", "3"),
        context,
    )?;
    check_local_policy(&party, kind, step("4", "4"))?;
    let offer = read_first_sdp(service, request.sdp.as_ref(), context.settings)
        .and_then(require_control)
        .map_err(|error| Refusal::open(Status::NOT_ACCEPTABLE_HERE, step("5", "12"), error))?;
    let permit = context.directory.group_calls[service.index()]
        .acquire(&party.user.id, request.limit(party.profile.max_group_calls));
    if permit.is_none() && is_new_call {
        return Err(too_many_calls(service, &party, step("6", "5")));
    }
    if !context.settings.hosted_services.contains(&service) {
        return Err(no_such_function(step("8", "7"), format_args!("calls.services leaves out {service}")));
    }
    let group = request
        .info
        .request_uri
        .clone()
        .filter(|_| kind != Kind::Adhoc || request.info.calls_alert_group == Some(true));
    let via = context.directory.partners.node_at(way_back).filter(|_| request.is_from_partner());
    let controller = match (kind, &session) {
        (Kind::Adhoc, Some(_)) => Controller::of_session(request.message, context)
            .filter(|controller| !request.is_from_partner() || controller.partner.node.is_some()),
        _ => request
            .find_controller(group.as_ref().unwrap_or(&party.user.id), step("8", "7"), context)?
            .or_else(|| find_host((service, group.as_ref()?), request.message, via.map(Arc::as_ref), context)),
    };
    if is_new_call && !party.profile.allows(Right::AdhocCall) {
        return Err(forbidden(
            WarningCode::NO_ADHOC_CALLS,
            step("9", "8"),
            format_args!("profile {} lacks {}", party.profile.name, Right::AdhocCall),
        ));
    }
    let caller = Caller { party, permit, way_back, offer, is_via_node: via.is_some() };
    match controller {
        Some(controller) => {
            check_for_other_node(&request, kind, &caller, &controller, context)?;
            forward(request, caller, controller, group, context).map(Admitted::from)
        }
        None => admit_here(request, kind, caller, session, context).map(Admitted::Group),
    }
}

/// The controlling function's checks, and what the participating function hands to it.
fn admit_here(
    mut request: Request<'_>,
    kind: Kind,
    Caller { party, permit, way_back, offer, is_via_node }: Caller,
    session: Option<String>,
    context: &mut RequestContext<'_>,
) -> Result<JoinRequest, Refusal> {
    let service = request.service;
    let is_new_call = kind == Kind::Adhoc && session.is_none();
    check_media_statement(service, &request.info, &offer)?;
    let Extension { request_id, media, .. } = request.info.callout;
    if is_new_call && offer.is_secure() && context.settings.preconfigured_group.is_none() {
        let content = Content::new().parts([no_key_statement(request_id).to_part(service)]);
        let rejection = Rejection {
            content,
            ..Rejection::because(Status::NOT_ACCEPTABLE_HERE, "there is no group key for ad hoc calls")
        };
        return Err(Refusal::new(rejection, group_call_clause(service, kind), "adhoc.preconfigured-group is not set"));
    }
    let location = store_reported_location(&mut request, &party, &offer, context)?;

    check_feature_tags(&request, kind)?;
    let claim = Claim::of_invite(service, &request.info)?;
    let destination = match (kind, session) {
        (Kind::Adhoc, Some(session)) => Destination::Session(session),
        (Kind::Adhoc, None) => select(&request, &party, context)?,
        _ => Destination::Group(find_group(&request, kind, &party, context)?),
    };
    let urgency = match destination.group() {
        Some(group) => {
            let case = case_of(service, kind, &party, group);
            case.check_not_cancelled(&request.info, context)?;
            authorise_indications(&case, claim.clone(), request.message, context)?.1
        }
        None => request.claimed,
    };
    let has_affiliated = match &destination {
        Destination::Group(group) if group.kind == GroupKind::Chat || claim.is_some() || is_via_node => {
            affiliate(service, group, &party, context)?
        }
        Destination::Group(group) => {
            require_affiliation(service, group, &party, context)?;
            false
        }
        Destination::Adhoc(..) | Destination::Session(_) => false,
    };
    // Steps 10 to 17. Neither Answer-Mode nor Priv-Answer-Mode is among these.
    let copied = [Name::AcceptContact, Name::RejectContact];
    let passed_on = copied
        .into_iter()
        .fold(Content::new(), |content, name| content.copy(name, request.message))
        .parts(request.other_parts);
    let Info { session_type, alias, broadcast, end_to_end_security, extensions, .. } = request.info;
    let calling_user = Some(party.user.id.clone());
    let alias = active_alias(service, &party, alias, context);
    let info =
        Info { session_type, calling_user, alias, broadcast, end_to_end_security, extensions, ..Info::default() };
    Ok(JoinRequest {
        service,
        destination,
        has_affiliated,
        urgency,
        reservation: None,
        claim,
        request_id,
        lacks_key: media == Some(MediaStatement::NoKey) && !offer.is_secure(),
        party,
        permit,
        way_back,
        offer,
        info,
        location,
        passed_on,
    })
}

/// Only the device's own node is sure to know of its affiliation.
fn check_for_other_node(
    request: &Request<'_>,
    kind: Kind,
    caller: &Caller,
    controller: &Controller,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    if controller.partner.node.is_some() && kind != Kind::Adhoc {
        let group = find_group(request, kind, &caller.party, context)?;
        if kind == Kind::Prearranged && !caller.is_via_node && !request.info.urgency().is_raised() {
            require_affiliation(request.service, &group, &caller.party, context)?;
        }
    }
    Ok(())
}

/// The rest of the participating function's steps, for a controlling function in another server.
fn forward(
    mut request: Request<'_>,
    Caller { party, permit, way_back, offer, .. }: Caller,
    controller: Controller,
    group: Option<Identity>,
    context: &RequestContext<'_>,
) -> Result<B2buaPlan, Refusal> {
    let service = request.service;
    let kind = request.info.session_type.as_ref().and_then(Kind::of).unwrap_or(Kind::Adhoc);
    let location = store_reported_location(&mut request, &party, &offer, context)?;
    let mut invitation = Invitation {
        location,
        ..Invitation::new(service, [&party.user.id; 2].map(Clone::clone), Info::default(), offer)
    };
    let mut party = Party { permit, ..party };
    let group = controller.session.as_ref().map(|session| session.group.clone()).or(group);
    let mut seat = None;
    if let Some(group) = &group {
        let permit = party.permit.take();
        // A node counts the calls that it controls.
        if controller.partner.node.is_none() {
            let taken = context.directory.seats.take((service, [party.user.id.clone(), group.clone()]), permit);
            seat = Some(taken.ok_or_else(|| too_many_calls(service, &party, group_call_clause(service, kind)))?);
        }
        invitation.callee = group.clone();
    }
    let (caller, is_for_node) = (party.without_permit(), controller.partner.node.is_some());
    let affiliates = kind == Kind::Chat || (kind == Kind::Prearranged && request.info.urgency().is_raised());
    invitation.resource_priority = request.resource_priority();
    invitation.passed_on = request.headers_passed_on(&party).parts(request.other_parts);
    invitation.info = request.info;
    let plan =
        forward_invitation((invitation, party), (request.message, &request.entries), controller, way_back, context)?;
    match group.filter(|_| affiliates).and_then(|group| affiliate_ahead(service, &caller, &group, context)) {
        Some(false) => Err(too_many_affiliations(&caller, group_call_clause(service, kind))),
        outcome => {
            let sender = Some(request.sender).filter(|_| is_for_node);
            Ok(B2buaPlan { seat, has_affiliated: outcome.is_some(), sender, ..plan })
        }
    }
}

/// Judges an INVITE's claim against its group's state, and gives the urgency that follows.
pub fn authorise_indications(
    case: &EmergencyAuthorisation<'_>,
    claim: Option<Claim>,
    invite: &Message,
    context: &RequestContext<'_>,
) -> Result<(EmergencyDecision, Urgency), Refusal> {
    let current = context.directory.emergencies.urgency_of(case.service, case.target);
    let decision = case.judge(claim, current, context)?;
    let urgency = decision.urgency(current);
    check_resource_priority(case.service, invite.list(Name::ResourcePriority), urgency, context.settings)?;
    Ok((decision, urgency))
}

fn select(request: &Request<'_>, caller: &Party, context: &mut RequestContext<'_>) -> Result<Destination, Refusal> {
    let Request { service, entries, info, .. } = request;
    let (id, selection) = match info.calls_alert_group {
        Some(true) => Selection::of_alert(*service, info.request_uri.as_ref(), caller, context)?,
        _ => (new_adhoc_group(context)?, Selection::of(*service, entries, info, &caller.user.id, context)?),
    };
    Ok(Destination::Adhoc(id, selection))
}

pub fn too_many_calls(service: Service, party: &Party, clause: Clause) -> Refusal {
    let reason = format_args!("{} has reached max-group-calls of profile {}", party.user.id, party.profile.name);
    Refusal::in_service(Status::BUSY_HERE, (WarningCode::TOO_MANY_GROUP_CALLS, service), clause, reason)
}

fn check_local_policy(party: &Party, kind: Kind, clause: Clause) -> Result<(), Refusal> {
    let code = match kind {
        _ if !party.profile.barred_calls.contains(&kind.session_type()) => return Ok(()),
        Kind::Adhoc => WarningCode::ADHOC_CALLS_BARRED,
        Kind::Prearranged => WarningCode::NO_PREARRANGED_CALLS,
        Kind::Chat => WarningCode::NO_CHAT_CALLS,
    };
    Err(forbidden(code, clause, format_args!("profile {} has this kind in barred-calls", party.profile.name)))
}

/// Step 17: with an implicit request or in an emergency, the caller's own report or else its last one.
fn store_reported_location(
    request: &mut Request<'_>,
    party: &Party,
    offer: &Description,
    context: &RequestContext<'_>,
) -> Result<Option<Report>, Refusal> {
    let is_urgent = request.info.urgency().is_raised();
    if !is_urgent {
        Report::among(&request.other_parts, request.service).map_err(malformed_location)?;
    }
    let report = location_report_of(request.service, &party.user.id, &mut request.other_parts, context);
    Ok(report.filter(|_| is_urgent || offer.control().is_some_and(|control| control.implicit_request)))
}

fn check_feature_tags(request: &Request<'_>, kind: Kind) -> Result<(), Refusal> {
    let (names, message) = (request.service.names(), request.message);
    let parameters = |header| message.list(header).map(|value| Parameters::split_off(value).1);
    let has_tags = parameters(Name::AcceptContact).any(|tags| tags.get(names.feature_tag).is_some())
        && accepts_icsi(message, request.service);
    let cause = match has_tags {
        false => "Accept-Contact lacks the service's feature tag or its ICSI",
        true if kind == Kind::Chat && claims_focus(message) => "the caller claims to be a focus",
        true => return Ok(()),
    };
    Err(Refusal::open(Status::FORBIDDEN, group_call_clause(request.service, kind), cause))
}

fn find_group(
    request: &Request<'_>,
    kind: Kind,
    party: &Party,
    context: &RequestContext<'_>,
) -> Result<Arc<Group>, Refusal> {
    let (service, id) = (request.service, request.info.request_uri.as_ref());
    let name = id.map_or("a request without request-uri", Identity::as_str);
    let refusal = |status, code, reason: &str| {
        Err(Refusal::in_service(
            status,
            (code, service),
            group_call_clause(service, kind),
            format_args!("{name} {reason}"),
        ))
    };
    match id.and_then(|id| context.directory.group(id)) {
        None => refusal(Status::NOT_FOUND, WarningCode::NO_SUCH_GROUP, "names no group"),
        Some(group) if group.is_disabled => refusal(Status::FORBIDDEN, WarningCode::GROUP_DISABLED, "is disabled"),
        Some(group) if !context.directory.is_member(&party.user.id, &group.id) => {
            refusal(Status::FORBIDDEN, WarningCode::NOT_A_MEMBER, &format!("has no member {}", party.user.id))
        }
        Some(group) if kind == Kind::Chat && group.kind != GroupKind::Chat => {
            refusal(Status::NOT_FOUND, WarningCode::IS_PREARRANGED, "is a prearranged group")
        }
        Some(group) if kind != Kind::Chat && group.kind == GroupKind::Chat => {
            refusal(Status::NOT_FOUND, WarningCode::IS_CHAT, "is a chat group")
        }
        Some(group) if group.is_preconfigured_only => {
            refusal(Status::FORBIDDEN, WarningCode::PRECONFIGURED_GROUP, "is preconfigured-only")
        }
        Some(group) => Ok(group.clone()),
    }
}

fn is_affiliated(service: Service, group: &Group, party: &Party, context: &RequestContext<'_>) -> bool {
    context.directory.has(context.now, (&party.user, Some(&party.client)), service, Topic::Groups, &group.id)
}

fn require_affiliation(
    service: Service,
    group: &Group,
    party: &Party,
    context: &RequestContext<'_>,
) -> Result<(), Refusal> {
    if is_affiliated(service, group, party, context) {
        return Ok(());
    }
    let reason = format_args!("this device of {} is not affiliated to {}", party.user.id, group.id);
    Err(forbidden(WarningCode::NOT_AFFILIATED, group_call_clause(service, group.kind.into()), reason))
}

/// Says whether it had to.
fn affiliate(service: Service, group: &Group, party: &Party, context: &RequestContext<'_>) -> Result<bool, Refusal> {
    if is_affiliated(service, group, party, context) {
        Ok(false)
    } else if affiliate_implicitly(service, party, &group.id, context) {
        Ok(true)
    } else {
        Err(too_many_affiliations(party, group_call_clause(service, group.kind.into())))
    }
}

fn too_many_affiliations(party: &Party, clause: Clause) -> Refusal {
    let reason = format_args!("{} has reached max-affiliations", party.user.id);
    Refusal::coded(Status::BUSY_HERE, WarningCode::TOO_MANY_AFFILIATIONS, clause, reason)
}

pub fn forbidden(code: WarningCode, clause: Clause, reason: impl Display) -> Refusal {
    Refusal::coded(Status::FORBIDDEN, code, clause, reason)
}

impl Joining {
    /// For when there is no call to join.
    pub fn no_such_call(&self) -> Refusal {
        no_such_call(group_call_clause(self.join_request.service, Kind::Adhoc))
    }
}

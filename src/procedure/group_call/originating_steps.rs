//! The bodies of the steps that the originating participating function has for every kind of group call. The files
//! that are named for a kind of call give the order and the step numbers.

use super::join_request::{JoinRequest, JoinTarget};
use super::kind::{GroupCallKind, controlling_clause};
use crate::procedure::affiliation::{ImplicitAffiliation, active_alias, affiliate_implicitly};
use crate::procedure::interconnect::{B2buaPlan, RemoteController, find_controller, find_host, forward_invitation};
use crate::procedure::{
    Admitted, CallParty, CallRequest, Clause, Invitation, OriginatedCall, Refusal, RequestContext,
    check_service_hosted, forbidden, malformed_location, read_first_sdp, require_control, take_location_report,
    unacceptable_media,
};
use crate::procedure_settings::Settings;
use crate::state::Permit;
use crate::wire::sip::Status;
use crate::wire::xml::MediaStatement;
use crate::wire::xml::location::LocationReport;
use crate::wire::xml::presence::MembershipKind;
use crate::wire::{Description, Identity, Indications, Info, Service, Urgency, WarningCode};

/// A request for a group call that has passed the checks of the originating participating function.
pub struct GroupCallRequest<'a> {
    pub request: CallRequest<'a>,
    pub kind: GroupCallKind,
    pub caller: CallParty,
    /// `None` if the caller is at its limit of group calls.
    pub permit: Option<Permit>,
    pub offer: Description,
    /// The location that is passed on to the members. [`Self::take_location`] sets this field.
    pub location: Option<LocationReport>,
}

/// Makes the first checks of a prearranged call and of a chat call, which both clauses have in the same order.
pub fn check_caller_and_offer<'a>(
    request: CallRequest<'a>,
    kind: GroupCallKind,
    clause: Clause,
    context: &RequestContext<'_>,
) -> Result<GroupCallRequest<'a>, Refusal> {
    // A lack of resources is not checked here, because the call of the group may be running already. `src/server/`
    // refuses with 500 if the request needs a new call and there is no capacity.

    // The public user identity of the caller has a binding. Otherwise 404, warning 141.
    let caller = request.determine_caller(clause, context)?;

    // Local policy (`barred-calls` in the profile) allows this kind of call. Otherwise 403.
    check_local_policy(&caller, kind, clause)?;

    // The SDP offer has the codec of the service, and a control channel. Otherwise 488.
    let offer = validate_group_media(&request, clause, context.settings)?;

    // The caller is below <MaxSimultaneousCallsN6>. The refusal (486, warning 103) comes later, from the call or from
    // `forward_group_call`, because the user may be counted in the call of this group already.
    let permit = count_group_call(&request, &caller, context);
    Ok(GroupCallRequest { request, kind, caller, permit, offer, location: None })
}

/// Refuses a kind of call that `barred-calls` in the profile of the caller names.
pub fn check_local_policy(party: &CallParty, kind: GroupCallKind, clause: Clause) -> Result<(), Refusal> {
    let code = match kind {
        _ if !party.profile.barred_calls.contains(&kind.session_type()) => return Ok(()),
        GroupCallKind::Adhoc => WarningCode::ADHOC_CALLS_BARRED,
        GroupCallKind::Prearranged => WarningCode::NO_PREARRANGED_CALLS,
        GroupCallKind::Chat => WarningCode::NO_CHAT_CALLS,
    };
    Err(forbidden(code, clause, format_args!("profile {} has this kind in barred-calls", party.profile.name)))
}

pub fn validate_group_media(
    request: &CallRequest<'_>,
    clause: Clause,
    settings: &Settings,
) -> Result<Description, Refusal> {
    let offer = read_first_sdp(request.service, request.sdp.as_ref(), settings).and_then(require_control);
    offer.map_err(|error| unacceptable_media(clause, error))
}

/// Counts the call against the caller's limit of group calls. Returns `None` at the limit.
pub fn count_group_call(request: &CallRequest<'_>, caller: &CallParty, context: &RequestContext<'_>) -> Option<Permit> {
    let limit = request.call_limit(caller.profile.max_group_calls);
    context.state.group_calls[request.service.index()].acquire(&caller.user.id, limit)
}

/// Finds the server that has the controlling function of the call: a partner, or the node of the cluster that hosts
/// the group. Returns `None` for this node.
pub fn find_group_controller(
    request: &CallRequest<'_>,
    kind: GroupCallKind,
    caller: &CallParty,
    clause: Clause,
    context: &RequestContext<'_>,
) -> Result<Option<RemoteController>, Refusal> {
    check_service_hosted(request.service, clause, context.settings)?;
    if kind == GroupCallKind::Adhoc
        && let Some(session) = request.session()
    {
        // The rejoin of a partner's user may go on to another node, but not to another partner.
        let is_allowed =
            |controller: &RemoteController| !request.is_from_partner() || controller.partner.node.is_some();
        return Ok(RemoteController::of_session(session, context).filter(is_allowed));
    }
    let group = named_group(&request.info, kind);
    let partner = find_controller(request, group.unwrap_or(&caller.user.id), clause, context)?;
    Ok(partner.or_else(|| find_host(request, group?, context)))
}

/// Builds the INVITE for a controlling function in another server (6.3.2.1.3).
pub fn forward_group_call(
    mut call: GroupCallRequest<'_>,
    controller: RemoteController,
    context: &RequestContext<'_>,
) -> Result<Admitted, Refusal> {
    call.take_location(context)?;
    let clause = call.controlling_clause();
    let GroupCallRequest { request, kind, caller, mut permit, offer, location } = call;
    let (service, user, is_for_node) = (request.service, caller.user.id.clone(), controller.partner.node.is_some());
    let group = controller.session.as_ref().map(|session| &session.group).or(named_group(&request.info, kind)).cloned();

    // All devices of a user in the call of one group share one permit. Another node counts its own calls.
    let mut shared_permit = None;
    if let Some(group) = &group {
        let permit = permit.take();
        if !is_for_node {
            let shared = context.state.shared_permits.acquire(service, &user, group, permit);
            shared_permit = Some(shared.ok_or_else(|| too_many_group_calls(service, &caller, clause))?);
        }
    }

    let affiliates =
        kind == GroupCallKind::Chat || (kind == GroupCallKind::Prearranged && request.info.urgency().is_raised());
    let invitation = Invitation {
        location,
        resource_priority: request.resource_priority(),
        forwarded: request.forwarded_headers(&caller).parts(request.other_parts),
        ..Invitation::new(service, user.clone(), group.clone().unwrap_or(user), request.info, offer)
    };
    let CallRequest { message, return_hop, entries, sender, .. } = request;
    let call = OriginatedCall {
        invitation,
        caller: CallParty { call_count: permit, ..caller.without_permit() },
        message,
        return_hop,
    };
    let plan = forward_invitation(call, &entries, controller, context)?;

    // Joining a chat call, or starting an urgent prearranged call, affiliates the device implicitly.
    let group =
        group.filter(|group| affiliates && context.directory.may_hold(&caller.user.id, MembershipKind::Groups, group));
    let affiliation = group.map(|group| affiliate_implicitly(service, &caller, &group, context));
    if affiliation == Some(ImplicitAffiliation::OverLimit) {
        return Err(too_many_affiliations(&caller, clause));
    }
    let has_affiliated = affiliation == Some(ImplicitAffiliation::Added);
    Ok(B2buaPlan { shared_permit, has_affiliated, sender: is_for_node.then_some(sender), ..plan }.into())
}

impl GroupCallRequest<'_> {
    pub fn controlling_clause(&self) -> Clause {
        controlling_clause(self.request.service, self.kind)
    }

    /// Removes the location report from the bodies, and stores the location. With an implicit request to send media or
    /// in an urgent call, that report is passed on, or else the last known location (22.3.2.1.1 step 17).
    pub fn take_location(&mut self, context: &RequestContext<'_>) -> Result<(), Refusal> {
        let Self { request, caller, offer, .. } = self;
        let is_urgent = request.info.urgency().is_raised();
        if !is_urgent {
            LocationReport::from_bodies(&request.other_parts, request.service).map_err(malformed_location)?;
        }
        let report = take_location_report(request.service, &caller.user.id, &mut request.other_parts, context);
        self.location = report.filter(|_| is_urgent || offer.control().is_some_and(|control| control.implicit_request));
        Ok(())
    }

    /// Builds the equivalent of the INVITE for the controlling function in this node (6.3.2.1.3), and adds the results
    /// of that function's checks.
    pub fn into_join_request(
        self,
        target: JoinTarget,
        indications: Option<Indications>,
        urgency: Urgency,
        context: &RequestContext<'_>,
    ) -> JoinRequest {
        let Self { request, caller, permit, offer, location, .. } = self;
        let forwarded = request.caller_preferences().parts(request.other_parts);
        let Info { session_type, alias, broadcast, end_to_end_security, extensions, callout, .. } = request.info;
        let alias = active_alias(request.service, &caller, alias, context);
        let info = Info { session_type, alias, broadcast, end_to_end_security, extensions, ..Info::default() };
        let info = Info { calling_user: Some(caller.user.id.clone()), ..info };
        JoinRequest {
            service: request.service,
            target,
            has_affiliated: false,
            urgency,
            reservation: None,
            indications,
            request_id: callout.request_id,
            lacks_key: callout.media == Some(MediaStatement::NoKey) && !offer.is_secure(),
            party: caller,
            permit,
            return_hop: request.return_hop,
            offer,
            info,
            location,
            forwarded,
        }
    }
}

/// The refusal of a user who is in as many group calls as the profile allows.
pub fn too_many_group_calls(service: Service, party: &CallParty, clause: Clause) -> Refusal {
    let reason = format_args!("{} has reached max-group-calls of profile {}", party.user.id, party.profile.name);
    Refusal::with_warning(Status::BUSY_HERE, WarningCode::TOO_MANY_GROUP_CALLS.for_service(service), clause, reason)
}

pub fn too_many_affiliations(party: &CallParty, clause: Clause) -> Refusal {
    let reason = format_args!("{} has reached max-affiliations", party.user.id);
    Refusal::with_warning(Status::BUSY_HERE, WarningCode::TOO_MANY_AFFILIATIONS, clause, reason)
}

/// The group in the info body. An ad hoc call names a group only if the call is for the group of an alert.
fn named_group(info: &Info, kind: GroupCallKind) -> Option<&Identity> {
    info.request_uri.as_ref().filter(|_| kind != GroupCallKind::Adhoc || info.calls_alert_group == Some(true))
}

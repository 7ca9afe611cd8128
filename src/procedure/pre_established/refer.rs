//! A REFER on a pre-established session: the steps that all kinds of call share. The step numbers are those of
//! TS 24.281 10.2.2.3.1.2.
//!
//! The REFER is read into a [`CallRequest`] (6.3.2.1.4). The procedure then continues in the file for the kind of call,
//! such as `private_call/originating_refer.rs` or `group_call/adhoc_originating_refer.rs`.

use std::fmt::Display;
use std::sync::Arc;

use super::establishment::establishment_clause;
use super::handle::{SessionHandle, SessionReservation};
use crate::procedure::group_call::{admit_adhoc_refer, admit_chat_call, admit_prearranged_call, group_refer_clause};
use crate::procedure::private_call::{
    ReferredPrivateCall, admit_private_refer, check_required_priority, refer_clause, refer_step,
    send_to_controlling_function,
};
use crate::procedure::registration::{authenticate_sender, determine_sender};
use crate::procedure::{
    Admitted, CallRequest, Capacity, Clause, EmergencyEffects, GroupCallKind, Initiation, Refusal, RequestContext,
    drop_info_bodies, forbidden, no_called_party, session_in_uri, too_many_calls_on_server, urgency_by_header,
};
use crate::security::ProtectionPolicy;
use crate::sip::IncomingRequest;
use crate::wire::refer::{ReferRequest, session_to_leave};
use crate::wire::sdp::{self, SdpError};
use crate::wire::sip::{Header, Status};
use crate::wire::{Description, Info, MediaKind, Part, Service, SessionType, Urgency, multipart};

/// The headers in the URI of an entry go into an INVITE, and the SIP parser takes no message with more than this many.
const MAX_URI_HEADERS: usize = 256;

/// The outcome of a REFER that has passed the checks.
#[expect(clippy::large_enum_variant, reason = "most REFERs start a call")]
pub enum ReferOutcome {
    Call(Admitted),
    /// The controlling function has refused a private call. The REFER still gets 200, because its response comes before
    /// the INVITE to the controlling function (steps 12 and 13).
    Failed(SessionReservation, Refusal),
    /// The REFER asks to leave the current call of the session.
    Leave(Arc<SessionHandle>),
}

/// Admits a REFER. `session_handle` is the session that the Request-URI names, if there is such a session.
pub fn admit_refer(
    refer: &IncomingRequest,
    session_handle: Option<Arc<SessionHandle>>,
    capacity: Capacity,
    effects: &mut EmergencyEffects,
    context: &mut RequestContext<'_>,
) -> Result<ReferOutcome, Refusal> {
    let (sender, message) = (authenticate_sender(refer, context)?, &refer.message);
    let target_dialog = message.header(Header::TargetDialog);
    let session_handle = session_handle
        .filter(|session_handle| target_dialog.is_none_or(|dialog| session_handle.is_dialog(dialog)))
        .ok_or_else(|| session_refusal(Status::DOES_NOT_EXIST, "there is no such pre-established session"))?;
    let (service, is_leaving) = (session_handle.service, session_to_leave(message).is_some());
    // Step 1 needs the urgency, so the bodies are read here. A failure to read them is reported at step 4 of the
    // private call, because the kind of call is then unknown.
    let bodies = read_bodies(refer, service, refer_clause(service).step("4"));
    let info = bodies.as_ref().ok().map(|(info, _)| info);
    let claimed_urgency =
        info.map_or(Urgency::Normal, Info::urgency).max(urgency_by_header(message, service, context.settings));
    let kind = info.and_then(|info| GroupCallKind::of(info.session_type.as_ref()?));
    // A refusal cites the clause for the kind of call. Only steps 1 to 3 of an ad hoc call have the same numbers.
    let step = |number| match kind {
        None => refer_clause(service).step(number),
        Some(kind @ GroupCallKind::Adhoc) if matches!(number, "1" | "3") => {
            group_refer_clause(service, kind).step(number)
        }
        Some(kind) => group_refer_clause(service, kind),
    };

    // Step 1: the server has the resources for another call. Otherwise 500 with Retry-After. An urgent call is exempt,
    // and so is a REFER that leaves a call or that may join a running call.
    let may_join = matches!(kind, Some(GroupCallKind::Prearranged | GroupCallKind::Chat));
    if capacity == Capacity::Exhausted && !(claimed_urgency.is_raised() || is_leaving || may_join) {
        return Err(too_many_calls_on_server(step("1")));
    }

    // Steps 2 and 3: the public user identity of the caller has a binding. Otherwise 404, warning 141.
    let caller =
        determine_sender(service, message, &sender, Some(&session_handle.party.client_id), step("3"), context)?;
    if caller.user.id != session_handle.party.user.id {
        return Err(session_refusal(Status::FORBIDDEN, "the pre-established session is another user's"));
    }
    if is_leaving {
        return Ok(ReferOutcome::Leave(session_handle));
    }

    // Step 4: Refer-To names a resource list with an info body. Otherwise 403, warning 145.
    let (mut info, ReferRequest { mut targets, mut headers, mut parts }) = bodies?;
    // Steps 5 and 6: the entries fit the session type. Otherwise 403, warning 145.
    let rejoined_call = resolve_entries(&mut info, &mut targets, kind, step)?;

    // 6.3.2.1.4: the SDP offer of the call is made from the media of the session, which must be free.
    let in_use = || session_refusal(Status::BUSY_HERE, "the pre-established session has a call already");
    let reservation = session_handle.reserve_for_caller().ok_or_else(in_use)?;
    let requested_media = multipart::remove_part(&mut parts, |part| part.has_type(sdp::CONTENT_TYPE));
    let requested_media = requested_media.map(|sdp| read_requested_media(service, &sdp)).transpose();
    let requested_media = requested_media.map_err(|error| session_refusal(Status::NOT_ACCEPTABLE_HERE, error))?;
    if headers.len() > MAX_URI_HEADERS {
        return Err(no_called_party(step("4"), "an entry has a header that cannot be used"));
    }
    // The session determines the service, so a client need not repeat the feature tags of the service.
    if !headers.iter().any(|(name, _)| *name == Header::AcceptContact) {
        headers.extend(service.accept_contact().map(|value| (Header::AcceptContact, value.to_string())));
    }
    let session = rejoined_call.as_deref().and_then(session_in_uri);
    let request = CallRequest {
        initiation: Initiation::Refer { session, uri_headers: &headers },
        service,
        message,
        sender,
        return_hop: reservation.negotiated().hop,
        info: Info { client_id: Some(session_handle.party.client_id.to_string()), ..info },
        claimed_urgency,
        entries: targets,
        sdp: Some(reservation.negotiated().remote_sdp_for_call(requested_media.as_ref()).to_part()),
        other_parts: parts,
    };
    // No clause for a REFER has a step for this check, but RFC 4412 requires the check for every call.
    let clause = if kind.is_some() { Clause::UNKNOWN_RESOURCE_PRIORITY } else { refer_step(service, "1") };
    check_required_priority(&request, clause, context.settings)?;

    let admitted = match kind {
        Some(GroupCallKind::Adhoc) => admit_adhoc_refer(request, caller, context)?,
        Some(GroupCallKind::Prearranged) => admit_prearranged_call(request, context)?,
        Some(GroupCallKind::Chat) => admit_chat_call(request, context)?,
        None => {
            let calls_alias = request.info.calls_alias == Some(true);
            let ReferredPrivateCall { call, controller } = admit_private_refer(request, caller, context)?;
            // Step 18: respond with 200. A caller who calls a functional alias needs the real response instead,
            // because a 300 names the holder.
            match send_to_controlling_function(call, controller, effects, context) {
                Err(refusal) if !calls_alias => return Ok(ReferOutcome::Failed(reservation, refusal)),
                outcome => outcome?,
            }
        }
    };
    Ok(ReferOutcome::Call(admitted.with_reservation(reservation)))
}

fn session_refusal(status: Status, cause: impl Display) -> Refusal {
    Refusal::with_cause(status, establishment_clause(), cause)
}

/// Reads the resource list and the bodies of a REFER. Returns the info body apart from the rest.
fn read_bodies(refer: &IncomingRequest, service: Service, clause: Clause) -> Result<(Info, ReferRequest), Refusal> {
    let mut referral = ReferRequest::parse(&refer.message, service).map_err(|error| no_called_party(clause, error))?;
    // The protection of the list covers the bodies in its URIs. Those bodies may have their own protection too.
    let unprotected = refer.security.unprotect_parts(referral.parts, ProtectionPolicy::default());
    let unprotected = unprotected.map_err(|cause| forbidden(cause.warning_code(), clause, cause))?;
    referral.parts = unprotected.into_iter().map(|unprotected| unprotected.part).collect();
    let info = Info::from_bodies(&referral.parts, service)
        .map_err(|error| no_called_party(clause, format_args!("malformed info body: {error}")))?;
    drop_info_bodies(&mut referral.parts);
    Ok((info.ok_or_else(|| no_called_party(clause, "no entry has an info body"))?, referral))
}

/// Reads the SDP of a REFER. For a call without floor control, the client keeps the control section of the session and
/// marks the section with "mc_no_floor_ctrl".
fn read_requested_media(service: Service, sdp: &Part) -> Result<Description, SdpError> {
    let mut requested = Description::parse(service, &sdp.content)?;
    if memchr::memmem::find(&sdp.content, b"mc_no_floor_ctrl").is_some() {
        requested.media.retain(|media| media.kind != Some(MediaKind::Control));
    }
    Ok(requested)
}

/// Steps 5 and 6, and 22.3.2.2.1 step 12a: checks the number of entries, and moves a group from the resource list into
/// the info body. Returns the session identity if the REFER rejoins an ad hoc call.
fn resolve_entries(
    info: &mut Info,
    targets: &mut Vec<String>,
    kind: Option<GroupCallKind>,
    step: impl Fn(&'static str) -> Clause,
) -> Result<Option<String>, Refusal> {
    match (kind, &targets[..]) {
        (Some(GroupCallKind::Adhoc), [uri]) if session_in_uri(uri).is_some() => return Ok(targets.pop()),
        (Some(GroupCallKind::Adhoc), _) if info.calls_alert_group != Some(true) => {}
        (Some(_), []) => {}
        (Some(_), [group]) => (info.request_uri, *targets) = (group.parse().ok(), Vec::new()),
        (None, [_]) if info.session_type == Some(SessionType::Private) => {}
        (None, [_]) => return Err(no_called_party(step("6a"), "the session type is not one that a REFER can start")),
        (None, []) => return Err(no_called_party(step("4"), "the request has no resource list with an entry")),
        (_, entries) => {
            return Err(no_called_party(step("5a"), format_args!("the resource list has {} entries", entries.len())));
        }
    }
    Ok(None)
}

//! A REFER on a pre-established session (TS 24.281 10.2.2.3.1.2 and 22.3.2.2.1). It is read into the INVITE that it
//! stands for (6.3.2.1.4), which then meets the checks of any other.

use std::fmt::Display;
use std::sync::Arc;

use super::establishment::establishment_clause;
use super::handle::{SessionHandle, SessionReservation};
use crate::procedure::admission::place_private_call;
use crate::procedure::admitted::Admitted;
use crate::procedure::context::{Capacity, RequestContext};
use crate::procedure::emergency::Effects;
use crate::procedure::group_call::{Kind, admit_group_call};
use crate::procedure::private_call::originate;
use crate::procedure::refusal::{Clause, Refusal, lack_of_resources};
use crate::procedure::registration::{determine_sender, identify_sender};
use crate::procedure::request::{Initiation, Request, drop_info_bodies, urgency_by_header};
use crate::security::hop::Switches;
use crate::sip::Incoming;
use crate::wire::multipart::{self, Part};
use crate::wire::referral::{Referral, session_to_leave};
use crate::wire::sdp::{self, Description, MediaKind, SdpError};
use crate::wire::service::Service;
use crate::wire::sip::{Content, Message, Name, Status, Uri};
use crate::wire::urgency::Urgency;
use crate::wire::warning::WarningCode;
use crate::wire::xml::info::{Info, SessionType};

/// A REFER that has passed.
#[expect(clippy::large_enum_variant, reason = "most are calls")]
pub enum Referred {
    Call(Admitted),
    /// It gets 200 all the same, since a private call's REFER is answered before the controlling function is asked.
    Failed(SessionReservation, Refusal),
    Leave(Arc<SessionHandle>),
}

/// `berth` is that of the session which the Request-URI names.
pub fn admit_refer(
    refer: &Incoming,
    session_handle: Option<Arc<SessionHandle>>,
    capacity: Capacity,
    effects: &mut Effects,
    context: &mut RequestContext<'_>,
) -> Result<Referred, Refusal> {
    let (sender, message) = (identify_sender(refer, context)?, &refer.message);
    let session_handle = session_handle
        .filter(|session_handle| {
            message.header(Name::TargetDialog).is_none_or(|dialog| session_handle.is_dialog(dialog))
        })
        .ok_or_else(|| {
            Refusal::open(Status::DOES_NOT_EXIST, establishment_clause(), "there is no such pre-established session")
        })?;
    let (service, is_leaving) = (session_handle.service, session_to_leave(message).is_some());
    let step = |number| Initiation::Refer.private_clause(service).step(number);
    let call = read(refer, service, step("4"));
    let asked = urgency_by_header(message, service, context.settings);
    let claimed = call.as_ref().map_or(Urgency::Normal, |(info, _)| info.urgency()).max(asked);
    let may_join = call
        .as_ref()
        .is_ok_and(|(info, _)| matches!(info.session_type, Some(SessionType::Prearranged | SessionType::Chat)));
    if capacity == Capacity::Exhausted && !(claimed.is_raised() || is_leaving || may_join) {
        return Err(lack_of_resources(step("1"), "the server holds calls.max-calls calls"));
    }
    let party = determine_sender(service, message, &sender, Some(&session_handle.party.client), step("3"), context)?;
    if party.user.id != session_handle.party.user.id {
        return Err(Refusal::open(
            Status::FORBIDDEN,
            establishment_clause(),
            "the pre-established session is another user's",
        ));
    }
    if is_leaving {
        return Ok(Referred::Leave(session_handle));
    }
    let (mut info, mut referral) = call?;
    let kind = info.session_type.as_ref().and_then(Kind::of);
    let target = address(&mut info, &mut referral.targets, kind, step)?;
    let in_use =
        || Refusal::open(Status::BUSY_HERE, establishment_clause(), "the pre-established session has a call already");
    let reservation = session_handle.lend_to_caller().ok_or_else(in_use)?;
    let wishes = multipart::take(&mut referral.parts, |part| part.is(sdp::CONTENT_TYPE));
    let wishes = wishes.map(|sdp| read_wishes(service, &sdp)).transpose();
    let wishes = wishes.map_err(|error| Refusal::open(Status::NOT_ACCEPTABLE_HERE, establishment_clause(), error))?;

    let target = target.unwrap_or_else(|| service.identity_in(&context.settings.domain));
    let invite = invite_for(message, &target, &referral.headers, service);
    let invite = invite.ok_or_else(|| no_called_party(step("4"), "an entry has a header that cannot be used"))?;
    let request = Request {
        initiation: Initiation::Refer,
        service,
        message: &invite,
        sender,
        info: Info { client_id: Some(session_handle.party.client.to_string()), ..info },
        claimed,
        entries: referral.targets,
        sdp: Some(reservation.terms().description(wishes.as_ref()).to_part()),
        other_parts: referral.parts,
    };
    let way_back = reservation.terms().hop;
    if let Some(kind) = kind {
        return Ok(Referred::Call(
            admit_group_call(request, kind, way_back, capacity, context)?.with_reservation(reservation),
        ));
    }
    let calls_alias = request.info.calls_alias == Some(true);
    match place_private_call(originate(request, capacity, context)?, (&invite, way_back), effects, context) {
        Ok(admitted) => Ok(Referred::Call(admitted.with_reservation(reservation))),
        // The caller needs the 300 that names the holder.
        Err(refusal) if calls_alias => Err(refusal),
        Err(refusal) => Ok(Referred::Failed(reservation, refusal)),
    }
}

/// Takes the info body out of the rest.
fn read(refer: &Incoming, service: Service, clause: Clause) -> Result<(Info, Referral), Refusal> {
    let mut referral = Referral::read(&refer.message, service).map_err(|error| no_called_party(clause, error))?;
    // Those in a URI are under the list's protection, and may have their own too.
    let opened = refer.shield.open_parts(referral.parts, Switches::default());
    let opened = opened.map_err(|breach| Refusal::coded(Status::FORBIDDEN, breach.code(), clause, breach))?;
    referral.parts = opened.into_iter().map(|opened| opened.part).collect();
    let info = Info::among(&referral.parts, service)
        .map_err(|error| no_called_party(clause, format_args!("malformed info body: {error}")))?;
    drop_info_bodies(&mut referral.parts);
    Ok((info.ok_or_else(|| no_called_party(clause, "no entry has an info body"))?, referral))
}

/// A call without control keeps the session's section for it, and marks that.
fn read_wishes(service: Service, sdp: &Part) -> Result<Description, SdpError> {
    let mut wishes = Description::parse(service, &sdp.content)?;
    if memchr::memmem::find(&sdp.content, b"mc_no_floor_ctrl").is_some() {
        wishes.media.retain(|media| media.kind != Some(MediaKind::Control));
    }
    Ok(wishes)
}

/// Steps 5 and 6, and step 12a of 22.3.2.2.1: a group moves from the list into the info body. Gives the session
/// identity of a call that is rejoined.
fn address(
    info: &mut Info,
    targets: &mut Vec<String>,
    kind: Option<Kind>,
    step: impl Fn(&'static str) -> Clause,
) -> Result<Option<String>, Refusal> {
    let names_session = |uri: &str| Uri::parse(uri).is_some_and(|uri| uri.parameters.get("gr").is_some());
    match (kind, &targets[..]) {
        (Some(Kind::Adhoc), [session]) if names_session(session) => return Ok(targets.pop()),
        (Some(Kind::Adhoc), _) if info.calls_alert_group != Some(true) => {}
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

/// Its head alone. The service is that of the session, so its tags need not be repeated.
fn invite_for(refer: &Message, target: &str, headers: &[(Name, String)], service: Service) -> Option<Message> {
    use Name::*;
    let own = [Via, MaxForwards, From, To, CallId, PAssertedIdentity, ResourcePriority, Require];
    let content =
        own.into_iter().fold(Content::new().header(CSeq, "1 INVITE"), |content, name| content.copy(name, refer));
    let lacks_tags = !headers.iter().any(|(name, _)| *name == AcceptContact);
    let content = content.headers(AcceptContact, service.accept_contact().into_iter().filter(|_| lacks_tags));
    let content = headers.iter().fold(content, |content, (name, value)| content.header(*name, value));
    Message::parse(content.finish(&["INVITE ", target, " SIP/2.0\r\n"])).ok()
}

fn no_called_party(clause: Clause, reason: impl Display) -> Refusal {
    Refusal::coded(Status::FORBIDDEN, WarningCode::NO_CALLED_PARTY, clause, reason)
}

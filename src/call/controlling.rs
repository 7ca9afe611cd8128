//! The controlling function's decisions in a private call, and on any call's control channel (TS 24.281 10.2.2.4,
//! TS 24.379 11.1.1.4).

use std::sync::Arc;
use std::time::Duration;

use super::emergency::{Bulletin, Case, Claim, Details, Ruling, Tidings, check_resource_priority};
use super::invitation::{Emergency, Invitation, Party};
use super::{CALLER, Clause, Desk, Refusal, Settings};
use crate::control::Ssrcs;
use crate::control::server::{Delivery, ImplicitRequest, Member};
use crate::directory::Raised;
use crate::sip::Leg;
use crate::wire::control::Priority;
use crate::wire::rights::{Alarm, Right, Scope};
use crate::wire::rtp::Ssrc;
use crate::wire::sdp::{Codec, ControlParameters, Description, Direction, MediaKind};
use crate::wire::service::Service;
use crate::wire::sip::{Name, Status};
use crate::wire::urgency::Urgency;
use crate::wire::xml::extension::{Extension, MediaStatement, RequestId};
use crate::wire::xml::info::{Info, SessionType};

/// 10.2.2.4.1 steps 1 to 3 and 6. Nothing else that the caller has claimed goes on unverified.
pub fn address_to_callee(
    invitation: &mut Invitation,
    caller: &Party,
    desk: &Desk<'_>,
    tidings: &mut Tidings,
) -> Result<(), Refusal> {
    let claim = Claim::of_invite(invitation.service, &invitation.info)?;
    check_media_statement(invitation.service, &invitation.info, &invitation.offer)?;
    invitation.callee = desk.resolve_callee(invitation.service, invitation.callee.clone(), &mut invitation.info)?;
    let case = Case {
        service: invitation.service,
        scope: Scope::Private,
        party: caller,
        target: &invitation.callee,
        called_alias: None,
    };
    case.check_not_cancelled(&invitation.info, desk)?;
    let Info { session_type, alias, called_alias, end_to_end_security, callout, extensions, .. } =
        std::mem::take(&mut invitation.info);
    let callout = Extension { request_id: callout.request_id, media: callout.media, ..Extension::default() };
    let (calling_user, request_uri) = (Some(invitation.caller.clone()), Some(invitation.callee.clone()));
    invitation.info = Info {
        session_type,
        calling_user,
        request_uri,
        alias,
        called_alias,
        end_to_end_security,
        callout,
        extensions,
        ..Info::default()
    };
    weigh_emergency(invitation, claim, caller, desk, tidings)
}

/// Steps 2 and 6.
fn weigh_emergency(
    invitation: &mut Invitation,
    claim: Option<Claim>,
    caller: &Party,
    desk: &Desk<'_>,
    tidings: &mut Tidings,
) -> Result<(), Refusal> {
    let (service, called_alias) = (invitation.service, invitation.info.called_alias.as_ref());
    let case = Case { service, scope: Scope::Private, party: caller, target: &invitation.callee, called_alias };
    let Ruling { granted, shortfall } = case.judge(claim, Urgency::Normal, desk)?;
    // What is raised to one who is no user could never be cancelled. That call is refused in a moment.
    if granted.is_some() && desk.directory.user_or_visitor(&invitation.callee).is_none() {
        return Ok(());
    }
    let details = Details {
        report: invitation.location.take(),
        request_id: invitation.info.callout.request_id,
        ..Details::default()
    };
    let bulletin = granted.map(|claim| case.enact(claim, details, desk, tidings).0);
    let is_callers = |raised: &Arc<Raised>| raised.alarm == Alarm::Emergency && raised.user == caller.user.id;
    let passed_on = std::mem::take(&mut invitation.passed_on);
    let Some(raised) = case.standing(desk).into_iter().find(is_callers) else {
        invitation.passed_on = passed_on.headers(Name::ResourcePriority, &invitation.resource_priority);
        return check_resource_priority(service, &invitation.resource_priority, Urgency::Normal, desk.settings);
    };
    if let Some(Bulletin { info, .. }) = &bulletin {
        let own = &mut invitation.info;
        (own.emergency, own.alert, own.organisation) = (info.emergency, info.alert, info.organisation.clone());
    }
    invitation.info.callout.stated_at = Some(desk.stamp());
    let priority = desk.settings.of(service).resource_priorities.of(Urgency::Emergency);
    let location = bulletin.as_ref().and_then(|bulletin| bulletin.location.clone());
    invitation.passed_on = passed_on.header(Name::ResourcePriority, priority).parts(location);
    invitation.emergency = Some(Emergency { raised, bulletin, shortfall }.into());
    Ok(())
}

/// SDP is not signed, so whoever is on the path could make a protected offer a clear one.
pub fn check_media_statement(service: Service, info: &Info, offer: &Description) -> Result<(), Refusal> {
    match info.callout.is_contradicted_by(offer) {
        true => Err(Refusal::open(
            Status::NOT_ACCEPTABLE_HERE,
            Clause::of(service, "6.6.3", "6.6.3"),
            "the SDP is in clear, but the signed body says that the media is protected",
        )),
        false => Ok(()),
    }
}

/// The body of a 488 on which a caller may come again in clear. The signature on the ID of `request` authenticates it.
pub fn no_key_statement(request_id: Option<RequestId>) -> Info {
    Info {
        callout: Extension { request_id, media: Some(MediaStatement::NoKey), ..Extension::default() },
        ..Info::default()
    }
}

/// 10.2.2.4.1 step 9: the value of the private call timer.
pub fn max_duration(invitation: &Invitation, parties: &[Party], settings: &Settings) -> Option<Duration> {
    let service = settings.of(invitation.service);
    let limit =
        if invitation.offer.control().is_some() { service.max_duration } else { service.max_duration_without_control };
    parties.iter().filter_map(|party| party.profile.max_private_call_duration).chain(limit).min()
}

/// What we offer on a control channel (14.2 of TS 24.581 and of TS 24.380).
pub fn control_offer(service: Service, party: &Party, header_ssrc: Ssrc) -> ControlParameters {
    ControlParameters {
        queueing: true,
        priority: above_default(party.profile.priority),
        reception_priority: above_default(party.profile.reception_priority).filter(|_| service == Service::McVideo),
        header_ssrc: Some(header_ssrc),
        ..Default::default()
    }
}

/// 14.3: nothing that the offer lacked, and no priority above the user's own. `granted` holds the
/// SSRCs of an implicit request that was granted.
pub fn control_answer(
    service: Service,
    party: &Party,
    offer: ControlParameters,
    header_ssrc: Ssrc,
    granted: Option<Ssrcs>,
) -> ControlParameters {
    let capped = |offered: Option<Priority>, limit| above_default(offered?.min(limit));
    ControlParameters {
        queueing: offer.queueing,
        priority: capped(offer.priority, party.profile.priority),
        reception_priority: capped(offer.reception_priority, party.profile.reception_priority),
        granted: offer.granted && granted.is_some(),
        implicit_request: granted.is_some(),
        audio_ssrc: granted.and_then(|ssrcs| ssrcs.audio),
        video_ssrc: granted.and_then(|ssrcs| ssrcs.video),
        header_ssrc: (service == Service::McVideo || offer.header_ssrc.is_some()).then_some(header_ssrc),
    }
}

/// The request to send that the caller's offer carries, if it does.
pub fn implicit_request(member: Leg, offer: ControlParameters) -> Option<ImplicitRequest> {
    let delivery = if offer.granted { Delivery::InAnswer } else { Delivery::Once };
    offer.implicit_request.then_some(ImplicitRequest { member, delivery })
}

/// What the kind of call lets a party do.
#[derive(Clone, Copy)]
pub struct Role {
    pub sends: bool,
    pub receives: bool,
}

/// In a private call. In a push call only the caller sends, in a pull call only the callee.
pub fn role(invitation: &Invitation, leg: Leg) -> Role {
    match invitation.info.session_type {
        Some(SessionType::VideoPush) => Role { sends: leg == CALLER, receives: leg != CALLER },
        Some(SessionType::VideoPull) => Role { sends: leg != CALLER, receives: leg == CALLER },
        _ => Role { sends: true, receives: true },
    }
}

/// A party, on the terms of its role and of its own description.
pub fn member(party: &Party, theirs: &Description, our_ssrc: Ssrc, Role { sends, receives }: Role) -> Member {
    let directions = || MediaKind::RTP.into_iter().filter_map(|kind| Some(theirs.stream(kind)?.direction));
    let control = theirs.control().unwrap_or_default();
    let proposed = |codec: Codec| theirs.stream(codec.kind())?.ssrc();
    Member {
        user: party.user.id.clone(),
        header_ssrc: control.header_ssrc.unwrap_or(our_ssrc),
        queueing: control.queueing,
        max_priority: control.priority.unwrap_or_default().min(party.profile.priority),
        urgency: Urgency::Normal,
        may_send: sends && directions().any(|direction| direction != Direction::ReceiveOnly),
        may_receive: receives && directions().any(|direction| direction != Direction::SendOnly),
        may_direct: party.profile.allows(Right::RevokeTransmit),
        proposed: Ssrcs { audio: proposed(Codec::AmrWb), video: proposed(Codec::H264) },
        max_streams: party.profile.max_video_streams,
    }
}

fn above_default(priority: Priority) -> Option<Priority> {
    (priority > Priority::default()).then_some(priority)
}

//! Negotiates the floor or transmission control channel in SDP (clause 14 of TS 24.380 and of TS 24.581).

use super::party::CallParty;
use crate::media_plane_control::Ssrcs;
use crate::media_plane_control::server::{GrantDelivery, ImplicitRequest, ParticipantInfo};
use crate::sip::LegId;
use crate::wire::sdp::{Codec, ControlParameters, Direction};
use crate::wire::{Description, MediaKind, Priority, Right, Service, Ssrc, Urgency};

/// The directions in which the kind of call lets a party use media.
#[derive(Clone, Copy)]
pub struct MediaRole {
    pub sends: bool,
    pub receives: bool,
}

/// Our offer for a control channel (14.2).
pub fn control_offer(service: Service, party: &CallParty, header_ssrc: Ssrc) -> ControlParameters {
    ControlParameters {
        queueing: true,
        priority: above_default(party.profile.priority),
        reception_priority: above_default(party.profile.reception_priority).filter(|_| service == Service::McVideo),
        header_ssrc: Some(header_ssrc),
        ..Default::default()
    }
}

/// Our answer for a control channel (14.3). The answer has no parameter that the offer lacked, and no priority above
/// that of the user's profile. `granted` has the SSRCs of an implicit request that has been granted.
pub fn control_answer(
    service: Service,
    party: &CallParty,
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

/// The implicit floor or transmission request in the offer of the caller, if there is one.
pub fn implicit_request(leg: LegId, offer: ControlParameters) -> Option<ImplicitRequest> {
    let delivery = if offer.granted { GrantDelivery::InAnswer } else { GrantDelivery::Once };
    offer.implicit_request.then_some(ImplicitRequest { leg, delivery })
}

/// Describes a party to the control server, from the party's profile, role and SDP.
pub fn control_participant(
    party: &CallParty,
    remote_sdp: &Description,
    our_ssrc: Ssrc,
    MediaRole { sends, receives }: MediaRole,
) -> ParticipantInfo {
    let directions = || MediaKind::RTP.into_iter().filter_map(|kind| Some(remote_sdp.stream(kind)?.direction));
    let control = remote_sdp.control().unwrap_or_default();
    let proposed = |codec: Codec| remote_sdp.stream(codec.kind())?.ssrc();
    ParticipantInfo {
        user: party.user.id.clone(),
        header_ssrc: control.header_ssrc.unwrap_or(our_ssrc),
        queueing: control.queueing,
        max_priority: control.priority.unwrap_or_default().min(party.profile.priority),
        urgency: Urgency::Normal,
        may_send: sends && directions().any(|direction| direction != Direction::ReceiveOnly),
        may_receive: receives && directions().any(|direction| direction != Direction::SendOnly),
        may_control_remotely: party.profile.allows(Right::RevokeTransmit),
        proposed_ssrcs: Ssrcs { audio: proposed(Codec::AmrWb), video: proposed(Codec::H264) },
        max_streams: party.profile.max_video_streams,
    }
}

fn above_default(priority: Priority) -> Option<Priority> {
    (priority > Priority::default()).then_some(priority)
}

//! Negotiates the floor or transmission control channel in SDP (clause 14 of TS 24.380 and of TS 24.581).

use super::party::Party;
use crate::control::Ssrcs;
use crate::control::server::{Delivery, ImplicitRequest, Member};
use crate::sip::Leg;
use crate::wire::control::Priority;
use crate::wire::rights::Right;
use crate::wire::rtp::Ssrc;
use crate::wire::sdp::{Codec, ControlParameters, Description, Direction, MediaKind};
use crate::wire::service::Service;
use crate::wire::urgency::Urgency;

/// The directions in which the kind of call lets a party use media.
#[derive(Clone, Copy)]
pub struct Role {
    pub sends: bool,
    pub receives: bool,
}

/// Our offer for a control channel (14.2).
pub fn control_offer(service: Service, party: &Party, header_ssrc: Ssrc) -> ControlParameters {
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

/// The implicit floor or transmission request in the offer of the caller, if there is one.
pub fn implicit_request(member: Leg, offer: ControlParameters) -> Option<ImplicitRequest> {
    let delivery = if offer.granted { Delivery::InAnswer } else { Delivery::Once };
    offer.implicit_request.then_some(ImplicitRequest { member, delivery })
}

/// Describes a party to the control server, from the party's profile, role and SDP.
pub fn control_member(party: &Party, theirs: &Description, our_ssrc: Ssrc, Role { sends, receives }: Role) -> Member {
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

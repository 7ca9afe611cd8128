//! SDP offer and answer for a server that anchors media (TS 24.281 6.3.2.1.1.1 and 6.3.2.1.2.1). Each side sees our
//! addresses with the other side's formats and attributes.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use rand::RngExt;

use super::context::CallContext;
use crate::procedure::{MediaError, media_ip};
use crate::relay::MediaPeer;
use crate::sip::LegId;
use crate::wire::sdp::{ControlParameters, Media, MediaContent, MediaFields, Origin, RtcpAddress};
use crate::wire::{Description, MediaKind};

/// Our port for each kind of stream that a leg has, and our IP address for those ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    pub by_kind: [Option<u16>; MediaKind::ALL.len()],
    pub ip: IpAddr,
}

impl Default for Ports {
    fn default() -> Self {
        Self { by_kind: Default::default(), ip: Ipv4Addr::UNSPECIFIED.into() }
    }
}

impl Ports {
    /// Connects the `wanted` streams of the peer's SDP to the relay, and disconnects the leg's other streams.
    pub fn connect(
        context: &mut CallContext<'_>,
        leg: LegId,
        remote_sdp: &Description,
        signalling_ip: IpAddr,
        wanted: impl Fn(MediaKind) -> bool,
    ) -> Result<Self, MediaError> {
        let mut ports = Self { ip: context.settings.media_address_for(media_ip(remote_sdp)), ..Self::default() };
        for kind in MediaKind::ALL {
            let media = remote_sdp.stream(kind).filter(|_| wanted(kind));
            if let Some(peer) = media.and_then(|media| MediaPeer::of(media, signalling_ip)) {
                ports.by_kind[kind.index()] = Some(context.media.connect(leg, kind, peer).ok_or(MediaError::NoPort)?);
            } else {
                context.media.disconnect(leg, kind);
            }
        }
        Ok(ports)
    }

    /// Reserves a port for each stream of the caller's offer. `expected` is the likely address of the peer's media.
    pub fn reserve(
        context: &mut CallContext<'_>,
        leg: LegId,
        expected: IpAddr,
        caller_sdp: &Description,
    ) -> Result<Self, MediaError> {
        let mut ports = Self::default();
        for (kind, _) in caller_sdp.streams() {
            ports.by_kind[kind.index()] = Some(context.media.reserve(leg, kind, expected).ok_or(MediaError::NoPort)?);
        }
        Ok(ports)
    }

    /// The ports of a pre-established session whose SDP is `ours`, for the streams that the call has.
    pub fn of_pre_established(ours: &Description, call: &Description) -> Self {
        let port = |kind| call.stream(kind).and(ours.stream(kind)?.address).map(|address| address.port());
        Self { by_kind: MediaKind::ALL.map(port), ip: ours.origin.address }
    }

    pub fn has(self, kind: MediaKind) -> bool {
        self.by_kind[kind.index()].is_some()
    }

    /// Whether any stream now has another address or port than our SDP gives.
    pub fn differ_from(self, ours: &Description) -> bool {
        let described = |kind| ours.stream(kind).and_then(|media| media.address);
        MediaKind::ALL.into_iter().any(|kind| self.has(kind) && self.address(kind) != described(kind))
    }

    pub fn write_into(self, ours: &mut Description) {
        ours.origin.address = self.ip;
        for kind in MediaKind::ALL {
            if let Some(position) = ours.position(kind) {
                ours.media[position].address = self.address(kind);
            }
        }
    }

    fn address(self, kind: MediaKind) -> Option<SocketAddr> {
        self.by_kind[kind.index()].map(|port| SocketAddr::new(self.ip, port))
    }
}

/// Builds our offer from the streams of the caller's offer. `expected` is the likely address of the peer's media.
pub fn build_offer(
    context: &mut CallContext<'_>,
    ports: Ports,
    expected: IpAddr,
    caller_sdp: &Description,
    control: ControlParameters,
) -> Description {
    let ports = Ports { ip: context.settings.media_address_for(expected), ..ports };
    let mut media = Vec::with_capacity(caller_sdp.streams().count());
    for (kind, offered) in caller_sdp.streams() {
        media.extend(ports.address(kind).map(|address| anchored_media(offered, address, offered.rtcp, control)));
    }
    Description { origin: origin(context, ports), lines: caller_sdp.lines.clone(), media }
}

/// Builds our answer to `offer`. The answer has the offer's media sections in the offer's order, each with the formats
/// and attributes that the callee has accepted.
pub fn build_answer(
    context: &mut CallContext<'_>,
    offer: &Description,
    callee_sdp: &Description,
    ports: Ports,
    control: ControlParameters,
) -> Description {
    let origin = origin(context, ports);
    let section = |(kind, offered): (Option<MediaKind>, &Media)| {
        let accepted = kind.and_then(|kind| callee_sdp.stream(kind).zip(ports.address(kind)));
        let Some((media, address)) = accepted else { return offered.rejected() };
        anchored_media(media, address, offered.rtcp, control)
    };
    Description { origin, lines: callee_sdp.lines.clone(), media: offer.sections().map(section).collect() }
}

/// Checks that a later offer keeps every stream that is in use. The offer may change a stream's address and direction,
/// and must keep its protocol and at least one of its formats.
pub fn check_reoffer(ours: &Description, offer: &Description, in_use: Ports) -> Result<(), MediaError> {
    let is_kept = |kind| {
        ours.stream(kind).zip(offer.stream(kind)).is_some_and(|(ours, offered)| {
            ours.content.fields().protocol == offered.content.fields().protocol
                && common_formats(ours, offered).next().is_some()
        })
    };
    let mut used = MediaKind::ALL.into_iter().filter(|kind| in_use.has(*kind));
    let is_unchanged = offer.media.len() == ours.media.len()
        && used.all(|kind| offer.position(kind) == ours.position(kind) && is_kept(kind));
    if is_unchanged { Ok(()) } else { Err(MediaError::Changed) }
}

/// Turns our SDP into the answer to a later offer, which must have passed [`check_reoffer`].
pub fn update_answer(ours: &mut Description, offer: &Description, ports: Ports) {
    ports.write_into(ours);
    for (ours, offered) in ours.media.iter_mut().zip(&offer.media).filter(|(ours, _)| ours.address.is_some()) {
        ours.rtcp = our_rtcp(offered.rtcp);
        ours.direction = offered.direction.reversed();
        let formats = common_formats(ours, offered).collect::<Vec<_>>().join(" ");
        ours.content = MediaContent::new(MediaFields { formats: &formats, ..ours.content.fields() });
    }
}

/// Copies the offer's formats into each of our streams that has no format in common with the offer.
pub fn adopt_formats(ours: &mut Description, offer: &Description) {
    for ours in ours.media.iter_mut().filter(|ours| ours.address.is_some()) {
        let offered = ours.kind.and_then(|kind| offer.stream(kind));
        if let Some(offered) = offered.filter(|offered| common_formats(ours, offered).next().is_none()) {
            ours.content = offered.content.clone();
        }
    }
}

/// Sets or clears the implicit request parameter. In an offer the parameter asks for the floor or for permission to
/// transmit. In an answer it accepts that request.
pub fn set_implicit_request(description: &mut Description, is_asked: bool) {
    for media in description.media.iter_mut().filter(|media| media.kind == Some(MediaKind::Control)) {
        media.control.implicit_request = is_asked;
    }
}

pub fn has_implicit_request(description: &Description) -> bool {
    description.control().is_some_and(|control| control.implicit_request)
}

fn common_formats<'a>(ours: &'a Media, remote_sdp: &'a Media) -> impl Iterator<Item = &'a str> {
    /// RTP has this many payload types.
    const MAX_FORMATS: usize = 128;
    let formats = |media: &'a Media| media.content.fields().formats.split_ascii_whitespace().take(MAX_FORMATS);
    formats(ours).filter(move |format| formats(remote_sdp).any(|other| other == *format))
}

/// A copy of a media section with our address and our control parameters.
fn anchored_media(media: &Media, address: SocketAddr, rtcp: RtcpAddress, control: ControlParameters) -> Media {
    let control = if media.kind == Some(MediaKind::Control) { control } else { ControlParameters::default() };
    Media { address: Some(address), rtcp: our_rtcp(rtcp), control, ..media.clone() }
}

fn our_rtcp(remote_sdp: RtcpAddress) -> RtcpAddress {
    if remote_sdp == RtcpAddress::Multiplexed { RtcpAddress::Multiplexed } else { RtcpAddress::NextPort }
}

fn origin(context: &mut CallContext<'_>, ports: Ports) -> Origin {
    Origin { id: context.random.random(), version: 1, address: ports.ip }
}

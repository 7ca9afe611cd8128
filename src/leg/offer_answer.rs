//! Offer and answer for a server that anchors media (6.3.2.1.1.1, 6.3.2.1.2.1): each side sees our
//! addresses with the other side's formats and attributes.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use rand::RngExt;

use super::context::Context;
use super::media::Peer;
use crate::procedure::{MediaError, ip_of};
use crate::sip::Leg;
use crate::wire::sdp::{ControlParameters, Description, Fields, Media, MediaContent, MediaKind, Origin, Rtcp};

/// Our port for each kind of stream that a leg has, and the address that goes with them.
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
    /// Ties the streams of `theirs` that are `wanted` to the relay, and lets the leg's others go.
    pub fn connect(
        context: &mut Context<'_>,
        leg: Leg,
        theirs: &Description,
        signalling: IpAddr,
        wanted: impl Fn(MediaKind) -> bool,
    ) -> Result<Self, MediaError> {
        let mut ports = Self { ip: context.settings.media_address_for(ip_of(theirs)), ..Self::default() };
        for kind in MediaKind::ALL {
            match theirs.stream(kind).filter(|_| wanted(kind)).and_then(|media| Peer::of(media, signalling)) {
                Some(peer) => {
                    ports.by_kind[kind.index()] =
                        Some(context.media.connect(leg, kind, peer).ok_or(MediaError::NoPort)?)
                }
                None => context.media.disconnect(leg, kind),
            }
        }
        Ok(ports)
    }

    /// Ports for the streams of the caller's offer, for someone at `expected`.
    pub fn reserve(
        context: &mut Context<'_>,
        leg: Leg,
        expected: IpAddr,
        callers: &Description,
    ) -> Result<Self, MediaError> {
        let mut ports = Self::default();
        for (kind, _) in callers.streams() {
            ports.by_kind[kind.index()] = Some(context.media.reserve(leg, kind, expected).ok_or(MediaError::NoPort)?);
        }
        Ok(ports)
    }

    /// Those of a pre-established session, for the streams of a call.
    pub fn lent(ours: &Description, call: &Description) -> Self {
        let port = |kind| call.stream(kind).and(ours.stream(kind)?.address).map(|address| address.port());
        Self { by_kind: MediaKind::ALL.map(port), ip: ours.origin.address }
    }

    pub fn has(self, kind: MediaKind) -> bool {
        self.by_kind[kind.index()].is_some()
    }

    /// Whether a stream is somewhere else than `ours` says.
    pub fn have_moved_from(self, ours: &Description) -> bool {
        MediaKind::ALL
            .into_iter()
            .any(|kind| self.has(kind) && self.address(kind) != ours.stream(kind).and_then(|media| media.address))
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

/// Our offer to someone at `expected`, from the streams of the caller's.
pub fn build_offer(
    context: &mut Context<'_>,
    ports: Ports,
    expected: IpAddr,
    callers: &Description,
    control: ControlParameters,
) -> Description {
    let ports = Ports { ip: context.settings.media_address_for(expected), ..ports };
    let mut media = Vec::with_capacity(callers.streams().count());
    media.extend(
        callers.streams().filter_map(|(kind, media)| Some(anchored(media, ports.address(kind)?, media.rtcp, control))),
    );
    Description { origin: origin(context, ports), lines: callers.lines.clone(), media }
}

/// Our answer to `offer`: its sections in its order, with what the callee made of each.
pub fn build_answer(
    context: &mut Context<'_>,
    offer: &Description,
    callees: &Description,
    ports: Ports,
    control: ControlParameters,
) -> Description {
    let origin = origin(context, ports);
    let section = |(kind, offered): (Option<MediaKind>, &Media)| {
        let accepted = kind.and_then(|kind| callees.stream(kind).zip(ports.address(kind)));
        accepted.map_or_else(|| offered.refused(), |(media, address)| anchored(media, address, offered.rtcp, control))
    };
    Description { origin, lines: callees.lines.clone(), media: offer.sections().map(section).collect() }
}

/// Checks that a later offer leaves every stream in use as it is, but for its address and direction.
pub fn check_reoffer(ours: &Description, offer: &Description, in_use: Ports) -> Result<(), MediaError> {
    let is_kept = |kind| {
        ours.stream(kind).zip(offer.stream(kind)).is_some_and(|(ours, offered)| {
            ours.content.fields().protocol == offered.content.fields().protocol
                && common_formats(ours, offered).next().is_some()
        })
    };
    let is_unchanged = offer.media.len() == ours.media.len()
        && MediaKind::ALL
            .into_iter()
            .filter(|kind| in_use.has(*kind))
            .all(|kind| offer.position(kind) == ours.position(kind) && is_kept(kind));
    if is_unchanged { Ok(()) } else { Err(MediaError::Changed) }
}

/// Turns our description into the answer to a later offer that [`check_reoffer`] has passed.
pub fn reanswer(ours: &mut Description, offer: &Description, ports: Ports) {
    ports.write_into(ours);
    for (ours, offered) in ours.media.iter_mut().zip(&offer.media).filter(|(ours, _)| ours.address.is_some()) {
        ours.rtcp = our_rtcp(offered.rtcp);
        ours.direction = offered.direction.reversed();
        let formats = common_formats(ours, offered).collect::<Vec<_>>().join(" ");
        ours.content = MediaContent::new(Fields { formats: &formats, ..ours.content.fields() });
    }
}

/// Takes an offer's formats for the streams that have none in common with it.
pub fn adopt_formats(ours: &mut Description, offer: &Description) {
    for ours in ours.media.iter_mut().filter(|ours| ours.address.is_some()) {
        let offered = ours.kind.and_then(|kind| offer.stream(kind));
        if let Some(offered) = offered.filter(|offered| common_formats(ours, offered).next().is_none()) {
            ours.content = offered.content.clone();
        }
    }
}

/// In an offer that is the implicit request, and in an answer its acceptance.
pub fn set_request_to_send(description: &mut Description, is_asked: bool) {
    for media in description.media.iter_mut().filter(|media| media.kind == Some(MediaKind::Control)) {
        media.control.implicit_request = is_asked;
    }
}

pub fn requests_to_send(description: &Description) -> bool {
    description.control().is_some_and(|control| control.implicit_request)
}

fn common_formats<'a>(ours: &'a Media, theirs: &'a Media) -> impl Iterator<Item = &'a str> {
    /// One for each payload type.
    const MAX_FORMATS: usize = 128;
    let formats = |media: &'a Media| media.content.fields().formats.split_ascii_whitespace().take(MAX_FORMATS);
    formats(ours).filter(move |format| formats(theirs).any(|other| other == *format))
}

fn anchored(media: &Media, address: SocketAddr, rtcp: Rtcp, control: ControlParameters) -> Media {
    let control = if media.kind == Some(MediaKind::Control) { control } else { ControlParameters::default() };
    Media { address: Some(address), rtcp: our_rtcp(rtcp), control, ..media.clone() }
}

fn our_rtcp(theirs: Rtcp) -> Rtcp {
    if theirs == Rtcp::Multiplexed { Rtcp::Multiplexed } else { Rtcp::NextPort }
}

fn origin(context: &mut Context<'_>, ports: Ports) -> Origin {
    Origin { id: context.random.random(), version: 1, address: ports.ip }
}

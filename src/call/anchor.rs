//! Offer and answer for a server that anchors media (6.3.2.1.1.1, 6.3.2.1.2.1): each side sees our
//! addresses with the other side's formats and attributes.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use rand::RngExt;

use super::{Context, Peer, Settings};
use crate::directory::Directory;
use crate::sip::{Hop, Leg};
use crate::wire::amr::Packing;
use crate::wire::multipart::Part;
use crate::wire::sdp::{
    Codec, ControlParameters, Description, Direction, Fields, Format, Media, MediaContent, MediaKind, Origin, Rtcp,
    SdpError,
};
use crate::wire::service::Service;

#[derive(Debug, thiserror::Error)]
pub enum MediaError {
    #[error("there is no SDP")]
    Missing,
    #[error(transparent)]
    Malformed(#[from] SdpError),
    #[error("the SDP has no stream with {0} at an IP address")]
    NoCodec(Codec),
    #[error("the SDP names {0}, to which media cannot be relayed")]
    Unreachable(SocketAddr),
    #[error("a group call or a pre-established session needs floor or transmission control")]
    NoControl,
    #[error("only addresses, ports and directions can change during a call")]
    Changed,
    #[error("every media port already has a stream from that address and port")]
    NoPort,
}

/// Whose description it is, where that matters.
#[derive(Clone, Copy)]
pub struct Author {
    /// Within a dialog, where its SIP comes from.
    signalling: Option<IpAddr>,
    /// A call that was saved in format 1 may have a hop from a node to itself, on which that node names its own ports.
    is_this_node: bool,
}

impl Author {
    pub fn in_dialog(hop: Hop, directory: &Directory) -> Self {
        let is_this_node = directory.partners.node_at(hop).is_some_and(|it| directory.partners.is_this_node(it));
        Self { signalling: Some(hop.remote.ip()), is_this_node }
    }
}

/// The first offer or answer of a device or a partner, if a call can be made of it.
pub fn read(service: Service, sdp: Option<&Part>, settings: &Settings) -> Result<Description, MediaError> {
    read_from(service, sdp, settings, Author { signalling: None, is_this_node: false })
}

pub fn read_from(
    service: Service,
    sdp: Option<&Part>,
    settings: &Settings,
    Author { signalling, is_this_node }: Author,
) -> Result<Description, MediaError> {
    let mut description = Description::parse(service, &sdp.ok_or(MediaError::Missing)?.content)?;
    // RFC 3264 8.4: the old way to ask for hold.
    for media in &mut description.media {
        let unspecified = media.address.as_mut().filter(|address| address.ip().is_unspecified());
        if let Some((address, signalling)) = unspecified.zip(signalling) {
            address.set_ip(signalling);
            media.direction = if media.direction.sends() { Direction::SendOnly } else { Direction::Inactive };
        }
    }
    let codec = Codec::required_by(service);
    if description.stream(codec.kind()).is_none_or(|media| media.formats_of(codec).next().is_none()) {
        return Err(MediaError::NoCodec(codec));
    }
    let addresses = description.streams().flat_map(|(_, media)| [media.address, media.rtcp_address()]);
    // Our description for a peer has one address.
    let is_ipv4 = ip_of(&description).is_ipv4();
    let is_reachable = |address: &SocketAddr| is_this_node || settings.may_relay_to(*address);
    let unreachable = addresses.flatten().find(|address| !is_reachable(address) || address.is_ipv4() != is_ipv4);
    unreachable.map_or(Ok(description), |address| Err(MediaError::Unreachable(address)))
}

pub fn require_control(offer: Description) -> Result<Description, MediaError> {
    offer.control().map(|_| offer).ok_or(MediaError::NoControl)
}

/// An offer's streams with one format each, as everyone in a group call is to use them.
pub fn common_formats_of(offer: &Description) -> Description {
    let narrowed = |(kind, media): (MediaKind, &Media)| {
        let media = match Codec::of(kind) {
            Some(codec) => media.narrowed_to(media.formats_of(codec).next()?.payload_type),
            None => media.clone(),
        };
        Some(Media { direction: Direction::SendReceive, rtcp: Rtcp::NextPort, ..media })
    };
    Description {
        origin: offer.origin,
        lines: offer.lines.clone(),
        media: offer.streams().filter_map(narrowed).collect(),
    }
}

/// Whether an offer has each of the common formats under the same number, and speech packed the same way.
pub fn has_formats(offer: &Description, common: &Description) -> bool {
    [Codec::H264, Codec::AmrWb].into_iter().all(|codec| {
        let Some((ours, theirs)) = common.stream(codec.kind()).zip(offer.stream(codec.kind())) else { return true };
        let essence = |format: Format<'_>| (format.payload_type, Packing::of(&format));
        ours.formats_of(codec)
            .map(essence)
            .all(|ours| theirs.formats_of(codec).map(essence).any(|theirs| theirs == ours))
    })
}

/// Our port for each kind of stream that a leg has, and the address that goes with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    pub(super) by_kind: [Option<u16>; MediaKind::ALL.len()],
    pub(super) ip: IpAddr,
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
pub fn offer(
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
pub fn answer(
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

fn ip_of(description: &Description) -> IpAddr {
    description
        .streams()
        .find_map(|(_, media)| media.address)
        .map_or(Ipv4Addr::UNSPECIFIED.into(), |address| address.ip())
}

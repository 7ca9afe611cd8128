//! Reads the SDP of a peer, and checks that the server can relay the media.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::refusal::{Clause, Refusal, unacceptable_media};
use crate::directory::Directory;
use crate::procedure_settings::Settings;
use crate::sip::Hop;
use crate::wire::amr::Packing;
use crate::wire::sdp::{Codec, Direction, Format, Media, RtcpAddress, SdpError};
use crate::wire::xml::{CalloutExtension, MediaStatement, RequestId};
use crate::wire::{Description, Info, MediaKind, Part, Service};

/// The reason why an SDP offer or answer cannot be used.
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

/// The facts about the sender of an SDP body that affect how the body is read.
#[derive(Clone, Copy)]
pub struct SdpSource {
    /// Within a dialog, the address from which the SIP messages of the sender come.
    signalling: Option<IpAddr>,
    /// A call that was saved in format 1 may have a hop from a node to itself. On that hop, the node names its own
    /// ports.
    is_this_node: bool,
}

impl SdpSource {
    pub fn in_dialog(hop: Hop, directory: &Directory) -> Self {
        let is_this_node = directory.partners.node_at(hop).is_some_and(|it| directory.partners.is_this_node(it));
        Self { signalling: Some(hop.remote.ip()), is_this_node }
    }
}

/// Reads the first offer or answer of a device or a partner, and checks that a call can use it.
pub fn read_first_sdp(service: Service, sdp: Option<&Part>, settings: &Settings) -> Result<Description, MediaError> {
    read_sdp(service, sdp, settings, SdpSource { signalling: None, is_this_node: false })
}

pub fn read_sdp(
    service: Service,
    sdp: Option<&Part>,
    settings: &Settings,
    SdpSource { signalling, is_this_node }: SdpSource,
) -> Result<Description, MediaError> {
    let mut description = Description::parse(service, &sdp.ok_or(MediaError::Missing)?.content)?;
    // An unspecified address is the old way to ask for hold (RFC 3264 8.4).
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
    // All streams must have one IP version, because our SDP for a peer has only one address.
    let is_ipv4 = media_ip(&description).is_ipv4();
    let is_reachable = |address: &SocketAddr| is_this_node || settings.may_relay_to(*address);
    let unreachable = addresses.flatten().find(|address| !is_reachable(address) || address.is_ipv4() != is_ipv4);
    unreachable.map_or(Ok(description), |address| Err(MediaError::Unreachable(address)))
}

pub fn require_control(offer: Description) -> Result<Description, MediaError> {
    offer.control().map(|_| offer).ok_or(MediaError::NoControl)
}

/// The streams of an offer, with one format each. Every participant of a group call must use these formats.
pub fn common_formats(offer: &Description) -> Description {
    let narrowed = |(kind, media): (MediaKind, &Media)| {
        let media = match Codec::of(kind) {
            Some(codec) => media.with_only_payload_type(media.formats_of(codec).next()?.payload_type),
            None => media.clone(),
        };
        Some(Media { direction: Direction::SendReceive, rtcp: RtcpAddress::NextPort, ..media })
    };
    let media = offer.streams().filter_map(narrowed).collect();
    Description { origin: offer.origin, lines: offer.lines.clone(), media }
}

/// Whether an offer has each of the common formats, with the same payload type and the same AMR packing.
pub fn has_formats(offer: &Description, common: &Description) -> bool {
    [Codec::H264, Codec::AmrWb].into_iter().all(|codec| {
        let Some((ours, theirs)) = common.stream(codec.kind()).zip(offer.stream(codec.kind())) else { return true };
        let format_key = |format: Format<'_>| (format.payload_type, Packing::of(&format));
        let is_offered = |key| theirs.formats_of(codec).map(format_key).any(|offered| offered == key);
        ours.formats_of(codec).map(format_key).all(is_offered)
    })
}

pub fn media_ip(description: &Description) -> IpAddr {
    let address = description.streams().find_map(|(_, media)| media.address);
    address.map_or(Ipv4Addr::UNSPECIFIED.into(), |address| address.ip())
}

/// Refuses an unprotected offer if the signed info body says that the media is protected. SDP is not signed, so an
/// attacker on the path could have removed the protection.
pub fn check_media_statement(service: Service, info: &Info, offer: &Description) -> Result<(), Refusal> {
    if !info.callout.is_contradicted_by(offer) {
        return Ok(());
    }
    let cause = "the SDP is in clear, but the signed body says that the media is protected";
    Err(unacceptable_media(Clause::of(service, "6.6.3", "6.6.3"), cause))
}

/// The info body of a 488 that allows the caller to try again without media protection. The body repeats the ID of the
/// request, so that its signature ties the body to that request.
pub fn no_key_info(request_id: Option<RequestId>) -> Info {
    Info::from(CalloutExtension { request_id, media: Some(MediaStatement::NoKey), ..CalloutExtension::default() })
}

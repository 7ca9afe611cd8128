use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::refusal::{Clause, Refusal};
use crate::directory::Directory;
use crate::settings::Settings;
use crate::sip::Hop;
use crate::wire::amr::Packing;
use crate::wire::multipart::Part;
use crate::wire::sdp::{Codec, Description, Direction, Format, Media, MediaKind, Rtcp, SdpError};
use crate::wire::service::Service;
use crate::wire::sip::Status;
use crate::wire::xml::extension::{Extension, MediaStatement, RequestId};
use crate::wire::xml::info::Info;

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
pub struct SdpSource {
    /// Within a dialog, where its SIP comes from.
    signalling: Option<IpAddr>,
    /// A call that was saved in format 1 may have a hop from a node to itself, on which that node names its own ports.
    is_this_node: bool,
}

impl SdpSource {
    pub fn in_dialog(hop: Hop, directory: &Directory) -> Self {
        let is_this_node = directory.partners.node_at(hop).is_some_and(|it| directory.partners.is_this_node(it));
        Self { signalling: Some(hop.remote.ip()), is_this_node }
    }
}

/// The first offer or answer of a device or a partner, if a call can be made of it.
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

pub fn ip_of(description: &Description) -> IpAddr {
    description
        .streams()
        .find_map(|(_, media)| media.address)
        .map_or(Ipv4Addr::UNSPECIFIED.into(), |address| address.ip())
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

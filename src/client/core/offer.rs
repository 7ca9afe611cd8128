//! Builds the client's SDP offers and answers (6.2.1 and 6.2.2 of TS 24.281 and of TS 24.379).

use std::fmt::Write;

use rand::RngExt;

use super::{Channel, Context, MediaSource};
use crate::client::media::Payload;
use crate::client::{CallKind, CallOptions, Track};
use crate::wire::amr::Packing;
use crate::wire::sdp::{
    CLEAR_RTP, Codec, ControlParameters, Direction, Format, Media, MediaFields, Origin, RtcpAddress, SECURE_RTP,
    SdpError,
};
use crate::wire::{Description, MediaKind, Part, Service, Ssrc};

const SPEECH_TYPE: u8 = 96;
const VIDEO_TYPE: u8 = 97;
/// H.264 Constrained High profile, level 3.1 (TS 26.281).
const VIDEO_PARAMETERS: &str = "profile-level-id=640c1f;packetization-mode=1";

/// Parses the server's offer or answer. The client never accepts `a=rtcp-mux`, so RTCP always has its own port.
pub fn read(service: Service, sdp: &Part) -> Result<Description, SdpError> {
    let mut description = Description::parse(service, &sdp.content)?;
    for media in description.media.iter_mut().filter(|media| media.rtcp == RtcpAddress::Multiplexed) {
        media.rtcp = RtcpAddress::NextPort;
    }
    Ok(description)
}

pub fn offer(context: &mut Context, options: &CallOptions) -> Description {
    let speech = match context.device.config.speech_packing {
        Packing::BandwidthEfficient => "mode-change-capability=2;max-red=0",
        Packing::OctetAligned => "octet-align=1;mode-change-capability=2;max-red=0",
    };
    let direction = match options.kind {
        CallKind::Private | CallKind::Adhoc | CallKind::Prearranged | CallKind::Chat => Direction::SendReceive,
        CallKind::VideoPush => Direction::SendOnly,
        CallKind::VideoPull => Direction::ReceiveOnly,
    };
    let mut section = |track, payload_type, parameters| {
        let format = Format { payload_type, parameters };
        Media { direction, ..rtp_section(context, options.service, track, CLEAR_RTP, format) }
    };
    let mut media = vec![section(Track::Speech, SPEECH_TYPE, speech)];
    if options.service == Service::McVideo {
        media.push(section(Track::Video, VIDEO_TYPE, VIDEO_PARAMETERS));
    }
    if options.has_control {
        let requests = options.has_implicit_request();
        let control = ControlParameters {
            queueing: context.device.config.queueing,
            priority: Some(context.device.config.max_priority).filter(|priority| priority.0 > 0),
            granted: requests,
            implicit_request: requests,
            header_ssrc: Some(Ssrc(context.random.random())),
            ..Default::default()
        };
        media.push(Media::control_channel(options.service, context.device.address(Channel::Control), control));
    }
    description(context, media)
}

/// Builds the answer to an offer. Returns `None` if the offer lacks the service's codec in a format that we support.
pub fn answer(context: &mut Context, service: Service, offer: &Description) -> Option<Description> {
    let mut accept = |kind: MediaKind, offered: &Media| {
        let Some(track) = Track::of(kind) else {
            let control = control_answer(context, offered.control);
            return Some(Media::control_channel(service, context.device.address(Channel::Control), control));
        };
        // One key protects all streams of a call, so the streams must be all SRTP or all RTP.
        let profile = if offer.is_secure() { SECURE_RTP } else { CLEAR_RTP };
        let protocol = Some(offered.content.fields().protocol).filter(|protocol| protocol.starts_with(profile))?;
        let (_, format) = Payload::choose(track, offered)?;
        // The `sprop-` parameters describe the offerer's stream, so the answer leaves them out.
        let kept = format.parameters.split(';').filter(|parameter| !parameter.trim().starts_with("sprop-"));
        let format = Format { parameters: &kept.collect::<Vec<_>>().join(";"), ..format };
        let direction = offered.direction.reversed();
        Some(Media { direction, ..rtp_section(context, service, track, protocol, format) })
    };
    let sections = offer
        .sections()
        .map(|(kind, offered)| kind.and_then(|kind| accept(kind, offered)).unwrap_or_else(|| offered.rejected()))
        .collect();
    let answer = description(context, sections);
    answer.stream(Codec::required_by(service).kind()).is_some().then_some(answer)
}

fn control_answer(context: &mut Context, offered: ControlParameters) -> ControlParameters {
    let priority = offered.priority.map(|offered| offered.min(context.device.config.max_priority));
    ControlParameters {
        queueing: offered.queueing && context.device.config.queueing,
        priority: priority.filter(|priority| priority.0 > 0),
        reception_priority: offered.reception_priority,
        header_ssrc: offered.header_ssrc.map(|_| Ssrc(context.random.random())),
        ..Default::default()
    }
}

fn rtp_section(context: &mut Context, service: Service, track: Track, protocol: &str, format: Format<'_>) -> Media {
    let Format { payload_type, parameters } = format;
    let (name, title, channels) = match (track, service) {
        (Track::Speech, Service::McPtt) => ("audio", "speech", "/1"),
        (Track::Speech, Service::McVideo) => ("audio", "audio component of MCVideo", "/1"),
        (Track::Video, _) => ("video", "video component of MCVideo", ""),
    };
    let codec = track.codec();
    let mut lines = format!("a=rtpmap:{payload_type} {}/{}{channels}\r\n", codec.encoding(), codec.clock_rate());
    // Writing to a String cannot fail.
    if !parameters.is_empty() {
        let _ = write!(lines, "a=fmtp:{payload_type} {parameters}\r\n");
    }
    let _ = match track {
        Track::Speech => write!(lines, "a=ptime:20\r\na=maxptime:240\r\n"),
        Track::Video => write!(lines, "a=rtcp-fb:{payload_type} nack pli\r\na=rtcp-fb:{payload_type} ccm fir\r\n"),
    };
    let _ = write!(lines, "a=ssrc:{} cname:{}\r\n", context.random.random::<u32>(), context.device.cname);
    let fields = MediaFields { name, protocol, formats: &payload_type.to_string(), title, lines: &lines };
    Media::new(track.kind(), fields, context.device.address(Channel::Rtp(track)))
}

fn description(context: &mut Context, media: Vec<Media>) -> Description {
    let address = context.device.address(Channel::Control);
    Description {
        origin: Origin { id: context.random.random(), version: 1, address: address.ip() },
        lines: None,
        media,
    }
}

/// The server's address for each of our media channels. The server sends from these addresses too.
pub fn sources_in(theirs: &Description) -> Vec<MediaSource> {
    let of_stream = |(kind, media): (_, &Media)| match Track::of(kind) {
        Some(track) => [
            media.address.map(|rtp| (Channel::Rtp(track), rtp)),
            media.rtcp_address().map(|rtcp| (Channel::Rtcp(track), rtcp)),
        ],
        None => [media.address.map(|address| (Channel::Control, address)), None],
    };
    theirs.streams().flat_map(of_stream).flatten().collect()
}

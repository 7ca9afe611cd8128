//! The fuzz targets for the parsers of network input. If Callout can also write a format, the target writes each
//! accepted input and parses the result again.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use callout::internals::security::digest::{Challenge, Credentials};
use callout::internals::security::srtp::{Cipher, MediaCipher, SenderRole};
use callout::internals::security::xml::{self as protected, XmlKeys};
use callout::internals::security::{Key, KeyPurpose, ProtectionPolicy, mikey};
use callout::internals::wire::control::ControlMessage;
use callout::internals::wire::refer::{self, ReferRequest};
use callout::internals::wire::sdp::{Codec, Description};
use callout::internals::wire::sip::{self, Framed, Framer, Message, MessageSummary, NameAddr, Uri, Via};
use callout::internals::wire::xml::conference::Roster;
use callout::internals::wire::xml::location::LocationReport;
use callout::internals::wire::xml::poc_settings::PocSettings;
use callout::internals::wire::xml::presence::{self, MembershipStatus};
use callout::internals::wire::xml::{Info, resource_lists};
use callout::internals::wire::{
    ResourcePriority, Warning, amr, h264, multipart, rtcp, rtp, stun, text, topology_hiding,
};
use callout::{Clip, Identity, Location, Packing, Service};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::SERVICES;
use crate::groups::mc_id;
use crate::world::{SERVER, UNIX_TIME};

pub const FULL_PROTECTION: ProtectionPolicy =
    ProtectionPolicy { confidentiality: true, integrity: true, control: true };
static KEY: LazyLock<Key> = LazyLock::new(|| Key::new(KeyPurpose::Csk, &mut StdRng::seed_from_u64(0)));
pub static XML_KEYS: LazyLock<XmlKeys> = LazyLock::new(|| XmlKeys::new(&KEY, "sip:alice@mc.example.org"));

/// Parses the input as one SIP message, and as a stream of SIP messages.
pub fn sip(input: &[u8]) {
    let chunk_size = input.last().map_or(1, |last| usize::from(*last) + 1);
    assert_eq!(frames_of(input, chunk_size), frames_of(input, usize::MAX));
    if let Ok(request) = Message::parse(Bytes::copy_from_slice(input)) {
        let head = sip::Head::of_response(&request, "192.0.2.1:9".parse().unwrap(), "tag");
        let _ = head.write_response(sip::Status::OK, &sip::Content::new()).summary();
    }
    let message = match Message::parse(Bytes::copy_from_slice(input)) {
        Ok(message) => message,
        Err(malformed) => return malformed.request.iter().for_each(|request| parse_every_header(request)),
    };
    parse_every_header(&message);
    assert_eq!(
        Message::parse(message.to_bytes()).map(|again| again.body().clone()).ok().as_ref(),
        Some(message.body())
    );
    let _ = (SERVICES.map(|service| ReferRequest::parse(&message, service)), refer::session_to_leave(&message));
    if let Ok(parts) = multipart::parts_of(&message) {
        parts.iter().for_each(|part| _ = (part.content_id(), part.has_type("text/plain")));
        let _ = multipart::join(&parts);
    }
}

/// The messages of a stream up to the first framing error, when the stream arrives in pieces of `size` octets.
fn frames_of(stream: &[u8], size: usize) -> Vec<Bytes> {
    let (mut framer, mut frames) = (Framer::default(), Vec::new());
    for piece in stream.chunks(size) {
        framer.buffer().extend_from_slice(piece);
        loop {
            match framer.poll() {
                Ok(Some(Framed::Message(bytes))) => frames.push(bytes),
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(_) => return frames,
            }
        }
    }
    frames
}

/// Passes each header value to the parsers of all headers.
fn parse_every_header(message: &Message) {
    let _ = (MessageSummary::of_received(message), message.top_via(), message.branch(), message.reason_phrase());
    let values = text::lines(message.head()).filter_map(|line| Some(line.split_once(':')?.1.trim()));
    for value in values.chain([message.request_uri()]) {
        let _ =
            (Challenge::parse(value), Credentials::parse(value), sip::seconds(value), topology_hiding::masked(value));
        let _ = (value.parse::<Location>(), text::from_base64(value), NameAddr::display_name(value));
        for item in sip::split_list(value, b',') {
            let _ = (Via::parse(item), Warning::parse(item), ResourcePriority::parse(item), sip::parse_ip(item));
            let uri = NameAddr::parse(item).inspect(|address| _ = address.tag()).map_or(item, |address| address.uri);
            let _ = Uri::parse(uri);
            if let Ok(identity) = uri.parse::<Identity>() {
                assert_eq!(identity.as_str().parse().ok().as_ref(), Some(&identity));
            }
        }
    }
}

/// Parses the input as an SDP session description.
pub fn sdp(input: &[u8]) {
    for service in SERVICES {
        let Ok(mut description) = Description::parse(service, input) else { continue };
        let _ = (description.control(), description.i_message(), description.is_secure());
        for (kind, media) in description.streams() {
            let _ = (media.rtcp_address(), media.ssrc(), media.rejected());
            for format in Codec::of(kind).into_iter().flat_map(|codec| media.formats_of(codec)) {
                let _ = (format.parameter("octet-align"), media.with_only_payload_type(format.payload_type));
            }
        }
        let again = Description::parse(service, description.to_text().as_bytes()).expect("we can read our own");
        assert_eq!(again.media.len(), description.media.len());
        description.mask_addresses();
        description.drop_initial_parameters();
    }
}

/// Parses the input as each kind of XML body.
pub fn xml(input: &[u8]) {
    let _ = (
        PocSettings::parse(input),
        Roster::parse(input),
        MembershipStatus::parse(input, &mc_id("alice")),
        Info::may_indicate_emergency(input),
    );
    if let Ok(entries) = resource_lists::parse(input) {
        assert_eq!(
            resource_lists::parse(&resource_lists::to_part(&entries).content).map(|it| it.len()),
            Ok(entries.len())
        );
    }
    for service in SERVICES {
        if let Ok(info) = Info::parse(service, input) {
            let again = Info::parse(service, &info.to_part(service).content).expect("we can read our own");
            assert_eq!((again.urgency(), &again.calling_user), (info.urgency(), &info.calling_user));
        }
        if let Ok(read) = presence::parse(input) {
            presence::parse(&presence::to_part(service, &mc_id("alice"), &read, presence::Purpose::Notify).content)
                .expect("we can read our own");
        }
        let mut part = LocationReport::of(service, Location::new(0.0, 0.0).unwrap()).body;
        part.content = Bytes::copy_from_slice(input);
        let _ = LocationReport::from_bodies(&[part], service);
    }
}

/// Parses the input as a MIKEY I_MESSAGE, and as a SIP message whose bodies are protected or in clear.
pub fn protection(input: &[u8]) {
    for purpose in [KeyPurpose::Csk, KeyPurpose::Pck] {
        let _ = mikey::precheck(&callout::internals::wire::mikey::decode_if_base64(input), purpose, UNIX_TIME);
    }
    let _ = (protected::key_named_in(input), protected::may_be_protected(input));
    let Some(Ok(parts)) = Message::parse(Bytes::copy_from_slice(input)).ok().map(|it| multipart::parts_of(&it)) else {
        return;
    };
    for policy in [FULL_PROTECTION, ProtectionPolicy { integrity: false, ..FULL_PROTECTION }] {
        let _ = protected::unprotect(XML_KEYS.protect(&parts, policy), &[&XML_KEYS], policy);
        let _ = protected::unprotect(parts.clone(), &[&XML_KEYS], policy);
    }
}

/// Parses the input as a datagram on a media port.
pub fn packets(input: &[u8]) {
    let _ = (
        rtp::classify(input),
        stun::response(input, SERVER),
        stun::mapped_address(input),
        ControlMessage::first_kind_in(input),
    );
    if let Some((header, payload)) = rtp::RtpHeader::parse(input) {
        assert_eq!(rtp::RtpHeader::parse(&header.write(payload)).map(|(_, again)| again.len()), Some(payload.len()));
    }
    for (ssrc, message) in ControlMessage::parse_all(input) {
        let _ = (message.describe().count(), message.video_ssrc(), message.acknowledged());
        let kinds = Vec::from_iter(ControlMessage::parse_all(&message.write(ssrc)).map(|(_, again)| again.kind));
        assert_eq!(kinds, [message.kind]);
    }
    rtcp::packets(input).for_each(|packet| _ = packet.content());
    let mut copy = input.to_vec();
    rtcp::set_app_ssrc(&mut copy, rtp::Ssrc(1));
    rtcp::mask_sdes(&mut copy);

    let cipher = Cipher::new(&[1; 16], &[2; 12]);
    let _ = (cipher.unprotect_rtp(input, 7), cipher.unprotect_rtcp(input));
    cipher
        .protect_rtp(input, 7)
        .inspect(|encrypted| assert_eq!(cipher.unprotect_rtp(encrypted, 7).as_deref(), Some(input)));
    cipher
        .protect_rtcp(input, 7)
        .inspect(|encrypted| assert_eq!(cipher.unprotect_rtcp(encrypted), Some((input.to_vec(), 7))));
    let group = MediaCipher::group(Service::McPtt, vec![KEY.clone()], "sip:a@b", &mut StdRng::seed_from_u64(0));
    for mut cipher in group.into_iter().chain([MediaCipher::private(Service::McPtt, &KEY, SenderRole::Callee)]) {
        let _ = (cipher.unprotect(input), cipher.protect(input).map(|encrypted| cipher.unprotect(&encrypted)));
    }
}

/// Parses the input as a media file, as one RTP payload, and as several payloads that are separated by `PAYLOAD_END`.
pub fn media(input: &[u8]) {
    const PAYLOAD_END: u8 = 0xfe;
    let _ = (Clip::h264(input, Duration::from_millis(40)).map(|clip| clip.duration()), Clip::amr_wb(input));
    for packing in [Packing::BandwidthEfficient, Packing::OctetAligned] {
        for frame in amr::depacketise(input, packing).into_iter().flatten() {
            let again = amr::packetise(&frame, packing).and_then(|payload| amr::depacketise(&payload, packing));
            assert!(again.is_none_or(|frames| frames.len() == 1));
        }
    }
    let mut assembler = h264::Depacketiser::default();
    input.split(|octet| *octet == PAYLOAD_END).for_each(|payload| assembler.push(payload));
    for unit in assembler.finish().into_iter().chain(h264::access_units(input)) {
        let _ = (h264::is_key_frame(&unit), h264::has_parameter_sets(&unit));
        h264::packetise(&unit, 100).iter().for_each(|payload| assembler.push(payload));
    }
}

//! Describes an RTCP datagram: floor and transmission control messages, and RTCP reports.

use crate::security::srtp::split_last_word;
use crate::security::{KeyId, KeyPurpose};
use crate::wire::control::ControlMessage;
use crate::wire::rtcp::{self, RtcpContent};

/// Returns the key ID and the index of an SRTCP datagram, or `None` for plain RTCP. After its last packet, SRTCP has an
/// authentication tag, an index, and the ID of a CSK or an SPK.
fn srtcp_trailer(datagram: &[u8]) -> Option<(KeyId, u32)> {
    const ENCRYPTED: u32 = 1 << 31;
    let (rest, key) = split_last_word(datagram).map(|(rest, key)| (rest, KeyId(key)))?;
    let index = split_last_word(rest)?.1.checked_sub(ENCRYPTED)?;
    let is_clear = rtcp::packets(datagram).map(|packet| packet.body.len() + 4).sum::<usize>() == datagram.len();
    (!is_clear && (key.is_for(KeyPurpose::Csk) || key.is_for(KeyPurpose::Spk))).then_some((key, index))
}

/// Returns a title line followed by lines of detail, or no lines if the datagram is not worth showing.
pub fn describe_rtcp(datagram: &[u8], shows_reports: bool) -> Vec<String> {
    if let Some((key, index)) = srtcp_trailer(datagram) {
        let is_control = datagram.get(1) == Some(&rtcp::APPLICATION);
        let what = if is_control { "control message" } else { "report" };
        let title = format!("SRTCP {what}, encrypted under key {key}, index {index}");
        return if is_control || shows_reports { vec![title] } else { Vec::new() };
    }
    let mut lines = Vec::new();
    for (ssrc, message) in ControlMessage::parse_all(datagram) {
        let ack = if message.ack_required { ", acknowledgement required" } else { "" };
        lines.push(format!("{} ({} from {ssrc}{ack})", message.kind, message.kind.name().escape_ascii()));
        lines.extend(message.describe().map(|(name, value)| format!("{name}: {}", value.replace('\n', " "))));
    }
    let is_control = !lines.is_empty();
    for packet in rtcp::packets(datagram) {
        lines.push(match packet.content() {
            Some(RtcpContent::KeyFrameRequest { media }) => format!("RTCP key frame request for {media}"),
            Some(RtcpContent::Goodbye) => "RTCP BYE".to_owned(),
            Some(RtcpContent::SenderReport { sender, .. }) if shows_reports => {
                format!("RTCP sender report of {sender}")
            }
            Some(RtcpContent::ReceiverReport) if shows_reports => "RTCP receiver report".to_owned(),
            None if packet.packet_type == rtcp::APPLICATION && !is_control => {
                let name = packet.body.get(4..8).unwrap_or_default().escape_ascii();
                format!("RTCP APP {name}, subtype {}: not a known control message", packet.count)
            }
            _ => continue,
        });
    }
    lines
}

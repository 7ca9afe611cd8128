//! RTCP: reports (RFC 3550 6.4) and key frame requests (RFC 4585 6.3.1, RFC 5104 4.3.1).

use super::reader::Reader;
use super::rtp::Ssrc;
use super::topology_hiding::mask_addresses;

const SENDER_REPORT: u8 = 200;
pub const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
const GOODBYE: u8 = 203;
pub const APPLICATION: u8 = 204;
const PAYLOAD_FEEDBACK: u8 = 206;
const PICTURE_LOSS: u8 = 1;
const FULL_INTRA_REQUEST: u8 = 4;

/// One RTCP packet of a datagram, with its common header decoded.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub packet_type: u8,
    /// The five bits that hold a count, a format or a subtype.
    pub count: u8,
    pub body: &'a [u8],
}

/// The packets of a datagram, up to the first that is malformed.
pub fn packets(datagram: &[u8]) -> impl Iterator<Item = Packet<'_>> {
    let mut reader = Reader::new(datagram);
    std::iter::from_fn(move || {
        let first = reader.u8().filter(|first| first >> 6 == 2)?;
        let (packet_type, words) = (reader.u8()?, reader.u16()?);
        Some(Packet { packet_type, count: first & 0x1f, body: reader.take(usize::from(words) * 4)? })
    })
}

/// Sets the SSRC in the header of every APP packet. A participating function needs this, because the peer on each of
/// its two sides has named the SSRC that it wants (TS 24.581 6.4).
pub fn set_app_ssrc(datagram: &mut [u8], Ssrc(ssrc): Ssrc) {
    for_each_body(datagram, APPLICATION, |body| {
        body.iter_mut().zip(ssrc.to_be_bytes()).for_each(|(old, new)| *old = new)
    });
}

/// Hides the IP addresses in SDES items. A CNAME is often `user@address`.
pub fn mask_sdes(datagram: &mut [u8]) {
    for_each_body(datagram, SOURCE_DESCRIPTION, |body| {
        const SSRC_SIZE: usize = 4;
        let mut at = SSRC_SIZE;
        while let Some(&[item, length]) = body.get(at..at + 2) {
            if item == 0 {
                at = (at + 1).next_multiple_of(4) + SSRC_SIZE;
                continue;
            }
            let end = body.len().min(at + 2 + usize::from(length));
            mask_addresses(&mut body[at + 2..end]);
            at = end;
        }
    });
}

fn for_each_body(datagram: &mut [u8], packet_type: u8, mut change: impl FnMut(&mut [u8])) {
    let mut end = 0;
    for (found_type, length) in Vec::from_iter(packets(datagram).map(|packet| (packet.packet_type, packet.body.len())))
    {
        end += 4 + length;
        if found_type == packet_type {
            change(&mut datagram[end - length..end]);
        }
    }
}

/// Appends a packet, padding its body to whole words.
pub fn push_packet(datagram: &mut Vec<u8>, packet_type: u8, count: u8, body: &[&[u8]]) {
    let words = body.iter().map(|piece| piece.len()).sum::<usize>().div_ceil(4);
    let end = datagram.len() + 4 + words * 4;
    datagram.extend([0x80 | count, packet_type]);
    datagram.extend((words as u16).to_be_bytes());
    body.iter().for_each(|piece| datagram.extend_from_slice(piece));
    datagram.resize(end, 0);
}

/// The content of an RTCP packet, as far as we use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RtcpContent {
    SenderReport { sender: Ssrc, ntp_time: u64 },
    ReceiverReport,
    KeyFrameRequest { media: Ssrc },
    Goodbye,
}

impl Packet<'_> {
    pub fn content(&self) -> Option<RtcpContent> {
        let mut body = Reader::new(self.body);
        let sender = Ssrc(body.u32()?);
        Some(match (self.packet_type, self.count) {
            (SENDER_REPORT, _) => RtcpContent::SenderReport { sender, ntp_time: u64::from_be_bytes(body.array()?) },
            (RECEIVER_REPORT, _) => RtcpContent::ReceiverReport,
            (GOODBYE, _) => RtcpContent::Goodbye,
            (PAYLOAD_FEEDBACK, PICTURE_LOSS) => RtcpContent::KeyFrameRequest { media: Ssrc(body.u32()?) },
            (PAYLOAD_FEEDBACK, FULL_INTRA_REQUEST) => {
                body.skip(4);
                RtcpContent::KeyFrameRequest { media: Ssrc(body.u32()?) }
            }
            _ => return None,
        })
    }
}

/// The sender information of a sender report (RFC 3550 6.4).
#[derive(Clone, Copy, Debug)]
pub struct SenderInfo {
    pub ntp_time: u64,
    pub rtp_time: u32,
    pub packets: u32,
    pub octets: u32,
}

/// The reception statistics for one source (RFC 3550 6.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReportBlock {
    pub source: Ssrc,
    pub fraction_lost: u8,
    pub cumulative_lost: u32,
    pub highest_sequence: u32,
    pub jitter: u32,
    pub last_sender_report: u32,
    pub delay_since_sender_report: u32,
}

/// Builds a compound packet, which starts with a report and a CNAME as RFC 3550 6.1 requires.
pub struct CompoundPacket {
    sender: [u8; 4],
    datagram: Vec<u8>,
}

impl CompoundPacket {
    pub fn new(sender: Ssrc, cname: &str, sent: Option<SenderInfo>, received: &[ReportBlock]) -> Self {
        const CNAME: u8 = 1;
        let sender = sender.0.to_be_bytes();
        let received = &received[..received.len().min(31)];
        let sender_words = sent.into_iter().flat_map(|info| {
            [(info.ntp_time >> 32) as u32, info.ntp_time as u32, info.rtp_time, info.packets, info.octets]
        });
        let block_words = received.iter().flat_map(|block| {
            [
                block.source.0,
                u32::from(block.fraction_lost) << 24 | block.cumulative_lost.min(0x7f_ffff),
                block.highest_sequence,
                block.jitter,
                block.last_sender_report,
                block.delay_since_sender_report,
            ]
        });
        let report: Vec<u8> = sender_words.chain(block_words).flat_map(u32::to_be_bytes).collect();
        let report_type = if sent.is_some() { SENDER_REPORT } else { RECEIVER_REPORT };
        let cname = &cname.as_bytes()[..cname.len().min(255)];

        let mut datagram = Vec::with_capacity(128);
        push_packet(&mut datagram, report_type, received.len() as u8, &[&sender, &report]);
        push_packet(&mut datagram, SOURCE_DESCRIPTION, 1, &[&sender, &[CNAME, cname.len() as u8], cname, &[0]]);
        Self { sender, datagram }
    }

    pub fn key_frame_request(mut self, media: Ssrc) -> Self {
        push_packet(&mut self.datagram, PAYLOAD_FEEDBACK, PICTURE_LOSS, &[&self.sender, &media.0.to_be_bytes()]);
        self
    }

    pub fn goodbye(mut self) -> Self {
        push_packet(&mut self.datagram, GOODBYE, 1, &[&self.sender]);
        self
    }

    pub fn finish(self) -> Vec<u8> {
        self.datagram
    }
}

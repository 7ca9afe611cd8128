//! RTP packets (RFC 3550 5.1), and how to distinguish RTP from RTCP on a shared port (RFC 5761 4).

use std::fmt;

use rtp_rs::{RtpPacketBuilder, RtpReader};

/// A synchronisation source: the number that names one sender's stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Ssrc(pub u32);

impl fmt::Display for Ssrc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#010x}", self.0)
    }
}

/// The class of a datagram, which is all that the relay needs to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketClass {
    Media(Ssrc),
    /// RTP with no payload, which only holds a NAT open.
    KeepAlive,
    Rtcp,
    Invalid,
}

pub fn classify(datagram: &[u8]) -> PacketClass {
    const PADDING: u8 = 0x20;
    const EXTENSION_AND_CSRC_COUNT: u8 = 0x1f;
    match *datagram {
        [0x80..=0xbf, 192..=223, _, _, _, _, _, _, ..] => return PacketClass::Rtcp,
        [_, 192..=223, ..] => return PacketClass::Invalid,
        _ => {}
    }
    // The last octet of SRTP is not a padding count, so a padded packet is judged by its fixed
    // header alone.
    let Some(mut fixed) = datagram.first_chunk::<{ RtpReader::MIN_HEADER_LEN }>().copied() else {
        return PacketClass::Invalid;
    };
    let padded = fixed[0] & PADDING != 0;
    fixed[0] &= !(PADDING | EXTENSION_AND_CSRC_COUNT);
    let readable = if padded { &fixed[..] } else { datagram };
    match RtpReader::new(readable) {
        Ok(packet) if padded || !packet.payload().is_empty() => PacketClass::Media(Ssrc(packet.ssrc())),
        Ok(_) => PacketClass::KeepAlive,
        Err(_) => PacketClass::Invalid,
    }
}

/// The fixed header of an RTP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RtpHeader {
    pub payload_type: u8,
    pub marker: bool,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: Ssrc,
}

impl RtpHeader {
    /// The header and the payload of an unprotected packet.
    pub fn parse(datagram: &[u8]) -> Option<(Self, &[u8])> {
        let packet = RtpReader::new(datagram).ok().filter(|_| classify(datagram) != PacketClass::Rtcp)?;
        let header = Self {
            payload_type: packet.payload_type(),
            marker: packet.mark(),
            sequence: packet.sequence_number().into(),
            timestamp: packet.timestamp(),
            ssrc: Ssrc(packet.ssrc()),
        };
        Some((header, packet.payload()))
    }

    pub fn write(&self, payload: &[u8]) -> Vec<u8> {
        let packet = RtpPacketBuilder::new()
            .payload_type(self.payload_type)
            .marked(self.marker)
            .sequence(self.sequence.into())
            .timestamp(self.timestamp)
            .ssrc(self.ssrc.0)
            .payload(payload);
        let mut datagram = vec![0; packet.target_length()];
        packet.build_into_unchecked(&mut datagram);
        datagram
    }
}

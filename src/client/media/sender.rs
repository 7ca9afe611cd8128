//! One outgoing RTP stream: turns frames into packets, and keeps the statistics for RTCP sender reports.

use std::time::Duration;

use rand::{Rng, RngExt};

use super::{Layout, Payload};
use crate::client::Frame;
use crate::time::Moment;
use crate::wire::mikey::NTP_ERA_TO_UNIX;
use crate::wire::rtcp::SenderInfo;
use crate::wire::rtp::RtpHeader;
use crate::wire::{Ssrc, amr, h264};

/// The largest RTP payload. With its headers, a packet then fits the minimum MTU of IPv6.
const MAX_PAYLOAD: usize = 1188;

/// Packetises the frames of one track.
pub struct Sender {
    pub ssrc: Ssrc,
    pub payload: Payload,
    sequence: u16,
    first_timestamp: u32,
    packets: u32,
    octets: u32,
    packets_reported: u32,
    /// The media time of the last frame, and the time at which the frame was sent.
    last: Option<(Duration, Moment)>,
}

impl Sender {
    pub fn new(ssrc: Ssrc, payload: Payload, random: &mut impl Rng) -> Self {
        // The sequence starts in the lower half. An SRTP receiver that missed the start of the stream would also miss
        // an early rollover (RFC 3711 3.3.1).
        let (sequence, first_timestamp) = (random.random_range(0..u16::MAX / 2), random.random());
        Self { ssrc, payload, sequence, first_timestamp, packets: 0, octets: 0, packets_reported: 0, last: None }
    }

    /// Returns the RTP packets of a frame, or `None` if the frame is malformed.
    pub fn packetise(&mut self, now: Moment, frame: &Frame) -> Option<Vec<Vec<u8>>> {
        let (payloads, marker) = match self.payload.layout {
            // RFC 4867 4.1: the marker begins a talk spurt.
            Layout::Speech(packing) => {
                let continues = self.last.is_some_and(|(last, _)| frame.time.abs_diff(last) < amr::FRAME_DURATION * 2);
                (vec![amr::packetise(&frame.data, packing)?], !continues)
            }
            // RFC 6184 5.1: the marker ends a picture.
            Layout::Video { may_fragment, .. } => {
                (h264::packetise(&frame.data, if may_fragment { MAX_PAYLOAD } else { usize::MAX }), true)
            }
        };
        let (last, timestamp) = (payloads.len().checked_sub(1)?, self.timestamp(frame.time));
        self.last = Some((frame.time, now));
        let packets = payloads.iter().enumerate().map(|(number, payload)| {
            self.sequence = self.sequence.wrapping_add(1);
            self.packets = self.packets.wrapping_add(1);
            self.octets = self.octets.wrapping_add(payload.len() as u32);
            let (payload_type, marker) = (self.payload.payload_type, marker && number == last);
            RtpHeader { payload_type, marker, sequence: self.sequence, timestamp, ssrc: self.ssrc }.write(payload)
        });
        Some(packets.collect())
    }

    /// The sender information for the next report. `None` if nothing has been sent since the last report.
    pub fn report(&mut self, now: Moment, unix_time: Duration) -> Option<SenderInfo> {
        let has_sent = std::mem::replace(&mut self.packets_reported, self.packets) != self.packets;
        let (time, sent_at) = self.last.filter(|_| has_sent)?;
        let ntp_time = (((unix_time + NTP_ERA_TO_UNIX).as_nanos() << 32) / 1_000_000_000) as u64;
        let rtp_time = self.timestamp(time.saturating_add(now.since(sent_at)));
        Some(SenderInfo { ntp_time, rtp_time, packets: self.packets, octets: self.octets })
    }

    fn timestamp(&self, time: Duration) -> u32 {
        let rate = u128::from(self.payload.track().codec().clock_rate());
        self.first_timestamp.wrapping_add(((time.as_nanos() * rate + 500_000_000) / 1_000_000_000) as u32)
    }
}

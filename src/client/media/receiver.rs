//! One incoming RTP stream: turns packets into frames, and keeps the statistics for RTCP reports (RFC 3550 6.4.1).

use std::time::Duration;

use super::reorder::Reorder;
use super::{Layout, Payload};
use crate::client::{Frame, Track};
use crate::time::Moment;
use crate::wire::h264::{self, Depacketiser};
use crate::wire::rtcp::ReportBlock;
use crate::wire::rtp::RtpHeader;
use crate::wire::{Ssrc, amr};

/// An output of a [`Receiver`].
#[derive(Debug, PartialEq, Eq)]
pub enum Received {
    Frame(Frame),
    /// This number of packets was lost.
    Lost(u32),
}

/// Reorders and depacketises the RTP packets of one SSRC.
pub struct Receiver {
    pub ssrc: Ssrc,
    payload: Payload,
    reorder: Reorder<(RtpHeader, Vec<u8>)>,
    depacketiser: Depacketiser,
    /// The RTP timestamp of the picture in the depacketiser.
    picture: Option<u32>,
    decoding: Decoding,
    /// The last RTP timestamp, and its distance in clock ticks from the first timestamp.
    clock: Option<(u32, i64)>,
    statistics: Statistics,
}

/// Whether the application's decoder has the reference pictures for the next picture.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Decoding {
    NotBegun,
    Intact,
    NeedsKeyFrame,
}

#[derive(Default)]
struct Statistics {
    /// The lowest and highest extended sequence numbers.
    range: Option<(u64, u64)>,
    received: u64,
    /// The number of expected packets at the time of the last report.
    expected_prior: u64,
    /// The number of received packets at the time of the last report.
    received_prior: u64,
    transit: Option<u32>,
    /// The interarrival jitter, in sixteenths of a clock tick.
    jitter: u32,
    /// The middle 32 bits of the NTP time in the last sender report, and the arrival time of that report.
    sender_report: Option<(u32, Moment)>,
}

impl Receiver {
    pub fn new(ssrc: Ssrc, payload: Payload) -> Self {
        Self {
            ssrc,
            payload,
            reorder: Reorder::new(),
            depacketiser: Depacketiser::default(),
            picture: None,
            decoding: Decoding::NotBegun,
            clock: None,
            statistics: Statistics::default(),
        }
    }

    pub fn push(&mut self, now: Moment, header: RtpHeader, payload: &[u8]) {
        if let Some(number) = self.reorder.push(now, header.sequence, (header, payload.to_vec())) {
            let arrival = now.since(Moment::START).as_micros() * u128::from(self.clock_rate()) / 1_000_000;
            self.statistics.record_packet(number, (arrival as u32).wrapping_sub(header.timestamp));
        }
    }

    /// Outputs the frames and losses of all packets that need not wait any longer.
    pub fn drain(&mut self, now: Moment, output: &mut impl FnMut(Received)) {
        while let Some((lost, (header, payload))) = self.reorder.pop(now) {
            if lost > 0 {
                output(Received::Lost(lost));
            }
            match self.payload.layout {
                // Packets of other payload types, such as telephone events, share the sequence numbers and are skipped.
                _ if header.payload_type != self.payload.payload_type => {}
                Layout::Speech(packing) => {
                    let time = self.time_of(header.timestamp);
                    for (data, n) in amr::depacketise(&payload, packing).unwrap_or_default().into_iter().zip(0..) {
                        output(Received::Frame(Frame::new(Track::Speech, data, time + amr::FRAME_DURATION * n)));
                    }
                }
                Layout::Video { .. } => self.assemble(lost > 0, header, &payload, output),
            }
        }
    }

    /// Outputs everything that is still buffered.
    pub fn finish(mut self, now: Moment, output: &mut impl FnMut(Received)) {
        self.drain(now + Duration::from_secs(1), output);
        self.finish_picture(output);
    }

    pub fn deadline(&self) -> Option<Moment> {
        self.reorder.deadline()
    }

    pub fn needs_key_frame(&self) -> bool {
        self.decoding == Decoding::NeedsKeyFrame
    }

    pub fn record_sender_report(&mut self, now: Moment, ntp_time: u64) {
        self.statistics.sender_report = Some(((ntp_time >> 16) as u32, now));
    }

    /// The next reception report block. `None` if no packet has arrived since the last report.
    pub fn report(&mut self, now: Moment) -> Option<ReportBlock> {
        let statistics = &mut self.statistics;
        let (lowest, highest) = statistics.range.filter(|_| statistics.received > statistics.received_prior)?;
        let expected = highest - lowest + 1;
        let newly_expected = expected - statistics.expected_prior;
        let newly_lost = newly_expected.saturating_sub(statistics.received - statistics.received_prior);
        (statistics.expected_prior, statistics.received_prior) = (expected, statistics.received);
        let (last_sender_report, since) =
            statistics.sender_report.map_or((0, Duration::ZERO), |(id, at)| (id, now.since(at)));
        Some(ReportBlock {
            source: self.ssrc,
            fraction_lost: (newly_lost * 256 / newly_expected.max(1)) as u8,
            cumulative_lost: expected.saturating_sub(statistics.received) as u32,
            highest_sequence: (highest - (lowest & !0xffff)) as u32,
            jitter: statistics.jitter / 16,
            last_sender_report,
            delay_since_sender_report: (since.as_secs_f64() * 65536.0) as u32,
        })
    }

    /// Adds a packet to the current picture. A gap may have taken the end of one picture or the start of the next
    /// picture, so a gap damages both pictures.
    fn assemble(&mut self, follows_gap: bool, header: RtpHeader, payload: &[u8], output: &mut impl FnMut(Received)) {
        if follows_gap {
            self.depacketiser.mark_damaged();
        }
        if self.picture != Some(header.timestamp) {
            self.finish_picture(output);
        }
        if follows_gap {
            self.depacketiser.mark_damaged();
        }
        self.picture = Some(header.timestamp);
        self.depacketiser.push(payload);
        if header.marker {
            self.finish_picture(output);
        }
    }

    fn finish_picture(&mut self, output: &mut impl FnMut(Received)) {
        let (Some(timestamp), picture) = (self.picture.take(), self.depacketiser.finish()) else { return };
        let Some(mut picture) = picture else {
            self.decoding = Decoding::NeedsKeyFrame;
            return;
        };
        let is_key_frame = h264::is_key_frame(&picture);
        self.decoding =
            if is_key_frame || self.decoding == Decoding::Intact { Decoding::Intact } else { Decoding::NeedsKeyFrame };
        if let Layout::Video { parameter_sets, .. } = &self.payload.layout
            && is_key_frame
            && !h264::has_parameter_sets(&picture)
        {
            picture.splice(..0, parameter_sets.iter().copied());
        }
        output(Received::Frame(Frame::new(Track::Video, picture, self.time_of(timestamp))));
    }

    fn time_of(&mut self, timestamp: u32) -> Duration {
        let step = |(last, ticks): (u32, i64)| ticks.saturating_add((timestamp.wrapping_sub(last) as i32).into());
        let ticks = self.clock.map_or(0, step);
        self.clock = Some((timestamp, ticks));
        Duration::from_secs(ticks.max(0) as u64) / self.clock_rate()
    }

    fn clock_rate(&self) -> u32 {
        self.payload.track().codec().clock_rate()
    }
}

impl Statistics {
    fn record_packet(&mut self, number: u64, transit: u32) {
        self.range =
            Some(self.range.map_or((number, number), |(lowest, highest)| (lowest.min(number), highest.max(number))));
        self.received += 1;
        if let Some(last) = self.transit.replace(transit) {
            let change = (transit.wrapping_sub(last) as i32).unsigned_abs();
            self.jitter = (self.jitter - self.jitter / 16).saturating_add(change);
        }
    }
}

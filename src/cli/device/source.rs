//! The source of the media to send: files, or RTP from a local encoder.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use crate::cli::{Failure, file_error};
use crate::client::media::{Payload, Received, Receiver};
use crate::client::{Clip, Frame, Track};
use crate::config;
use crate::time::Moment;
use crate::transport::bind_udp;
use crate::transport::clock::{self, DeadlineTimer};
use crate::wire::rtcp::{self, RtcpContent};
use crate::wire::rtp::RtpHeader;
use crate::wire::{Description, Service};

const QUEUE_LENGTH: usize = 1024;

/// The media that `--send` names.
pub enum Source {
    None,
    Clip(Arc<Clip>),
    Live(Vec<Track>, mpsc::Receiver<Live>),
}

/// Input from a local encoder.
pub enum Live {
    Frame(Frame),
    /// The encoder has sent an RTCP BYE.
    End,
}

impl Source {
    pub fn open(files: &[PathBuf], frame_time: Duration) -> Result<Self, Failure> {
        let mut source = Self::None;
        for file in files {
            let bytes = std::fs::read(file).map_err(file_error(file))?;
            let has_extension = |wanted| file.extension().is_some_and(|extension| extension == wanted);
            let is_speech = bytes.starts_with(b"#!AMR") || has_extension("awb");
            let next = match config::decode(&bytes) {
                Ok(sdp) if sdp.lines().any(|line| line.trim() == "v=0") => listen(&sdp).map_err(file_error(file))?,
                Err(error) if has_extension("sdp") => return Err(file_error(file)(error)),
                _ if is_speech => Self::Clip(Clip::amr_wb(&bytes).map_err(file_error(file))?.into()),
                _ => Self::Clip(Clip::h264(&bytes, frame_time).map_err(file_error(file))?.into()),
            };
            let adds_a_track = next.tracks().iter().all(|track| !source.tracks().contains(track));
            source = match (source, next) {
                (Self::None, next) => next,
                (Self::Clip(first), Self::Clip(second)) if adds_a_track => {
                    Self::Clip(Arc::unwrap_or_clone(first).along_with(Arc::unwrap_or_clone(second)).into())
                }
                _ => return Err("--send takes one video file, one speech file, one of each, or one SDP file".into()),
            };
        }
        Ok(source)
    }

    pub fn tracks(&self) -> Vec<Track> {
        match self {
            Self::None => Vec::new(),
            Self::Clip(clip) => {
                Track::ALL.into_iter().filter(|track| clip.frames().iter().any(|frame| frame.track == *track)).collect()
            }
            Self::Live(tracks, _) => tracks.clone(),
        }
    }

    /// Waits for input from the encoder. Never completes if the source is not live.
    pub async fn next(&mut self) -> Option<Live> {
        let Self::Live(_, frames) = self else { return std::future::pending().await };
        frames.recv().await
    }
}

/// Binds the addresses in an encoder's SDP, and starts a task that receives each stream.
fn listen(sdp: &str) -> Result<Source, Failure> {
    // ffmpeg prints a title before the description.
    let lines = sdp.lines().map(str::trim).skip_while(|line| *line != "v=0").filter(|line| !line.is_empty());
    let sdp = Vec::from_iter(lines).join("\n");
    let description = Description::parse(Service::McVideo, sdp.as_bytes())?;
    let (sender, frames) = mpsc::channel(QUEUE_LENGTH);
    let mut tracks = Vec::new();
    for (track, media) in description.streams().filter_map(|(kind, media)| Some((Track::of(kind)?, media))) {
        let wrong_codec = || format!("its {} is not {}", media.content.fields().name, track.codec());
        let (payload, _) = Payload::choose(track, media).ok_or_else(wrong_codec)?;
        let bind = |address: SocketAddr| {
            let socket = bind_udp(address).and_then(UdpSocket::from_std);
            socket.map_err(|error| format!("cannot listen on {address}: {error}"))
        };
        let rtcp = media.rtcp_address().filter(|rtcp| Some(*rtcp) != media.address).map(bind).transpose()?;
        if let Some(rtp) = media.address.map(bind).transpose()? {
            tokio::spawn(receive(payload, rtp, rtcp, sender.clone()));
            tracks.push(track);
        }
    }
    if tracks.is_empty() {
        return Err("it describes no RTP stream at an IP address".into());
    }
    Ok(Source::Live(tracks, frames))
}

async fn receive(payload: Payload, rtp: UdpSocket, rtcp: Option<UdpSocket>, frames: mpsc::Sender<Live>) {
    let (mut rtp_buffer, mut rtcp_buffer, mut timer) = (vec![0; u16::MAX.into()], [0; 2048], DeadlineTimer::default());
    // The current stream, with the time at which it began. The time keeps the timestamps rising if the encoder
    // restarts.
    let mut stream: Option<(Receiver, Duration)> = None;
    let forward = |received, began| {
        if let Received::Frame(frame) = received {
            // The queue is full only while the call loop is not reading frames, and then the frame is dropped.
            let _ = frames.try_send(Live::Frame(Frame { time: frame.time + began, ..frame }));
        }
    };
    loop {
        let deadline = stream.as_ref().and_then(|(receiver, _)| receiver.deadline());
        let datagram = tokio::select! {
            biased;
            Ok(length) = rtp.recv(&mut rtp_buffer) => &rtp_buffer[..length],
            Some(length) = async { rtcp.as_ref()?.recv(&mut rtcp_buffer).await.ok() } => &rtcp_buffer[..length],
            () = poll_fn(|task| timer.poll(task, deadline)) => &[],
        };
        let now = clock::now();
        if let Some((header, data)) = RtpHeader::parse(datagram) {
            stream.take_if(|(receiver, _)| receiver.ssrc != header.ssrc);
            let begin = || (Receiver::new(header.ssrc, payload.clone()), now.since(Moment::START));
            stream.get_or_insert_with(begin).0.push(now, header, data);
        } else if rtcp::packets(datagram).any(|packet| packet.content() == Some(RtcpContent::Goodbye)) {
            if let Some((receiver, began)) = stream.take() {
                receiver.finish(now, &mut |received| forward(received, began));
            }
            let _ = frames.send(Live::End).await;
        }
        if let Some((receiver, began)) = &mut stream {
            receiver.drain(now, &mut |received| forward(received, *began));
        }
    }
}

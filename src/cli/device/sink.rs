//! The destinations of received media: files, or RTP to a local player.

use std::fs::File;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::cli::{Failure, file_error};
use crate::client::media::{Layout, Payload, Sender};
use crate::client::{Frame, Track};
use crate::time::Moment;
use crate::transport::clock;
use crate::wire::Ssrc;
use crate::wire::amr::{self, Packing};
use crate::wire::rtcp::CompoundPacket;

#[derive(clap::Args)]
pub struct SinkArguments {
    /// Saves the received media: video to a .h264 file, speech to an .awb file
    #[arg(long, value_name = "FILE", help_heading = "Media")]
    pub save: Vec<PathBuf>,
    /// Forwards the received video as local RTP, and writes this SDP file for a player
    #[arg(long, value_name = "FILE", help_heading = "Media")]
    pub video_out: Option<PathBuf>,
    /// Forwards the received speech as local RTP, and writes this SDP file for a player
    #[arg(long, value_name = "FILE", help_heading = "Media")]
    pub speech_out: Option<PathBuf>,
    /// The player's port for video. The port for speech is two higher
    #[arg(long, value_name = "PORT", default_value = "6000", value_parser = clap::value_parser!(u16).range(1..65532), help_heading = "Media")]
    out_port: u16,
}

/// All destinations of the received media.
pub struct Sinks {
    files: Vec<Recording>,
    players: Vec<Player>,
    /// Whether the current stream has had a key frame. Pictures before the first key frame cannot be decoded, and are
    /// dropped.
    has_key_frame: bool,
}

/// A file to which one track is saved.
struct Recording {
    track: Track,
    path: PathBuf,
    file: File,
}

/// An RTP stream to a local player.
struct Player {
    socket: UdpSocket,
    address: SocketAddr,
    sender: Sender,
    /// When the current sender's stream began. The player sees the streams of all senders as one stream.
    began: Option<Duration>,
}

pub fn track_of(file: &Path) -> Result<Track, Failure> {
    match file.extension().and_then(|extension| extension.to_str()).map(str::to_ascii_lowercase).as_deref() {
        Some("h264" | "264") => Ok(Track::Video),
        Some("awb") => Ok(Track::Speech),
        _ => Err(file_error(file)("--save writes video to a name that ends in .h264, and speech to one in .awb")),
    }
}

impl Sinks {
    pub fn create(arguments: &SinkArguments) -> Result<Self, Failure> {
        let mut sinks = Self { files: Vec::new(), players: Vec::new(), has_key_frame: false };
        for path in &arguments.save {
            let (track, mut file) = (track_of(path)?, File::create(path).map_err(file_error(path))?);
            file.write_all(if track == Track::Speech { amr::FILE_MAGIC } else { &[] }).map_err(file_error(path))?;
            sinks.files.push(Recording { track, path: path.clone(), file });
        }
        if let Some(sdp) = &arguments.video_out {
            sinks.players.push(Player::create(Track::Video, sdp, arguments.out_port)?);
        }
        if let Some(sdp) = &arguments.speech_out {
            sinks.players.push(Player::create(Track::Speech, sdp, arguments.out_port + 2)?);
        }
        Ok(sinks)
    }

    pub fn write(&mut self, frame: &Frame) -> Result<(), Failure> {
        if frame.track == Track::Video {
            self.has_key_frame = self.has_key_frame || frame.is_key_frame();
            if !self.has_key_frame {
                return Ok(());
            }
        }
        let players = self.players.iter_mut().filter(|player| player.sender.payload.track() == frame.track);
        players.for_each(|player| player.send(frame));
        self.save(frame.track, &frame.data)
    }

    /// Writes an empty frame for each lost speech packet. A speech file has no timestamps, so a lost frame must keep
    /// its place.
    pub fn write_loss(&mut self, track: Track, packets: u32) -> Result<(), Failure> {
        if track == Track::Speech { self.save(track, &amr::NO_DATA_FRAME.repeat(packets as usize)) } else { Ok(()) }
    }

    pub fn end_stream(&mut self) {
        self.has_key_frame = false;
        self.players.iter_mut().for_each(|player| player.began = None);
    }

    fn save(&mut self, track: Track, data: &[u8]) -> Result<(), Failure> {
        let mut files = self.files.iter_mut().filter(|recording| recording.track == track);
        files.try_for_each(|Recording { path, file, .. }| file.write_all(data).map_err(file_error(path)))
    }
}

impl Player {
    fn create(track: Track, sdp: &Path, port: u16) -> Result<Self, Failure> {
        const PAYLOAD_TYPE: u8 = 96;
        let video_layout = Layout::Video { may_fragment: true, parameter_sets: Vec::new() };
        let (name, parameters, layout) = match track {
            Track::Video => ("video", "packetization-mode=1", video_layout),
            Track::Speech => ("audio", "octet-align=1", Layout::Speech(Packing::OctetAligned)),
        };
        let (encoding, clock_rate, ip) = (track.codec().encoding(), track.codec().clock_rate(), Ipv4Addr::LOCALHOST);
        let text = format!(
            "v=0\no=- 0 0 IN IP4 {ip}\ns=Callout\nc=IN IP4 {ip}\nt=0 0\nm={name} {port} RTP/AVP {PAYLOAD_TYPE}\n\
             a=rtpmap:{PAYLOAD_TYPE} {encoding}/{clock_rate}\na=fmtp:{PAYLOAD_TYPE} {parameters}\n"
        );
        std::fs::write(sdp, text).map_err(file_error(sdp))?;
        let sender =
            Sender::new(Ssrc(rand::random()), Payload { payload_type: PAYLOAD_TYPE, layout }, &mut rand::rng());
        Ok(Self { socket: UdpSocket::bind((ip, 0))?, address: (ip, port).into(), sender, began: None })
    }

    fn send(&mut self, frame: &Frame) {
        let now = clock::now();
        let began = *self.began.get_or_insert(now.since(Moment::START));
        let frame = Frame { time: began + frame.time, ..frame.clone() };
        for packet in self.sender.packetise(now, &frame).unwrap_or_default() {
            // The player may not be running.
            let _ = self.socket.send_to(&packet, self.address);
        }
    }
}

impl Drop for Player {
    /// Sends an RTCP BYE, because ffmpeg finishes its output only then. ffmpeg reads the RTCP port before the RTP port,
    /// so the BYE is delayed until the last media has been read.
    fn drop(&mut self) {
        const TIME_TO_READ: Duration = Duration::from_millis(200);
        std::thread::sleep(TIME_TO_READ);
        let goodbye = CompoundPacket::new(self.sender.ssrc, "callout", None, &[]).goodbye().finish();
        let _ = self.socket.send_to(&goodbye, (self.address.ip(), self.address.port() + 1));
    }
}

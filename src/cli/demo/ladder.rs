//! Draws a ladder diagram of the messages between two clients and their server.

use bytes::Bytes;

use crate::client::Captured;
use crate::observe::MessageDirection;
use crate::time::Moment;
use crate::wire::Warning;
use crate::wire::control::ControlMessage;
use crate::wire::rtcp::{self, RtcpContent};
use crate::wire::rtp::{self, PacketClass};
use crate::wire::sip::{Header, Message, Method};

/// The number of characters between two neighbouring vertical lines.
const WIDTH: usize = 38;

/// The side of the server on which a client is drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Left,
    Right,
}

/// One arrow of the ladder.
struct Arrow {
    at: Moment,
    side: Side,
    direction: MessageDirection,
    label: Label,
}

enum Label {
    Message(String),
    /// All RTP in one direction between one client and the server. `size` is in bytes.
    Media {
        packets: usize,
        size: usize,
    },
}

#[derive(Default)]
pub struct Ladder(Vec<Arrow>);

impl Ladder {
    pub fn add(&mut self, side: Side, direction: MessageDirection, Captured { at, bytes, clear, .. }: &Captured) {
        let mut add = |label| self.0.push(Arrow { at: *at, side, direction, label });
        match rtp::classify(bytes) {
            PacketClass::Media(_) => {
                for entry in self.0.iter_mut().filter(|entry| (entry.side, entry.direction) == (side, direction)) {
                    if let Label::Media { packets, size } = &mut entry.label {
                        (*packets, *size) = (*packets + 1, *size + bytes.len());
                        return;
                    }
                }
                self.0.push(Arrow { at: *at, side, direction, label: Label::Media { packets: 1, size: bytes.len() } });
            }
            PacketClass::Rtcp => {
                let bytes = clear.as_deref().unwrap_or(bytes);
                let messages = ControlMessage::parse_all(bytes).filter(|(_, message)| message.acknowledged().is_none());
                messages.for_each(|(_, message)| add(Label::Message(message.kind.to_string())));
                let mut contents = rtcp::packets(bytes).filter_map(|packet| packet.content());
                if contents.any(|content| matches!(content, RtcpContent::KeyFrameRequest { .. })) {
                    add(Label::Message("RTCP: key frame, please".into()));
                }
            }
            _ if let Some(text) = sip_label(bytes) => add(Label::Message(text)),
            _ => {}
        }
    }

    /// Draws the arrows that have been added so far, and empties the ladder.
    pub fn draw(&mut self, left: &str, right: &str) -> String {
        self.0.sort_by_key(|entry| entry.at);
        let start = self.0.first().map_or(Moment::START, |entry| entry.at);
        let mut lines = vec![format!("{:>8}  {left:<near$}{:<WIDTH$}  {right}", "ms", "server", near = WIDTH - 1)];
        for Arrow { at, side, direction, label } in self.0.drain(..) {
            let (text, stroke) = match label {
                Label::Message(text) => (text, "-"),
                Label::Media { packets, size } => (format!("RTP: {packets} packets, {} kB", size / 1000), "="),
            };
            let shaft = format!("{stroke} {text} {}", stroke.repeat(WIDTH.saturating_sub(text.len() + 4)));
            let points_right = (side == Side::Left) == (direction == MessageDirection::In);
            let arrow = if points_right { format!("{shaft}>") } else { format!("<{shaft}") };
            let (left, right) = if side == Side::Left { (&*arrow, "") } else { ("", &*arrow) };
            lines.push(format!("{:>8.1}  |{left:<WIDTH$}|{right:<WIDTH$}|", at.since(start).as_secs_f64() * 1000.0));
        }
        lines.join("\n")
    }
}

fn sip_label(bytes: &Bytes) -> Option<String> {
    let message = Message::parse(bytes.clone()).ok()?;
    let warning = message.header(Header::Warning).and_then(|value| Warning::parse(value)?.code);
    match (message.status(), warning) {
        _ if message.method() == Method::Options => None,
        (None, _) => Some(message.method().to_string()),
        (Some(status), None) => Some(status.to_string()),
        (Some(status), Some(code)) => Some(format!("{status}, warning {}", code.0)),
    }
}

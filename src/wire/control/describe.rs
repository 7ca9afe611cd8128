//! Control messages spelled out for people.

use super::cause::Cause;
use super::{ControlMessage, Kind, Priority, Protocol, QueuePosition, Value};
use crate::wire::reader::Reader;
use crate::wire::rtp::Ssrc;

/// How a field's value is laid out.
#[derive(Clone, Copy)]
enum Shape {
    Octet,
    Number,
    Seconds,
    /// A number that picks one of these meanings.
    Choice(&'static [&'static str]),
    Outcome,
    Text,
    TextList,
    Ssrc,
    SsrcList,
    Cause,
    QueueInfo,
    Indicator,
    Location,
    FlowControl,
    MediaStreams,
    SessionIdentity,
    Octets,
}

impl ControlMessage {
    /// The name and the value of each field, in order. Text is as the sender wrote it.
    pub fn describe(&self) -> impl Iterator<Item = (String, String)> {
        self.raw_fields().map(|(id, value)| {
            let (name, shape) = match definition(self.kind.protocol(), id) {
                Some((name, shape)) => (name.to_owned(), shape),
                None => (format!("Unknown field {id}"), Shape::Octets),
            };
            (name, shape.spell(self.kind, value).unwrap_or_else(|| format!("malformed: {}", hex::encode(value))))
        })
    }
}

fn definition(protocol: Protocol, id: u8) -> Option<(&'static str, Shape)> {
    use Protocol::{Floor, Session, Transmission};
    const SOURCES: &[&str] =
        &["participant", "participating function", "controlling function", "non-controlling function"];
    Some(match (protocol, id) {
        (Session, _) => return session_definition(id),
        (Floor, 0) => ("Floor Priority", Shape::Octet),
        (Transmission, 0) => ("Transmission Priority", Shape::Octet),
        (_, 1) => ("Duration", Shape::Seconds),
        (_, 2) => ("Reject Cause", Shape::Cause),
        (_, 3) => ("Queue Info", Shape::QueueInfo),
        (Floor, 4) => ("Granted Party", Shape::Text),
        (Transmission, 4) => ("Transmitting User", Shape::Text),
        (_, 5) => ("Permission to Request", Shape::Choice(&["no", "yes"])),
        (_, 6) => ("User ID", Shape::Text),
        (_, 7) => ("Queue Size", Shape::Number),
        (_, 8) => ("Message Sequence Number", Shape::Number),
        (_, 9) => ("Queued User ID", Shape::Text),
        (_, 10) => ("Source", Shape::Choice(SOURCES)),
        (_, 11) => ("Track Info", Shape::Octets),
        (_, 12) => ("Message Type", Shape::Octet),
        (Floor, 13) => ("Floor Indicator", Shape::Indicator),
        (Transmission, 13) => ("Transmission Indicator", Shape::Indicator),
        (_, 14) => ("Audio SSRC", Shape::Ssrc),
        (Transmission, 15) => ("Result", Shape::Outcome),
        (Transmission, 16) => ("Message Name", Shape::Text),
        (Transmission, 17) => ("Overriding ID", Shape::Text),
        (Transmission, 18) => ("Overridden ID", Shape::Text),
        (Transmission, 19) => ("Reception Priority", Shape::Octet),
        (Transmission, 20) => ("Group Identity", Shape::Text),
        (Transmission, 21) | (Floor, 17) => ("Functional Alias", Shape::Text),
        (Transmission, 22) => ("Reception Mode", Shape::Choice(&["automatic", "manual"])),
        (Transmission, 23 | 24) => ("Video SSRC", Shape::Ssrc),
        (Floor, 15) => ("Granted Users", Shape::TextList),
        (Floor, 16) => ("SSRCs", Shape::SsrcList),
        (Floor, 18) => ("Functional Aliases", Shape::TextList),
        (Floor, 19) => ("Location", Shape::Location),
        (Floor, 20) => ("Locations", Shape::Octets),
        (Floor, 21) => ("Purpose", Shape::Choice(&["cancel request", "cancel result", "cancel notification"])),
        (Floor, 22) => ("Queued Users", Shape::TextList),
        (Floor, 23) => ("Result", Shape::Number),
        (Floor, 24) => ("Media Flow Control", Shape::FlowControl),
        (Floor, 25) => ("User to Revoke", Shape::Text),
        _ => return None,
    })
}

fn session_definition(id: u8) -> Option<(&'static str, Shape)> {
    const MIKEY: &str = "MIKEY-SAKKE message failed authentication";
    const INTEGRITY: &str = "integrity check failed";
    const DECRYPTION: &str = "XML could not be decrypted";
    const CODES: &[&str] = &["accepted", "busy", "not accepted", MIKEY, INTEGRITY, DECRYPTION];
    const CAUSES: &[&str] = &[
        "busy",
        MIKEY,
        INTEGRITY,
        DECRYPTION,
        "inactivity timer expired",
        "one participant or none left",
        "too few affiliated members",
        "group call timer expired",
        "private call reached its maximum duration",
        "bearer failed, call ended",
        "bearer failed, call continues",
    ];
    Some(match id {
        0 => ("Media Streams", Shape::MediaStreams),
        1 => ("Session Identity", Shape::SessionIdentity),
        2 => ("Warning Text", Shape::Text),
        3 => ("Group Identity", Shape::Text),
        4 => ("Answer State", Shape::Choice(&["unconfirmed", "confirmed"])),
        5 => ("Inviting User", Shape::Text),
        6 => ("Reason Code", Shape::Choice(CODES)),
        7 => ("Reason Cause", Shape::Choice(CAUSES)),
        8 => ("Invited User", Shape::Text),
        192 => ("PCK I_MESSAGE", Shape::Octets),
        _ => return None,
    })
}

impl Shape {
    fn spell(self, kind: Kind, value: &[u8]) -> Option<String> {
        const SESSIONS: &[&str] = &["no session type", "private", "unknown", "prearranged", "chat", "ad hoc"];
        const LOCATIONS: &[&str] = &[
            "not provided",
            "ECGI",
            "tracking area",
            "PLMN ID",
            "MBMS service area",
            "MBSFN area",
            "latitude and longitude",
            "altitude",
        ];
        let mut reader = Reader::new(value);
        Some(match self {
            Self::Octet => reader.u8()?.to_string(),
            Self::Number => reader.u16()?.to_string(),
            Self::Seconds => format!("{} s", reader.u16()?),
            Self::Choice(meanings) => choice(meanings, reader.u16()?),
            Self::Outcome => if bool::read(value)? { "granted" } else { "rejected" }.to_owned(),
            Self::Text => String::read(value)?,
            Self::Ssrc => Ssrc::read(value)?.to_string(),
            Self::TextList => list(reader.u8()?, || reader.u8().and_then(|n| String::read(reader.take(n.into())?)))?,
            Self::SsrcList => list(reader.array::<2>()?[0], || reader.u32().map(|n| Ssrc(n).to_string()))?,
            Self::Cause => {
                let cause = Cause::read(value)?;
                format!("{} ({}) {}", cause.code, cause.meaning(kind), cause.phrase).trim_end().to_owned()
            }
            Self::QueueInfo => match Value::read(value)? {
                (QueuePosition::NOT_QUEUED, _) => "not queued".to_owned(),
                (QueuePosition::UNKNOWN, Priority(priority)) => format!("position unknown, priority {priority}"),
                (QueuePosition(position), Priority(priority)) => format!("position {position}, priority {priority}"),
            },
            Self::Indicator => indicator(reader.u16()?),
            Self::Location => format!("{} {}", choice(LOCATIONS, reader.u8()?.into()), hex::encode(reader.rest()))
                .trim_end()
                .to_owned(),
            Self::FlowControl => if reader.u8()? & 0x80 == 0 { "stop" } else { "resume" }.to_owned(),
            Self::MediaStreams => format!("audio line {}, control line {}", reader.u8()?, reader.u8()?),
            Self::SessionIdentity => {
                format!("{}, {}", choice(SESSIONS, reader.u8()?.into()), String::read(reader.rest())?)
            }
            Self::Octets => hex::encode(value),
        })
    }
}

fn indicator(mask: u16) -> String {
    const BITS: [&str; 9] = [
        "normal call",
        "broadcast",
        "system call",
        "emergency",
        "imminent peril",
        "queueing",
        "dual floor",
        "temporary group",
        "multi-talker",
    ];
    let set = BITS.iter().enumerate().filter(|(bit, _)| mask & 0x8000 >> bit != 0);
    format!("{mask:#06x} ({})", set.map(|(_, name)| *name).collect::<Vec<_>>().join(", "))
}

fn choice(meanings: &[&str], number: u16) -> String {
    meanings.get(usize::from(number)).map_or_else(|| number.to_string(), |meaning| (*meaning).to_owned())
}

fn list(count: u8, mut next: impl FnMut() -> Option<String>) -> Option<String> {
    Some((0..count).map(|_| next()).collect::<Option<Vec<_>>>()?.join(", "))
}

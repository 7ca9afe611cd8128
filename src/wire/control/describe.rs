//! Describes control messages as text for people.

use super::cause::RejectCause;
use super::{ControlMessage, ControlProtocol, FieldValue, MessageKind, Priority, QueueInfo, QueuePosition};
use crate::wire::Ssrc;
use crate::wire::reader::Reader;

/// The layout of a field's value.
#[derive(Clone, Copy)]
enum Layout {
    Octet,
    Number,
    Seconds,
    /// A number that selects one of these meanings.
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
    /// The name and the value of each field, in order. Text values are not sanitised.
    pub fn describe(&self) -> impl Iterator<Item = (String, String)> {
        self.raw_fields().map(|(id, value)| {
            let (name, layout) = match definition(self.kind.protocol(), id) {
                Some((name, layout)) => (name.to_owned(), layout),
                None => (format!("Unknown field {id}"), Layout::Octets),
            };
            (name, layout.describe(self.kind, value).unwrap_or_else(|| format!("malformed: {}", hex::encode(value))))
        })
    }
}

fn definition(protocol: ControlProtocol, id: u8) -> Option<(&'static str, Layout)> {
    use ControlProtocol::{Floor, Session, Transmission};
    const SOURCES: &[&str] =
        &["participant", "participating function", "controlling function", "non-controlling function"];
    Some(match (protocol, id) {
        (Session, _) => return session_definition(id),
        (Floor, 0) => ("Floor Priority", Layout::Octet),
        (Transmission, 0) => ("Transmission Priority", Layout::Octet),
        (_, 1) => ("Duration", Layout::Seconds),
        (_, 2) => ("Reject Cause", Layout::Cause),
        (_, 3) => ("Queue Info", Layout::QueueInfo),
        (Floor, 4) => ("Granted Party", Layout::Text),
        (Transmission, 4) => ("Transmitting User", Layout::Text),
        (_, 5) => ("Permission to Request", Layout::Choice(&["no", "yes"])),
        (_, 6) => ("User ID", Layout::Text),
        (_, 7) => ("Queue Size", Layout::Number),
        (_, 8) => ("Message Sequence Number", Layout::Number),
        (_, 9) => ("Queued User ID", Layout::Text),
        (_, 10) => ("Source", Layout::Choice(SOURCES)),
        (_, 11) => ("Track Info", Layout::Octets),
        (_, 12) => ("Message Type", Layout::Octet),
        (Floor, 13) => ("Floor Indicator", Layout::Indicator),
        (Transmission, 13) => ("Transmission Indicator", Layout::Indicator),
        (_, 14) => ("Audio SSRC", Layout::Ssrc),
        (Transmission, 15) => ("Result", Layout::Outcome),
        (Transmission, 16) => ("Message Name", Layout::Text),
        (Transmission, 17) => ("Overriding ID", Layout::Text),
        (Transmission, 18) => ("Overridden ID", Layout::Text),
        (Transmission, 19) => ("Reception Priority", Layout::Octet),
        (Transmission, 20) => ("Group Identity", Layout::Text),
        (Transmission, 21) | (Floor, 17) => ("Functional Alias", Layout::Text),
        (Transmission, 22) => ("Reception Mode", Layout::Choice(&["automatic", "manual"])),
        (Transmission, 23 | 24) => ("Video SSRC", Layout::Ssrc),
        (Floor, 15) => ("Granted Users", Layout::TextList),
        (Floor, 16) => ("SSRCs", Layout::SsrcList),
        (Floor, 18) => ("Functional Aliases", Layout::TextList),
        (Floor, 19) => ("Location", Layout::Location),
        (Floor, 20) => ("Locations", Layout::Octets),
        (Floor, 21) => ("Purpose", Layout::Choice(&["cancel request", "cancel result", "cancel notification"])),
        (Floor, 22) => ("Queued Users", Layout::TextList),
        (Floor, 23) => ("Result", Layout::Number),
        (Floor, 24) => ("Media Flow Control", Layout::FlowControl),
        (Floor, 25) => ("User to Revoke", Layout::Text),
        _ => return None,
    })
}

fn session_definition(id: u8) -> Option<(&'static str, Layout)> {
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
        0 => ("Media Streams", Layout::MediaStreams),
        1 => ("Session Identity", Layout::SessionIdentity),
        2 => ("Warning Text", Layout::Text),
        3 => ("Group Identity", Layout::Text),
        4 => ("Answer State", Layout::Choice(&["unconfirmed", "confirmed"])),
        5 => ("Inviting User", Layout::Text),
        6 => ("Reason Code", Layout::Choice(CODES)),
        7 => ("Reason Cause", Layout::Choice(CAUSES)),
        8 => ("Invited User", Layout::Text),
        192 => ("PCK I_MESSAGE", Layout::Octets),
        _ => return None,
    })
}

impl Layout {
    fn describe(self, kind: MessageKind, value: &[u8]) -> Option<String> {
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
                let cause = RejectCause::read(value)?;
                format!("{} ({}) {}", cause.code, cause.meaning(kind), cause.phrase).trim_end().to_owned()
            }
            Self::QueueInfo => {
                let QueueInfo { position, priority: Priority(priority) } = QueueInfo::read(value)?;
                match position {
                    QueuePosition::NOT_QUEUED => "not queued".to_owned(),
                    QueuePosition::UNKNOWN => format!("position unknown, priority {priority}"),
                    QueuePosition(position) => format!("position {position}, priority {priority}"),
                }
            }
            Self::Indicator => indicator(reader.u16()?),
            Self::Location => {
                format!("{} {}", choice(LOCATIONS, reader.u8()?.into()), hex::encode(reader.rest())).trim_end().into()
            }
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

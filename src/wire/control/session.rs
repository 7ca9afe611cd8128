//! The fields of Connect, Disconnect and Acknowledgement in pre-established session call control (TS 24.380 8.3.3).
//! MCVideo defines no such messages, and uses those of MCPTT.

use super::{Field, FieldValue};
use crate::wire::identity::Identity;
use crate::wire::{MediaKind, SessionType, Ssrc};

pub const MEDIA_STREAMS: Field<MediaStreams> = Field::new(0);
pub const SESSION_IDENTITY: Field<SessionIdentity> = Field::new(1);
pub const WARNING_TEXT: Field<String> = Field::new(2);
pub const GROUP: Field<Identity> = Field::new(3);
/// True means confirmed, and false means unconfirmed.
pub const ANSWER_STATE: Field<bool> = Field::new(4);
pub const INVITING_USER: Field<Identity> = Field::new(5);
pub const REASON_CODE: Field<u16> = Field::new(6);
pub const REASON_CAUSE: Field<u16> = Field::new(7);
/// The I_MESSAGE that carries the PCK of a private call.
pub const PCK_I_MESSAGE: Field<Vec<u8>> = Field::new(192);

/// The values of the Reason Code field in an Acknowledgement.
pub mod code {
    pub const ACCEPTED: u16 = 0;
    pub const BUSY: u16 = 1;
    pub const NOT_ACCEPTED: u16 = 2;
    pub const I_MESSAGE_REFUSED: u16 = 3;
}

/// The values of the Reason Cause field in a Disconnect.
pub mod cause {
    pub const BUSY: u16 = 0;
    pub const INACTIVITY: u16 = 4;
    pub const TOO_FEW_PARTICIPANTS: u16 = 5;
    pub const TOO_FEW_AFFILIATED: u16 = 6;
    pub const GROUP_CALL_TIMER: u16 = 7;
    pub const PRIVATE_CALL_TIMER: u16 = 8;
    pub const BEARER_FAILED: u16 = 9;

    /// The cause for the Disconnect that follows an Acknowledgement which refuses the call with `code`.
    pub fn for_reason_code(code: u16) -> Option<u16> {
        match code {
            super::code::BUSY => Some(BUSY),
            // The three protection failures have the same order in both lists.
            3..=5 => Some(code - 2),
            _ => None,
        }
    }
}

/// The numbers of the session types. The number for an ad hoc call is our own, since we know of none in the standard.
const SESSION_TYPES: [(u8, SessionType); 4] =
    [(1, SessionType::Private), (3, SessionType::Prearranged), (4, SessionType::Chat), (5, SessionType::Adhoc)];

/// The media sections of the SDP that a call uses, counted from 1. `control` is 0 in a call without floor control or
/// transmission control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaStreams {
    pub main: u8,
    pub control: u8,
}

/// The value of the Session Identity field.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionIdentity {
    pub session_type: Option<SessionType>,
    pub uri: String,
}

/// The four consecutive SSRCs of one call on a pre-established session. Each call takes the next four, so a late packet
/// of an earlier call can be recognised by its SSRC alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SsrcBlock(u32);

impl SsrcBlock {
    const SIZE: u32 = 4;
    /// The number of earlier calls whose SSRCs are recognised. A larger number would more often reject a peer that has
    /// chosen its own SSRC.
    const RECENT_CALLS: u32 = 64;

    /// The block that contains this SSRC.
    pub fn of(Ssrc(number): Ssrc) -> Self {
        Self(number - number % Self::SIZE)
    }

    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(Self::SIZE))
    }

    /// The SSRC of one stream. The SSRC for control is in the header of the Connect and of every control message after
    /// it.
    pub fn ssrc(self, kind: MediaKind) -> Ssrc {
        Ssrc(self.0 + [1, 2, 0][kind.index()])
    }

    /// The SSRC in the header of the Disconnect.
    pub fn disconnect_ssrc(self) -> Ssrc {
        Ssrc(self.0 + 3)
    }

    /// Whether the SSRC belongs to one of the recent calls before this call.
    pub fn is_after(self, Ssrc(number): Ssrc) -> bool {
        (1..=Self::SIZE * Self::RECENT_CALLS).contains(&self.0.wrapping_sub(number))
    }
}

impl FieldValue for MediaStreams {
    fn read(value: &[u8]) -> Option<Self> {
        value.first_chunk().map(|&[main, control]| Self { main, control })
    }

    fn write(&self, value: &mut Vec<u8>) {
        value.extend([self.main, self.control]);
    }
}

impl FieldValue for SessionIdentity {
    fn read(value: &[u8]) -> Option<Self> {
        let (number, uri) = value.split_first()?;
        let session_type = SESSION_TYPES.into_iter().find(|(known, _)| known == number).map(|(_, kind)| kind);
        // The URI must be valid, because it is later copied into Refer-To.
        let uri = String::read(uri).filter(|uri| crate::wire::sip::Uri::parse(uri).is_some())?;
        Some(Self { session_type, uri })
    }

    fn write(&self, value: &mut Vec<u8>) {
        let known = SESSION_TYPES.into_iter().find(|(_, kind)| Some(kind) == self.session_type.as_ref());
        value.push(known.map_or(0, |(number, _)| number));
        self.uri.write(value);
    }
}

impl FieldValue for String {
    fn read(value: &[u8]) -> Option<Self> {
        Some(String::from_utf8_lossy(value).trim_end_matches('\0').to_owned())
    }

    fn write(&self, value: &mut Vec<u8>) {
        value.extend_from_slice(self.as_bytes());
    }
}

impl FieldValue for Vec<u8> {
    fn read(value: &[u8]) -> Option<Self> {
        Some(value.into())
    }

    fn write(&self, value: &mut Vec<u8>) {
        value.extend_from_slice(self);
    }
}

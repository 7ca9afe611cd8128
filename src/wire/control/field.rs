//! The fields of floor control and transmission control messages, and the types of their values. The two protocols
//! share the field IDs up to 14.

use std::marker::PhantomData;

use super::cause::RejectCause;
use crate::wire::Ssrc;
use crate::wire::identity::Identity;
use crate::wire::reader::Reader;
use crate::wire::urgency::Urgency;

pub const PRIORITY: Field<Priority> = Field::new(0);
/// The Duration field, in seconds.
pub const DURATION: Field<u16> = Field::new(1);
pub const REJECT_CAUSE: Field<RejectCause> = Field::new(2);
pub const QUEUE_INFO: Field<QueueInfo> = Field::new(3);
/// The Granted Party's Identity field of floor control, or the transmitting user's ID in transmission control.
pub const SENDER: Field<Identity> = Field::new(4);
pub const PERMISSION_TO_REQUEST: Field<bool> = Field::new(5);
pub const USER_ID: Field<Identity> = Field::new(6);
pub const SEQUENCE_NUMBER: Field<u16> = Field::new(8);
pub const SOURCE: Field<Source> = Field::new(10);
pub const MESSAGE_TYPE: Field<u8> = Field::new(12);
pub const INDICATOR: Field<Indicator> = Field::new(13);
pub const AUDIO_SSRC: Field<Ssrc> = Field::new(14);

// These fields are only in transmission control.
pub const RESULT: Field<bool> = Field::new(15);
pub const MESSAGE_NAME: Field<[u8; 4]> = Field::new(16);
pub const OVERRIDDEN_USER: Field<Identity> = Field::new(18);
pub const RECEPTION_PRIORITY: Field<Priority> = Field::new(19);
pub const RECEPTION_MODE: Field<ReceptionMode> = Field::new(22);
pub const VIDEO_SSRC: Field<Ssrc> = Field::new(23);
/// The second ID that table 9.2.3.1-1 of TS 24.581 gives to the video SSRC.
pub const VIDEO_SSRC_AS_24: Field<Ssrc> = Field::new(24);

// These fields are only in floor control.
pub const LOCATION: Field<NoLocation> = Field::new(19);
pub const QUEUED_REQUESTS_PURPOSE: Field<u16> = Field::new(21);

/// A field's ID, tied to the type of its value.
#[derive(Debug, PartialEq, Eq)]
pub struct Field<T> {
    pub(super) id: u8,
    value: PhantomData<T>,
}

impl<T> Field<T> {
    pub(super) const fn new(id: u8) -> Self {
        Self { id, value: PhantomData }
    }
}

impl<T> Clone for Field<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Field<T> {}

/// A type that can be the value of a field.
pub trait FieldValue: Sized {
    fn read(value: &[u8]) -> Option<Self>;
    fn write(&self, value: &mut Vec<u8>);
}

/// The priority of a request to send or to receive: 0 is the lowest and the default, 255 the highest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priority(pub u8);

/// A position in the queue of requests. Position 1 is granted next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueuePosition(pub u8);

impl QueuePosition {
    pub const NOT_QUEUED: Self = Self(254);
    pub const UNKNOWN: Self = Self(255);
}

/// The value of the Queue Info field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueInfo {
    pub position: QueuePosition,
    pub priority: Priority,
}

/// The value of the Source field, which says who has sent a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source(pub u16);

impl Source {
    pub const PARTICIPANT: Self = Self(0);
    pub const CONTROLLING_FUNCTION: Self = Self(2);
}

/// The Floor Indicator or Transmission Indicator: a bit mask that says what kind of call this is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Indicator(pub u16);

impl Indicator {
    pub const NORMAL: Self = Self(0x8000);
    pub const BROADCAST: Self = Self(0x4000);

    const EMERGENCY: u16 = 0x1000;
    const IMMINENT_PERIL: u16 = 0x0800;

    pub fn with_urgency(self, urgency: Urgency) -> Self {
        match urgency {
            Urgency::Normal => self,
            Urgency::ImminentPeril => Self(self.0 & !Self::NORMAL.0 | Self::IMMINENT_PERIL),
            Urgency::Emergency => Self(self.0 & !Self::NORMAL.0 | Self::EMERGENCY),
        }
    }

    pub fn is_urgent(self) -> bool {
        self.0 & (Self::EMERGENCY | Self::IMMINENT_PERIL) != 0
    }

    pub fn with_queueing(self) -> Self {
        Self(self.0 | 0x0400)
    }

    /// Whether the call is dual floor or multi-talker, so that a grant to another participant does not end our grant.
    pub fn allows_several_talkers(self) -> bool {
        self.0 & 0x0280 != 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReceptionMode {
    Automatic,
    Manual,
}

/// A Location field of type 0, "not provided".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoLocation;

/// Implements [`FieldValue`] for a type that is encoded like another type.
macro_rules! carried_as {
    ($type:ty, $carrier:ty, $read:expr, $write:expr) => {
        impl FieldValue for $type {
            fn read(value: &[u8]) -> Option<Self> {
                <$carrier>::read(value).map($read)
            }

            fn write(&self, value: &mut Vec<u8>) {
                let convert: fn(Self) -> $carrier = $write;
                convert(*self).write(value);
            }
        }
    };
}

carried_as!(Priority, u8, Priority, |priority| priority.0);
carried_as!(Source, u16, Source, |source| source.0);
carried_as!(Indicator, u16, Indicator, |indicator| indicator.0);
carried_as!(Ssrc, [u8; 4], |octets| Ssrc(u32::from_be_bytes(octets)), |ssrc| ssrc.0.to_be_bytes());
// Peers write "granted" as 00 01 or as 01 00.
carried_as!(bool, u16, |number| number != 0, u16::from);
carried_as!(ReceptionMode, bool, |manual| if manual { Self::Manual } else { Self::Automatic }, |mode| mode
    == Self::Manual);

impl FieldValue for u16 {
    fn read(value: &[u8]) -> Option<Self> {
        Reader::new(value).u16()
    }

    fn write(&self, value: &mut Vec<u8>) {
        value.extend(self.to_be_bytes());
    }
}

/// One octet, followed by a spare octet.
impl FieldValue for u8 {
    fn read(value: &[u8]) -> Option<Self> {
        value.first().copied()
    }

    fn write(&self, value: &mut Vec<u8>) {
        value.extend([*self, 0]);
    }
}

/// Four octets, followed by two spare octets.
impl FieldValue for [u8; 4] {
    fn read(value: &[u8]) -> Option<Self> {
        Reader::new(value).array()
    }

    fn write(&self, value: &mut Vec<u8>) {
        value.extend(self.iter().chain(&[0, 0]));
    }
}

impl FieldValue for QueueInfo {
    fn read(value: &[u8]) -> Option<Self> {
        let [position, priority] = Reader::new(value).array()?;
        Some(Self { position: QueuePosition(position), priority: Priority(priority) })
    }

    fn write(&self, value: &mut Vec<u8>) {
        value.extend([self.position.0, self.priority.0]);
    }
}

impl FieldValue for Identity {
    fn read(value: &[u8]) -> Option<Self> {
        str::from_utf8(value).ok()?.trim_end_matches('\0').parse().ok()
    }

    fn write(&self, value: &mut Vec<u8>) {
        value.extend_from_slice(self.as_str().as_bytes());
    }
}

impl FieldValue for RejectCause {
    fn read(value: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(value);
        Some(Self { code: reader.u16()?, phrase: String::from_utf8_lossy(reader.rest()).into_owned() })
    }

    fn write(&self, value: &mut Vec<u8>) {
        self.code.write(value);
        value.extend_from_slice(self.phrase.as_bytes());
    }
}

impl FieldValue for NoLocation {
    fn read(value: &[u8]) -> Option<Self> {
        (value == [0]).then_some(Self)
    }

    fn write(&self, value: &mut Vec<u8>) {
        value.push(0);
    }
}

//! The media plane control messages: transmission control (TS 24.581 9), floor control (TS 24.380 8.2) and
//! pre-established session call control (TS 24.380 8.3). All are RTCP APP packets, and all encode their fields alike.

pub mod cause;
mod describe;
pub mod field;
mod kind;
pub mod session;

pub use field::{Field, FieldValue, Priority, QueueInfo, QueuePosition, ReceptionMode, Source};
pub use kind::{ControlProtocol, MessageKind};

use super::reader::Reader;
use super::rtcp;
use super::rtp::Ssrc;

/// The bit of the subtype that asks for an acknowledgement.
const ACK_REQUIRED: u8 = 0x10;
/// From this field ID up, a field's length takes two octets.
const FIRST_LONG_FIELD: u8 = 192;
/// The maximum length of a long field's value, so that a packet fits the relay's receive buffer.
pub const MAX_LONG_FIELD_LENGTH: usize = 1400;

/// One control message. Its fields stay encoded until they are asked for, so an unknown or malformed field does not
/// affect the other fields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControlMessage {
    pub kind: MessageKind,
    pub ack_required: bool,
    fields: Vec<u8>,
}

impl ControlMessage {
    pub fn new(kind: MessageKind) -> Self {
        Self { kind, ack_required: false, fields: Vec::with_capacity(64) }
    }

    /// The known messages of a datagram, each with the SSRC of its header.
    pub fn parse_all(datagram: &[u8]) -> impl Iterator<Item = (Ssrc, Self)> {
        let packets = rtcp::packets(datagram).filter(|packet| packet.packet_type == rtcp::APPLICATION);
        packets.filter_map(|packet| {
            let mut body = Reader::new(packet.body);
            let (ssrc, name) = (Ssrc(body.u32()?), body.array()?);
            let kind = MessageKind::find(name, packet.count & !ACK_REQUIRED)?;
            let ack_required = packet.count & ACK_REQUIRED != 0;
            let message = Self { kind, ack_required, fields: body.rest().to_vec() };
            (!ack_required || kind.may_require_ack()).then_some((ssrc, message))
        })
    }

    /// The kind of the first known message in a datagram.
    pub fn first_kind_in(datagram: &[u8]) -> Option<MessageKind> {
        Self::parse_all(datagram).next().map(|(_, message)| message.kind)
    }

    pub fn write(&self, ssrc: Ssrc) -> Vec<u8> {
        let subtype = self.kind.subtype() | if self.ack_required { ACK_REQUIRED } else { 0 };
        let mut datagram = Vec::with_capacity(12 + self.fields.len());
        let body: [&[u8]; 3] = [&ssrc.0.to_be_bytes(), &self.kind.name(), &self.fields];
        rtcp::push_packet(&mut datagram, rtcp::APPLICATION, subtype, &body);
        datagram
    }

    pub fn requiring_ack(self) -> Self {
        Self { ack_required: true, ..self }
    }

    /// Appends a field. A value that is too long is truncated.
    pub fn with<T: FieldValue>(mut self, field: Field<T>, value: &T) -> Self {
        let start = self.fields.len();
        let (header, max_length) =
            if field.id < FIRST_LONG_FIELD { (2, u8::MAX.into()) } else { (3, MAX_LONG_FIELD_LENGTH) };
        self.fields.extend(&[field.id, 0, 0][..header]);
        value.write(&mut self.fields);
        self.fields.truncate(start + header + max_length);
        let length = ((self.fields.len() - start - header) as u16).to_be_bytes();
        self.fields[start + 1..start + header].copy_from_slice(&length[3 - header..]);
        self.fields.resize(self.fields.len().next_multiple_of(4), 0);
        self
    }

    pub fn with_optional<T: FieldValue>(self, field: Field<T>, value: Option<&T>) -> Self {
        value.into_iter().fold(self, |message, value| message.with(field, value))
    }

    /// `None` if the field is absent or malformed.
    pub fn get<T: FieldValue>(&self, field: Field<T>) -> Option<T> {
        self.raw_fields().find(|(id, _)| *id == field.id).and_then(|(_, value)| T::read(value))
    }

    /// The video SSRC. Table 9.2.3.1-1 of TS 24.581 gives this field two IDs, and peers use both.
    pub fn video_ssrc(&self) -> Option<Ssrc> {
        self.get(field::VIDEO_SSRC).or_else(|| self.get(field::VIDEO_SSRC_AS_24))
    }

    /// The acknowledgement of this message, if the message asks for one.
    pub fn acknowledgement(&self, source: Source) -> Option<Self> {
        let ack = |kind| Self::new(kind).with(field::SOURCE, &source);
        let ack = match self.kind.protocol() {
            _ if !self.ack_required => return None,
            // Some decoders need the name before the type.
            ControlProtocol::Transmission => {
                ack(MessageKind::TransmissionAck).with(field::MESSAGE_NAME, &self.kind.name())
            }
            ControlProtocol::Floor => ack(MessageKind::FloorAck),
            ControlProtocol::Session => return None,
        };
        Some(ack.with(field::MESSAGE_TYPE, &self.kind.subtype()))
    }

    /// If this message is an acknowledgement, the kind of message that it acknowledges.
    pub fn acknowledged(&self) -> Option<MessageKind> {
        let name = match self.kind {
            MessageKind::TransmissionAck => self.get(field::MESSAGE_NAME)?,
            MessageKind::FloorAck => self.kind.name(),
            _ => return None,
        };
        MessageKind::find(name, self.get(field::MESSAGE_TYPE)? & !ACK_REQUIRED)
    }

    fn raw_fields(&self) -> impl Iterator<Item = (u8, &[u8])> {
        let mut reader = Reader::new(&self.fields);
        std::iter::from_fn(move || {
            let id = reader.u8()?;
            let (header, length) =
                if id < FIRST_LONG_FIELD { (2, usize::from(reader.u8()?)) } else { (3, usize::from(reader.u16()?)) };
            let value = reader.take(length)?;
            reader.skip((header + length).next_multiple_of(4) - header - length);
            Some((id, value))
        })
    }
}

//! The encoding of a MIKEY-SAKKE I_MESSAGE (RFC 3830, RFC 6043, RFC 6509; TS 33.180 annex E).

use std::borrow::Cow;
use std::time::Duration;

use super::reader::Reader;
use super::text::from_base64;

pub const CONTENT_TYPE: &str = "application/mikey";
pub const NTP_ERA_TO_UNIX: Duration = Duration::from_secs(2_208_988_800);

/// The first two octets: the MIKEY version, and the data type of a SAKKE message.
const START: [u8; 2] = [1, 26];
const HMAC_SHA_256: u8 = 1;
/// Parameter set 1, and the identity scheme of TS 33.180 annex F.2.1.
const SAKKE_SCHEME: [u8; 2] = [1, 2];
/// The start of the SIGN payload: the signature type ECCSI, and a length of 129 octets.
const SIGNATURE_HEAD: [u8; 2] = [0x20, 0x81];
const URI: u8 = 1;
const MIN_RAND_LENGTH: usize = 16;

/// The payload types.
mod payload {
    pub const SIGN: u8 = 4;
    pub const TIMESTAMP: u8 = 5;
    pub const ID: u8 = 6;
    pub const POLICY: u8 = 10;
    pub const RAND: u8 = 11;
    pub const ID_WITH_ROLE: u8 = 14;
    pub const EXTENSION: u8 = 21;
    pub const SAKKE: u8 = 26;
}

/// The roles of an ID payload. Each constant is the initiator's role, and the responder's role is one higher.
mod role {
    pub const NAMED: u8 = 1;
    pub const KMS: u8 = 6;
    pub const HIDDEN: u8 = 8;
}

/// The content of an I_MESSAGE, without its signature.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IMessage<'a> {
    pub key_id: u32,
    pub unix_time: Duration,
    pub rand: &'a [u8],
    pub initiator: MikeyIdentity<'a>,
    pub responder: MikeyIdentity<'a>,
    pub encapsulated: &'a [u8],
}

/// The initiator or the responder of an I_MESSAGE.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MikeyIdentity<'a> {
    pub uri: Option<&'a str>,
    /// With identity hiding, the UID takes the place of the URI.
    pub uid: Option<&'a [u8]>,
    pub kms: &'a str,
}

/// A received I_MESSAGE with its signature, which has not been verified yet.
#[derive(Clone, Debug)]
pub struct SignedIMessage<'a> {
    pub message: IMessage<'a>,
    /// The octets that the signature covers.
    pub signed_octets: &'a [u8],
    pub signature: &'a [u8],
}

/// The octets of an I_MESSAGE. Some peers send the message in binary, and others in base64.
pub fn decode_if_base64(bytes: &[u8]) -> Cow<'_, [u8]> {
    let decoded = (!bytes.starts_with(&START)).then(|| from_base64(str::from_utf8(bytes).ok()?)).flatten();
    decoded.map_or(bytes.into(), Into::into)
}

impl<'a> SignedIMessage<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let (start, mut next, prf) = (reader.array()?, reader.u8()?, reader.u8()?);
        let mut message = IMessage { key_id: reader.u32()?, ..IMessage::default() };
        skip_cs_id_map(&mut reader).filter(|()| start == START && prf & 0x7f == HMAC_SHA_256)?;
        while next != payload::SIGN {
            let kind = std::mem::replace(&mut next, reader.u8()?);
            message.read_payload(kind, &mut reader)?;
        }
        let signature = reader.rest().strip_prefix(&SIGNATURE_HEAD)?;
        let is_named = |party: MikeyIdentity<'_>| (party.uri.is_some() || party.uid.is_some()) && !party.kms.is_empty();
        let are_named = is_named(message.initiator) && is_named(message.responder);
        let is_complete = are_named && message.rand.len() >= MIN_RAND_LENGTH;
        is_complete.then(|| Self { message, signed_octets: &bytes[..bytes.len() - signature.len()], signature })
    }
}

impl<'a> IMessage<'a> {
    /// Writes the octets that are to be signed. The message has the smallest form: it lists no crypto sessions, so the
    /// default security policy applies.
    pub fn write(&self) -> Vec<u8> {
        const EMPTY_MAP: [u8; 2] = [0, 1];
        let ntp_seconds = (self.unix_time + NTP_ERA_TO_UNIX).as_secs() as u32;
        let mut payloads = vec![
            (payload::TIMESTAMP, [&[0][..], &ntp_seconds.to_be_bytes(), &[0; 4]].concat()),
            (payload::RAND, [&[self.rand.len() as u8], self.rand].concat()),
        ];
        let sized = |head: [u8; 2], value: &[u8]| [&head, &(value.len() as u16).to_be_bytes(), value].concat();
        let parties = || (0..).zip([self.initiator, self.responder]);
        let names = parties().filter_map(|(offset, party)| Some((role::NAMED + offset, party.uri?.as_bytes())));
        let hidden = parties().filter_map(|(offset, party)| Some((role::HIDDEN + offset, party.uid?)));
        let servers = parties().map(|(offset, party)| (role::KMS + offset, party.kms.as_bytes()));
        let ids = names.chain(hidden).chain(servers);
        payloads.extend(ids.map(|(role, value)| (payload::ID_WITH_ROLE, sized([role, URI], value))));
        payloads.push((payload::SAKKE, sized(SAKKE_SCHEME, self.encapsulated)));

        let mut bytes = [&START[..], &[payloads[0].0, HMAC_SHA_256], &self.key_id.to_be_bytes(), &EMPTY_MAP].concat();
        let following = payloads.iter().skip(1).map(|(kind, _)| *kind).chain([payload::SIGN]);
        for ((_, body), next) in payloads.iter().zip(following) {
            bytes.push(next);
            bytes.extend(body);
        }
        bytes.extend(SIGNATURE_HEAD);
        bytes
    }

    fn read_payload(&mut self, kind: u8, reader: &mut Reader<'a>) -> Option<()> {
        match kind {
            payload::TIMESTAMP => {
                const NTP_UTC: u8 = 0;
                let (_, seconds, _) = (reader.u8().filter(|kind| *kind == NTP_UTC)?, reader.u32()?, reader.u32()?);
                // The subtraction wraps when NTP's own count wraps in 2036, so the result is right until 2106.
                self.unix_time = Duration::from_secs(seconds.wrapping_sub(NTP_ERA_TO_UNIX.as_secs() as u32).into());
            }
            payload::RAND => self.rand = reader.u8().and_then(|length| reader.take(length.into()))?,
            payload::ID_WITH_ROLE => {
                let ([role, _], value) = (reader.array()?, reader.length_prefixed()?);
                let is_initiators = [role::NAMED, role::KMS, role::HIDDEN].contains(&role);
                let party = if is_initiators { &mut self.initiator } else { &mut self.responder };
                match role.checked_sub(u8::from(!is_initiators))? {
                    role::NAMED => party.uri = Some(str::from_utf8(value).ok()?),
                    role::KMS => party.kms = str::from_utf8(value).ok()?,
                    role::HIDDEN => party.uid = Some(value),
                    _ => {}
                }
            }
            payload::SAKKE => {
                reader.array().filter(|scheme| *scheme == SAKKE_SCHEME)?;
                self.encapsulated = reader.length_prefixed()?;
            }
            payload::POLICY => _ = (reader.take(2)?, reader.length_prefixed()?),
            payload::ID | payload::EXTENSION => _ = (reader.u8()?, reader.length_prefixed()?),
            _ => return None,
        }
        Some(())
    }
}

/// Skips the CS ID map. TS 33.180 table E.1.3-1 fixes the crypto sessions, so the map adds no information.
fn skip_cs_id_map(reader: &mut Reader<'_>) -> Option<()> {
    const SRTP_ID: u8 = 0;
    const EMPTY: u8 = 1;
    const GENERIC_ID: u8 = 2;
    let [count, kind] = reader.array()?;
    for _ in 0..count {
        match kind {
            SRTP_ID => _ = reader.take(9)?,
            EMPTY => {}
            GENERIC_ID => {
                let [_session, _protocol, policies] = reader.array()?;
                let (_, _, spi) = (reader.take((policies & 0x7f).into())?, reader.length_prefixed()?, reader.u8()?);
                reader.take(spi.into())?;
            }
            _ => return None,
        }
    }
    Some(())
}

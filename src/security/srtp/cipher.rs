//! AEAD_AES_128_GCM for SRTP and SRTCP (RFC 7714). The caller adds and removes the MKI, and anything else that follows
//! the tag or the SRTCP index.

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::cipher::{AES_128, EncryptingKey, EncryptionContext, UnboundCipherKey};
use zeroize::Zeroizing;

use crate::security::key::{Key, KeyId};
use crate::wire::Ssrc;

const RTP_HEADER_SIZE: usize = 12;
const RTCP_HEADER_SIZE: usize = 8;
/// The E flag, above the SRTCP index.
const ENCRYPTED: u32 = 1 << 31;

/// SRTP or SRTCP. The value is the label from which the session key is derived (RFC 3711 4.3). The label of the session
/// salt is two higher.
#[derive(Clone, Copy)]
pub enum PacketType {
    Rtp = 0,
    Rtcp = 3,
}

/// A session key and a session salt.
pub struct Cipher {
    key: LessSafeKey,
    salt: Zeroizing<[u8; 12]>,
}

impl Cipher {
    pub fn new(key: &[u8; 16], salt: &[u8; 12]) -> Self {
        Self { key: aes_gcm(key), salt: Zeroizing::new(*salt) }
    }

    /// Derives the session key and salt of one crypto session (TS 33.180 table E.1.3-1).
    pub fn derive(key: &Key, cs_id: u8, csb_id: KeyId, packet_type: PacketType) -> Self {
        let master = key.srtp_master(cs_id, csb_id);
        let counter_mode =
            UnboundCipherKey::new(&AES_128, &*master.key).and_then(EncryptingKey::ctr).expect("it has 128 bits");
        let key_stream = |label: u8, output: &mut [u8]| {
            let mut block = [0; 16];
            block[..12].copy_from_slice(&*master.salt);
            block[7] ^= label;
            let iv = EncryptionContext::Iv128(block.into());
            counter_mode.less_safe_encrypt(output, iv).expect("CTR takes any length");
        };
        let (mut key, mut salt) = (Zeroizing::new([0; 16]), Zeroizing::new([0; 12]));
        key_stream(packet_type as u8, &mut *key);
        key_stream(packet_type as u8 + 2, &mut *salt);
        Self::new(&key, &salt)
    }

    /// Turns RTP into SRTP. `index` is the packet index: the rollover counter and then the sequence number.
    pub fn protect_rtp(&self, packet: &[u8], index: u64) -> Option<Vec<u8>> {
        let (header, payload) = packet.split_at_checked(rtp_header_size(packet)?)?;
        self.encrypt(self.nonce(rtp_ssrc_and_sequence(header)?.0, index), header, payload, header)
    }

    pub fn unprotect_rtp(&self, packet: &[u8], index: u64) -> Option<Vec<u8>> {
        let (header, ciphertext) = packet.split_at_checked(rtp_header_size(packet)?)?;
        self.decrypt(self.nonce(rtp_ssrc_and_sequence(header)?.0, index), header, ciphertext, header)
    }

    pub fn protect_rtcp(&self, packet: &[u8], index: u32) -> Option<Vec<u8>> {
        let (header, rest) = packet.split_at_checked(RTCP_HEADER_SIZE)?;
        let (trailer, nonce) = ((ENCRYPTED | index).to_be_bytes(), self.nonce(rtcp_ssrc(header)?, index.into()));
        let mut ciphertext = self.encrypt(nonce, header, rest, &[header, &trailer].concat())?;
        ciphertext.extend(trailer);
        Some(ciphertext)
    }

    /// Turns SRTCP into RTCP, and also returns the SRTCP index. A packet that is authenticated but not encrypted is
    /// accepted too.
    pub fn unprotect_rtcp(&self, packet: &[u8]) -> Option<(Vec<u8>, u32)> {
        let (body, trailer) = packet.split_last_chunk::<4>()?;
        let (index, is_encrypted) = (u32::from_be_bytes(*trailer) & !ENCRYPTED, trailer[0] & 0x80 != 0);
        let clear_size = if is_encrypted { RTCP_HEADER_SIZE } else { body.len().checked_sub(AES_128_GCM.tag_len())? };
        let (clear, ciphertext) = body.split_at_checked(clear_size)?;
        let nonce = self.nonce(rtcp_ssrc(clear)?, index.into());
        Some((self.decrypt(nonce, clear, ciphertext, &[clear, trailer].concat())?, index))
    }

    /// Returns `clear`, the ciphertext and the tag. `associated` is the additional authenticated data.
    fn encrypt(&self, nonce: Nonce, clear: &[u8], plaintext: &[u8], associated: &[u8]) -> Option<Vec<u8>> {
        /// The size of the tag and of the longest trailer.
        const MAX_OVERHEAD: usize = 28;
        let mut packet = Vec::with_capacity(clear.len() + plaintext.len() + MAX_OVERHEAD);
        packet.extend_from_slice(clear);
        packet.extend_from_slice(plaintext);
        let tag = self.key.seal_in_place_separate_tag(nonce, Aad::from(associated), &mut packet[clear.len()..]).ok()?;
        packet.extend_from_slice(tag.as_ref());
        Some(packet)
    }

    fn decrypt(&self, nonce: Nonce, clear: &[u8], ciphertext: &[u8], associated: &[u8]) -> Option<Vec<u8>> {
        let mut packet = [clear, ciphertext].concat();
        let size = self.key.open_in_place(nonce, Aad::from(associated), &mut packet[clear.len()..]).ok()?.len();
        packet.truncate(clear.len() + size);
        Some(packet)
    }

    fn nonce(&self, Ssrc(ssrc): Ssrc, index: u64) -> Nonce {
        let unsalted = (u128::from(ssrc) << 48 | u128::from(index & ((1 << 48) - 1))).to_be_bytes();
        Nonce::assume_unique_for_key(std::array::from_fn(|at| self.salt[at] ^ unsalted[4 + at]))
    }
}

pub fn aes_gcm(key: &[u8; 16]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_128_GCM, key).expect("it has 128 bits"))
}

/// The SSRC and the sequence number of an RTP packet.
pub fn rtp_ssrc_and_sequence(packet: &[u8]) -> Option<(Ssrc, u16)> {
    let [_, _, high, low, _, _, _, _, ssrc @ ..] = *packet.first_chunk::<RTP_HEADER_SIZE>()?;
    Some((Ssrc(u32::from_be_bytes(ssrc)), u16::from_be_bytes([high, low])))
}

pub fn rtcp_ssrc(packet: &[u8]) -> Option<Ssrc> {
    let [_, _, _, _, ssrc @ ..] = *packet.first_chunk::<RTCP_HEADER_SIZE>()?;
    Some(Ssrc(u32::from_be_bytes(ssrc)))
}

/// The size of an RTP header, including its CSRCs and its extension.
fn rtp_header_size(packet: &[u8]) -> Option<usize> {
    let first = packet.first()?;
    let size = RTP_HEADER_SIZE + 4 * usize::from(first & 0x0f);
    if first & 0x10 == 0 {
        return Some(size);
    }
    let [_, _, words @ ..] = *packet.get(size..)?.first_chunk::<4>()?;
    Some(size + 4 + 4 * usize::from(u16::from_be_bytes(words)))
}

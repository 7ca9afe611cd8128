//! The 128-bit keys of TS 33.180, their identifiers, and the derivation of other keys from them.

use std::fmt;

use aws_lc_rs::{constant_time, hmac};
use rand::{CryptoRng, RngExt};
use zeroize::Zeroizing;

pub type Secret128 = Zeroizing<[u8; 16]>;

/// The purpose tag, which is the top four bits of a key's identifier (TS 33.180 annex G).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyPurpose {
    /// The group master key, which protects the media of group calls.
    Gmk = 0,
    /// The private call key, which protects the media of one private call.
    Pck = 1,
    /// The client-server key, which protects the signalling between a client and its server.
    Csk = 2,
    /// The signalling protection key, which protects the signalling between two servers.
    Spk = 3,
}

/// A key's identifier: a purpose tag of 4 bits, and 28 random bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyId(pub u32);

/// A GMK, PCK, CSK or SPK.
#[derive(Clone)]
pub struct Key {
    pub id: KeyId,
    pub secret: Secret128,
    /// The RAND of the key's I_MESSAGE, which is an input to the derivation of every SRTP key.
    pub rand: Vec<u8>,
}

/// An SRTP master key with its master salt.
#[derive(Default)]
pub struct SrtpMaster {
    pub key: Secret128,
    pub salt: Zeroizing<[u8; 12]>,
}

/// The function code (FC) that tells the uses of the KDF apart (TS 33.220 annex B).
#[derive(Clone, Copy, Debug)]
pub enum Derivation {
    UserSalt = 0x50,
    XmlEncryption = 0x51,
    XmlSigning = 0x52,
}

impl KeyId {
    const RANDOM_BITS: u32 = 28;
    const RANDOM_PART: u32 = (1 << Self::RANDOM_BITS) - 1;

    pub fn is_for(self, purpose: KeyPurpose) -> bool {
        self.0 >> Self::RANDOM_BITS == purpose as u32
    }

    pub fn octets(self) -> [u8; 4] {
        self.0.to_be_bytes()
    }
}

impl Key {
    pub fn new(purpose: KeyPurpose, random: &mut impl CryptoRng) -> Self {
        let id = KeyId((purpose as u32) << KeyId::RANDOM_BITS | random.random::<u32>() & KeyId::RANDOM_PART);
        Self { id, secret: Zeroizing::new(random.random()), rand: random.random::<[u8; 16]>().into() }
    }

    pub fn derive(&self, derivation: Derivation, parameters: &[&[u8]]) -> Secret128 {
        kdf(&self.secret, derivation as u8, parameters)
    }

    /// Computes a member's GUK-ID from this key's GMK-ID. The operation is its own inverse: if this key's ID is a
    /// GUK-ID, the result is the GMK-ID.
    pub fn guk_id(&self, user: &str) -> KeyId {
        let [.., a, b, c, d] = *self.derive(Derivation::UserSalt, &[user.as_bytes()]);
        KeyId(self.id.0 ^ u32::from_be_bytes([a, b, c, d]) & KeyId::RANDOM_PART)
    }

    /// The SRTP master key and master salt of one crypto session (RFC 3830 4.1.3). `csb_id` identifies the crypto
    /// session bundle.
    pub fn srtp_master(&self, cs_id: u8, csb_id: KeyId) -> SrtpMaster {
        const TEK: u32 = 0x2AD0_1C64;
        const SALT: u32 = 0x39A2_C14B;
        let key = hmac::Key::new(hmac::HMAC_SHA256, &*self.secret);
        let prf = |constant: u32, output: &mut [u8]| {
            let label = [&constant.to_be_bytes()[..], &[cs_id], &csb_id.octets(), &self.rand].concat();
            let input = Zeroizing::new([hmac::sign(&key, &label).as_ref(), &label].concat());
            output.copy_from_slice(&hmac::sign(&key, &input).as_ref()[..output.len()]);
        };
        let mut master = SrtpMaster::default();
        prf(TEK, &mut *master.key);
        prf(SALT, &mut *master.salt);
        master
    }
}

/// The key derivation function of TS 33.220 annex B, truncated to its last 128 bits.
pub fn kdf(key: &[u8; 16], fc: u8, parameters: &[&[u8]]) -> Secret128 {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), &kdf_input(fc, parameters));
    let mut derived = Secret128::default();
    derived.copy_from_slice(&tag.as_ref()[16..]);
    derived
}

/// The input of the KDF: the function code, and then each parameter followed by its length.
pub fn kdf_input(fc: u8, parameters: &[&[u8]]) -> Vec<u8> {
    parameters.iter().fold(vec![fc], |mut input, parameter| {
        input.extend(parameter.iter().chain(&(parameter.len() as u16).to_be_bytes()));
        input
    })
}

pub fn sha256(pieces: &[&[u8]]) -> [u8; 32] {
    let mut context = aws_lc_rs::digest::Context::new(&aws_lc_rs::digest::SHA256);
    pieces.iter().for_each(|piece| context.update(piece));
    context.finish().as_ref().try_into().expect("SHA-256 gives 32 octets")
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        let is_same_secret = constant_time::verify_slices_are_equal(&*self.secret, &*other.secret).is_ok();
        is_same_secret && (self.id, &self.rand) == (other.id, &other.rand)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({})", self.id)
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

//! SAKKE (RFC 6508): encrypts a Shared Secret Value (SSV) of 128 bits to the receiver's identity.

mod comb;
mod curve;
mod pairing;

use std::sync::{Arc, LazyLock, OnceLock};

use crypto_bigint::U1024;
use rand::CryptoRng;
use zeroize::Zeroizing;

use self::comb::{Comb, Group};
use self::curve::{Affine, ORDER, POINT_SIZE, Point, Ratio, Scalar};
use self::pairing::MillerLines;
use crate::security::key::{Secret128, sha256};

static BASE: LazyLock<Comb<Point, 3>> = LazyLock::new(|| Comb::new(Affine::base().into()));
static G: LazyLock<Comb<Ratio, 3>> = LazyLock::new(|| Comb::new(Ratio::base()));

/// The KMS Master Secret, z.
pub struct KmsMasterSecret(Zeroizing<Scalar>);

/// The KMS Public Key, Z.
#[derive(Clone)]
pub struct KmsPublicKey {
    point: Affine,
    /// The table of multiples of Z. It is computed on first use, and serves every identity.
    multiples: Arc<OnceLock<Comb<Point>>>,
}

/// The Receiver Secret Key (RSK) of one identity.
pub struct ReceiverSecretKey {
    point: Zeroizing<Affine>,
    public: KmsPublicKey,
    id: Vec<u8>,
    /// The tables for decryption. They are computed on first use, since most keys are for other key periods. The value
    /// is `None` if the key is degenerate.
    tables: OnceLock<Option<DecryptionTables>>,
}

struct DecryptionTables {
    /// The lines of Miller's loop over the RSK.
    lines: MillerLines,
    /// The receiver's point `[b]P + Z`.
    receiver: Point,
    /// The multiples of the receiver's point.
    multiples: Comb<Point>,
}

impl KmsMasterSecret {
    pub fn new(random: &mut impl CryptoRng) -> Self {
        let mut octets = Zeroizing::new([0; U1024::BYTES]);
        loop {
            random.fill_bytes(&mut *octets);
            if let Some(key) = Self::from_octets(&*octets) {
                return key;
            }
        }
    }

    pub fn from_octets(octets: &[u8]) -> Option<Self> {
        let number = integer(octets).filter(|number| *number > U1024::ONE && *number < ORDER)?;
        Some(Self(Scalar::new(&number).into()))
    }

    pub fn octets(&self) -> Zeroizing<Vec<u8>> {
        self.0.retrieve().to_be_bytes().to_vec().into()
    }

    pub fn public_key(&self) -> KmsPublicKey {
        KmsPublicKey::new(BASE.times(&Zeroizing::new(self.0.retrieve())).to_affine().expect("z is no multiple of q"))
    }

    /// Issues the RSK of an identity (RFC 6508 6.1.1).
    pub fn issue(&self, public: &KmsPublicKey, id: &[u8]) -> Option<ReceiverSecretKey> {
        let inverse = Zeroizing::new((Scalar::new(&integer(id)?) + *self.0).invert().into_option()?.retrieve());
        Some(ReceiverSecretKey::new(BASE.times(&inverse).to_affine()?, public, id))
    }
}

impl KmsPublicKey {
    pub fn from_octets(octets: &[u8]) -> Option<Self> {
        Affine::from_octets(octets).map(Self::new)
    }

    pub fn octets(&self) -> Vec<u8> {
        self.point.octets()
    }

    /// Encrypts the SSV (RFC 6508 6.2.1). The result is the point R and then the hint H. Returns `None` if this key is
    /// degenerate.
    pub fn encapsulate(&self, id: &[u8], ssv: &Secret128) -> Option<Vec<u8>> {
        let r = derive_r(ssv, id);
        // `[r]([b]P + Z)` equals `[rb]P + [r]Z`, and the tables for P and Z serve all identities.
        let rb = Zeroizing::new((Scalar::new(&r) * Scalar::new(&integer(id)?)).retrieve());
        let rz = self.multiples.get_or_init(|| Comb::new(self.point.into())).times(&r);
        let point = BASE.times(&rb).combine(&rz).to_affine()?;
        Some([&point.octets()[..], &xor_mask(ssv, &G.times(&r))?[..]].concat())
    }

    /// The point `[b]P + Z` for the identity b.
    fn receiver_point(&self, id: &[u8]) -> Option<Point> {
        Some(BASE.times(&integer(id)?).combine(&self.point.into()))
    }

    fn new(point: Affine) -> Self {
        Self { point, multiples: Arc::default() }
    }
}

impl PartialEq for KmsPublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.point == other.point
    }
}

impl ReceiverSecretKey {
    pub fn from_octets(octets: &[u8], public: &KmsPublicKey, id: &[u8]) -> Option<Self> {
        Some(Self::new(Affine::from_octets(octets)?, public, id))
    }

    pub fn octets(&self) -> Zeroizing<Vec<u8>> {
        self.point.octets().into()
    }

    /// Validates the RSK (RFC 6508 6.1.2).
    pub fn is_valid(&self) -> bool {
        let pair = |tables: &DecryptionTables| tables.lines.pair_with(&tables.receiver.to_affine()?).value();
        self.tables().and_then(pair) == Ratio::base().value()
    }

    /// Decrypts the SSV (RFC 6508 6.2.2). The order of R needs no check of its own: an R that is not of order q fails
    /// the last comparison, like any other R that was not made from this SSV.
    pub fn decapsulate(&self, data: &[u8]) -> Option<Secret128> {
        let (point, hint) = data.split_at_checked(POINT_SIZE)?;
        let (point, hint, tables) = (Affine::from_octets(point)?, hint.try_into().ok()?, self.tables()?);
        let ssv = xor_mask(hint, &tables.lines.pair_with(&point))?;
        (tables.multiples.times(&derive_r(&ssv, &self.id)).to_affine()? == point).then_some(ssv)
    }

    fn new(point: Affine, public: &KmsPublicKey, id: &[u8]) -> Self {
        Self { point: point.into(), public: public.clone(), id: id.into(), tables: OnceLock::new() }
    }

    fn tables(&self) -> Option<&DecryptionTables> {
        let compute = || {
            let (lines, receiver) = (MillerLines::new(&self.point)?, self.public.receiver_point(&self.id)?);
            Some(DecryptionTables { lines, receiver, multiples: Comb::new(receiver) })
        };
        self.tables.get_or_init(compute).as_ref()
    }
}

/// Derives the integer r from the SSV and the identity.
fn derive_r(ssv: &[u8; 16], id: &[u8]) -> Zeroizing<U1024> {
    Scalar::new(&U1024::from_be_slice(&*hash_to_integer_range::<{ U1024::BYTES }>(&[ssv, id]))).retrieve().into()
}

/// Turns the SSV into the hint H, or H into the SSV, by XOR with a hash of `shared`.
fn xor_mask(value: &[u8; 16], shared: &Ratio) -> Option<Secret128> {
    let mask = hash_to_integer_range::<32>(&[&shared.value()?.to_be_bytes()]);
    Some(Zeroizing::new(std::array::from_fn(|at| value[at] ^ mask[16 + at])))
}

/// HashToIntegerRange (RFC 6508 5.1), without the final reduction.
fn hash_to_integer_range<const SIZE: usize>(pieces: &[&[u8]]) -> Zeroizing<[u8; SIZE]> {
    let (digest, mut link, mut output) = (Zeroizing::new(sha256(pieces)), [0; 32], Zeroizing::new([0; SIZE]));
    for block in output.chunks_exact_mut(32) {
        link = sha256(&[&link]);
        block.copy_from_slice(&sha256(&[&link, &*digest]));
    }
    output
}

fn integer(octets: &[u8]) -> Option<U1024> {
    let mut padded = Zeroizing::new([0; U1024::BYTES]);
    padded[U1024::BYTES.checked_sub(octets.len())?..].copy_from_slice(octets);
    Some(U1024::from_be_slice(&*padded))
}

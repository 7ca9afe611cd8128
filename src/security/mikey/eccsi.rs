//! ECCSI (RFC 6507) on P-256: signatures that are verified with the signer's identity.

use p256::elliptic_curve::PrimeField;
use p256::elliptic_curve::ops::Reduce;
use p256::elliptic_curve::point::AffineCoordinates;
use p256::elliptic_curve::sec1::{FromSec1Point, ToSec1Point};
use p256::{AffinePoint, FieldBytes, ProjectivePoint, Scalar};
use rand::{CryptoRng, RngExt};
use zeroize::Zeroizing;

use crate::security::key::sha256;

const POINT_SIZE: usize = 65;

/// The KMS Secret Authentication Key (KSAK).
pub struct Ksak(Zeroizing<Scalar>);

/// The KMS Public Authentication Key (KPAK).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kpak(ProjectivePoint);

/// A user's Secret Signing Key (SSK), with its Public Validation Token (PVT).
pub struct SigningKey {
    ssk: Zeroizing<Scalar>,
    pvt: ProjectivePoint,
}

/// A random secret that is used once: v when a key is issued, and j when a message is signed.
pub struct Ephemeral(Zeroizing<Scalar>);

impl Ephemeral {
    pub fn new(random: &mut impl CryptoRng) -> Self {
        loop {
            if let Some(ephemeral) = Self::from_octets(&*Zeroizing::new(random.random::<[u8; 32]>())) {
                return ephemeral;
            }
        }
    }

    pub fn from_octets(octets: &[u8]) -> Option<Self> {
        secret(octets).map(Self)
    }
}

impl Ksak {
    pub fn new(random: &mut impl CryptoRng) -> Self {
        Self(Ephemeral::new(random).0)
    }

    pub fn from_octets(octets: &[u8]) -> Option<Self> {
        secret(octets).map(Self)
    }

    pub fn octets(&self) -> Zeroizing<Vec<u8>> {
        self.0.to_repr().to_vec().into()
    }

    pub fn public_key(&self) -> Kpak {
        Kpak(ProjectivePoint::GENERATOR * *self.0)
    }

    /// Issues the SSK and PVT of an identity (RFC 6507 5.1.1). Returns `None` if another v must be chosen.
    pub fn issue(&self, kpak: &Kpak, id: &[u8], Ephemeral(v): &Ephemeral) -> Option<SigningKey> {
        let pvt = ProjectivePoint::GENERATOR * **v;
        let hs = reduced(kpak.hs(id, &pvt));
        let ssk = Zeroizing::new(*self.0 + hs * **v);
        (hs != Scalar::ZERO && *ssk != Scalar::ZERO).then_some(SigningKey { ssk, pvt })
    }
}

impl Kpak {
    pub fn from_octets(octets: &[u8]) -> Option<Self> {
        point(octets).map(Self)
    }

    pub fn octets(&self) -> Vec<u8> {
        encoded(&self.0)
    }

    /// Validates the SSK and PVT of an identity (RFC 6507 5.1.2).
    pub fn is_valid_signing_key(&self, id: &[u8], key: &SigningKey) -> bool {
        ProjectivePoint::GENERATOR * *key.ssk == self.0 + key.pvt * reduced(self.hs(id, &key.pvt))
    }

    /// Returns whether `signature` is a valid signature of `message` by the identity `id` (RFC 6507 5.2.2).
    pub fn verify(&self, id: &[u8], message: &[u8], signature: &[u8]) -> bool {
        let Some((r, rest)) = signature.split_first_chunk::<32>() else { return false };
        let Some((s, pvt)) = rest.split_first_chunk::<32>() else { return false };
        let Some(pvt) = point(pvt) else { return false };
        let hs = self.hs(id, &pvt);
        let (he, y) = (reduced(sha256(&[&hs, r, message])), pvt * reduced(hs) + self.0);
        let j = ProjectivePoint::GENERATOR * (he * reduced(*s)) + y * (reduced(*r) * reduced(*s));
        *r != [0; 32] && j.to_affine().x()[..] == r[..]
    }

    /// HS, the hash of G, the KPAK, the identity and the PVT.
    fn hs(&self, id: &[u8], pvt: &ProjectivePoint) -> [u8; 32] {
        sha256(&[&encoded(&ProjectivePoint::GENERATOR), &self.octets(), id, &encoded(pvt)])
    }
}

impl SigningKey {
    pub fn from_octets(ssk: &[u8], pvt: &[u8]) -> Option<Self> {
        Some(Self { ssk: secret(ssk)?, pvt: point(pvt)? })
    }

    pub fn ssk_octets(&self) -> Zeroizing<Vec<u8>> {
        self.ssk.to_repr().to_vec().into()
    }

    pub fn pvt_octets(&self) -> Vec<u8> {
        encoded(&self.pvt)
    }

    /// Signs a message (RFC 6507 5.2.1). Returns `None` if another j must be chosen.
    pub fn sign(&self, kpak: &Kpak, id: &[u8], message: &[u8], Ephemeral(j): &Ephemeral) -> Option<Vec<u8>> {
        let r: [u8; 32] = (ProjectivePoint::GENERATOR * **j).to_affine().x().into();
        let he = reduced(sha256(&[&kpak.hs(id, &self.pvt), &r, message]));
        let inverse = Zeroizing::new((he + reduced(r) * *self.ssk).invert().into_option()?);
        Some([&r[..], &(*inverse * **j).to_repr(), &encoded(&self.pvt)].concat())
    }
}

fn secret(octets: &[u8]) -> Option<Zeroizing<Scalar>> {
    let scalar = Scalar::from_repr(FieldBytes::try_from(octets).ok()?).into_option()?;
    (scalar != Scalar::ZERO).then(|| Zeroizing::new(scalar))
}

fn reduced(octets: [u8; 32]) -> Scalar {
    Scalar::reduce(&FieldBytes::from(octets))
}

/// Decodes an uncompressed point. Returns `None` if the point is not on the curve.
fn point(octets: &[u8]) -> Option<ProjectivePoint> {
    AffinePoint::from_sec1_bytes(octets).ok().filter(|_| octets.len() == POINT_SIZE).map(Into::into)
}

fn encoded(point: &ProjectivePoint) -> Vec<u8> {
    point.to_affine().to_sec1_point(false).as_bytes().to_vec()
}

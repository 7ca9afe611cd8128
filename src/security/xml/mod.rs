//! Confidentiality and integrity protection of XML bodies (6.6 of TS 24.281 and of TS 24.379; TS 33.180 9.3). A sender
//! encrypts and then signs. A receiver verifies and then decrypts.

mod body;
mod canonical;
mod encryption;
mod keys;
mod sensitive;
mod signature;

use std::sync::LazyLock;

use memchr::memmem::{self, Finder};

pub use self::body::{ClearBody, ProtectionError, is_xml};
pub use self::keys::XmlKeys;
pub use self::signature::CONTENT_TYPE as SIGNATURES_TYPE;
use super::key::KeyId;
use super::policy::ProtectionPolicy;
use crate::wire::Part;
use crate::wire::multipart::{self, MULTIPART};

const UNREADABLE_MULTIPART: ProtectionError =
    ProtectionError::Integrity("a multipart body within another cannot be read");

impl XmlKeys {
    /// Encrypts and signs the XML bodies among `parts`, as far as the policy requires.
    ///
    /// A nested multipart body is replaced by its parts. A forwarded body that cannot be parsed is dropped, because it
    /// might hold sensitive values.
    pub fn protect(&self, parts: &[Part], policy: ProtectionPolicy) -> Vec<Part> {
        let flat = parts.iter().flat_map(|part| match part.has_type(MULTIPART) {
            true => multipart::parts_in(&part.content_type, &part.content).unwrap_or_default(),
            false => vec![part.clone()],
        });
        let encrypt = |part: Part| match is_xml(&part) && policy.confidentiality {
            true => Some(Part { content: encryption::encrypt(self, &part.content)?, ..part }),
            false => Some(part),
        };
        let mut parts = Vec::from_iter(flat.filter(|part| !part.has_type(MULTIPART)).filter_map(encrypt));
        if policy.integrity {
            signature::sign(self, &mut parts);
        }
        parts
    }
}

/// Verifies every signature and decrypts everything that is encrypted. The policy says which protection must be
/// present.
pub fn unprotect(
    parts: Vec<Part>,
    keys: &[&XmlKeys],
    policy: ProtectionPolicy,
) -> Result<Vec<ClearBody>, ProtectionError> {
    let unprotect_body = |body: ClearBody| match body.part.has_type(MULTIPART) {
        true => unprotect_inner(body, keys, policy),
        false => decrypt_body(body, keys, policy),
    };
    signature::verify(keys, parts)?.into_iter().map(unprotect_body).collect()
}

/// Whether `body` may be signed or encrypted. The body is not parsed.
pub fn may_be_protected(body: &[u8]) -> bool {
    static SIGNATURE: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new("SignatureValue"));
    encryption::has_ciphertext(body) || SIGNATURE.find(body).is_some()
}

/// The first key ID that `body` names. The body is not parsed, so the result is only a guess at which hop is meant.
pub fn key_named_in(body: &[u8]) -> Option<KeyId> {
    [&b"KeyName>"[..], b";key-id="].into_iter().find_map(|mark| {
        let after = body[memmem::find(body, mark)? + mark.len()..].trim_ascii_start();
        keys::key_id(str::from_utf8(after.get(..6)?).ok()?)
    })
}

/// Verifies and decrypts the parts of a multipart body within the message's multipart body, as a REFER may have.
fn unprotect_inner(body: ClearBody, keys: &[&XmlKeys], policy: ProtectionPolicy) -> Result<ClearBody, ProtectionError> {
    let ClearBody { part, key: signer } = body;
    let inner = multipart::parts_in(&part.content_type, &part.content).map_err(|_| UNREADABLE_MULTIPART)?;
    let policy = ProtectionPolicy { integrity: policy.integrity && signer.is_none(), ..policy };
    let inner = signature::verify(keys, inner)?.into_iter().map(|body| Ok(decrypt_body(body, keys, policy)?.part));
    let joined = multipart::join(&inner.collect::<Result<Vec<_>, _>>()?);
    let joined = joined.map(|joined| Part { other_headers: part.other_headers.clone(), ..joined });
    Ok(ClearBody { part: joined.unwrap_or(part), key: signer })
}

/// Decrypts one body whose signature, if it has one, has been verified. A further level of multipart is refused.
fn decrypt_body(body: ClearBody, keys: &[&XmlKeys], policy: ProtectionPolicy) -> Result<ClearBody, ProtectionError> {
    match &body.part {
        part if part.has_type(MULTIPART) => Err(UNREADABLE_MULTIPART),
        part if !is_xml(part) => Ok(body),
        _ if policy.integrity && body.key.is_none() => Err(ProtectionError::Integrity("an XML body has no signature")),
        _ => encryption::decrypt(keys, body, policy),
    }
}

//! Confidentiality and integrity of XML bodies (6.6 of TS 24.281 and of TS 24.379; TS 33.180 9.3).
//! A sender encrypts and then signs; a receiver verifies and then decrypts.

mod canonical;
mod encryption;
mod sensitive;
mod signature;

use std::sync::LazyLock;

use aws_lc_rs::aead::LessSafeKey;
use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine};
use memchr::memmem::{self, Finder};
use roxmltree::Node;

pub use self::signature::CONTENT_TYPE as SIGNATURES_TYPE;
use super::hop::Switches;
use super::key::{Derivation, Key, KeyId};
use super::srtp::aes_gcm;
use crate::wire::multipart::{self, MULTIPART, Part};
use crate::wire::sip::Parameters;
use crate::wire::text::from_base64;
use crate::wire::warning::WarningCode;

/// XML is never protected with a CSK or an SPK itself, but with these.
pub struct XmlKeys {
    id: KeyId,
    /// As `KeyName` has it.
    pub(super) name: String,
    encryption: LessSafeKey,
    signing: hmac::Key,
}

/// Why bodies are refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Breach {
    #[error("{0}")]
    Integrity(&'static str),
    #[error("<{0}> {1}")]
    Confidentiality(String, &'static str),
}

/// A body in clear, with the key that it came under.
#[derive(Debug)]
pub struct Opened {
    pub part: Part,
    pub key: Option<KeyId>,
}

impl Breach {
    pub fn code(&self) -> WarningCode {
        match self {
            Self::Integrity(_) => WarningCode::INTEGRITY_CHECK_FAILED,
            Self::Confidentiality(..) => WarningCode::CANNOT_DECRYPT,
        }
    }
}

impl XmlKeys {
    /// `owner` is the client's user, or under an SPK the sending server's public service identity.
    pub fn new(key: &Key, owner: &str) -> Self {
        let derive = |derivation| key.derive(derivation, &[owner.as_bytes(), &key.id.octets()]);
        Self {
            id: key.id,
            name: BASE64_STANDARD.encode(key.id.octets()),
            encryption: aes_gcm(&derive(Derivation::XmlEncryption)),
            signing: hmac::Key::new(hmac::HMAC_SHA256, &*derive(Derivation::XmlSigning)),
        }
    }

    /// A body that is passed on and cannot be read is left out, since nobody knows what it holds. Those within
    /// a multipart body are taken out of it.
    pub fn seal(&self, parts: &[Part], switches: Switches) -> Vec<Part> {
        let flat = parts.iter().flat_map(|part| match part.is(MULTIPART) {
            true => multipart::parts_in(&part.content_type, &part.content).unwrap_or_default(),
            false => vec![part.clone()],
        });
        let encrypted = flat.filter(|part| !part.is(MULTIPART)).filter_map(|part| {
            match is_xml(&part) && switches.confidentiality {
                true => Some(Part { content: encryption::encrypt(self, &part.content)?, ..part }),
                false => Some(part),
            }
        });
        let mut parts = Vec::from_iter(encrypted);
        if switches.integrity {
            signature::sign(self, &mut parts);
        }
        parts
    }
}

/// Whatever is protected is opened. The switches say what must be.
pub fn open(parts: Vec<Part>, keys: &[&XmlKeys], switches: Switches) -> Result<Vec<Opened>, Breach> {
    open_at_depth(parts, keys, switches, 0)
}

pub fn is_xml(part: &Part) -> bool {
    let (media_type, _) = Parameters::split_off(&part.content_type);
    let ending = media_type.as_bytes().last_chunk::<4>();
    ending.is_some_and(|ending| ending.eq_ignore_ascii_case(b"+xml") || ending.eq_ignore_ascii_case(b"/xml"))
}

/// Without parsing it.
pub fn may_be_protected(body: &[u8]) -> bool {
    static SIGNATURE: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new("SignatureValue"));
    encryption::is_in(body) || SIGNATURE.find(body).is_some()
}

/// The first key that a body names. It is not parsed, so this is only a guess at which hop is meant.
pub fn key_named_in(body: &[u8]) -> Option<KeyId> {
    [&b"KeyName>"[..], b";key-id="].into_iter().find_map(|mark| {
        let after = body[memmem::find(body, mark)? + mark.len()..].trim_ascii_start();
        key_id(str::from_utf8(after.get(..6)?).ok()?)
    })
}

fn open_at_depth(parts: Vec<Part>, keys: &[&XmlKeys], switches: Switches, depth: u8) -> Result<Vec<Opened>, Breach> {
    let open_one = |Opened { part, key: signer }| {
        if part.is(MULTIPART) {
            // A REFER may have its bodies inside one of its own.
            let inner = multipart::parts_in(&part.content_type, &part.content).ok().filter(|_| depth == 0);
            let inner = inner.ok_or(Breach::Integrity("a multipart body within another cannot be read"))?;
            let switches = Switches { integrity: switches.integrity && signer.is_none(), ..switches };
            let inner = Vec::from_iter(open_at_depth(inner, keys, switches, 1)?.into_iter().map(|opened| opened.part));
            let joined =
                multipart::join(&inner).map(|joined| Part { other_headers: part.other_headers.clone(), ..joined });
            return Ok(Opened { part: joined.unwrap_or(part), key: signer });
        }
        if !is_xml(&part) {
            return Ok(Opened { part, key: signer });
        }
        if switches.integrity && signer.is_none() {
            return Err(Breach::Integrity("an XML body has no signature"));
        }
        let (content, key) = encryption::decrypt(keys, &part.content, switches.confidentiality)?;
        Ok(Opened { part: Part { content, ..part }, key: signer.or(key) })
    };
    signature::verify(keys, parts)?.into_iter().map(open_one).collect()
}

fn key_id(name: &str) -> Option<KeyId> {
    Some(KeyId(u32::from_be_bytes(from_base64(name)?.try_into().ok()?)))
}

/// Without a name, any of the hop's keys may be meant.
fn keys_named<'a>(keys: &'a [&XmlKeys], name: Option<&str>) -> impl Iterator<Item = &'a XmlKeys> {
    let id = name.map(key_id);
    keys.iter().copied().filter(move |key| id.is_none_or(|id| id == Some(key.id)))
}

fn child<'a, 'input>(parent: Node<'a, 'input>, name: &str) -> Option<Node<'a, 'input>> {
    parent.children().find(|node| node.tag_name().name() == name)
}

fn key_name_in<'a>(parent: Node<'a, '_>) -> Option<&'a str> {
    Some(crate::wire::xml::text_in(child(child(parent, "KeyInfo")?, "KeyName")?))
}

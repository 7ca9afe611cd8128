//! The keys that protect XML, and the `KeyInfo` element that names them.

use aws_lc_rs::aead::LessSafeKey;
use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine};
use roxmltree::Node;

use crate::security::key::{Derivation, Key, KeyId};
use crate::security::srtp::aes_gcm;
use crate::wire::text::from_base64;
use crate::wire::xml::text_in;

/// The namespace of XML Signature. XML Encryption takes `KeyInfo` from this namespace too.
pub const DSIG_NAMESPACE: &str = "http://www.w3.org/2000/09/xmldsig#";

/// The encryption key and the signing key for XML. Both are derived from a CSK or an SPK, which is never used directly.
pub struct XmlKeys {
    pub(super) id: KeyId,
    /// The key's ID in base64, as the `KeyName` element has it.
    pub(in crate::security) name: String,
    pub(super) encryption: LessSafeKey,
    pub(super) signing: hmac::Key,
}

impl XmlKeys {
    /// Derives the keys. Under a CSK, `owner` is the client's user. Under an SPK, `owner` is the sending server's
    /// public service identity.
    pub fn new(key: &Key, owner: &str) -> Self {
        let derive = |derivation| key.derive(derivation, &[owner.as_bytes(), &key.id.octets()]);
        Self {
            id: key.id,
            name: BASE64_STANDARD.encode(key.id.octets()),
            encryption: aes_gcm(&derive(Derivation::XmlEncryption)),
            signing: hmac::Key::new(hmac::HMAC_SHA256, &*derive(Derivation::XmlSigning)),
        }
    }
}

/// Decodes a `KeyName`.
pub fn key_id(name: &str) -> Option<KeyId> {
    Some(KeyId(u32::from_be_bytes(from_base64(name)?.try_into().ok()?)))
}

/// The keys that have this `KeyName`. Without a name, any of the hop's keys may be meant.
pub fn keys_named<'a>(keys: &'a [&XmlKeys], name: Option<&str>) -> impl Iterator<Item = &'a XmlKeys> {
    let id = name.map(key_id);
    keys.iter().copied().filter(move |key| id.is_none_or(|id| id == Some(key.id)))
}

pub fn child<'a, 'input>(parent: Node<'a, 'input>, name: &str) -> Option<Node<'a, 'input>> {
    parent.children().find(|node| node.tag_name().name() == name)
}

pub fn key_name_in<'a>(parent: Node<'a, '_>) -> Option<&'a str> {
    Some(text_in(child(child(parent, "KeyInfo")?, "KeyName")?))
}

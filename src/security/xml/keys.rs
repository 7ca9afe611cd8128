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

/// XML is never protected with a CSK or an SPK itself, but with these.
pub struct XmlKeys {
    pub(super) id: KeyId,
    /// As `KeyName` has it.
    pub(in crate::security) name: String,
    pub(super) encryption: LessSafeKey,
    pub(super) signing: hmac::Key,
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
}

pub fn key_id(name: &str) -> Option<KeyId> {
    Some(KeyId(u32::from_be_bytes(from_base64(name)?.try_into().ok()?)))
}

/// Without a name, any of the hop's keys may be meant.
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

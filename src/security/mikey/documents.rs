//! Reads and writes keys as XML.
//!
//! Certificates and key sets use the elements of a KMS's responses (TS 33.180 D.3), so such responses can be loaded
//! unchanged. The elements for shared keys and for a lab's master secrets are Callout's own.

use std::fmt::Write;

use quick_xml::escape::escape;
use roxmltree::Node;
use zeroize::Zeroizing;

use super::kms::{Certificate, KeyPeriods, KeySet, Kms};
use super::{KeyRing, SharedKey, eccsi, sakke};
use crate::security::key::{Key, KeyId, KeyPurpose};
use crate::wire::Identity;
use crate::wire::xml::documents::{IDENTITY, InvalidElement, descendants_named, find_path};
use crate::wire::xml::text_in;

const NAMESPACE: &str = "urn:3gpp:ns:mcsecKMSInterface:1.0";
/// This format means that identities are hashed as TS 33.180 annex F.2.1 specifies.
const USER_ID_FORMAT: &str = "2";
/// For each purpose, the name of the key's element and the name of its owner's element.
const SHARED_KEY_ELEMENTS: [(KeyPurpose, &str, &str); 3] = [
    (KeyPurpose::Gmk, "GroupKey", "GroupUri"),
    (KeyPurpose::Csk, "ClientServerKey", "UserUri"),
    (KeyPurpose::Spk, "SignallingProtectionKey", "PartnerUri"),
];

/// Builds the text of a key file.
pub struct KeyFileWriter(Zeroizing<String>);

impl KeyRing {
    /// Adds the certificates of a document. Call this for all files before [`Self::read_keys`], because a key set
    /// refers to its certificate.
    pub fn read_certificates<'a>(&mut self, document: Node<'a, 'a>) -> Result<(), InvalidElement<'a>> {
        for node in descendants_named(document, "KmsCertificate") {
            let certificate = read_certificate(node)?;
            match self.certificate(&certificate.uri) {
                Ok(known) if *known != certificate => {
                    return Err(InvalidElement(node, "the same keys as the other of this KMS"));
                }
                Ok(_) => {}
                Err(_) => self.certificates.push(certificate),
            }
        }
        Ok(())
    }

    pub fn read_keys<'a>(&mut self, document: Node<'a, 'a>) -> Result<(), InvalidElement<'a>> {
        for node in descendants_named(document, "KmsKeySet") {
            self.key_sets.push(self.read_key_set(node)?);
        }
        for (purpose, name, owner) in SHARED_KEY_ELEMENTS {
            for node in descendants_named(document, name) {
                let owner = read_text_child(node, owner, IDENTITY, |text| Identity::parse_loosely(text).ok())?;
                self.shared_keys.push(SharedKey { purpose, owner, key: read_key(node, purpose)? });
            }
        }
        Ok(())
    }

    fn read_key_set<'a>(&self, node: Node<'a, 'a>) -> Result<KeySet, InvalidElement<'a>> {
        let kms =
            read_text_child(node, "KmsUri", "a KmsUri whose certificate is at hand", |uri| self.certificate(uri).ok())?;
        let user = read_text_child(node, "UserUri", "a UserUri", Some)?;
        let number = |text: &str| text.parse::<u32>().map(u64::from).ok();
        let period = read_text_child(node, "KeyPeriodNo", "a number as its KeyPeriodNo", number)?;
        let uid = kms.uid(user, period);
        let decryption = octets(node, "UserDecryptKey", "a UserDecryptKey: a point of 257 octets, in hex", |octets| {
            sakke::ReceiverSecretKey::from_octets(octets, &kms.encryption, &uid)
        })?;
        const SIGNING: &str = "a UserSigningKeySSK of 32 octets and a UserPubTokenPVT of 65, in hex";
        let token = octets(node, "UserPubTokenPVT", SIGNING, |octets| Some(octets.to_vec()))?;
        let signing = octets(node, "UserSigningKeySSK", SIGNING, |ssk| eccsi::SigningKey::from_octets(ssk, &token))?;
        Ok(KeySet { kms: kms.uri.clone(), user: user.into(), period, decryption, signing })
    }
}

impl Kms {
    pub fn read<'a>(document: Node<'a, 'a>) -> Result<Self, InvalidElement<'a>> {
        const EXPECTED: &str = "a KmsCertificate, and the KmsSecrets that belong to it";
        let root = document.first_element_child().unwrap_or(document);
        let certificate =
            read_certificate(find_path(document, &["KmsCertificate"]).ok_or(InvalidElement(root, EXPECTED))?)?;
        let decryption = octets(root, "MasterDecryptKey", EXPECTED, sakke::KmsMasterSecret::from_octets)?;
        let signing = octets(root, "MasterSigningKey", EXPECTED, eccsi::Ksak::from_octets)?;
        let kms = Self::new(certificate.uri.clone(), certificate.key_periods, decryption, signing);
        (kms.certificate == certificate).then_some(kms).ok_or(InvalidElement(root, EXPECTED))
    }
}

impl Default for KeyFileWriter {
    fn default() -> Self {
        /// Enough for any usual file, so that no reallocation leaves a copy of the secrets behind.
        const CAPACITY: usize = 32 * 1024;
        let mut text = Zeroizing::new(String::with_capacity(CAPACITY));
        text.extend(["<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<Keys xmlns=\"", NAMESPACE, "\">\n"]);
        Self(text)
    }
}

impl KeyFileWriter {
    pub fn certificate(&mut self, Certificate { uri, key_periods, encryption, authentication }: &Certificate) {
        let [period, offset] = [key_periods.period.get(), key_periods.offset].map(|number| number.to_string());
        let texts = [
            ("KmsUri", &**uri),
            ("UserIdFormat", USER_ID_FORMAT),
            ("UserKeyPeriod", &period),
            ("UserKeyOffset", &offset),
        ];
        let (encryption, authentication) = (encryption.octets(), authentication.octets());
        self.element("KmsCertificate", &texts, &[("PubEncKey", &encryption), ("PubAuthKey", &authentication)]);
    }

    pub fn key_set(&mut self, kms: &Certificate, set: &KeySet) {
        let uid = hex::encode(kms.uid(&set.user, set.period));
        let (ssk, pvt) = (set.signing.ssk_octets(), set.signing.pvt_octets());
        self.element(
            "KmsKeySet",
            &[("KmsUri", &set.kms), ("UserUri", &set.user), ("UserID", &uid), ("KeyPeriodNo", &set.period.to_string())],
            &[("UserDecryptKey", &set.decryption.octets()), ("UserSigningKeySSK", &ssk), ("UserPubTokenPVT", &pvt)],
        );
    }

    pub fn shared(&mut self, SharedKey { purpose, owner, key }: &SharedKey) {
        for (_, name, owner_element) in SHARED_KEY_ELEMENTS.into_iter().filter(|(known, ..)| known == purpose) {
            let values = [("KeyId", &key.id.octets()[..]), ("Key", &*key.secret), ("Rand", &key.rand)];
            self.element(name, &[(owner_element, owner.as_str())], &values);
        }
    }

    pub fn kms(&mut self, kms: &Kms) {
        self.certificate(&kms.certificate);
        let (decryption, signing) = (kms.decryption.octets(), kms.signing.octets());
        self.element("KmsSecrets", &[], &[("MasterDecryptKey", &decryption), ("MasterSigningKey", &signing)]);
    }

    pub fn finish(mut self) -> Zeroizing<String> {
        self.0.push_str("</Keys>\n");
        self.0
    }

    fn element(&mut self, name: &str, texts: &[(&str, &str)], binaries: &[(&str, &[u8])]) {
        let texts = texts.iter().map(|(name, text)| (name, Zeroizing::new(escape(*text).into_owned())));
        let binaries = binaries.iter().map(|(name, octets)| (name, Zeroizing::new(hex::encode(octets))));
        // Writing to a String cannot fail.
        let _ = writeln!(self.0, "  <{name}>");
        for (name, text) in texts.chain(binaries) {
            let _ = writeln!(self.0, "    <{name}>{}</{name}>", *text);
        }
        let _ = writeln!(self.0, "  </{name}>");
    }
}

fn read_certificate<'a>(node: Node<'a, 'a>) -> Result<Certificate, InvalidElement<'a>> {
    const ENCRYPTION: &str = "a PubEncKey: a point of 257 octets, in hex";
    const AUTHENTICATION: &str = "a PubAuthKey: a point of 65 octets, in hex";
    read_text_child(node, "UserIdFormat", "the UserIdFormat 2", |format| (format == USER_ID_FORMAT).then_some(()))?;
    Ok(Certificate {
        uri: read_text_child(node, "KmsUri", "a KmsUri", Some)?.into(),
        key_periods: KeyPeriods {
            period: read_text_child(node, "UserKeyPeriod", "seconds as its UserKeyPeriod", |text| text.parse().ok())?,
            offset: read_text_child(node, "UserKeyOffset", "seconds as its UserKeyOffset", |text| text.parse().ok())?,
        },
        encryption: octets(node, "PubEncKey", ENCRYPTION, sakke::KmsPublicKey::from_octets)?,
        authentication: octets(node, "PubAuthKey", AUTHENTICATION, eccsi::Kpak::from_octets)?,
    })
}

fn read_key<'a>(node: Node<'a, 'a>, purpose: KeyPurpose) -> Result<Key, InvalidElement<'a>> {
    const ID: &str = "a KeyId of 8 hex digits, the first of which is 0 for a group, 2 for a client and 3 for servers";
    let id = |octets: &[u8]| Some(KeyId(u32::from_be_bytes(octets.try_into().ok()?))).filter(|id| id.is_for(purpose));
    let sixteen = |octets: &[u8]| <[u8; 16]>::try_from(octets).ok();
    Ok(Key {
        id: octets(node, "KeyId", ID, id)?,
        secret: octets(node, "Key", "a Key of 32 hex digits", sixteen)?.into(),
        rand: octets(node, "Rand", "a Rand of 32 hex digits", sixteen)?.into(),
    })
}

/// Reads the text of the element `name` below `parent`. `expected` describes a valid value for the error message.
fn read_text_child<'a, T>(
    parent: Node<'a, 'a>,
    name: &str,
    expected: &'static str,
    read: impl FnOnce(&'a str) -> Option<T>,
) -> Result<T, InvalidElement<'a>> {
    let text = find_path(parent, &[name]).map(text_in).filter(|text| !text.is_empty());
    text.and_then(read).ok_or(InvalidElement(parent, expected))
}

/// Reads the element `name` below `parent` as hex, in which white space is ignored.
fn octets<'a, T>(
    parent: Node<'a, 'a>,
    name: &str,
    expected: &'static str,
    read: impl FnOnce(&[u8]) -> Option<T>,
) -> Result<T, InvalidElement<'a>> {
    read_text_child(parent, name, expected, |text| {
        let digits = Zeroizing::new(text.replace(char::is_whitespace, ""));
        read(&Zeroizing::new(hex::decode(&*digits).ok()?))
    })
}

//! Encrypts and decrypts elements (XML Encryption 1.1) and URI attributes (TS 33.180 9.3.4). The rest of a document
//! stays unchanged, octet for octet.

use std::ops::Range;
use std::sync::LazyLock;

use aws_lc_rs::aead::{Aad, NONCE_LEN, Nonce};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use memchr::memmem::Finder;
use quick_xml::escape::escape;
use roxmltree::{Attribute, Node};

use super::body::{ClearBody, ProtectionError};
use super::keys::{DSIG_NAMESPACE, XmlKeys, child, key_name_in, keys_named};
use super::sensitive::{self, Confidentiality};
use crate::security::key::KeyId;
use crate::security::policy::ProtectionPolicy;
use crate::wire::Part;
use crate::wire::text::from_base64;
use crate::wire::xml::{parse_any, text_in};

const NAMESPACE: &str = "http://www.w3.org/2001/04/xmlenc#";
const ELEMENT: &str = "EncryptedData";
const ALGORITHM: &str = "http://www.w3.org/2009/xmlenc11#aes128-gcm";
const URI_ALGORITHM: &str = "128-aes-gcm";
/// The domain that marks a URI as encrypted.
const URI_DOMAIN: &str = "@mc1-encryption.3gppnetwork.org";

/// Copies a document while replacing ranges of it. The replacements must be made in document order.
struct DocumentEditor<'a> {
    source: &'a str,
    copied: usize,
    text: String,
}

/// Whether `body` may contain an encrypted element or URI. The body is not parsed.
pub fn has_ciphertext(body: &[u8]) -> bool {
    static MARKS: LazyLock<[Finder<'_>; 2]> = LazyLock::new(|| [ELEMENT, URI_DOMAIN].map(Finder::new));
    MARKS.iter().any(|mark| mark.find(body).is_some())
}

/// Encrypts the sensitive elements and attributes. Returns `None` if the document is not well formed.
pub fn encrypt(keys: &XmlKeys, xml: &[u8]) -> Option<Bytes> {
    let document = parse_any(xml).ok()?;
    let mut editor = DocumentEditor::new(document.input_text());
    for node in document.descendants().filter(Node::is_element) {
        if editor.is_replaced(node) {
            continue;
        }
        let content = sensitive::of_element(node).and_then(|_| content_range(node));
        for attribute in node.attributes() {
            if sensitive::of_attribute(node, &attribute).is_some() {
                editor.set_attribute(&attribute, &encrypted_uri(keys, attribute.value())?)?;
            } else if attribute.name() == "type" && content.is_some() {
                editor.set_attribute(&attribute, "Encrypted")?;
            }
        }
        if let Some(content) = content {
            let (nonce, ciphertext) = encrypt_text(keys, editor.source.get(content.clone())?)?;
            let (name, value) = (&*keys.name, &BASE64_STANDARD.encode([&nonce[..], &ciphertext].concat()));
            let element = format!(
                "<{ELEMENT} xmlns=\"{NAMESPACE}\" Type=\"{NAMESPACE}Content\"><EncryptionMethod Algorithm=\"{ALGORITHM}\"/>\
                 <ds:KeyInfo xmlns:ds=\"{DSIG_NAMESPACE}\"><ds:KeyName>{name}</ds:KeyName></ds:KeyInfo>\
                 <CipherData><CipherValue>{value}</CipherValue></CipherData></{ELEMENT}>"
            );
            editor.replace(content, &element)?;
        }
    }
    Some(editor.finish())
}

/// Decrypts every encrypted element and URI. A body that no key has signed gets the ID of the key that decrypts it.
///
/// If the policy requires confidentiality, a value that must be encrypted and is in clear is an error. The code that
/// parses the result applies the usual limits to it.
pub fn decrypt(keys: &[&XmlKeys], body: ClearBody, policy: ProtectionPolicy) -> Result<ClearBody, ProtectionError> {
    let xml = &body.part.content;
    // A document that cannot be parsed is returned unchanged. The code that reads it later refuses it, and gives the
    // cause.
    let Some(Ok(document)) = (policy.confidentiality || has_ciphertext(xml)).then(|| parse_any(xml)) else {
        return Ok(body);
    };
    let (mut editor, mut key) = (DocumentEditor::new(document.input_text()), None);
    for node in document.descendants().filter(Node::is_element) {
        if editor.is_replaced(node) {
            continue;
        }
        let error = |node: Node<'_, '_>, what| ProtectionError::Confidentiality(node.tag_name().name().into(), what);
        let failure =
            || error(node.parent_element().filter(|_| is_encrypted_data(node)).unwrap_or(node), "cannot be decrypted");
        let is_required = |requirement| policy.confidentiality && requirement == Some(Confidentiality::Required);
        if is_encrypted_data(node) {
            let (id, clear) = decrypted_element(keys, node).ok_or_else(failure)?;
            editor.replace(node.range(), &clear).ok_or_else(failure)?;
            key = Some(id);
            continue;
        }
        let is_clear = |child: Node<'_, '_>| {
            if child.is_element() { !is_encrypted_data(child) } else { !text_in(child).is_empty() }
        };
        if is_required(sensitive::of_element(node)) && node.children().any(is_clear) {
            return Err(error(node, "is not encrypted"));
        }
        for attribute in node.attributes() {
            if let Some(uri) = attribute.value().trim().strip_suffix(URI_DOMAIN) {
                let (id, clear) = decrypted_uri(keys, uri).ok_or_else(failure)?;
                editor.set_attribute(&attribute, &escape(&clear)).ok_or_else(failure)?;
                key = Some(id);
            } else if is_required(sensitive::of_attribute(node, &attribute)) {
                return Err(error(node, "has a URI that is not encrypted"));
            } else if attribute.name() == "type" && node.children().any(is_encrypted_data) {
                editor.set_attribute(&attribute, "Normal").ok_or_else(failure)?;
            }
        }
    }
    Ok(ClearBody { part: Part { content: editor.finish(), ..body.part }, key: body.key.or(key) })
}

fn is_encrypted_data(node: Node<'_, '_>) -> bool {
    node.has_tag_name((NAMESPACE, ELEMENT))
}

fn encrypted_uri(keys: &XmlKeys, uri: &str) -> Option<String> {
    let (nonce, ciphertext) = encrypt_text(keys, uri)?;
    let [nonce, ciphertext] = [&nonce[..], &ciphertext].map(|octets| BASE64_STANDARD.encode(octets));
    Some(format!("sip:{ciphertext};iv={nonce};key-id={};alg={URI_ALGORITHM}{URI_DOMAIN}", keys.name))
}

fn decrypted_uri(keys: &[&XmlKeys], uri: &str) -> Option<(KeyId, String)> {
    let uri = percent_encoding::percent_decode_str(uri).decode_utf8().ok()?;
    let (ciphertext, parameters) = uri.split_once(':')?.1.split_once(';')?;
    let parameter = |name| parameters.split(';').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
    if parameter("alg").is_some_and(|algorithm| !algorithm.eq_ignore_ascii_case(URI_ALGORITHM)) {
        return None;
    }
    decrypt_text(keys, parameter("key-id"), &from_base64(parameter("iv")?)?, &from_base64(ciphertext)?)
}

fn decrypted_element(keys: &[&XmlKeys], node: Node<'_, '_>) -> Option<(KeyId, String)> {
    if child(node, "EncryptionMethod").is_some_and(|method| method.attribute("Algorithm") != Some(ALGORITHM)) {
        return None;
    }
    let value = from_base64(text_in(child(child(node, "CipherData")?, "CipherValue")?))?;
    let (nonce, ciphertext) = value.split_at_checked(NONCE_LEN)?;
    decrypt_text(keys, key_name_in(node), nonce, ciphertext)
}

fn encrypt_text(keys: &XmlKeys, text: &str) -> Option<([u8; NONCE_LEN], Vec<u8>)> {
    let (nonce, mut ciphertext) = (rand::random(), text.as_bytes().to_vec());
    let unique = Nonce::assume_unique_for_key(nonce);
    keys.encryption.seal_in_place_append_tag(unique, Aad::empty(), &mut ciphertext).ok()?;
    Some((nonce, ciphertext))
}

fn decrypt_text(keys: &[&XmlKeys], name: Option<&str>, nonce: &[u8], ciphertext: &[u8]) -> Option<(KeyId, String)> {
    keys_named(keys, name).find_map(|key| {
        let (nonce, mut octets) = (Nonce::try_assume_unique_for_key(nonce).ok()?, ciphertext.to_vec());
        let size = key.encryption.open_in_place(nonce, Aad::empty(), &mut octets).ok()?.len();
        octets.truncate(size);
        Some((key.id, String::from_utf8(octets).ok()?))
    })
}

/// The range between an element's start tag and its end tag. `None` if the element is empty.
fn content_range(node: Node<'_, '_>) -> Option<Range<usize>> {
    let (whole, mut quote) = (node.range(), None);
    let text = node.document().input_text().get(whole.clone()).filter(|_| node.has_children())?;
    let closes_tag = |character| {
        match (quote, character) {
            (None, '"' | '\'') => quote = Some(character),
            (Some(opening), _) if opening == character => quote = None,
            _ => {}
        }
        quote.is_none() && character == '>'
    };
    Some(whole.start + text.find(closes_tag)? + 1..whole.start + text.rfind("</")?)
}

impl<'a> DocumentEditor<'a> {
    fn new(source: &'a str) -> Self {
        Self { source, copied: 0, text: String::with_capacity(source.len().max(2048)) }
    }

    /// Whether `node` is within a range that has already been replaced.
    fn is_replaced(&self, node: Node<'_, '_>) -> bool {
        node.range().start < self.copied
    }

    fn replace(&mut self, piece: Range<usize>, by: &str) -> Option<()> {
        self.text.extend([self.source.get(self.copied..piece.start)?, by]);
        self.copied = piece.end;
        Some(())
    }

    /// Replaces an attribute's value. `value` must be escaped for both kinds of quote.
    fn set_attribute(&mut self, attribute: &Attribute<'_, '_>, value: &str) -> Option<()> {
        let whole = attribute.range();
        let quote = self.source.get(whole.clone())?.find(['"', '\''])?;
        self.replace(whole.start + quote + 1..whole.end - 1, value)
    }

    fn finish(mut self) -> Bytes {
        self.text.push_str(&self.source[self.copied..]);
        self.text.into()
    }
}

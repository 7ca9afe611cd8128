//! XML Signature for SIP bodies (TS 24.379 annex F.6). Each XML body has one detached signature, and one further body
//! holds all the signatures.

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use roxmltree::Node;

use super::body::{ClearBody, ProtectionError, is_xml};
use super::canonical::{self, Canonicalization};
use super::keys::{DSIG_NAMESPACE, XmlKeys, child, key_name_in, keys_named};
use crate::security::key::{KeyId, sha256};
use crate::wire::text::from_base64;
use crate::wire::xml::{DECLARATION, parse_any, text_in};
use crate::wire::{Part, multipart};

/// The media type of the body with the signatures. MCVideo uses the type of MCPTT.
pub const CONTENT_TYPE: &str = "application/vnd.3gpp.mcptt-signed+xml";
const DOCUMENT_NAMESPACE: &str = "urn:3gpp:ns:mcpttSignedDoc:1.0";
const HMAC_SHA_256: &str = "http://www.w3.org/2001/04/xmldsig-more#hmac-sha256";
const SHA_256: &str = "http://www.w3.org/2001/04/xmlenc#sha256";
const MALFORMED: ProtectionError =
    ProtectionError::Integrity("a signature is malformed, or has an algorithm or a transform that is not taken");

/// Gives each XML body a Content-ID, and appends the body with the signatures.
pub fn sign(keys: &XmlKeys, parts: &mut Vec<Part>) {
    let mut xml = format!("{DECLARATION}<signatures xmlns=\"{DOCUMENT_NAMESPACE}\">");
    for (number, part) in (1..).zip(parts.iter_mut().filter(|part| is_xml(part))) {
        let (id, digest) = (format!("body{number}@signed.invalid"), BASE64_STANDARD.encode(sha256(&[&part.content])));
        part.set_content_id(&id);
        // `SignedInfo` is written in canonical form, so it can be signed as it is.
        let signed_info = format!(
            "<SignedInfo xmlns=\"{DSIG_NAMESPACE}\"><CanonicalizationMethod Algorithm=\"{}\"></CanonicalizationMethod>\
             <SignatureMethod Algorithm=\"{HMAC_SHA_256}\"></SignatureMethod><Reference URI=\"cid:{id}\">\
             <DigestMethod Algorithm=\"{SHA_256}\"></DigestMethod><DigestValue>{digest}</DigestValue></Reference></SignedInfo>",
            canonical::INCLUSIVE
        );
        let (name, value) = (&keys.name, BASE64_STANDARD.encode(hmac::sign(&keys.signing, signed_info.as_bytes())));
        xml += &format!(
            "<Signature xmlns=\"{DSIG_NAMESPACE}\" Id=\"signature{number}\">{signed_info}<SignatureValue>{value}</SignatureValue>\
             <KeyInfo><KeyName>{name}</KeyName></KeyInfo></Signature>"
        );
    }
    if parts.iter().any(is_xml) {
        parts.push(Part::new(CONTENT_TYPE, xml + "</signatures>"));
    }
}

/// Verifies the signatures and removes their body. Returns the other bodies, each with the ID of the key that has
/// signed it, if any.
pub fn verify(keys: &[&XmlKeys], mut parts: Vec<Part>) -> Result<Vec<ClearBody>, ProtectionError> {
    let signatures = multipart::remove_part(&mut parts, |part| part.has_type(CONTENT_TYPE));
    let mut parts = Vec::from_iter(parts.into_iter().map(|part| ClearBody { part, key: None }));
    let Some(signatures) = signatures else { return Ok(parts) };
    let document = parse_any(&signatures.content).map_err(|_| MALFORMED)?;
    let is_signature = |node: &Node<'_, '_>| node.has_tag_name((DSIG_NAMESPACE, "Signature"));
    for signature in document.root_element().children().filter(is_signature) {
        let signed_info = child(signature, "SignedInfo").ok_or(MALFORMED)?;
        let key = verify_hmac(keys, signature, signed_info)?;
        for reference in signed_info.children().filter(|node| node.tag_name().name() == "Reference") {
            let (id, digest) = read_reference(reference).ok_or(MALFORMED)?;
            let mut named = parts.iter_mut().filter(|body| body.part.content_id() == Some(&id));
            // A body may be referenced only once, so it is hashed once, however many signatures the message has.
            let (Some(body @ ClearBody { key: None, .. }), None) = (named.next(), named.next()) else {
                return Err(ProtectionError::Integrity("a signature is not for exactly one body of its own"));
            };
            if digest != sha256(&[&body.part.content]) {
                return Err(ProtectionError::Integrity("a body is not the one that was signed"));
            }
            body.key = Some(key);
        }
    }
    Ok(parts)
}

/// Checks the HMAC over `SignedInfo`, and returns the ID of the key that has made the HMAC.
fn verify_hmac(
    keys: &[&XmlKeys],
    signature: Node<'_, '_>,
    signed_info: Node<'_, '_>,
) -> Result<KeyId, ProtectionError> {
    let form = algorithm(signed_info, "CanonicalizationMethod").and_then(Canonicalization::from_algorithm);
    let form = form.filter(|_| algorithm(signed_info, "SignatureMethod") == Some(HMAC_SHA_256)).ok_or(MALFORMED)?;
    let value = child(signature, "SignatureValue").and_then(|value| from_base64(text_in(value))).ok_or(MALFORMED)?;
    let mut keys = keys_named(keys, key_name_in(signature)).peekable();
    keys.peek().ok_or(ProtectionError::Integrity("the key of a signature is not known"))?;
    let covered = canonical::write(signed_info, form).ok_or(MALFORMED)?;
    let key = keys.find(|key| hmac::verify(&key.signing, covered.as_bytes(), &value).is_ok());
    key.map(|key| key.id).ok_or(ProtectionError::Integrity("a signature is wrong"))
}

/// Returns the Content-ID that a `Reference` names, and its digest.
fn read_reference(reference: Node<'_, '_>) -> Option<(String, Vec<u8>)> {
    let is_plain = child(reference, "Transforms").is_none() && algorithm(reference, "DigestMethod") == Some(SHA_256);
    let uri = reference.attribute("URI").filter(|_| is_plain)?;
    let id = percent_decode_str(uri.strip_prefix("cid:").unwrap_or(uri)).decode_utf8().ok()?;
    Some((id.into(), from_base64(text_in(child(reference, "DigestValue")?))?))
}

/// The `Algorithm` of the child element `name`. Returns `None` if the algorithm has parameters, because a parameter
/// could truncate the MAC.
fn algorithm<'a>(parent: Node<'a, '_>, name: &str) -> Option<&'a str> {
    child(parent, name).filter(|method| method.first_element_child().is_none())?.attribute("Algorithm")
}

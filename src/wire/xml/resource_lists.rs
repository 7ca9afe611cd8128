//! The list of users to call (RFC 4826, RFC 5366).

use quick_xml::escape::escape;

use super::{DECLARATION, XmlError, name_in};
use crate::wire::Part;

pub const CONTENT_TYPE: &str = "application/resource-lists+xml";
pub const NAMESPACE: &str = "urn:ietf:params:xml:ns:resource-lists";

/// The `uri` of every entry, over all lists.
pub fn parse(bytes: &[u8]) -> Result<Vec<String>, XmlError> {
    let document = super::parse(bytes, "resource-lists", NAMESPACE)?;
    let entries = document.descendants().filter(|node| name_in(*node, NAMESPACE) == Some("entry"));
    entries.map(|entry| entry.attribute("uri").map(str::to_owned).ok_or(XmlError::Value("entry".into()))).collect()
}

pub fn to_part(uris: impl IntoIterator<Item: ToString>) -> Part {
    let mut xml = format!("{DECLARATION}<resource-lists xmlns=\"{NAMESPACE}\"><list>");
    for uri in uris {
        xml.extend(["<entry uri=\"", &escape(uri.to_string()), "\"/>"]);
    }
    xml.push_str("</list></resource-lists>");
    let other_headers = "Content-Disposition: recipient-list\r\n".into();
    Part { other_headers, ..Part::new(CONTENT_TYPE, xml) }
}

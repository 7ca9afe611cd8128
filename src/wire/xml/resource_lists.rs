//! The list of users to call (RFC 4826, RFC 5366).

use quick_xml::escape::escape;

use super::{DECLARATION, XmlError, name_in};
use crate::wire::multipart::Part;

pub const CONTENT_TYPE: &str = "application/resource-lists+xml";
const NAMESPACE: &str = "urn:ietf:params:xml:ns:resource-lists";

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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::identity::Identity;

    #[test]
    fn entries_are_counted_over_nested_lists() {
        let xml = format!(
            "<r:resource-lists xmlns:r='{NAMESPACE}'><r:list><r:entry uri='sip:a@h'/>\
             <r:list><r:entry uri='sip:b@h'/></r:list></r:list></r:resource-lists>"
        );
        assert_eq!(parse(xml.as_bytes()).unwrap(), ["sip:a@h", "sip:b@h"]);
    }

    #[test]
    fn an_identity_stays_text() {
        let user: Identity = "sip:r&d'@h".parse().unwrap();
        assert_eq!(parse(&to_part([&user]).content).unwrap(), ["sip:r&d'@h"]);
    }

    #[test]
    fn hostile_documents_are_refused_by_name() {
        let within = |inner: String| format!("<resource-lists>{inner}</resource-lists>");
        for (xml, error) in [
            ("<!DOCTYPE a [<!ENTITY b 'c'>]><resource-lists/>".to_owned(), XmlError::Dtd),
            (within("<a>".repeat(5000) + &"</a>".repeat(5000)), XmlError::TooDeep),
            (within("<a/>".repeat(9000)), XmlError::TooManyNodes),
            ("<resource-lists xmlns='urn:other'/>".to_owned(), XmlError::Root("resource-lists".into())),
        ] {
            assert_eq!(parse(xml.as_bytes()), Err(error));
        }
    }
}

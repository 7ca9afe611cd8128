//! Tests of `src/wire/xml/resource_lists.rs`.

use callout::internals::wire::Identity;
use callout::internals::wire::xml::XmlError;
use callout::internals::wire::xml::resource_lists::*;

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

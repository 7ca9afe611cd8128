//! The names of the XML elements and attributes that are encrypted (clause 4.8 of TS 24.281 and of TS 24.379).

use roxmltree::{Attribute, Node};

use self::Confidentiality::{Optional, Required};

/// Whether a sensitive value must arrive encrypted. We encrypt both kinds when we send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Confidentiality {
    /// The value is refused if it arrives in clear.
    Required,
    /// The value is accepted in clear, since some peers do not encrypt it.
    Optional,
}

/// `None` if the element's content is not sensitive.
pub fn of_element(node: Node<'_, '_>) -> Option<Confidentiality> {
    let name = node.tag_name().name();
    match name.strip_prefix("mcvideo-").or(name.strip_prefix("mcptt-")).unwrap_or(name) {
        "access-token" | "client-id" | "request-uri" | "called-party-id" => Some(Required),
        "calling-user-id" | "calling-user-identity" | "calling-group-id" | "originated-by" => Some(Required),
        "emergency-ind" | "alert-ind" | "imminentperil-ind" => Some(Required),
        "longitude" | "latitude" | "location-of-functional-alias-URI" => Some(Required),
        "CurrentServingEcgi" | "NeighbouringEcgi" | "MbmsSaId" | "MbsfnArea" => Some(Required),
        "altitude" | "horizontalaccuracy" | "verticalaccuracy" => Some(Optional),
        "CurrentServingNcgi" | "NeighbouringNcgi" => Some(Optional),
        "functional-alias-URI" | "called-functional-alias-URI" => Some(Optional),
        "partner-mcvideo-id" | "primary-mcvideo-id" | "partner-mcptt-id" | "primary-mcptt-id" => Some(Optional),
        // The schema types of these elements have no space for ciphertext, but the elements name groups and places.
        "associated-group-id" | "preconfigured-group-id" => Some(Optional),
        "call-participants-criteria" | "call-participants-criterias" => Some(Optional),
        "required" | "alert-ind-rcvd" | "multiple-devices-ind" | "req-type" | "resp-type" => None,
        // Any other element with `type="Normal"` is one that we only forward, and it may have arrived encrypted.
        _ => (node.attribute("type") == Some("Normal")).then_some(Optional),
    }
}

/// `None` if the attribute is not sensitive.
pub fn of_attribute(node: Node<'_, '_>, attribute: &Attribute<'_, '_>) -> Option<Confidentiality> {
    match (node.tag_name().name(), attribute.name()) {
        ("entry", "uri") | ("presence" | "user", "entity") => Some(Required),
        ("affiliation", "group") | ("functionalAlias", "functionalAliasID") => Some(Required),
        ("conference-info" | "endpoint", "entity") | ("tuple" | "entity", "id") => Some(Optional),
        ("affiliation", "client") => Some(Optional),
        _ => None,
    }
}

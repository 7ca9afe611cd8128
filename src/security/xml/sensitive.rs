//! What clause 4.8 has encrypted, by its name.

use roxmltree::{Attribute, Node};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Secrecy {
    /// It is refused in clear.
    Required,
    /// We encrypt it, and peers may not.
    Optional,
}

pub fn of_element(node: Node<'_, '_>) -> Option<Secrecy> {
    let name = node.tag_name().name();
    match name.strip_prefix("mcvideo-").or(name.strip_prefix("mcptt-")).unwrap_or(name) {
        "access-token" | "client-id" | "request-uri" | "called-party-id" | "calling-group-id" | "originated-by" => {
            Some(Secrecy::Required)
        }
        "calling-user-id" | "calling-user-identity" | "location-of-functional-alias-URI" => Some(Secrecy::Required),
        "emergency-ind" | "alert-ind" | "imminentperil-ind" => Some(Secrecy::Required),
        "longitude" | "latitude" | "CurrentServingEcgi" | "NeighbouringEcgi" | "MbmsSaId" | "MbsfnArea" => {
            Some(Secrecy::Required)
        }
        "altitude" | "horizontalaccuracy" | "verticalaccuracy" | "CurrentServingNcgi" | "NeighbouringNcgi" => {
            Some(Secrecy::Optional)
        }
        "functional-alias-URI" | "called-functional-alias-URI" => Some(Secrecy::Optional),
        "partner-mcvideo-id" | "primary-mcvideo-id" | "partner-mcptt-id" | "primary-mcptt-id" => {
            Some(Secrecy::Optional)
        }
        // Their schema types have no room for ciphertext, but they name groups and places.
        "associated-group-id" | "preconfigured-group-id" => Some(Secrecy::Optional),
        "call-participants-criteria" | "call-participants-criterias" => Some(Secrecy::Optional),
        "required" | "alert-ind-rcvd" | "multiple-devices-ind" | "req-type" | "resp-type" => None,
        // One that we only pass on, and that may have come encrypted.
        _ => (node.attribute("type") == Some("Normal")).then_some(Secrecy::Optional),
    }
}

pub fn of_attribute(node: Node<'_, '_>, attribute: &Attribute<'_, '_>) -> Option<Secrecy> {
    match (node.tag_name().name(), attribute.name()) {
        ("entry", "uri") | ("presence" | "user", "entity") => Some(Secrecy::Required),
        ("affiliation", "group") | ("functionalAlias", "functionalAliasID") => Some(Secrecy::Required),
        ("conference-info" | "endpoint", "entity") | ("tuple" | "entity", "id") | ("affiliation", "client") => {
            Some(Secrecy::Optional)
        }
        _ => None,
    }
}

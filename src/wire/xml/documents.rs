//! Reads the settings that both the server and the client take from user profile and service configuration documents
//! (TS 24.484).
//!
//! Element names are matched in any letter case and at any depth, because releases and vendors place the elements
//! differently.

use roxmltree::Node;

use super::{boolean, text_in};
use crate::wire::identity::Identity;
use crate::wire::profile_rights::{EmergencyKind, EmergencyScope, Recipient, Right, Rights};
use crate::wire::service::Service;
use crate::wire::urgency::{ResourcePriorities, ResourcePriority, Urgency};

pub const IDENTITY: &str = "an identity such as sip:alice@mc.example.org";
pub const BOOLEAN: &str = "true or false";

/// The kind of a configuration document.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DocumentKind {
    UserProfile,
    ServiceConfiguration,
}

/// An element that is not valid, and a description of what the element should hold.
#[derive(Debug, thiserror::Error)]
#[error("line {}: <{}> should have {}", .0.document().text_pos_at(.0.range().start).row, .0.tag_name().name(), .1)]
pub struct InvalidElement<'a>(pub Node<'a, 'a>, pub &'static str);

/// Finds the kind and the service of a document from its root element. The name of the file does not matter.
pub fn recognise(root: Node<'_, '_>) -> Option<(DocumentKind, Service)> {
    let name = root.tag_name().name().to_lowercase();
    let namespace = root.tag_name().namespace().unwrap_or_default().to_lowercase();
    let is_named =
        |service: &Service| namespace.contains(service.names().prefix) || name.starts_with(service.names().prefix);
    let kind = match &*name {
        "mcvideo-user-profile" | "mcptt-user-profile" => DocumentKind::UserProfile,
        "service-configuration-info" => DocumentKind::ServiceConfiguration,
        _ => return None,
    };
    Some((kind, Service::ALL.into_iter().find(is_named)?))
}

/// The elements below `node` that have this name, in any letter case.
pub fn descendants_named<'a>(node: Node<'a, 'a>, name: &str) -> impl Iterator<Item = Node<'a, 'a>> {
    node.descendants().skip(1).filter(move |node| node.tag_name().name().eq_ignore_ascii_case(name))
}

/// Follows `path`, taking the first descendant with each name in turn.
pub fn find_path<'a>(node: Node<'a, 'a>, path: &[&str]) -> Option<Node<'a, 'a>> {
    path.iter().try_fold(node, |node, name| descendants_named(node, name).next())
}

pub fn attribute<'a>(node: Node<'a, 'a>, name: &str) -> Option<&'a str> {
    node.attributes().find(|attribute| attribute.name().eq_ignore_ascii_case(name)).map(|found| found.value().trim())
}

pub fn rights<'a>(profile: Node<'a, 'a>, service: Service) -> Result<Rights, InvalidElement<'a>> {
    let mut rights = Rights::default();
    for right in Right::ALL {
        let actions = descendants_named(profile, "actions");
        for found in actions.flat_map(|actions| descendants_named(actions, right.name())) {
            if boolean(text_in(found)).ok_or(InvalidElement(found, BOOLEAN))? {
                rights.granted.insert(*right);
            }
        }
    }
    let group_call = &format!("{service}-group-call");
    for (recipient, (kind, scope, _)) in rights.recipients.iter_mut().zip(Rights::RECIPIENT_KEYS) {
        let path: &[&str] = match (kind, scope) {
            (EmergencyKind::Alert, EmergencyScope::Private) => &["PrivateEmergencyAlert", "entry"],
            (_, EmergencyScope::Private) => &["PrivateCall", "EmergencyCall", "entry"],
            (EmergencyKind::Alert, _) => &[group_call, "EmergencyAlert", "entry"],
            (EmergencyKind::ImminentPeril, _) => &[group_call, "ImminentPerilCall", "entry"],
            (EmergencyKind::Emergency, _) => &[group_call, "EmergencyCall", "entry"],
        };
        *recipient = find_path(profile, path).map_or(Ok(Recipient::Nobody), read_recipient)?;
    }
    Ok(rights)
}

/// Reads the Resource-Priority values. A value that the document leaves out keeps its default.
pub fn resource_priorities<'a>(configuration: Node<'a, 'a>) -> Result<ResourcePriorities, InvalidElement<'a>> {
    let mut priorities = ResourcePriorities::default();
    for (urgency, priority) in Urgency::ALL.into_iter().zip(&mut priorities.0) {
        let name = format!("{}-resource-priority", urgency.name());
        let Some(found) = find_path(configuration, &["on-network", &name]) else { continue };
        let parts = ["resource-priority-namespace", "resource-priority-priority"]
            .map(|name| find_path(found, &[name]).map_or("", text_in));
        *priority = ResourcePriority::parse(&parts.join("."))
            .ok_or(InvalidElement(found, "a namespace such as mcpttp, and a priority from 0 to 15"))?;
    }
    Ok(priorities)
}

/// Reads an on-network switch of a service configuration. `None` if the document lacks the switch.
pub fn switch<'a>(configuration: Node<'a, 'a>, name: &str) -> Result<Option<bool>, InvalidElement<'a>> {
    let found = find_path(configuration, &["on-network", name]);
    found.map(|found| boolean(text_in(found)).ok_or(InvalidElement(found, BOOLEAN))).transpose()
}

/// Reads the KMS of each private call contact. Depending on the release, a contact's `PrivateCallKMSURI` is inside its
/// `PrivateCallURI` or follows that element.
pub fn kms_of_contacts<'a>(profile: Node<'a, 'a>) -> impl Iterator<Item = (Identity, String)> {
    const CONTACT: &str = "PrivateCallURI";
    let is_named = |node: &Node<'_, '_>, name: &str| node.tag_name().name().eq_ignore_ascii_case(name);
    let uri_in = |entry| text_in(find_path(entry, &["uri-entry"]).unwrap_or(entry));
    descendants_named(profile, CONTACT).filter_map(move |contact| {
        let entry = contact.next_siblings().take_while(|node| *node == contact || !is_named(node, CONTACT));
        let kms = entry.flat_map(|node| node.descendants()).find(|node| is_named(node, "PrivateCallKMSURI"));
        let kms = kms.map(uri_in).filter(|uri| !uri.is_empty())?;
        Some((Identity::parse_loosely(uri_in(contact)).ok()?, kms.to_owned()))
    })
}

pub fn is_initial_configuration(root: Node<'_, '_>) -> bool {
    root.tag_name().name().to_lowercase().ends_with("ue-initial-configuration")
}

pub fn default_kms<'a>(initial_configuration: Node<'a, 'a>) -> Option<String> {
    let kms = find_path(initial_configuration, &["on-network", "App-Server-Info", "kms"]).map(text_in);
    kms.filter(|uri| !uri.is_empty()).map(str::to_owned)
}

fn read_recipient<'a>(entry: Node<'a, 'a>) -> Result<Recipient, InvalidElement<'a>> {
    let named = find_path(entry, &["uri-entry"]).filter(|named| !text_in(*named).is_empty());
    match (&*attribute(entry, "entry-info").unwrap_or_default().to_lowercase(), named) {
        ("locallydetermined" | "usecurrentlyselectedgroup", _) => Ok(Recipient::Any),
        ("usepreconfigured" | "dedicatedgroup", Some(named)) => {
            Identity::parse_loosely(text_in(named)).map(Recipient::Only).map_err(|_| InvalidElement(named, IDENTITY))
        }
        ("usepreconfigured" | "dedicatedgroup" | "", _) => Ok(Recipient::Nobody),
        _ => Err(InvalidElement(entry, "an entry-info such as LocallyDetermined or UsePreConfigured")),
    }
}

//! User profile documents (TS 24.484 8.3 and 9.3).

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::element::Element;
use crate::directory::Profile;
use crate::wire::xml::documents;
use crate::wire::{Identity, Priority, Service};

/// One user's enabled profiles, indexed by service, with the default profile first. `None` for a service for which the
/// user has no document.
pub type UserProfiles = [Option<Vec<Arc<Profile>>>; 2];

pub fn read(root: Element<'_>, service: Service, users: &mut BTreeMap<Identity, UserProfiles>) {
    let named = root.at(&[&format!("{service}UserID"), "uri-entry"]);
    let id = named.map_or_else(|| root.identity_in("XUI-URI"), Element::identity);
    let index = root.attribute("user-profile-index").unwrap_or("0");
    let index = root.expect(index.parse().ok(), "a user-profile-index from 0 to 255");
    let (Some(id), Some(index)) = (id, index) else { return };
    let profiles = users.entry(id.clone()).or_default()[service.index()].get_or_insert_default();
    if profiles.iter().any(|known| known.index == Some(index)) {
        let what = format_args!("is a second one for {id} with the index {index}");
        return root.reject(what, "remove one, or give it another user-profile-index");
    }
    let profile = read_profile(root, service, index);
    if root.at(&["Status"]).and_then(Element::boolean) != Some(false) {
        let is_default = root.at(&["Pre-selected-indication"]).is_some_and(Element::flag);
        profiles.insert(if is_default { 0 } else { profiles.len() }, profile.into());
    }
}

fn read_profile(root: Element<'_>, service: Service, index: u8) -> Profile {
    let limit = |name| root.at(&[name])?.number(0..=u32::MAX);
    let name = root.at(&["ProfileName"]).map(Element::text).filter(|name| !name.is_empty());
    let implicit_affiliations = root.all("ImplicitAffiliations").flat_map(|list| list.all("uri-entry"));
    let priority = root.at(&[&format!("{service}-group-call"), "Priority"]);
    Profile {
        name: name.map_or_else(|| format!("{service} {index}"), str::to_owned),
        index: Some(index),
        rights: root.read(|root| documents::rights(root, service)),
        private_call_list: users_in(root.at(&["PrivateCallList"])),
        incoming_private_call_list: users_in(root.at(&["IncomingPrivateCallList"])),
        max_group_calls: limit("MaxSimultaneousCallsN6"),
        max_affiliations: limit("MaxAffiliationsN2"),
        implicit_affiliations: implicit_affiliations.filter_map(Element::identity).collect(),
        organisation: root.at(&["MissionCriticalOrganization"]).map(|name| name.text().to_owned()),
        max_devices: limit("user-max-simultaneous-authorizations"),
        max_video_streams: limit("MaxSimultaneousVideoStreams"),
        priority: priority.and_then(|found| found.number(0..=255)).map(Priority).unwrap_or_default(),
        ..Profile::default()
    }
}

fn users_in(list: Option<Element<'_>>) -> BTreeSet<Identity> {
    let uris = list.into_iter().flat_map(|list| list.all("PrivateCallURI"));
    let entries = uris.map(|uri| uri.at(&["uri-entry"]).unwrap_or(uri));
    entries.filter(|entry| !entry.text().is_empty()).filter_map(Element::identity).collect()
}

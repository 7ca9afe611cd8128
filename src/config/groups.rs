//! The `[[groups]]` sections.

use std::collections::BTreeSet;

use super::section::Section;
use super::server::TIMER;
use crate::directory::{Group, GroupKind};
use crate::wire::identity::Identity;

/// They join those of the documents.
pub fn read(root: &mut Section<'_>, mut groups: Vec<Group>) -> Vec<Group> {
    let mut ids = BTreeSet::from_iter(groups.iter().map(|group| group.id.clone()));
    for mut section in root.repeated_sections("groups") {
        let group = read_group(&mut section);
        if let Some(twin) = group.as_ref().filter(|group| !ids.insert(group.id.clone())) {
            section.reject("id", format_args!("{} is another group's too", twin.id), "give each group its own");
        }
        groups.extend(group);
        section.finish();
    }
    groups
}

fn read_group(section: &mut Section<'_>) -> Option<Group> {
    let id = section.require("id", "\"sip:fire-north@mc.example.org\"");
    let kinds = [("prearranged", GroupKind::Prearranged), ("chat", GroupKind::Chat)];
    let members: Vec<Identity> = section.list("members").unwrap_or_default();
    let required_members: Vec<Identity> = section.list("required-members").unwrap_or_default();
    if let Some(stranger) = required_members.iter().find(|required| !members.contains(required)) {
        section.reject("required-members", format_args!("names {stranger}, who is no member"), "add it to members");
    }
    let kind = section.choice("kind", &kinds).unwrap_or(GroupKind::Prearranged);
    let is_disabled = section.get("disabled").unwrap_or(false);
    let (max_duration, max_participants) =
        (section.duration("max-duration", TIMER), section.number("max-participants", 2..=u32::MAX));
    Some(Group { id: id?, kind, members, required_members, is_disabled, max_duration, max_participants })
}

//! The `[[groups]]` and `[[aliases]]` sections.

use std::collections::{BTreeMap, BTreeSet};

use super::section::Section;
use super::value::TIMER;
use crate::directory::{Alias, Allowed, CallRules, Group, GroupKind};
use crate::wire::Identity;

/// Reads `[[groups]]`, and appends the result to `groups`, which holds the groups from the XML documents.
pub fn read(root: &mut Section<'_>, mut groups: Vec<Group>) -> Vec<Group> {
    let mut ids = BTreeSet::from_iter(groups.iter().map(|group| group.id.clone()));
    for mut section in root.repeated_sections("groups") {
        let group = read_group(&mut section);
        if let Some(duplicate) = group.as_ref().filter(|group| !ids.insert(group.id.clone())) {
            section.reject("id", format_args!("{} is another group's too", duplicate.id), "give each group its own");
        }
        groups.extend(group);
        section.finish();
    }
    groups
}

/// Reads `[[aliases]]`. An alias in the TOML file replaces an alias with the same ID in the XML documents.
pub fn read_aliases(root: &mut Section<'_>, imported: impl Iterator<Item = Alias>) -> Vec<Alias> {
    let mut aliases = BTreeMap::new();
    for mut section in root.repeated_sections("aliases") {
        let id = section.require::<Identity>("id", "\"sip:incident-commander@mc.example.org\"");
        let users = without_duplicates(section.list("users").unwrap_or_default());
        let max_holders = section.number("max-holders", 1..=CallRules::MAX_PARTICIPANTS);
        let may_be_taken_over = section.get("allow-takeover").unwrap_or(false);
        let alias = id.map(|id| Alias { id, users, max_holders, may_be_taken_over });
        if let Some(duplicate) = alias.and_then(|alias| aliases.insert(alias.id.clone(), alias)) {
            section.reject("id", format_args!("{} is another alias's too", duplicate.id), "give each alias its own");
        }
        section.finish();
    }
    for alias in imported {
        aliases.entry(alias.id.clone()).or_insert(alias);
    }
    aliases.into_values().collect()
}

pub fn read_group(section: &mut Section<'_>) -> Option<Group> {
    let id = section.require("id", "\"sip:fire-north@mc.example.org\"");
    let members = without_duplicates(section.list("members").unwrap_or_default());
    let known = BTreeSet::from_iter(&members);
    let mut some_members = |key| {
        let named = BTreeSet::<Identity>::from_iter(section.list(key)?);
        if let Some(non_member) = named.iter().find(|user| !known.contains(user)) {
            section.reject(key, format_args!("names {non_member}, who is no member"), "add it to members");
        }
        Some(named)
    };
    let mut allowed = |key| some_members(key).map_or(Allowed::Members, Allowed::Only);
    let [initiators, joiners, watchers] = ["initiators", "joiners", "watchers"].map(&mut allowed);
    let raisers = ["alerters", "imminent-peril-callers", "emergency-callers"].map(allowed);
    let required_members = some_members("required-members").unwrap_or_default();
    let default = CallRules::default();
    let most = CallRules::MAX_PARTICIPANTS;
    let actions = [("proceed", false), ("abandon", true)];
    let rules = CallRules {
        required_members,
        required_time: section.duration("required-time", TIMER).unwrap_or(default.required_time),
        abandons_without_required: section.choice("without-required", &actions).unwrap_or(false),
        answers_to_start: section.number("answers-to-start", 1..=most).unwrap_or(default.answers_to_start),
        min_affiliated: section.number("min-affiliated", 1..=most),
        max_participants: section.number("max-participants", 2..=most).unwrap_or(default.max_participants),
        ends_with_initiator: section.get("ends-with-initiator").unwrap_or(false),
        max_duration: section.duration("max-duration", TIMER),
        hang_time: section.duration("hang-time", TIMER),
        reception_hang_time: section.duration("reception-hang-time", TIMER),
        video_senders: section.number("video-senders", 1..=64),
    };
    let kinds = [("prearranged", GroupKind::Prearranged), ("chat", GroupKind::Chat)];
    Some(Group {
        kind: section.choice("kind", &kinds).unwrap_or(GroupKind::Prearranged),
        is_disabled: section.get("disabled").unwrap_or(false),
        is_preconfigured_only: section.get("preconfigured-only").unwrap_or(false),
        id: id?,
        members,
        initiators,
        joiners,
        conference_subscribers: watchers,
        emergency_originators: raisers,
        rules,
    })
}

/// Removes duplicates and keeps the order. A user who was listed twice would otherwise count twice.
pub fn without_duplicates(users: impl IntoIterator<Item = Identity>) -> Vec<Identity> {
    let mut seen = BTreeSet::new();
    users.into_iter().filter(|user| seen.insert(user.clone())).collect()
}

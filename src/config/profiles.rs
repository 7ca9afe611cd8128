//! The `[profiles.NAME]` sections: named sets of rights and limits, which users and partners refer to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::section::{Section, nearest};
use super::value::TIMER;
use crate::directory::Profile;
use crate::wire::{Identity, Priority, Right, Rights};

/// The profiles, by name.
pub type Profiles = BTreeMap<String, Arc<Profile>>;

pub fn read(root: &mut Section<'_>) -> Profiles {
    let sections = root.named_sections("profiles").into_iter();
    sections.map(|(name, section)| (name.to_owned(), read_profile(name, section).into())).collect()
}

/// Finds a profile by its name, in any letter case. Reports a problem in `section` if no profile has that name.
pub fn find_profile(profiles: &Profiles, section: &Section<'_>, name: &str) -> Option<Arc<Profile>> {
    let in_other_case =
        || profiles.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, profile)| profile);
    let profile = profiles.get(name).or_else(in_other_case).cloned();
    if profile.is_none() {
        let other = nearest(name, profiles.keys().map(String::as_str)).map(|other| format!(", or write \"{other}\""));
        let remedy = format_args!("add a section [profiles.{name}]{}", other.unwrap_or_default());
        section.reject("profile", format_args!("names \"{name}\", which is not defined"), remedy);
    }
    profile
}

fn read_profile(name: &str, mut section: Section<'_>) -> Profile {
    let mut identities = |key| BTreeSet::from_iter(section.list::<Identity>(key).unwrap_or_default());
    let profile = Profile {
        name: name.to_owned(),
        index: None,
        private_call_list: identities("private-call-list"),
        incoming_private_call_list: identities("incoming-private-call-list"),
        implicit_affiliations: identities("implicit-affiliations"),
        rights: Rights {
            granted: Right::ALL.iter().copied().filter(|right| section.get(right.name()) == Some(true)).collect(),
            recipients: Rights::RECIPIENT_KEYS.map(|(.., key)| section.get(key).unwrap_or_default()),
        },
        max_private_call_duration: section.duration("max-private-call-duration", TIMER),
        max_private_calls: section.number("max-private-calls", 0..=u32::MAX),
        max_group_calls: section.number("max-group-calls", 0..=u32::MAX),
        max_affiliations: section.number("max-affiliations", 0..=u32::MAX),
        barred_calls: section.list("barred-calls").unwrap_or_default(),
        organisation: section.get("organisation"),
        max_devices: section.number("max-devices", 0..=256),
        max_video_streams: section.number("max-video-streams", 0..=u32::MAX),
        priority: section.number("priority", 0..=255).map(Priority).unwrap_or_default(),
        reception_priority: section.number("reception-priority", 0..=255).map(Priority).unwrap_or_default(),
    };
    section.finish();
    profile
}

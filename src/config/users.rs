//! The sections about people: `[profiles.NAME]` and `[[users]]`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashSet;

use super::Listen;
use super::section::{Section, nearest};
use super::server::TIMER;
use crate::directory::{Contact, Profile, Right, User};
use crate::sip::{Hop, Transport};
use crate::wire::control::Priority;
use crate::wire::identity::Identity;
use crate::wire::sip::{AnswerMode, Scheme, Uri};

/// Rights for kinds of call that this version does not make.
const OTHER_RIGHTS: &[&str] = &[
    "allow-emergency-private-call",
    "allow-cancel-private-emergency-call",
    "allow-emergency-group-call",
    "allow-cancel-group-emergency",
    "allow-imminent-peril-call",
    "allow-cancel-imminent-peril",
    "allow-activate-emergency-alert",
    "allow-cancel-emergency-alert",
    "allow-adhoc-group-call",
    "allow-adhoc-group-call-participation",
    "emergency-private-recipient",
    "max-group-calls",
];

type Profiles<'a> = BTreeMap<&'a str, Arc<Profile>>;

pub fn read(root: &mut Section<'_>, listeners: &[Listen]) -> Vec<User> {
    let sections = root.named_sections("profiles").into_iter();
    let profiles: Profiles<'_> = sections.map(|(name, section)| (name, read_profile(name, section).into())).collect();
    let (mut ids, mut public_identities) = (HashSet::default(), HashSet::default());
    let mut users = Vec::new();
    for mut section in root.repeated_sections("users") {
        if let Some(user) = read_user(&mut section, &profiles, listeners) {
            if !ids.insert(user.id.clone()) {
                section.reject("id", format_args!("{} is an earlier user's too", user.id), "give each user its own");
            } else if !public_identities.insert(user.public_identity.clone()) {
                let what = format_args!("{} is an earlier user's too", user.public_identity);
                section.reject("public-identity", what, "give each user its own");
            }
            users.push(user);
        }
        section.finish();
    }
    if let unbound @ 1.. = users.iter().filter(|user| user.contact.is_none()).count() {
        root.findings.notice(format!("users without a contact can neither call nor be called: there are {unbound}"));
    }
    users
}

fn read_profile(name: &str, mut section: Section<'_>) -> Profile {
    let mut identities = |key| BTreeSet::from_iter(section.list::<Identity>(key).unwrap_or_default());
    let profile = Profile {
        name: name.to_owned(),
        private_call_list: identities("private-call-list"),
        incoming_private_call_list: identities("incoming-private-call-list"),
        rights: Right::ALL.iter().copied().filter(|right| section.get(right.name()) == Some(true)).collect(),
        max_private_call_duration: section.duration("max-private-call-duration", TIMER),
        max_private_calls: section.number("max-private-calls", 0..=u32::MAX),
        max_video_streams: section.number("max-video-streams", 0..=u32::MAX),
        priority: section.number("priority", 0..=255).map(Priority).unwrap_or_default(),
        reception_priority: section.number("reception-priority", 0..=255).map(Priority).unwrap_or_default(),
    };
    section.pass_over(OTHER_RIGHTS);
    section.finish();
    profile
}

fn read_user(section: &mut Section<'_>, profiles: &Profiles<'_>, listeners: &[Listen]) -> Option<User> {
    let id: Option<Identity> = section.require("id", "\"sip:alice@mc.example.org\"");
    let public_identity = section.get("public-identity").or_else(|| id.clone());
    let profile =
        section.require::<String>("profile", "\"responder\"").and_then(|name| find_profile(section, profiles, &name));
    let contact = section.get("contact").and_then(|uri| read_contact(section, uri, listeners));
    let modes = [("automatic", AnswerMode::Automatic), ("manual", AnswerMode::Manual)];
    let answer_mode = section.choice("answer-mode", &modes).unwrap_or(AnswerMode::Manual);
    section.pass_over(&["password"]);
    Some(User { id: id?, public_identity: public_identity?, profile: profile?, contact, answer_mode })
}

fn find_profile(section: &Section<'_>, profiles: &Profiles<'_>, name: &str) -> Option<Arc<Profile>> {
    let profile = profiles.get(name).cloned();
    if profile.is_none() {
        let other = nearest(name, profiles.keys().copied()).map(|other| format!(", or write \"{other}\""));
        let remedy = format_args!("add a section [profiles.{name}]{}", other.unwrap_or_default());
        section.reject("profile", format_args!("names \"{name}\", which is not defined"), remedy);
    }
    profile
}

fn read_contact(section: &Section<'_>, uri: String, listeners: &[Listen]) -> Option<Contact> {
    let target = Uri::parse(&uri).filter(|uri| uri.scheme == Scheme::Sip).and_then(|uri| {
        Some((uri.address()?, uri.parameters.get("transport").map_or(Some(Transport::Udp), Transport::named)?))
    });
    let Some((remote, transport)) = target else {
        let remedy = "write it like \"sip:control@192.0.2.20:5060\", with ;transport=tcp for TCP";
        section.reject("contact", "is not a SIP URI with an IP address", remedy);
        return None;
    };
    let usable = || listeners.iter().filter(|l| l.transport == transport && l.address.is_ipv4() == remote.is_ipv4());
    let listener = usable().find(|l| l.address.ip().is_loopback() == remote.ip().is_loopback()).or(usable().next());
    if listener.is_none() && !listeners.is_empty() {
        let remedy = format_args!("add a {}:// address of the same IP version to sip.listen", transport.name());
        section.reject(
            "contact",
            format_args!("needs {transport} to {}, and no listener has that", remote.ip()),
            remedy,
        );
    }
    Some(Contact { hop: Hop { transport, local: listener?.address, remote, connection: None }, uri })
}

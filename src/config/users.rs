//! Reads the users from three sources: the `[[users]]` sections, the CSV file and the user profile documents.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use foldhash::HashSet;

use super::csv_import;
use super::documents::{Documents, UserProfiles};
use super::profiles::{Profiles, find_profile};
use super::section::Section;
use super::server::read_contact;
use super::value::PasswordHashes;
use crate::directory::User;
use crate::procedure_settings::Settings;
use crate::security::digest::Password;
use crate::wire::Identity;
use crate::wire::sip::AnswerMode;

/// A collector of users, which checks that no two users share an identity.
struct UserReader<'a> {
    settings: &'a Settings,
    named_profiles: &'a Profiles,
    /// The profile documents of the users who have not been read yet.
    documents: BTreeMap<Identity, UserProfiles>,
    ids: HashSet<Identity>,
    public_identities: HashSet<Identity>,
    users: Vec<Arc<User>>,
}

pub fn read(
    root: &mut Section<'_>,
    csv_file: Option<&Path>,
    documents: &mut Documents,
    settings: &Settings,
    named_profiles: &Profiles,
) -> Vec<Arc<User>> {
    let mut reader = UserReader::new(settings, named_profiles, std::mem::take(&mut documents.profiles));
    for section in root.repeated_sections("users") {
        reader.add(section);
    }
    if let Some(file) = csv_file {
        root.diagnostics.merge(csv_import::read(file, |row| reader.add(row)));
    }
    let from_documents_only =
        |(id, profiles): (Identity, UserProfiles)| Arc::new(User::bare(id, profiles.map(Option::unwrap_or_default)));
    // The users who have only a document come first. So, if two users have the same public identity, the identity stays
    // with the user whose `public-identity` key names it.
    reader.documents.into_iter().map(from_documents_only).chain(reader.users).collect()
}

/// Reads one user that the API has added.
pub fn read_added_user(section: &mut Section<'_>, settings: &Settings, named_profiles: &Profiles) -> Option<User> {
    UserReader::new(settings, named_profiles, BTreeMap::new()).read_user(section)
}

impl<'a> UserReader<'a> {
    fn new(settings: &'a Settings, named_profiles: &'a Profiles, documents: BTreeMap<Identity, UserProfiles>) -> Self {
        let (ids, public_identities, users) = Default::default();
        Self { settings, named_profiles, documents, ids, public_identities, users }
    }

    fn add(&mut self, mut section: Section<'_>) {
        if let Some(user) = self.read_user(&mut section) {
            if !self.ids.insert(user.id.clone()) {
                section.reject("id", format_args!("{} is an earlier user's too", user.id), "give each user its own");
            } else if !self.public_identities.insert(user.public_identity.clone()) {
                let what = format_args!("{} is an earlier user's too", user.public_identity);
                section.reject("public-identity", what, "give each user its own");
            }
            self.users.push(user.into());
        }
        section.finish();
    }

    fn read_user(&mut self, section: &mut Section<'_>) -> Option<User> {
        let id: Option<Identity> = section.require("id", "\"sip:alice@mc.example.org\"");
        let public_identity = section.get("public-identity").or_else(|| id.clone());
        let documents = id.as_ref().and_then(|id| self.documents.remove(id));
        if documents.is_none() {
            section.check_present("profile", "\"responder\"");
        }
        let named = section.get::<String>("profile").and_then(|name| find_profile(self.named_profiles, section, &name));
        let by_name = || Vec::from_iter(named.clone());
        let profiles = documents.unwrap_or_default().map(|imported| imported.unwrap_or_else(by_name));
        let password = self.read_password(section);
        let contact = read_contact(section, "contact", &self.settings.listeners);
        let modes = [("automatic", AnswerMode::Automatic), ("manual", AnswerMode::Manual)];
        let answer_mode = section.choice("answer-mode", &modes);
        let (designated_client, node) = (section.get("designated-client"), section.get("node"));
        let (id, public_identity) = (id?, public_identity?);
        Some(User { id, public_identity, profiles, password, contact, answer_mode, designated_client, node })
    }

    fn read_password(&self, section: &mut Section<'_>) -> Option<Password> {
        let clear = section.get("password").map(Password::Clear);
        let Some(PasswordHashes(hashed)) = section.get("password-hash") else { return clear };
        if clear.is_some() {
            section.reject("password-hash", "is given beside a password", "keep one of the two");
        }
        let offered = &self.settings.digest_algorithms;
        if let Some(lacking) = offered.iter().find(|algorithm| hashed.ha1(**algorithm, "", "").is_none()) {
            let what = format_args!("has none for {}, which sip.digest offers", lacking.name());
            let remedy = "make both with callout keys hash, or offer only the other algorithm";
            section.reject("password-hash", what, remedy);
        }
        Some(hashed)
    }
}

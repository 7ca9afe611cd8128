//! The `[protection]` section, and the loading of the keys that the server needs.

use std::collections::BTreeSet;
use std::error::Error;
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use super::Config;
use super::documents::{Documents, ServiceDocument};
use super::problem::Diagnostics;
use super::section::Section;
use crate::directory::{Function, Group, PeerServer};
use crate::key_folder::{KeyRecipients, Keys, SERVER_FOLDER};
use crate::procedure_settings::ProtectionSettings;
use crate::security::mikey::default_server_identity;
use crate::security::{KeyPurpose, ProtectionPolicy};
use crate::wire::Identity;

/// A notice is given this long before the server's last key set expires.
const EXPIRY_NOTICE_TIME: Duration = Duration::from_secs(14 * 24 * 3600);

/// Whether to load and check the server's own keys together with the configuration.
#[derive(Clone, Copy, Debug)]
pub enum KeyCheck {
    /// The keys must be valid at this Unix time.
    At(Duration),
    /// The keys are not loaded. A client does not need them, and `callout keys` has yet to make them.
    Skipped,
}

/// Reads `[protection]`. A switch that the section omits is on, unless service configuration documents exist and all of
/// them turn the switch off.
pub fn read(section: &mut Section<'_>, documents: &Documents, config: &mut Config) {
    let by_documents = |is_on: fn(&ServiceDocument) -> bool| {
        let mut documents = documents.services.iter().flatten().peekable();
        documents.peek().is_none() || documents.any(is_on)
    };
    let confidentiality = section.get("confidentiality").unwrap_or(by_documents(|document| document.confidentiality));
    let integrity = section.get("integrity").unwrap_or(by_documents(|document| document.integrity));
    let control = section.get("control").unwrap_or(confidentiality || integrity);
    let policy = ProtectionPolicy { confidentiality, integrity, control };
    let identity = section.get::<Identity>("identity").map(|identity| identity.to_string());
    let identity = identity.unwrap_or_else(|| default_server_identity(&config.settings.domain));
    let named = section.path("keys");
    config.settings.protection =
        ProtectionSettings { policy, identity, has_keys: policy.protects_anything() || named.is_some() };
    config.threads.mikey_workers = section.number("threads", 1..=256).unwrap_or(config.threads.shards);
    config.limits.pending_csk_uploads =
        section.number("max-waiting", 1..=100_000).unwrap_or(256 * config.threads.mikey_workers);
    config.io.key_folder = named.unwrap_or_else(|| section.diagnostics.file.with_file_name(SERVER_FOLDER));
}

/// Loads the server's keys. The users and the partners must have been read, because they decide which keys are needed.
pub fn read_keys(section: Section<'_>, config: &mut Config, check: KeyCheck) {
    config.settings.protection.has_keys &= config.partners.local_role.has(Function::Terminating);
    if let KeyCheck::At(unix_time) = check
        && needs_keys(config)
    {
        match load_own_keys(config, unix_time, section.diagnostics) {
            Ok(keys) => config.io.own_keys = Some(keys),
            Err(cause) => section.reject_unusable("keys", cause, remedy_for_missing_keys(&section, config)),
        }
    }
    section.finish();
}

/// Whether the server needs a key folder, for its clients or for the hop to another server.
pub fn needs_keys(config: &Config) -> bool {
    config.settings.protection.has_keys || config.partners.servers.iter().any(|server| server.protection.is_some())
}

/// Formats a Unix time as in RFC 3339.
pub fn format_unix_time(unix_time: Duration) -> impl std::fmt::Display {
    /// The last second that has a year of four digits.
    const LATEST: Duration = Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(UNIX_EPOCH + unix_time.min(LATEST))
}

impl Config {
    /// Lists everyone to whom the lab's KMS issues keys. `None` if `protection.identity` is not a valid identity.
    ///
    /// If the preconfigured group is not among the configured groups, every user gets its keys.
    pub(crate) fn key_recipients(&self) -> Option<KeyRecipients> {
        let users = Vec::from_iter(self.users.iter().map(|user| user.id.clone()));
        let with_members = |group: &Group| (group.id.clone(), group.members.iter().cloned().collect());
        let mut groups = Vec::from_iter(self.groups.iter().map(with_members));
        let preconfigured = self.settings.preconfigured_group.as_ref();
        if let Some(id) = preconfigured.filter(|id| self.groups.iter().all(|group| group.id != **id)) {
            groups.push((id.clone(), BTreeSet::from_iter(users.iter().cloned())));
        }
        Some(KeyRecipients {
            server_folder: self.io.key_folder.clone(),
            server: self.settings.protection.identity.parse().ok()?,
            fixed_positions: self.fixed_positions().cloned().collect(),
            users,
            groups,
        })
    }

    /// The folder in which the lab's KMS puts a user's keys. `None` if the server uses no keys with its clients.
    pub(crate) fn key_folder_of(&self, user: &Identity) -> Option<PathBuf> {
        self.settings.protection.has_keys.then(|| crate::key_folder::folder_of_user(&self.io.key_folder, user))
    }

    fn fixed_positions(&self) -> impl Iterator<Item = &Identity> {
        self.served_users().filter(|user| user.contact.is_some()).map(|user| &user.id)
    }
}

/// Loads the key folder, and checks that it has every key that the configuration needs. Adds a notice if the last key
/// set ends soon.
fn load_own_keys(config: &Config, unix_time: Duration, diagnostics: &Diagnostics<'_>) -> Result<Keys, Box<dyn Error>> {
    let keys = Keys::load(&config.io.key_folder)?;
    let ProtectionSettings { policy, identity, has_keys } = &config.settings.protection;
    let in_folder = |cause: String| format!("{}: {cause}", keys.folder.display());
    let until = has_keys.then(|| keys.ring.validate_key_sets(identity, unix_time)).transpose();
    let valid_until = until.map_err(|error| in_folder(error.to_string()))?;
    if let Some(partner) = partner_without_key(config, Some(&keys)) {
        return Err(in_folder(format!("there is no SPK for {partner}")).into());
    }
    let csks = keys.ring.shared_keys.iter().filter(|key| key.purpose == KeyPurpose::Csk);
    let known = BTreeSet::from_iter(csks.map(|key| &key.owner));
    if let Some(user) = config.fixed_positions().find(|user| policy.protects_anything() && !known.contains(user)) {
        return Err(in_folder(format!("there is no key for the fixed position {user}")).into());
    }
    if let Some(until) = valid_until.filter(|until| *until < unix_time + EXPIRY_NOTICE_TIME) {
        diagnostics.notice(format!("the server's last key set ends at {}: get the next ones", format_unix_time(until)));
    }
    Ok(keys)
}

/// Finds a partner server, or the cluster, for which `keys` has no SPK.
fn partner_without_key<'a>(config: &'a Config, keys: Option<&Keys>) -> Option<&'a Identity> {
    let mut wanted = config.partners.servers.iter().filter_map(key_owner_of);
    wanted.find(|partner| keys.is_none_or(|keys| keys.ring.shared_keys(KeyPurpose::Spk, partner).next().is_none()))
}

fn key_owner_of(server: &PeerServer) -> Option<&Identity> {
    Some(&server.protection.as_ref()?.key_owner)
}

fn remedy_for_missing_keys(section: &Section<'_>, config: &Config) -> String {
    let (file, partners) = (section.diagnostics.file.display(), &config.partners);
    let is_cluster = |id| partners.nodes.values().any(|node| key_owner_of(partners.server(node.server)) == Some(id));
    match partner_without_key(config, Keys::load(&config.io.key_folder).ok().as_ref()) {
        Some(cluster) if is_cluster(cluster) => format!(
            "make it at one node with: callout keys spk {cluster} --config {file}, and copy the folder to the others \
             (to run in clear between them, write under [protection]: between-nodes = false)"
        ),
        Some(partner) => format!(
            "put the SPK that {partner} has made for you there, or make one with: callout keys spk {partner} \
             --config {file} (to run that hop in clear, write under its partner: protect-signalling = false)"
        ),
        None => format!(
            "put the files of your KMS there, or make keys for a lab with: callout keys issue --config {file} \
             (to run in clear, write under [protection]: confidentiality = false and integrity = false)"
        ),
    }
}

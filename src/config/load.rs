//! Loads a configuration: reads the sections in the order of their dependencies, and checks them against each other.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::documents::Documents;
use super::problem::Diagnostics;
use super::section::Section;
use super::{
    Config, ConfigError, KeyCheck, groups, nodes, partners, profiles, protection, read_text, restart, server, users,
};
use crate::directory::{Alias, Group, Partners, User};
use crate::key_folder::LabKms;
use crate::transport::clock;

impl Config {
    /// Reads and checks a TOML file, and the files that it names. Relative paths start from the folder of the TOML
    /// file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::load_with(path.as_ref(), KeyCheck::At(clock::unix_time()))
    }

    pub(crate) fn load_with(path: &Path, check: KeyCheck) -> Result<Self, ConfigError> {
        Ok(Self { file: Some(path.into()), ..Self::read(Diagnostics::new(path, &read_text(path)?), check)? })
    }

    /// Checks a configuration that is given as TOML text. Relative paths start from the current folder.
    pub fn from_toml(text: &str) -> Result<Self, ConfigError> {
        Self::read(Diagnostics::new(Path::new("configuration"), text), KeyCheck::At(clock::unix_time()))
    }

    /// Makes the lab's KMS issue any keys that the configuration needs and lacks, and then reads the configuration.
    pub(crate) fn with_lab_keys(
        file: &Path,
        text: &str,
        unix_time: Duration,
        periods_ahead: u32,
    ) -> Result<Self, Box<dyn std::error::Error>> {
        let bare = Self::read(Diagnostics::new(file, text), KeyCheck::Skipped)?;
        if !protection::needs_keys(&bare) {
            return Ok(bare);
        }
        // A server may need keys only for its links to other servers. The lab's KMS does not issue those keys.
        if let Some(recipients) = bare.key_recipients().filter(|_| bare.settings.protection.has_keys) {
            LabKms::open(recipients, LabKms::DEFAULT_KEY_PERIOD)?.issue(unix_time, periods_ahead)?;
        }
        Ok(Self::read(Diagnostics::new(file, text), KeyCheck::At(unix_time))?)
    }

    /// Warnings about the configuration that do not stop the server from running. Each notice is one line.
    pub fn notices(&self) -> impl Iterator<Item = &str> {
        self.notices.iter().map(String::as_str)
    }

    /// Reads and checks the text for which `diagnostics` collects the problems. Relative paths in the text start from
    /// the folder of the text's file.
    pub(crate) fn read(diagnostics: Diagnostics<'_>, check: KeyCheck) -> Result<Self, ConfigError> {
        let document = diagnostics.parse_toml()?;
        let mut root = Section::root(&diagnostics, &document);
        let mut import = root.section("import");
        let folder = import.path("documents");
        let mut documents = folder.map(|folder| Documents::read(&folder, &diagnostics)).unwrap_or_default();
        let csv_file = import.path("users");
        import.finish();

        let mut config = server::read(&mut root, &documents);
        let profiles = profiles::read(&mut root);
        let mut protection = root.section("protection");
        config.users = users::read(&mut root, csv_file.as_deref(), &mut documents, &config.settings, &profiles);
        protection::read(&mut protection, &documents, &mut config);
        let between_servers =
            documents.services.iter().flatten().filter_map(|document| document.protects_servers).max();
        let between_servers = between_servers.unwrap_or(config.settings.protection.policy.protects_anything());
        let mut partners = partners::read(&mut root, &config, &profiles, between_servers);
        nodes::read(&mut root, &config, &mut partners, protection.get("between-nodes").unwrap_or(between_servers));
        config.partners = partners;
        if let Some(mismatch) = config.users.iter().find_map(|user| config.check_node_of_user(user).err()) {
            root.reject("users", format_args!("do not fit the nodes: {}", mismatch.what), mismatch.remedy);
        }
        protection::read_keys(protection, &mut config, check);
        let imported_aliases = documents.services.into_iter().flatten().flat_map(|document| document.aliases);
        config.aliases = groups::read_aliases(&mut root, imported_aliases);
        config.groups = groups::read(&mut root, documents.groups);
        add_partner_users(&mut config.users, &config.groups, &config.aliases, &config.partners);
        config.notice_unknown_members(&diagnostics);
        (config.profiles, config.startup_values) = (profiles, restart::startup_values(&document));
        root.finish();
        config.notice_users_without_credentials(&diagnostics);
        Ok(Self { notices: diagnostics.finish()?, ..config })
    }

    /// Adds a notice if a group or an alias lists a user whom the files do not define.
    fn notice_unknown_members(&self, diagnostics: &Diagnostics<'_>) {
        let users = HashSet::<_>::from_iter(self.users.iter().map(|user| &user.id));
        let in_groups = self.groups.iter().flat_map(|group| group.members.iter().map(|user| (&group.id, user)));
        let in_aliases = self.aliases.iter().flat_map(|alias| alias.users.iter().map(|user| (&alias.id, user)));
        let mut unknown = in_groups.chain(in_aliases).filter(|(_, user)| !users.contains(user));
        if let Some((id, user)) = unknown.next() {
            diagnostics.notice(format!(
                "{id} lists {user}, who is not a user of the files, and counts only once added to the server; groups and aliases have {} such entries",
                unknown.count() + 1
            ));
        }
    }

    /// Adds a notice if some users cannot authenticate.
    fn notice_users_without_credentials(&self, diagnostics: &Diagnostics<'_>) {
        let accepts_tokens = self.io.token_keys.is_some() && !self.settings.trusted.is_empty();
        let without_password = || self.served_users().filter(|user| user.password.is_none());
        if let count @ 1.. = without_password().filter(|user| user.contact.is_none() && !accepts_tokens).count() {
            diagnostics.notice(format!(
                "users without a password or a contact can log on only with [tokens] and sip.trusted: there are {count}"
            ));
        }
        if self.settings.trusted.is_empty() && without_password().any(|user| user.contact.is_some()) {
            diagnostics.notice("sip.trusted is empty, so fixed positions without a password cannot call".into());
        }
    }
}

/// Adds to `users` each user of a partner system whom a group or an alias lists.
pub fn add_partner_users(users: &mut Vec<Arc<User>>, groups: &[Group], aliases: &[Alias], partners: &Partners) {
    let listed = groups.iter().flat_map(|group| &group.members).chain(aliases.iter().flat_map(|alias| &alias.users));
    let mut partner_users = listed.filter_map(|id| Some(partners.home_of(id)?.unlisted_user(id))).peekable();
    if partner_users.peek().is_some() {
        let mut known = HashSet::<_>::from_iter(users.iter().map(|user| user.id.clone()));
        users.extend(partner_users.filter(|partner_user| known.insert(partner_user.id.clone())));
    }
}

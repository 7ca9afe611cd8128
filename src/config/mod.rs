//! The operator's configuration: one TOML file, and the documents and spreadsheet that it names.

mod access;
mod added;
mod documents;
mod groups;
mod nodes;
mod operation;
mod partners;
mod priority;
mod problem;
mod protection;
mod restart;
mod section;
mod server;
mod sheet;
mod store;
mod text;
mod users;
mod value;

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use toml::de::DeTable;

pub use self::access::{KeySource, SafeUrl};
pub use self::added::Definition;
use self::documents::Documents;
pub use self::operation::{AdminSettings, HepSettings, LogFormat, LogSettings, Operation};
pub use self::priority::{PcfSettings, ServiceUrl};
pub use self::problem::ConfigError;
use self::problem::Findings;
pub use self::protection::{KeyCheck, date};
use self::section::Section;
pub use self::store::{RedisSettings, StorePlace};
pub use self::text::{decode, decode_xml, read_text};
use crate::call::Settings;
use crate::directory::{Alias, Group, Partners, User};
use crate::keys::Keys;
use crate::sip::Endpoint;
use crate::transport::clock;
use crate::transport::tls::{Authorities, Tls};

/// The built-in lab, and most of what `callout init` writes.
pub const LAB: &str = include_str!("lab.toml");

/// A checked configuration, from which a [`Server`](crate::Server) starts.
///
/// ```
/// let error = callout::Config::from_toml("domain = 'mc.example.org'\n[sip]\nlisen = 'udp://127.0.0.1:5060'").unwrap_err();
/// assert!(error.to_string().contains("lisen"));
/// ```
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) settings: Settings,
    /// What to bind for each of the listeners in `settings`.
    pub(crate) listeners: Vec<Endpoint>,
    pub(crate) limits: Limits,
    pub(crate) threads: Threads,
    pub(crate) outside: Outside,
    pub(crate) operation: Operation,
    pub(crate) users: Vec<Arc<User>>,
    pub(crate) groups: Vec<Group>,
    pub(crate) aliases: Vec<Alias>,
    pub(crate) partners: Partners,
    /// `None` for one that was given as text.
    pub(crate) file: Option<PathBuf>,
    profiles: users::Profiles,
    fixed: restart::Fixed,
    notices: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub calls: usize,
    /// Beyond those, for urgent calls.
    pub reserved_calls: usize,
    pub pre_established: usize,
    /// How long an ordinary request may wait before it is refused.
    pub queue_delay: Duration,
    pub connections: usize,
    /// From one address that is not trusted.
    pub requests_a_second: u32,
    /// The keys that clients have sent, and that have yet to be opened.
    pub waiting_uploads: usize,
}

impl Limits {
    /// An emergency does not wait for the call that it displaces to end.
    pub fn slots(self) -> usize {
        const BEING_DISPLACED: usize = 1024;
        self.calls + self.reserved_calls + self.pre_established + BEING_DISPLACED
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Threads {
    pub shards: usize,
    pub workers: usize,
    /// They open the keys that clients send.
    pub openers: usize,
    pub backend: BackendChoice,
    pub batching_window: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackendChoice {
    /// io_uring if the host allows it.
    Automatic,
    IoUring,
    Mmsg,
}

/// The files and services that a running server deals with. The cores know nothing of them.
#[derive(Clone, Debug, Default)]
pub struct Outside {
    pub store: Option<StorePlace>,
    pub saves_calls: bool,
    /// Those that sign tokens.
    pub keys: Option<KeySource>,
    pub key_folder: PathBuf,
    pub own_keys: Option<Keys>,
    pub tls: Tls,
    pub pcf: Option<PcfSettings>,
    /// For the servers that we connect to.
    pub authorities: Authorities,
    pub dns_servers: Vec<SocketAddr>,
}

impl Config {
    /// Reads and checks a TOML file, and the files that it names. Their paths start from its folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::load_with(path.as_ref(), KeyCheck::At(clock::unix_time()))
    }

    pub(crate) fn load_with(path: &Path, check: KeyCheck) -> Result<Self, ConfigError> {
        Ok(Self { file: Some(path.into()), ..Self::read(path, &read_text(path)?, check)? })
    }

    /// Checks the text of such a file. Its paths start from the current folder.
    pub fn from_toml(text: &str) -> Result<Self, ConfigError> {
        Self::read(Path::new("configuration"), text, KeyCheck::At(clock::unix_time()))
    }

    /// What is worth knowing about the file but does not stop it from running, a line each.
    pub fn notices(&self) -> impl Iterator<Item = &str> {
        self.notices.iter().map(String::as_str)
    }

    /// The paths in the text start from the folder of `file`.
    pub(crate) fn read(file: &Path, text: &str, check: KeyCheck) -> Result<Self, ConfigError> {
        let findings = Findings::new(file, text);
        let document = DeTable::parse(text).map_err(|error| findings.syntax_error(&error))?;
        let mut root = Section::root(&findings, document.get_ref());
        let mut import = root.section("import");
        let mut documents =
            import.path("documents").map(|folder| Documents::read(&folder, &findings)).unwrap_or_default();
        let sheet = import.path("users");
        import.finish();

        let mut config = server::read(&mut root, &documents);
        let profiles = users::read_profiles(&mut root);
        let mut protection = root.section("protection");
        config.users = users::read(&mut root, sheet.as_deref(), &mut documents, &config.settings, &profiles);
        protection::read(&mut protection, &documents, &mut config);
        let between_servers =
            documents.services.iter().flatten().filter_map(|document| document.protects_servers).max();
        let between_servers = between_servers.unwrap_or(config.settings.protection.switches.any());
        let mut partners = partners::read(&mut root, &config, &profiles, between_servers);
        nodes::read(&mut root, &config, &mut partners, protection.get("between-nodes").unwrap_or(between_servers));
        config.partners = partners;
        if let Some((fault, remedy)) = config.users.iter().find_map(|user| config.check_node_of(user).err()) {
            root.reject("users", format_args!("do not fit the nodes: {fault}"), remedy);
        }
        protection::read_keys(protection, &mut config, check);
        config.aliases = groups::read_aliases(
            &mut root,
            documents.services.into_iter().flatten().flat_map(|document| document.aliases),
        );
        config.groups = groups::read(&mut root, documents.groups);
        add_visitors(&mut config.users, (&config.groups, &config.aliases), &config.partners);
        config.note_strangers(&findings);
        (config.profiles, config.fixed) = (profiles, restart::Fixed::of(document.get_ref()));
        root.finish();
        config.note_who_is_shut_out(&findings);
        Ok(Self { notices: findings.conclude()?, ..config })
    }

    /// Those for whom this node is the participating function.
    pub(crate) fn served_users(&self) -> impl Iterator<Item = &Arc<User>> {
        self.users.iter().filter(|user| self.partners.serves(&user.id))
    }

    fn note_strangers(&self, findings: &Findings<'_>) {
        let users = HashSet::<_>::from_iter(self.users.iter().map(|user| &user.id));
        let lists = self
            .groups
            .iter()
            .map(|group| (&group.id, &group.members))
            .chain(self.aliases.iter().map(|alias| (&alias.id, &alias.users)));
        let mut strangers = lists
            .flat_map(|(id, listed)| listed.iter().filter(|user| !users.contains(user)).map(move |user| (id, user)));
        if let Some((id, user)) = strangers.next() {
            findings.notice(format!(
                "{id} lists {user}, who is not a user of the files, and counts only once added to the server; groups and aliases have {} such entries",
                strangers.count() + 1
            ));
        }
    }

    fn note_who_is_shut_out(&self, findings: &Findings<'_>) {
        let takes_tokens = self.outside.keys.is_some() && !self.settings.trusted.is_empty();
        let is_shut_out = |user: &&Arc<User>| user.password.is_none() && user.contact.is_none() && !takes_tokens;
        if let count @ 1.. = self.served_users().filter(is_shut_out).count() {
            findings.notice(format!(
                "users without a password or a contact can log on only with [tokens] and sip.trusted: there are {count}"
            ));
        }
        if self.settings.trusted.is_empty()
            && self.served_users().any(|user| user.contact.is_some() && user.password.is_none())
        {
            findings.notice("sip.trusted is empty, so fixed positions without a password cannot call".into());
        }
    }
}

/// The partners' users whom a group or an alias lists.
pub fn add_visitors(users: &mut Vec<Arc<User>>, (groups, aliases): (&[Group], &[Alias]), partners: &Partners) {
    let listed = groups.iter().flat_map(|group| &group.members).chain(aliases.iter().flat_map(|alias| &alias.users));
    let mut visitors = listed.filter_map(|id| Some(partners.home_of(id)?.visitor(id))).peekable();
    if visitors.peek().is_some() {
        let mut known = HashSet::<_>::from_iter(users.iter().map(|user| user.id.clone()));
        users.extend(visitors.filter(|visitor| known.insert(visitor.id.clone())));
    }
}

#[cfg(test)]
mod tests;

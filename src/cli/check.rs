//! `callout check`: checks a configuration, and prints a summary.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use super::{CommandResult, comma_separated, print_line};
use crate::config::{AdminSettings, Config, KeySource, OperationSettings, format_unix_time};
use crate::directory::{Partner, Partners, PeerAuthentication, PeerServer, User};
use crate::procedure_settings::Settings;
use crate::security::ProtectionPolicy;
use crate::transport::clock;

const PROFILES_SHOWN: usize = 20;

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file
    #[arg(default_value = super::DEFAULT_CONFIG_FILE)]
    file: PathBuf,
}

pub fn run(Arguments { file }: &Arguments) -> CommandResult {
    let config = Config::load(file)?;
    let (settings, io) = (&config.settings, &config.io);
    let (domain, partners) = (&settings.domain, &config.partners);
    let is_ours = |user: &&Arc<User>| user.id.domain() == Some(domain) || partners.home_of(&user.id).is_none();
    let users = Vec::from_iter(config.users.iter().filter(is_ours));
    let profiles = users.iter().flat_map(|user| user.profiles.iter().flatten());
    let profiles = BTreeSet::from_iter(profiles.map(|profile| &profile.name));
    let count = |has: fn(&User) -> bool| users.iter().filter(|user| has(user)).count();
    let keys = match &io.token_keys {
        Some(KeySource::File(file)) => format!("signed by the keys in {}", file.display()),
        Some(KeySource::Issuer(issuer)) => format!("signed by {}", issuer.as_str()),
        None => "none are taken".to_owned(),
    };
    let store = io.store.as_ref().map_or("none, so a restart logs everyone off".into(), ToString::to_string);
    print_line(format_args!("{} is valid.", file.display()));
    print_row("domain", domain);
    print_row("role", partners.local_role.name());
    print_row("SIP", comma_separated(&settings.listeners));
    print_row("trusted", comma_separated(&settings.trusted));
    print_row("media", media_of(settings));
    print_row("protects", protection_of(&config));
    print_row("tokens", keys);
    print_row("store", store);
    let OperationSettings { admin, records, hep, .. } = &config.operation;
    let address = admin.listen.unwrap_or(AdminSettings::DEFAULT_ADDRESS);
    let with_or_without = if admin.token.is_some() { "with" } else { "without" };
    print_row("admin", if admin.is_enabled { format!("{address}, {with_or_without} a token") } else { "none".into() });
    if let Some(path) = records {
        print_row("records", path.display());
    }
    if let Some(hep) = hep {
        print_row("HEP", hep.collector);
    }
    let (with_password, fixed) = (count(|user| user.password.is_some()), count(|user| user.contact.is_some()));
    print_row("users", format_args!("{}: {with_password} with a password, {fixed} fixed", users.len()));
    print_row("profiles", comma_separated(profiles.into_iter().take(PROFILES_SHOWN)));
    print_row("groups", config.groups.len());
    print_row("aliases", config.aliases.len());
    partners.all.iter().for_each(|partner| print_row("partner", describe(partner, partners)));
    for (name, node) in &partners.nodes {
        let hop = describe_hop(partners.server(node.server));
        print_row("node", format_args!("{name}: {}", if partners.is_this_node(node) { "this one" } else { &hop }));
    }
    config.notices().for_each(|notice| print_line(format_args!("note: {notice}")));
    Ok(ExitCode::SUCCESS)
}

fn print_row(name: &str, value: impl std::fmt::Display) {
    print_line(format_args!("  {name:<10}{value}"));
}

fn describe(partner: &Partner, partners: &Partners) -> String {
    let server = partners.server(partner.server);
    let domains = comma_separated(&partner.domains);
    let what = if domains.is_empty() { partner.role.name() } else { &domains };
    if server.name != partner.name {
        return format!("{}: {what}, via {}", partner.name, server.name);
    }
    format!("{}: {what}, {}", partner.name, describe_hop(server))
}

fn describe_hop(server: &PeerServer) -> String {
    let authentication = match &server.authentication {
        PeerAuthentication::Addresses(_) => "its address",
        PeerAuthentication::Certificate(_) => "its certificate",
    };
    let protection = if server.protection.is_some() { "protected" } else { "in clear" };
    format!("at {}, known by {authentication}, {protection}", server.route.uri)
}

fn protection_of(Config { settings, io, .. }: &Config) -> String {
    let ProtectionPolicy { confidentiality, integrity, control } = settings.protection.policy;
    let switches =
        [(confidentiality, "XML confidentiality"), (integrity, "XML integrity"), (control, "control packets")];
    let what = comma_separated(switches.into_iter().filter_map(|(is_on, name)| is_on.then_some(name)));
    let what = if what.is_empty() { "nothing" } else { &what };
    let identity = &settings.protection.identity;
    match io.own_keys.as_ref().and_then(|keys| keys.ring.validate_key_sets(identity, clock::unix_time()).ok()) {
        Some(end) => format!("{what}; the keys in {} last until {}", io.key_folder.display(), format_unix_time(end)),
        None => what.to_owned(),
    }
}

pub fn media_of(Settings { media_addresses, media_ports, .. }: &Settings) -> String {
    let addresses = comma_separated(media_addresses.iter().map(|address| address.advertised));
    format!("{addresses}, ports {}-{}", media_ports.start(), media_ports.end())
}

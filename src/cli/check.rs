//! `callout check`: checks a configuration, and prints a summary.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use super::{CommandResult, comma_separated, print_line};
use crate::config::{AdminSettings, Config, KeySource, OperationSettings, format_unix_time};
use crate::directory::{Partner, Partners, PeerAuthentication, PeerServer, User};
use crate::security::hop_protection::ProtectionPolicy;
use crate::settings::Settings;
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
    let is_ours =
        |user: &&Arc<User>| user.id.domain() == Some(&settings.domain) || config.partners.home_of(&user.id).is_none();
    let users = Vec::from_iter(config.users.iter().filter(is_ours));
    let profiles =
        BTreeSet::from_iter(users.iter().flat_map(|user| user.profiles.iter().flatten()).map(|profile| &profile.name));
    let count = |has: fn(&User) -> bool| users.iter().filter(|user| has(user)).count();
    let keys = match &io.token_keys {
        Some(KeySource::File(file)) => format!("signed by the keys in {}", file.display()),
        Some(KeySource::Issuer(issuer)) => format!("signed by {}", issuer.as_str()),
        None => "none are taken".to_owned(),
    };
    let store = io.store.as_ref().map_or("none, so a restart logs everyone off".into(), ToString::to_string);
    print_line(format_args!("{} is valid.", file.display()));
    print_line(format_args!("  domain    {}", settings.domain));
    print_line(format_args!("  role      {}", config.partners.own_role.name()));
    print_line(format_args!("  SIP       {}", comma_separated(&settings.listeners)));
    print_line(format_args!("  trusted   {}", comma_separated(&settings.trusted)));
    print_line(format_args!("  media     {}", media_of(settings)));
    print_line(format_args!("  protects  {}", protection_of(&config)));
    print_line(format_args!("  tokens    {keys}"));
    print_line(format_args!("  store     {store}"));
    let OperationSettings { admin, records, hep, .. } = &config.operation;
    let address = admin.listen.unwrap_or(AdminSettings::DEFAULT_ADDRESS);
    let with_or_without = if admin.token.is_some() { "with" } else { "without" };
    print_line(if admin.is_enabled {
        format!("  admin     {address}, {with_or_without} a token")
    } else {
        "  admin     none".into()
    });
    if let Some(path) = records {
        print_line(format_args!("  records   {}", path.display()));
    }
    if let Some(hep) = hep {
        print_line(format_args!("  HEP       {}", hep.collector));
    }
    print_line(format_args!(
        "  users     {}: {} with a password, {} fixed",
        users.len(),
        count(|user| user.password.is_some()),
        count(|user| user.contact.is_some())
    ));
    print_line(format_args!("  profiles  {}", comma_separated(profiles.into_iter().take(PROFILES_SHOWN))));
    print_line(format_args!("  groups    {}\n  aliases   {}", config.groups.len(), config.aliases.len()));
    for partner in &config.partners.all {
        print_line(format_args!("  partner   {}", describe(partner, &config.partners)));
    }
    for (name, node) in &config.partners.nodes {
        if config.partners.is_this_node(node) {
            print_line(format_args!("  node      {name}: this one"));
        } else {
            print_line(format_args!("  node      {name}: {}", describe_hop(config.partners.server(node.server))));
        }
    }
    config.notices().for_each(|notice| print_line(format_args!("note: {notice}")));
    Ok(ExitCode::SUCCESS)
}

fn describe(partner: &Partner, partners: &Partners) -> String {
    let server = partners.server(partner.server);
    let what =
        if partner.domains.is_empty() { partner.role.name().to_owned() } else { comma_separated(&partner.domains) };
    if server.name != partner.name {
        return format!("{}: {what}, via {}", partner.name, server.name);
    }
    format!("{}: {what}, {}", partner.name, describe_hop(server))
}

fn describe_hop(server: &PeerServer) -> String {
    let proof = match &server.authentication {
        PeerAuthentication::Addresses(_) => "its address",
        PeerAuthentication::Certificate(_) => "its certificate",
    };
    let protection = if server.protection.is_some() { "protected" } else { "in clear" };
    format!("at {}, known by {proof}, {protection}", server.route.uri)
}

fn protection_of(Config { settings, io, .. }: &Config) -> String {
    let ProtectionPolicy { confidentiality, integrity, control } = settings.protection.policy;
    let switches =
        [(confidentiality, "XML confidentiality"), (integrity, "XML integrity"), (control, "control packets")];
    let what = comma_separated(switches.into_iter().filter_map(|(is_on, name)| is_on.then_some(name)));
    let until = io
        .own_keys
        .as_ref()
        .and_then(|keys| keys.ring.validate_key_sets(&settings.protection.identity, clock::unix_time()).ok());
    let keys =
        until.map(|until| format!("; the keys in {} last until {}", io.key_folder.display(), format_unix_time(until)));
    format!("{}{}", if what.is_empty() { "nothing" } else { &what }, keys.unwrap_or_default())
}

pub fn media_of(Settings { media_addresses, media_ports, .. }: &Settings) -> String {
    let addresses = comma_separated(media_addresses.iter().map(|own| own.advertised));
    format!("{addresses}, ports {}-{}", media_ports.start(), media_ports.end())
}

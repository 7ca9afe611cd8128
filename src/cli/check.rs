//! `callout check`

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;

use super::{Outcome, say};
use crate::call::Settings;
use crate::config::{Config, KeySource};
use crate::directory::User;

const PROFILES_SHOWN: usize = 20;

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration
    #[arg(default_value = "callout.toml")]
    file: PathBuf,
}

pub fn run(Arguments { file }: &Arguments) -> Outcome {
    let config = Config::load(file)?;
    let (settings, outside, users) = (&config.settings, &config.outside, &config.users);
    let profiles =
        BTreeSet::from_iter(users.iter().flat_map(|user| user.profiles.iter().flatten()).map(|profile| &profile.name));
    let count = |has: fn(&User) -> bool| users.iter().filter(|user| has(user)).count();
    let keys = match &outside.keys {
        Some(KeySource::File(file)) => format!("signed by the keys in {}", file.display()),
        Some(KeySource::Issuer(issuer)) => format!("signed by {}", issuer.as_str()),
        None => "none are taken".to_owned(),
    };
    let store =
        outside.store.as_ref().map_or("none, so a restart logs everyone off".into(), |path| path.to_string_lossy());
    say(format_args!("{} is valid.", file.display()));
    say(format_args!("  domain    {}", settings.domain));
    say(format_args!("  SIP       {}", joined(&settings.listeners)));
    say(format_args!("  trusted   {}", joined(&settings.trusted)));
    say(format_args!("  media     {}", media_of(settings)));
    say(format_args!("  tokens    {keys}"));
    say(format_args!("  store     {store}"));
    say(format_args!(
        "  users     {}: {} with a password, {} fixed",
        users.len(),
        count(|user| user.password.is_some()),
        count(|user| user.contact.is_some())
    ));
    say(format_args!("  profiles  {}", joined(profiles.into_iter().take(PROFILES_SHOWN))));
    say(format_args!("  groups    {}\n  aliases   {}", config.groups.len(), config.aliases.len()));
    config.notices().for_each(|notice| say(format_args!("note: {notice}")));
    Ok(ExitCode::SUCCESS)
}

pub fn media_of(Settings { media_addresses, media_ports, .. }: &Settings) -> String {
    format!(
        "{}, ports {}-{}",
        joined(media_addresses.iter().map(|own| own.advertised)),
        media_ports.start(),
        media_ports.end()
    )
}

pub fn joined(items: impl IntoIterator<Item: ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

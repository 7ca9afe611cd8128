//! `callout check`

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;

use super::{Outcome, say};
use crate::config::Config;

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration
    #[arg(default_value = "callout.toml")]
    file: PathBuf,
}

pub fn run(Arguments { file }: &Arguments) -> Outcome {
    let config = Config::load(file)?;
    let (settings, ports) = (&config.settings, &config.settings.media_ports);
    let profiles = BTreeSet::from_iter(config.users.iter().map(|user| user.profile.name.as_str()));
    say(format_args!("{} is valid.", file.display()));
    say(format_args!("  domain    {}", settings.domain));
    say(format_args!("  SIP       {}", joined(&config.listeners)));
    say(format_args!("  trusted   {}", joined(&settings.trusted)));
    say(format_args!("  media     {}, ports {}-{}", settings.media_address, ports.start(), ports.end()));
    say(format_args!("  users     {}, with profiles: {}", config.users.len(), joined(profiles)));
    config.notices().for_each(|notice| say(format_args!("note: {notice}")));
    Ok(ExitCode::SUCCESS)
}

pub fn joined(items: impl IntoIterator<Item: ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

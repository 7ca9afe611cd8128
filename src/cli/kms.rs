//! The subcommands of `callout keys` that act as a key management server (KMS) for a lab.

use std::num::NonZero;
use std::path::PathBuf;

use super::{Failure, PERIODS_AHEAD, ctl, file_error, identity, print_line};
use crate::config::{Config, KeyCheck, format_unix_time};
use crate::keys::{KeyRecipients, LabKms};
use crate::security::key::KeyPurpose;
use crate::transport::clock;

#[derive(clap::Args)]
pub struct Arguments {
    /// The server's configuration, which names the users and the groups
    #[arg(short, long, value_name = "FILE", default_value = super::DEFAULT_CONFIG_FILE)]
    config: PathBuf,
    /// How many key periods after the current period to issue keys for
    #[arg(long, value_name = "COUNT", default_value_t = PERIODS_AHEAD, value_parser = clap::value_parser!(u32).range(..=1000))]
    periods: u32,
    /// The length of a key period. Applies only when the lab's KMS is first created [default: 30days]
    #[arg(long, value_name = "TIME", value_parser = parse_period)]
    period: Option<NonZero<u64>>,
    /// Also issues keys for the users and groups that were added through the API. Asks the running server for them
    #[arg(long)]
    added: bool,
}

/// Issues any missing keys. If `renewal` gives the purpose and the owner of a key, first replaces that key.
pub fn issue(arguments: &Arguments, renewal: Option<(KeyPurpose, &str)>) -> Result<(), Failure> {
    let file = &arguments.config;
    let mut config = Config::load_with(file, KeyCheck::Skipped)?;
    if arguments.added {
        ctl::fetch_added_users_and_groups(file, &mut config)?;
    }
    let recipients =
        config.key_recipients().ok_or_else(|| file_error(file)("protection.identity is not an identity"))?;
    let renewal = renewal
        .map(|(purpose, name)| identity(name, &config.settings.domain).map(|owner| (purpose, owner)))
        .transpose()?;
    let KeyRecipients { servers_folder, users, groups, fixed_positions, .. } = recipients.clone();
    match &renewal {
        Some((KeyPurpose::Gmk, id)) if groups.iter().all(|(known, _)| known != id) => {
            return Err(file_error(file)(format_args!("it has no group {id}")));
        }
        Some((KeyPurpose::Csk, id)) if !fixed_positions.contains(id) => {
            return Err(file_error(file)(format_args!("it has no fixed position {id}")));
        }
        _ => {}
    }
    let mut kms = LabKms::open(recipients, arguments.period.unwrap_or(LabKms::DEFAULT_KEY_PERIOD))?;
    let period = kms.key_periods().period;
    if arguments.period.is_some_and(|wanted| wanted != period) {
        return Err(format!(
            "this KMS has a key period of {period} s, which cannot change: remove its folder for a new one"
        )
        .into());
    }
    if let Some((purpose, owner)) = &renewal {
        kms.renew_key(*purpose, owner);
    }
    let until = kms.issue(clock::unix_time(), arguments.periods)?;
    print_line(format_args!("These keys are for a lab, and last until {}.", format_unix_time(until)));
    print_line(format_args!("  the server  {}", servers_folder.display()));
    let (count, folder) = (format!("{} users", users.len()), servers_folder.with_file_name("users"));
    print_line(format_args!("  {count:<10}  {}, a folder each", folder.display()));
    match renewal {
        Some((KeyPurpose::Spk, owner)) if owner.name() == "cluster" && !config.partners.nodes.is_empty() => {
            print_line("The cluster has a new key. Give every node the server's folder, and reload them.")
        }
        Some((KeyPurpose::Spk, partner)) => {
            print_line(format_args!("Give {partner} the file {}", kms.file_for_partner(&partner).display()))
        }
        Some((KeyPurpose::Gmk, group)) => {
            print_line(format_args!("{group} has a new key. Give each member its folder again."))
        }
        Some((_, user)) => print_line(format_args!(
            "{user} has a new key. Give it its folder again, restart it, and reload the server."
        )),
        None => {}
    }
    Ok(())
}

fn parse_period(text: &str) -> Result<NonZero<u64>, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| time.subsec_nanos() == 0 && time.as_secs() < 1 << 32);
    time.and_then(|time| NonZero::new(time.as_secs())).ok_or("write a time in whole seconds, such as 30days")
}

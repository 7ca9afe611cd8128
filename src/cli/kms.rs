//! The subcommands of `callout keys` that act as a key management server (KMS) for a lab.

use std::num::NonZero;
use std::path::PathBuf;

use super::{Failure, PERIODS_AHEAD, ctl, file_error, identity, print_line};
use crate::config::{Config, KeyCheck, format_unix_time};
use crate::key_folder::{KeyRecipients, LabKms};
use crate::security::KeyPurpose;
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

/// A shared key to replace.
pub struct Renewal {
    pub purpose: KeyPurpose,
    /// The group, the fixed position or the partner, as the user has written the name.
    pub owner: String,
}

/// Issues any missing keys. If a `renewal` is given, first replaces that key.
pub fn issue(arguments: &Arguments, renewal: Option<Renewal>) -> Result<(), Failure> {
    let file = &arguments.config;
    let mut config = Config::load_with(file, KeyCheck::Skipped)?;
    if arguments.added {
        ctl::fetch_added_users_and_groups(file, &mut config)?;
    }
    let recipients =
        config.key_recipients().ok_or_else(|| file_error(file)("protection.identity is not an identity"))?;
    let parse = |Renewal { purpose, owner }| identity(&owner, &config.settings.domain).map(|owner| (purpose, owner));
    let renewal = renewal.map(parse).transpose()?;
    let KeyRecipients { server_folder: servers_folder, users, groups, fixed_positions, .. } = recipients.clone();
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
        let remedy = "remove its folder for a new one";
        return Err(format!("this KMS has a key period of {period} s, which cannot change: {remedy}").into());
    }
    if let Some((purpose, owner)) = &renewal {
        kms.renew_key(*purpose, owner);
    }
    let until = kms.issue(clock::unix_time(), arguments.periods)?;
    print_line(format_args!("These keys are for a lab, and last until {}.", format_unix_time(until)));
    print_line(format_args!("  the server  {}", servers_folder.display()));
    let (count, folder) = (format!("{} users", users.len()), servers_folder.with_file_name("users"));
    print_line(format_args!("  {count:<10}  {}, a folder each", folder.display()));
    let Some((purpose, owner)) = renewal else { return Ok(()) };
    print_line(match purpose {
        KeyPurpose::Spk if owner.name() == "cluster" && !config.partners.nodes.is_empty() => {
            "The cluster has a new key. Give every node the server's folder, and reload them.".into()
        }
        KeyPurpose::Spk => format!("Give {owner} the file {}", kms.file_for_partner(&owner).display()),
        KeyPurpose::Gmk => format!("{owner} has a new key. Give each member its folder again."),
        _ => format!("{owner} has a new key. Give it its folder again, restart it, and reload the server."),
    });
    Ok(())
}

fn parse_period(text: &str) -> Result<NonZero<u64>, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| time.subsec_nanos() == 0 && time.as_secs() < 1 << 32);
    time.and_then(|time| NonZero::new(time.as_secs())).ok_or("write a time in whole seconds, such as 30days")
}

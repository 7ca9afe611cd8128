//! `callout init`

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::kms::PERIODS_AHEAD;
use super::{Outcome, about, say};
use crate::config::{self, Config};
use crate::transport::clock;

/// The built-in lab has neither, so that it starts afresh each time.
const STORE: &str =
    "\n# Log-ons, alerts and added users survive a restart in this file.\n[store]\npath = \"callout.store\"\n";
const RECORDS: &str = "\n# A line of JSON for each call.\n[records]\npath = \"calls.jsonl\"\n";

#[derive(clap::Args)]
pub struct Arguments {
    /// The file to write, which must not exist yet
    #[arg(default_value = super::USUAL_FILE)]
    file: PathBuf,
}

pub fn run(Arguments { file }: &Arguments) -> Outcome {
    write(file, &[config::LAB, STORE, RECORDS].concat())
}

pub fn write(file: &Path, configuration: &str) -> Outcome {
    // It holds passwords.
    match OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(file)
        .and_then(|mut created| created.write_all(configuration.as_bytes()))
    {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            Err(about(file)("it exists already; name another file"))
        }
        written => written.map_err(about(file)),
    }?;
    // Or a second try would find the file in its way.
    let config = Config::with_lab_keys(file, configuration, clock::unix_time(), PERIODS_AHEAD)
        .inspect_err(|_| drop(std::fs::remove_file(file)))?;
    if let Some(folder) = config.outside.key_folder.parent().filter(|_| config.outside.own_keys.is_some()) {
        say(format_args!("Made keys for a lab in {}.", folder.display()));
    }
    say(format_args!("Wrote {0}. Run it with: callout serve --config {0}", file.display()));
    Ok(ExitCode::SUCCESS)
}

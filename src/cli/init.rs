//! `callout init`: writes a starting configuration, with random passwords, an admin token and keys for a lab.

use std::ffi::OsStr;
use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::{CommandResult, Failure, PERIODS_AHEAD, file_error, print_line};
use crate::config::{self, Config};
use crate::key_folder::write_atomically;
use crate::transport::clock;

const OWNER_ONLY: u32 = 0o600;
/// `callout init` appends these two sections. The built-in lab lacks both, so that the lab starts afresh each time.
const STORE: &str =
    "\n# Log-ons, alerts and added users survive a restart in this file.\n[store]\npath = \"callout.store\"\n";
const RECORDS: &str =
    "\n# The server writes one line of JSON for each call to this file.\n[records]\npath = \"calls.jsonl\"\n";

#[derive(clap::Args)]
pub struct Arguments {
    /// The file to write, which must not exist yet
    #[arg(default_value = super::DEFAULT_CONFIG_FILE)]
    file: PathBuf,
}

pub fn run(Arguments { file }: &Arguments) -> CommandResult {
    let token_file = file.with_extension("admin-token");
    let name =
        token_file.file_name().and_then(OsStr::to_str).ok_or_else(|| file_error(file)("that is no name for a file"))?;
    let admin = format!("[admin]\ntoken-file = {}\n", toml::Value::from(name));
    let lab = with_random_passwords(config::LAB).replace("[admin]\n", &admin);
    create(file, &[&lab, STORE, RECORDS].concat(), || {
        write_atomically(&token_file, OWNER_ONLY, &(random_secret() + "\n")).map_err(file_error(&token_file))?;
        print_line(format_args!("Made random passwords, and an admin token in {}.", token_file.display()));
        Ok(())
    })
}

/// Creates `file`, then the files that the configuration names, and then the keys. `write_named_files` runs only when
/// `file` is known to be new, so that an existing installation keeps its files.
pub fn create(
    file: &Path,
    configuration: &str,
    write_named_files: impl FnOnce() -> Result<(), Failure>,
) -> CommandResult {
    // Only the owner may read the file, because the file holds passwords.
    let created = OpenOptions::new().write(true).create_new(true).mode(OWNER_ONLY).open(file);
    created.and_then(|mut created| created.write_all(configuration.as_bytes())).map_err(|error| {
        match error.kind() {
            ErrorKind::AlreadyExists => file_error(file)("it exists already; name another file"),
            _ => file_error(file)(error),
        }
    })?;
    // On failure the file is removed. Otherwise a second attempt would refuse to overwrite the file.
    let config = write_named_files()
        .and_then(|()| Config::with_lab_keys(file, configuration, clock::unix_time(), PERIODS_AHEAD))
        .inspect_err(|_| drop(std::fs::remove_file(file)))?;
    if let Some(folder) = config.io.key_folder.parent().filter(|_| config.io.own_keys.is_some()) {
        print_line(format_args!("Made keys for a lab in {}.", folder.display()));
    }
    print_line(format_args!("Wrote {0}. Run it with: callout serve --config {0}", file.display()));
    Ok(ExitCode::SUCCESS)
}

fn with_random_passwords(configuration: &str) -> String {
    let replace = |line: &str| match line {
        _ if line.starts_with("password = ") => format!("password = \"{}\"\n", random_secret()),
        _ if line.starts_with("# Change these passwords") => String::new(),
        _ => line.to_owned(),
    };
    configuration.split_inclusive('\n').map(replace).collect()
}

/// Returns 128 random bits, in hex.
fn random_secret() -> String {
    hex::encode(rand::random::<[u8; 16]>())
}

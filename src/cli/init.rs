//! `callout init`

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::{Outcome, about, say};
use crate::config;

/// The built-in lab has none, so that it leaves no file behind.
const STORE: &str = "\n# Who is logged on survives a restart in this file.\n[store]\npath = \"callout.store\"\n";

#[derive(clap::Args)]
pub struct Arguments {
    /// The file to write, which must not exist yet
    #[arg(default_value = "callout.toml")]
    file: PathBuf,
}

pub fn run(Arguments { file }: &Arguments) -> Outcome {
    write(file, &[config::LAB, STORE].concat())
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
    say(format_args!("Wrote {0}. Run it with: callout serve --config {0}", file.display()));
    Ok(ExitCode::SUCCESS)
}

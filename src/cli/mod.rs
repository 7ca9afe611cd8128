//! The command line: one file for each subcommand.

mod answer;
mod call;
pub mod capture;
mod check;
mod ctl;
mod decode;
mod demo;
mod device;
mod init;
mod keys;
mod kms;
mod lab_lock;
mod load;
mod manual;
mod serve;

use std::fmt::Display;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::config::{self, Config, KeyCheck};
use crate::keys::lab_folder;
use crate::transport::clock;
use crate::wire::text::printable;

/// A 3GPP Mission Critical server and client: MCVideo and MCPTT.
///
/// Start with `callout demo`.
#[derive(Parser)]
#[command(name = "callout", version)]
enum Command {
    /// Runs a server and two clients on loopback, makes real calls and shows what happened
    Demo(demo::Arguments),
    /// Runs the server
    Serve(serve::Arguments),
    /// Looks into and steers a running server
    Ctl(ctl::Arguments),
    /// Writes a commented starting configuration
    Init(init::Arguments),
    /// Checks a configuration
    Check(check::Arguments),
    /// Calls a user or a group
    Call(call::Arguments),
    /// Waits for calls and takes them
    Answer(answer::Arguments),
    /// Drives a server with many calls, and reports how it has coped
    Load(load::Arguments),
    /// Prints a capture or a message, with the MC bodies and control packets spelled out
    Decode(decode::Arguments),
    /// Makes keys and access tokens for a lab, and password hashes
    #[command(subcommand)]
    Keys(keys::Command),
    /// Prints the manual page, for man
    Manual,
    /// Prints a script with which a shell completes these commands
    Completions { shell: clap_complete::Shell },
}

const USUAL_FILE: &str = "callout.toml";

/// What went wrong, in words for the user.
pub type Failure = Box<dyn std::error::Error>;
type Outcome = Result<ExitCode, Failure>;

/// Runs the `callout` binary.
pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Demo(arguments) => block_on(demo::run(arguments)),
        Command::Serve(arguments) => block_on(serve::run(arguments)),
        Command::Ctl(arguments) => ctl::run(arguments),
        Command::Manual => manual::manual(),
        Command::Completions { shell } => manual::completions(shell),
        Command::Init(arguments) => init::run(&arguments),
        Command::Check(arguments) => check::run(&arguments),
        Command::Call(arguments) => block_on(call::run(arguments)),
        Command::Answer(arguments) => block_on(answer::run(arguments)),
        Command::Load(arguments) => block_on(load::run(arguments)),
        Command::Decode(arguments) => decode::run(&arguments),
        Command::Keys(command) => keys::run(command),
    };
    outcome.unwrap_or_else(|failure| {
        let _ = writeln!(std::io::stderr(), "error: {}", harmless(failure));
        ExitCode::FAILURE
    })
}

fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}

/// The file, or else the built-in lab, which gets whatever keys it lacks.
fn load_config(file: Option<&Path>, check: KeyCheck) -> Result<Config, Failure> {
    match file {
        Some(file) => Ok(Config::load_with(file, check)?),
        None => {
            Config::with_lab_keys(&lab_folder()?.join("lab.toml"), config::LAB, clock::unix_time(), kms::PERIODS_AHEAD)
        }
    }
}

/// Prints lines that may hold a peer's text. A reader that has gone, such as `head`, is no error.
fn say(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{}", harmless(text));
}

fn harmless(text: impl Display) -> String {
    text.to_string().split('\n').map(|line| printable(line).collect()).collect::<Vec<String>>().join("\n")
}

/// Names the file in an error about it.
fn about<E: Display>(file: &Path) -> impl FnOnce(E) -> Failure {
    move |error| format!("{}: {error}", file.display()).into()
}

/// SIGINT and SIGTERM.
struct Interruption([Signal; 2]);

impl Interruption {
    fn listen() -> std::io::Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    async fn wait(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

/// One that can be added to the present.
fn parse_time(text: &str) -> Result<Duration, String> {
    const CENTURY: Duration = Duration::from_secs(100 * 366 * 24 * 3600);
    let time = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if time <= CENTURY { Ok(time) } else { Err("that is over a hundred years".into()) }
}

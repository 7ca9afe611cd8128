//! The list of subcommands, and the entry point that runs the chosen subcommand.

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use super::{CommandResult, answer, call, check, ctl, decode, demo, init, keys, load, manual, sanitise, serve};

/// A 3GPP Mission Critical server and client: MCVideo and MCPTT.
///
/// Start with `callout demo`.
#[derive(Parser)]
#[command(name = "callout", version)]
enum Command {
    /// Runs a server and two clients on loopback, makes real calls and shows the messages
    Demo(demo::Arguments),
    /// Runs the server
    Serve(serve::Arguments),
    /// Inspects and controls a running server
    Ctl(ctl::Arguments),
    /// Writes a commented starting configuration
    Init(init::Arguments),
    /// Checks a configuration
    Check(check::Arguments),
    /// Calls a user or a group
    Call(call::Arguments),
    /// Waits for calls and answers them
    Answer(answer::Arguments),
    /// Runs a load test against a server, and reports the results
    Load(load::Arguments),
    /// Prints a capture or a message, with the MC bodies and control packets decoded
    Decode(decode::Arguments),
    /// Makes keys and access tokens for a lab, and password hashes
    #[command(subcommand)]
    Keys(keys::Command),
    /// Prints the manual page, for man
    Manual,
    /// Prints a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs the `callout` binary.
pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Demo(arguments) => block_on(demo::run(arguments)),
        Command::Serve(arguments) => block_on(serve::run(arguments)),
        Command::Ctl(arguments) => ctl::run(arguments),
        Command::Manual => manual::manual(Command::command()),
        Command::Completions { shell } => manual::completions(Command::command(), shell),
        Command::Init(arguments) => init::run(&arguments),
        Command::Check(arguments) => check::run(&arguments),
        Command::Call(arguments) => block_on(call::run(arguments)),
        Command::Answer(arguments) => block_on(answer::run(arguments)),
        Command::Load(arguments) => block_on(load::run(arguments)),
        Command::Decode(arguments) => decode::run(&arguments),
        Command::Keys(command) => keys::run(command),
    };
    outcome.unwrap_or_else(|failure| {
        let _ = writeln!(std::io::stderr(), "error: {}", sanitise(failure));
        ExitCode::FAILURE
    })
}

fn block_on(command: impl Future<Output = CommandResult>) -> CommandResult {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}

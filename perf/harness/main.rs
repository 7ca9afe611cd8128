//! The performance harness behind the scripts `perf/compare` and `perf/profile`. The server under test runs on one
//! core. This program, which generates the load, runs on another core.

mod builds;
mod calls;
mod chart;
mod cluster;
mod compare;
mod edits;
mod effort;
mod error;
mod flood;
mod floods;
mod growth;
mod media;
mod overload;
mod plain;
mod process;
mod profile;
mod protection;
mod restarts;
mod servers;
mod sessions;
mod table;
mod templates;

use clap::Parser;

/// The load is generated in this process, so the harness uses the same allocator as `callout load`.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
enum Command {
    /// Measures Callout and its peers in turn, and prints ratios with their spread
    Compare(compare::Arguments),
    /// The baseline for fan-out, which the comparison starts
    #[command(hide = true)]
    Plain(plain::Groups),
    /// Records the server under a load, and writes a flame graph
    Profile {
        /// The arguments of `callout load`
        load: Vec<String>,
    },
}

fn main() -> error::Result<()> {
    // `cargo bench` appends `--bench` to the arguments.
    let command = Command::parse_from(std::env::args().filter(|argument| argument != "--bench"));
    if !matches!(command, Command::Plain(_)) {
        process::isolate()?;
    }
    match command {
        Command::Plain(groups) => plain::run(groups),
        Command::Compare(arguments) => compare::run(&arguments),
        Command::Profile { load } => profile::run(&load),
    }
}

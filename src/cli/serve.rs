//! `callout serve`

use std::path::PathBuf;
use std::process::ExitCode;

use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::NonBlockingBuilder;

use super::check::{joined, media_of};
use super::{Interruption, Outcome, load_config, say};
use crate::config::KeyCheck;
use crate::server::Server;
use crate::transport::clock;

/// Beyond this many waiting lines the log drops them, so that a slow reader never holds a call up.
const LOG_QUEUE_LENGTH: usize = 8192;

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration [default: a built-in lab on loopback]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// How much to log: error, warn, info (every call and refusal) or debug (log-ons too)
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log: LevelFilter,
}

pub async fn run(arguments: Arguments) -> Outcome {
    let config = load_config(arguments.config.as_deref(), KeyCheck::At(clock::unix_time()))?;
    let (log, _flush_on_drop) =
        NonBlockingBuilder::default().buffered_lines_limit(LOG_QUEUE_LENGTH).finish(std::io::stderr());
    tracing_subscriber::fmt().with_writer(log).with_max_level(arguments.log).with_target(false).init();
    config.notices().for_each(|notice| tracing::warn!("{notice}"));

    let (mut interruption, mut inquiry) = (Interruption::listen()?, signal(SignalKind::user_defined1())?);
    let server = Server::start(config)?;
    let node = server.node().clone();
    tracing::info!("the relay runs on {}", server.relay_backend());
    say(format_args!(
        "Serving {}\n  SIP    {}\n  media  {}",
        node.settings.domain,
        joined(server.listeners()),
        media_of(&node.settings),
    ));
    if arguments.config.is_none() {
        say("This is the built-in lab, with the users alice, bob, carol and control.\nIn two other terminals, try:");
        say("    callout answer --user bob\n    callout call bob --user alice");
    }
    let counters = || {
        let (calls, streams, alarms) = (node.active_calls(), node.relay.streams(), node.directory.emergencies.count());
        let sessions = node.berths.count();
        format!(
            "calls_active={calls} streams={streams} alarms_outstanding={alarms} {} pre_established={sessions}",
            node.counters
        )
    };
    loop {
        tokio::select! {
            () = interruption.wait() => break,
            _ = inquiry.recv() => say(counters()),
        }
    }
    drop(server);
    say(counters());
    Ok(ExitCode::SUCCESS)
}

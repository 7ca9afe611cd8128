//! `callout serve`: runs the server, with its signal handlers, its admin listener and its notifications to systemd.

mod log;
pub mod redact;

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};
use tracing::level_filters::LevelFilter;

use super::check::media_of;
use super::{CommandResult, DEFAULT_CONFIG_FILE, Failure, comma_separated, lab_lock, load_config, print_line};
use crate::admin::{self, Admin};
use crate::config::{AdminSettings, KeyCheck, LogSettings, OperationSettings};
use crate::observe::Fault;
use crate::server::node::Node;
use crate::server::{BoundSockets, Server, failed_to};
use crate::transport::clock;

const PING_PERIOD: Duration = Duration::from_secs(1);
const KEY_CHECK_PERIOD: Duration = Duration::from_millis(100);
const CHECK_PERIOD: Duration = Duration::from_millis(10);

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration [default: a built-in lab on loopback]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The log level: error, warn, info (every call and refusal) or debug (log-ons too) [default: log.level]
    #[arg(long, value_name = "LEVEL")]
    log: Option<LevelFilter>,
}

pub async fn run(arguments: Arguments) -> CommandResult {
    // The handlers are installed first, because without a handler any of these signals would kill the starting process.
    let mut interrupt = signal(SignalKind::interrupt())?;
    let terminate = signal(SignalKind::terminate())?;
    let hangup = signal(SignalKind::hangup())?;
    let counters_signal = signal(SignalKind::user_defined1())?;
    let suspension = signal(SignalKind::user_defined2())?;
    let config = load_config(arguments.config.as_deref(), KeyCheck::At(clock::unix_time()))?;
    let OperationSettings { admin: settings, log, drain_time, .. } = config.operation.clone();
    let _flush_on_drop = log::start(LogSettings { level: arguments.log.unwrap_or(log.level), ..log });
    config.notices().for_each(|notice| tracing::warn!("{notice}"));

    // All ports are bound before the server starts. A server that failed after resuming its calls would end those
    // calls.
    let (bound, listener) = (BoundSockets::new(config)?, listen(&settings)?);
    let server = Server::start_on(bound)?;
    let (node, admin) = (server.node().clone(), Admin::new(&server, settings.token.clone()));
    let _lab_lock = arguments.config.is_none().then(lab_lock::hold);
    tracing::info!("the relay runs on {}", server.relay_backend().name());
    print_banner(&server, listener.as_ref(), &settings)?;
    if arguments.config.is_none() {
        print_lab_hints();
    }
    if let Some(listener) = listener {
        tokio::spawn(admin::serve(listener, admin.clone()));
    }
    notify(&[NotifyState::Ready]);
    tokio::select! {
        _ = interrupt.recv() => {}
        // A replaced server exits with status 0, so that no service manager restarts it to take the calls back.
        () = node.wait_until_replaced() => {}
        () = drain(&node, &admin, terminate, drain_time) => {}
        () = suspend(&node, &admin, suspension, drain_time) => node.is_suspending.store(true, SeqCst),
        never = run_watchdog(&server, &admin) => match never {},
        never = reload_on_signal(&server, hangup) => match never {},
        never = load_awaited_keys(&server) => match never {},
        never = print_counters_on_signal(&node, counters_signal) => match never {},
    }
    notify(&[NotifyState::Stopping]);
    // The server is stopped on another thread, so that the response to a drain request can still be sent.
    tokio::task::spawn_blocking(|| drop(server)).await?;
    print_line(counters(&node));
    if node.is_suspending.load(SeqCst) {
        if node.observer.faults.is_active(Fault::Store) {
            return Err("the last changes to the calls could not be saved".into());
        }
        tracing::info!("{} calls and sessions have been saved for the next start", node.suspended_calls.load(SeqCst));
    }
    Ok(ExitCode::SUCCESS)
}

/// Binds the admin listener. A failure is fatal only if `admin.listen` is set.
fn listen(settings: &AdminSettings) -> Result<Option<TcpListener>, Failure> {
    let address = settings.listen.unwrap_or(AdminSettings::DEFAULT_ADDRESS);
    match settings.is_enabled.then(|| admin::bind(address)).transpose() {
        Err(error) if settings.listen.is_none() => {
            let cause = format!("{address} cannot be had ({error})");
            tracing::warn!("there is no console, API or metrics, since {cause}: set admin.listen");
            Ok(None)
        }
        bound => Ok(bound.map_err(failed_to(format!("listen on {address} (admin.listen)")))?),
    }
}

fn print_banner(server: &Server, listener: Option<&TcpListener>, admin: &AdminSettings) -> std::io::Result<()> {
    let settings = &server.node().settings;
    // The output often goes to a log, so the banner says where the token is and does not show the token.
    let sign_in = match (&admin.token_file, &admin.token) {
        (Some(file), _) => format!("\n           sign in with the token in {}", file.display()),
        (None, Some(_)) => "\n           sign in with admin.token from the configuration".into(),
        (None, None) => String::new(),
    };
    let address = listener.map(TcpListener::local_addr).transpose()?;
    let console = address.map(|address| format!("\n  console  http://{address}/{sign_in}"));
    let (sip, media, console) = (comma_separated(server.listeners()), media_of(settings), console.unwrap_or_default());
    print_line(format_args!("Serving {}\n  SIP      {sip}\n  media    {media}{console}", settings.domain));
    Ok(())
}

fn print_lab_hints() {
    print_line("This is the built-in lab, with the users alice, bob, carol and control.\nIn two other terminals, try:");
    print_line("    callout answer --user bob\n    callout call bob --user alice");
    if Path::new(DEFAULT_CONFIG_FILE).exists() {
        let file = DEFAULT_CONFIG_FILE;
        print_line(format_args!("{file} has not been read. To run that: callout serve --config {file}"));
    }
}

/// Waits for SIGTERM or a drain request from the API. Then waits until the last call has ended, `time` has passed, or
/// another SIGTERM arrives.
async fn drain(node: &Node, admin: &Admin, mut terminate: Signal, time: Duration) {
    /// The time to send the BYEs, and to write the last call records and the store.
    const CLOSING_TIME: Duration = Duration::from_secs(10);
    tokio::select! {
        _ = terminate.recv() => admin.drain(),
        () = admin.drain_requested.notified() => {}
    }
    let (calls, longest) = (node.active_calls(), humantime::format_duration(time));
    tracing::info!("draining: {calls} calls have up to {longest} to end, and only emergencies are taken");
    let extension = format!("EXTEND_TIMEOUT_USEC={}", (time + CLOSING_TIME).as_micros());
    notify(&[NotifyState::Stopping, NotifyState::Custom(&extension)]);
    let until_idle = async {
        while !node.stop_admitting_if_idle() {
            sleep(CHECK_PERIOD).await;
        }
    };
    tokio::select! {
        _ = terminate.recv() => {}
        outcome = timeout(time, until_idle) => if outcome.is_err() {
            tracing::warn!("calls.drain-time is over, so {} calls get BYE", node.active_calls());
        }
    }
}

/// Waits for SIGUSR2 or a suspend request from the API. Then waits for any urgent call that is ringing, because a
/// ringing call cannot be saved.
async fn suspend(node: &Node, admin: &Admin, mut signal: Signal, longest: Duration) {
    loop {
        tokio::select! {
            () = admin.suspension_requested.notified() => break,
            _ = signal.recv() => if let Err(cause) = admin.suspend() {
                tracing::warn!("it drains instead of suspending its calls, since {cause}");
                admin.drain();
            }
        }
    }
    let until = clock::now() + longest;
    while node.has_urgent_call_ringing() && clock::now() < until {
        sleep(CHECK_PERIOD).await;
    }
}

/// Pings the server's threads regularly. Notifies systemd's watchdog only while every shard and every worker answers,
/// and no thread has died.
async fn run_watchdog(server: &Server, admin: &Admin) -> Infallible {
    let watchdog = sd_notify::watchdog_enabled();
    loop {
        if server.ping().await && !server.node().observer.faults.is_active(Fault::Thread) {
            admin.record_heartbeat();
            if watchdog.is_some() {
                notify(&[NotifyState::Watchdog]);
            }
        }
        sleep(watchdog.map_or(PING_PERIOD, |limit| PING_PERIOD.min(limit / 3))).await;
    }
}

async fn reload_on_signal(server: &Server, mut hangup: Signal) -> Infallible {
    loop {
        hangup.recv().await;
        notify(&Vec::from_iter([NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now())));
        let provisioner = Arc::clone(server.provisioner());
        // The reload logs its own result.
        let _ = tokio::task::spawn_blocking(move || provisioner.reload()).await;
        notify(&[NotifyState::Ready]);
    }
}

/// Loads the keys of added fixed positions as the keys appear. Such a key can be issued only after the position has
/// been added.
async fn load_awaited_keys(server: &Server) -> Infallible {
    loop {
        sleep(KEY_CHECK_PERIOD).await;
        if server.provisioner().awaits_keys() {
            let provisioner = Arc::clone(server.provisioner());
            let _ = tokio::task::spawn_blocking(move || provisioner.load_awaited_keys()).await;
        }
    }
}

async fn print_counters_on_signal(node: &Node, mut counters_signal: Signal) -> Infallible {
    loop {
        counters_signal.recv().await;
        print_line(counters(node));
    }
}

fn counters(node: &Node) -> String {
    let (calls, streams, alarms) = (node.active_calls(), node.relay.streams(), node.state.emergencies.count());
    let (counters, sessions) = (&node.counters, node.session_handles.count());
    format!("calls_active={calls} streams={streams} alarms_outstanding={alarms} {counters} pre_established={sessions}")
}

/// Sends states to systemd. Does nothing unless systemd started the process.
fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!("systemd cannot be notified: {error}");
    }
}

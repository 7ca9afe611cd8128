//! The client that `callout call` and `callout answer` share: its account, its media, and the loop that runs its calls.

mod account;
mod affiliation;
mod alert;
mod call_loop;
mod report;
mod screen;
mod sink;
mod source;

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::process::ExitCode;
use std::time::Duration;

use self::account::Account;
pub use self::account::config_of_user;
use self::affiliation::{AffiliationArguments, Affiliations};
pub use self::alert::AlertCommand;
use self::alert::{AlertOutcome, Waiter};
pub use self::call_loop::{AnswerPolicy, Role};
use self::call_loop::{CALL_FAILED, CallLoop};
use self::screen::{Screen, Style};
use self::sink::{SinkArguments, Sinks};
use self::source::Source;
use super::capture::Recorder;
use super::{CommandResult, Failure, StopSignals, sanitise};
use crate::client::{Client, ClientConfig, ClientError, Events, Track};
use crate::key_folder::{Keys, changed_at};
use crate::wire::Service;

/// How long an emergency waits for the server to accept the client's affiliations, aliases and location. After this
/// time the emergency starts, and those requests continue in the background.
const URGENT_PUBLISH_TIMEOUT: Duration = Duration::from_millis(300);
/// How often to check the token file and the key folder for changes.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// What the client does after registration. With both an alert and a caller's role, the call goes to the alert's ad hoc
/// group.
pub struct Task {
    pub alert: Option<AlertCommand>,
    pub role: Option<Role>,
    pub services: Vec<Service>,
}

#[derive(clap::Args)]
#[group(skip)]
pub struct Arguments {
    /// The media to send: an H.264 Annex B file, an .awb file (or one of each), or the SDP file of a local RTP stream
    #[arg(long, value_name = "FILE", help_heading = "Media")]
    send: Vec<PathBuf>,
    /// The frame rate of an H.264 file
    #[arg(long, default_value = "15", value_parser = parse_frame_rate, help_heading = "Media")]
    fps: f64,
    #[command(flatten)]
    sinks: SinkArguments,

    /// Hangs up this long after connecting, such as 30s
    #[arg(long, value_name = "TIME", value_parser = super::parse_time)]
    duration: Option<Duration>,
    /// Keeps a pre-established session with the server, so that a call starts with one message
    #[arg(long)]
    pre_established: bool,
    /// Prints one event a line, as JSON
    #[arg(long)]
    json: bool,
    /// Writes everything sent and received to this capture file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,

    #[command(flatten)]
    account: Account,
    #[command(flatten)]
    affiliations: AffiliationArguments,
}

/// A client whose options and files have been checked. The client has not yet contacted the server or written any
/// output.
pub struct Device<'a> {
    pub config: ClientConfig,
    pub affiliations: Affiliations,
    arguments: &'a Arguments,
    source: Source,
    style: Style,
}

impl<'a> Device<'a> {
    pub async fn prepare(arguments: &'a Arguments, default_user: &str) -> Result<Self, Failure> {
        let mut config = arguments.account.client_config(default_user).await?;
        // There is only one file or player for video, so the client watches one sender at a time.
        config.max_calls = 1;
        config.receive_all = false;
        config.pre_established = arguments.pre_established.into();
        arguments.check_outputs()?;
        let is_terminal = std::io::stdin().is_terminal() && std::io::stdout().is_terminal();
        let plain_style = if is_terminal { Style::Terminal } else { Style::Lines };
        let style = if arguments.json { Style::Json } else { plain_style };
        let source = Source::open(&arguments.send, Duration::from_secs_f64(1.0 / arguments.fps))?;
        let affiliations = Affiliations::read(&arguments.affiliations, &config.domain)?;
        config.location = affiliations.location;
        Ok(Self { affiliations, config, arguments, source, style })
    }

    pub fn is_interactive(&self) -> bool {
        self.style == Style::Terminal
    }

    /// Whether the source is a file, which is sent as soon as the call connects.
    pub fn sends_at_once(&self) -> bool {
        matches!(self.source, Source::Clip(_))
    }

    pub fn sends_video(&self) -> bool {
        self.source.tracks().contains(&Track::Video)
    }

    /// Whether the options name some media, and all of that media is speech.
    pub fn is_all_speech(&self) -> bool {
        let SinkArguments { save, video_out, speech_out, .. } = &self.arguments.sinks;
        let outputs = [video_out.as_ref().map(|_| Track::Video), speech_out.as_ref().map(|_| Track::Speech)];
        let mut tracks = self.source.tracks();
        tracks.extend(save.iter().filter_map(|file| sink::track_of(file).ok()).chain(outputs.into_iter().flatten()));
        !tracks.is_empty() && !tracks.contains(&Track::Video)
    }

    pub async fn run(self, task: Task) -> CommandResult {
        let recorder = self.arguments.pcap.as_deref().map(Recorder::create).transpose()?;
        let tap = recorder.as_ref().map(Recorder::tap);
        let (client, events) = Client::connect_with_tap(self.config.clone(), tap).await.map_err(with_remedy)?;
        let outcome = self.run_task(task, &client, events).await;
        client.close().await;
        recorder.map(Recorder::finish).transpose()?;
        outcome
    }

    async fn run_task(self, task: Task, client: &Client, mut events: Events) -> CommandResult {
        let Self { config, affiliations, arguments, source, style } = self;
        let Task { alert, mut role, services } = task;
        let is_urgent =
            alert.is_some() || matches!(&role, Some(Role::Caller { options, .. }) if options.urgency.is_raised());
        let mut publishing = pin!(async {
            if is_urgent && let Err(error) = affiliations.publish(client, &services).await {
                eprintln!("warning: {}", sanitise(error));
            }
        });
        if !is_urgent {
            affiliations.publish(client, &services).await?;
        }
        let has_published = tokio::time::timeout(URGENT_PUBLISH_TIMEOUT, &mut publishing).await.is_ok();
        let background = async {
            if !has_published {
                publishing.await;
            }
            tokio::select! {
                never = watch_token_file(client, arguments.account.token_file.as_deref()) => never,
                never = watch_key_folder(client, config.keys.as_ref()) => never,
            }
        };
        let foreground = async {
            let (sinks, mut screen) = (Sinks::create(&arguments.sinks)?, Screen::open(style)?);
            if let Some(alert) = alert {
                let waiter = Waiter { events: &mut events, screen: &mut screen, stop_signals: StopSignals::listen()? };
                match (alert.run(client, waiter).await, &mut role) {
                    (None, _) | (Some(AlertOutcome::Failed), None) => return Ok(CALL_FAILED.into()),
                    (Some(AlertOutcome::Accepted(Some(group))), Some(Role::Caller { options, .. })) => {
                        *options = options.clone().with_alert_group(group)
                    }
                    _ => {}
                }
            }
            let Some(role) = role else { return Ok(ExitCode::SUCCESS) };
            CallLoop::new(role, source, sinks, screen, arguments.duration).run(client, &config.user, events).await
        };
        tokio::select! {
            outcome = foreground => outcome,
            never = background => match never {},
        }
    }
}

impl Arguments {
    /// Checks that no output file would overwrite an input file or another output file.
    fn check_outputs(&self) -> Result<(), Failure> {
        let resolved = |file: &Path| file.canonicalize().or_else(|_| std::path::absolute(file)).ok();
        let mut named: Vec<_> = self.send.iter().chain(self.account.files()).map(|file| resolved(file)).collect();
        let SinkArguments { save, video_out, speech_out, .. } = &self.sinks;
        for file in save.iter().chain(video_out).chain(speech_out).chain(&self.pcap) {
            if named.contains(&resolved(file)) {
                return Err(format!("{} is named twice, and writing it would destroy the other", file.display()).into());
            }
            named.push(resolved(file));
        }
        save.iter().try_for_each(|file| sink::track_of(file).map(drop))
    }
}

/// Gives the client the new access token whenever the token file changes. So a program that renews the token only has
/// to write the file again.
async fn watch_token_file(client: &Client, file: Option<&Path>) -> std::convert::Infallible {
    let Some(file) = file else { return std::future::pending().await };
    let mut current = account::read_token(file).ok();
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        if let Some(token) = account::read_token(file).ok().filter(|token| Some(token) != current.as_ref()) {
            let _ = client.renew_token(current.insert(token).clone()).await;
        }
    }
}

/// Gives the client the new keys whenever the key folder changes, as for a new key period or a new group key.
async fn watch_key_folder(client: &Client, keys: Option<&Keys>) -> std::convert::Infallible {
    let Some(Keys { folder, .. }) = keys else { return std::future::pending().await };

    let mut known = changed_at(folder);
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let latest = changed_at(folder);
        if let Some(Ok(keys)) = (latest != known).then(|| Keys::load(folder)) {
            known = latest;
            let _ = client.renew_keys(keys).await;
        }
    }
}

fn parse_frame_rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|rate| (0.1..=1000.0).contains(rate)).ok_or("write a number from 0.1 to 1000")
}

/// Adds advice for the user of the command line to an error from connecting.
fn with_remedy(error: ClientError) -> Failure {
    let is_loopback = |server: &SocketAddr| server.ip().to_canonical().is_loopback();
    let remedy = match &error {
        ClientError::NoServer(server) if !is_loopback(server) => &remedy_for_other_host(server),
        ClientError::Connection(server, cause) if cause.contains("refused") && !is_loopback(server) => {
            &remedy_for_other_host(server)
        }
        ClientError::NoServer(_) => "Start one with: callout serve",
        ClientError::Listen(_, cause) if cause.kind() == std::io::ErrorKind::AddrInUse => {
            "Is this user's client running already? Choose another with --user"
        }
        ClientError::Connection(_, cause) if cause.contains("refused") => "Start a server with: callout serve",
        ClientError::Connection(_, cause) if cause.contains("UnknownIssuer") => "Name its CA with --ca",
        ClientError::NoKey(_) => account::KEYS_REMEDY,
        ClientError::Refused(_) => return format!("logging on was {error}").into(),
        _ => return error.into(),
    };
    format!("{error}. {remedy}").into()
}

/// The advice for a server on another host, where `callout serve` on this host would not help.
fn remedy_for_other_host(server: &SocketAddr) -> String {
    let host = server.ip();
    format!("Check that the server runs on {host}, that it listens on {server}, and that no firewall is in between")
}

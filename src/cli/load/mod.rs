//! `callout load`: runs the load generator against a server, and prints a report.

mod report;

use std::io::{BufRead, BufReader, IsTerminal, Write};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::RangeInclusive;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use self::report::LoadReport;
use super::{CommandResult, Failure, StopSignals, init, parse_service, print_line};
use crate::config::{Config, KeyCheck};
use crate::load::{Generator, Plan, Profile, lab_config, protected, usage};
use crate::procedure::pre_established::MAX_SESSIONS_OF_ONE_USER;
use crate::transport::clock;
use crate::wire::Service;
use crate::wire::sip::DEFAULT_PORT;

/// The exit status when calls failed or packets were lost.
const LOAD_FAILED: u8 = 3;
/// How long the generator runs between two checks for a signal.
const RUN_INTERVAL: Duration = Duration::from_millis(50);
/// How long to wait for the responses to the last BYEs after an interruption.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(3);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Arguments {
    /// Calls per second
    #[arg(short, long, default_value = "100", value_parser = parse_rate)]
    rate: f64,
    /// How long to keep placing calls
    #[arg(short, long, value_name = "TIME", default_value = "10s", value_parser = super::parse_time)]
    duration: Duration,
    /// How many calls to place, instead of a duration
    #[arg(short = 'n', long, conflicts_with = "duration")]
    calls: Option<u64>,
    /// How long each call lasts
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = super::parse_time)]
    hold: Duration,
    /// mcvideo or mcptt [default: mcptt for voice, else mcvideo]
    #[arg(short, long, value_parser = parse_service)]
    service: Option<Service>,
    /// The media that each caller sends [default: no media]
    #[arg(short, long, value_name = "PROFILE")]
    media: Option<Profile>,
    /// Participants in each call. More than two make it an ad hoc group call
    #[arg(short, long, value_name = "SIZE", default_value = "2", value_parser = clap::value_parser!(u16).range(2..=1400))]
    group_size: u16,
    /// Releases the floor and requests it again after this long [default: one request for the whole call]
    #[arg(long, value_name = "TIME", value_parser = super::parse_time)]
    turn: Option<Duration>,
    /// Calls ring and are answered at once, instead of connecting automatically
    #[arg(long)]
    ring: bool,
    /// Uses an implicit floor or transmission request in the INVITE, so the first request has no access time of its own
    #[arg(long)]
    implicit: bool,
    /// Makes emergency calls
    #[arg(long)]
    emergency: bool,
    /// Makes the calls on pre-established sessions
    #[arg(long, conflicts_with = "emergency")]
    pre_established: bool,
    /// Protects XML and control packets in the configuration that this command starts or writes. With --config, that
    /// file decides
    #[arg(long, conflicts_with = "config")]
    protected: bool,
    /// Also gives each call an end-to-end media key. This costs the generator some milliseconds for each private call
    #[arg(long)]
    end_to_end: bool,
    /// Simulates the users of this configuration against its running server [default: starts a server on loopback]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The process ID of that server, so that the report includes the server's CPU time
    #[arg(long, value_name = "PID", requires = "config")]
    server_pid: Option<u32>,
    /// Only writes a configuration for `callout serve` and --config
    #[arg(long, value_name = "FILE", conflicts_with = "config")]
    write_config: Option<PathBuf>,
    /// How many devices the generated configuration has. Each device can be in a few hundred calls
    #[arg(long, default_value = "200", conflicts_with = "config", value_parser = clap::value_parser!(u32).range(2..=100_000))]
    devices: u32,
    /// Prints the report as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(arguments: Arguments) -> CommandResult {
    if let Some(file) = &arguments.write_config {
        let server = SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT));
        return init::create(file, &arguments.lab(server, 20000..=20999), || Ok(()));
    }
    let mut plan = arguments.plan()?;
    let mut stop_signals = StopSignals::listen()?;
    let (config, mut child_server) = match &arguments.config {
        Some(file) => (Config::load_with(file, KeyCheck::Skipped)?, None),
        None => ChildServer::start(&arguments).map(|(config, server)| (config, Some(server)))?,
    };
    if arguments.pre_established {
        plan.pre_established = sessions_for(&plan, &config)?;
    }
    let server = child_server.as_ref().map(|server| server.process.id()).or(arguments.server_pid);
    let mut generator = Generator::new(plan.clone(), &config)?;
    let generator_cpu = || usage::cpu(std::process::id());
    let (start, generator_cpu_before, server_cpu_before) = (clock::now(), generator_cpu(), server.map(usage::cpu));
    let (mut shown_at, mut placing_time, mut interruptions) = (start, None, 0);
    let mut give_up_at = start + plan.longest_time();
    while !generator.is_finished() && interruptions < 2 {
        generator.run_until(clock::now() + RUN_INTERVAL);
        tokio::select! {
            biased;
            () = stop_signals.wait() => {
                interruptions += 1;
                generator.wind_down();
                give_up_at = give_up_at.min(clock::now() + SHUTDOWN_TIMEOUT + Duration::from_millis(generator.active_calls() as u64));
            }
            () = tokio::task::yield_now() => {}
        }
        if let Some(Ok(Some(status))) = child_server.as_mut().map(|server| server.process.try_wait()) {
            generator.give_up(&format!("the server has exited with {status}"));
            break;
        }
        if clock::now() > give_up_at {
            generator.give_up("the server has stopped answering");
            break;
        }
        let (now, statistics) = (clock::now(), &generator.statistics);
        if placing_time.is_none() && (statistics.connected + statistics.failed() >= plan.calls || interruptions > 0) {
            placing_time = Some(now.since(start));
        }
        if now.since(shown_at) >= PROGRESS_INTERVAL {
            shown_at = now;
            show_progress(now.since(start), &generator, &plan);
        }
    }
    if let Some(rtp) = &mut generator.rtp_generator {
        rtp.read();
    }
    let elapsed = clock::now().since(start);
    let report = LoadReport {
        plan: &plan,
        calls: &generator.statistics,
        media: generator.rtp_generator.as_ref().map(|rtp| &rtp.statistics),
        elapsed,
        placing_time: placing_time.unwrap_or(elapsed),
        generator_cpu: generator_cpu().saturating_sub(generator_cpu_before),
        server_cpu: server.zip(server_cpu_before).map(|(server, before)| usage::cpu(server).saturating_sub(before)),
    };
    end_progress();
    print_line(if arguments.json { report.to_json().to_string() } else { report.to_string() });
    let is_clean = report.is_clean();
    generator.close();
    Ok(if is_clean { ExitCode::SUCCESS } else { LOAD_FAILED.into() })
}

impl Arguments {
    fn lab(&self, server: SocketAddr, media_ports: RangeInclusive<u16>) -> String {
        let lab = lab_config(server, media_ports, self.devices.max(self.group_size.into()));
        if self.protected || self.end_to_end { protected(&lab) } else { lab }
    }

    fn plan(&self) -> Result<Plan, Failure> {
        let is_voice = self.media == Some(Profile::Voice);
        let service = self.service.unwrap_or(if is_voice { Service::McPtt } else { Service::McVideo });
        if service == Service::McPtt && self.media.is_some() && !is_voice {
            return Err("MCPTT carries speech only; use --media voice, or --service mcvideo".into());
        }
        if self.ring && self.group_size > 2 {
            return Err("--ring is for private calls: in a group call, each member's own answer mode holds".into());
        }
        Ok(Plan {
            service,
            calls_a_second: self.rate,
            calls: self.calls.unwrap_or((self.duration.as_secs_f64() * self.rate).ceil() as u64),
            group_size: self.group_size.into(),
            hold: self.hold,
            media: self.media,
            transmission_time: self.turn,
            rings: self.ring,
            has_implicit_request: self.implicit,
            is_emergency: self.emergency,
            is_end_to_end: self.end_to_end,
            pre_established: 0,
        })
    }
}

/// `callout serve` as a child process, so that the server's CPU time can be measured apart from the generator's.
struct ChildServer {
    process: Child,
    _folder: TempDir,
}

impl ChildServer {
    fn start(arguments: &Arguments) -> Result<(Config, Self), Failure> {
        // The loopback address is derived from the process ID, so no other server or load test holds its ports. A
        // process ID has at most 22 bits, so the address stays within 127.0.0.0/8.
        let ip = Ipv4Addr::from_bits(Ipv4Addr::new(127, 128, 0, 0).to_bits() + std::process::id());
        let port = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?.local_addr()?.port();
        let text = arguments.lab((ip, port).into(), 21000..=21999);
        let folder = tempfile::tempdir()?;
        let file = folder.path().join("load.toml");
        let config = Config::with_lab_keys(&file, &text, clock::unix_time(), 1)?;
        std::fs::write(&file, text)?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["serve", "--log", "warn", "--config"]).arg(file).stdin(Stdio::null()).stdout(Stdio::piped());
        // The server gets its own process group, so that Ctrl-C reaches only the generator, which then ends its calls.
        let mut server = Self { process: command.process_group(0).spawn()?, _folder: folder };
        let banner = server.process.stdout.as_mut().and_then(|output| BufReader::new(output).lines().next());
        banner.ok_or("the server did not start")??;
        Ok((config, server))
    }
}

impl Drop for ChildServer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// The number of pre-established sessions that each device needs: one for each simultaneous call, and one for a call
/// that is still ending.
fn sessions_for(plan: &Plan, config: &Config) -> Result<usize, Failure> {
    const SLACK: Duration = Duration::from_millis(500);
    let callers = (config.users.iter().filter(|user| user.contact.is_some()).count() / plan.group_size).max(1);
    let at_once = (plan.calls_a_second * (plan.hold + SLACK).as_secs_f64()).min(plan.calls as f64);
    match (at_once / callers as f64).ceil() as usize + 1 {
        sessions @ ..=MAX_SESSIONS_OF_ONE_USER => Ok(sessions),
        sessions => {
            let need = format!("each device would need {sessions} sessions");
            Err(format!("{need}, and may have {MAX_SESSIONS_OF_ONE_USER}: give more --devices").into())
        }
    }
}

fn show_progress(elapsed: Duration, generator: &Generator, plan: &Plan) {
    let (seconds, calls, active) = (elapsed.as_secs(), plan.calls, generator.active_calls());
    let (offered, failed) = (generator.statistics.offered, generator.statistics.failed());
    let (start, end) = if std::io::stderr().is_terminal() { ("\r\x1b[K", "") } else { ("", "\n") };
    let packets = generator.rtp_generator.as_ref().map(|rtp| format!(", {} packets", rtp.statistics.received));
    let line = format!("{seconds:4} s: {offered} of {calls} calls placed, {active} up, {failed} failed");
    let _ = write!(std::io::stderr(), "{start}{line}{}{end}", packets.unwrap_or_default());
}

fn end_progress() {
    if std::io::stderr().is_terminal() {
        let _ = write!(std::io::stderr(), "\r\x1b[K");
    }
}

fn parse_rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|rate| (0.01..=1e6).contains(rate)).ok_or("write a number from 0.01 to 1000000")
}

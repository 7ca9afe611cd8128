//! `callout demo`: the real server and two real clients, on loopback.

mod ladder;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::ladder::{Ladder, Side};
use super::capture::Recorder;
use super::device::config_of_user;
use super::{CommandResult, Failure, print_line};
use crate::client::{CallOptions, Captured, Client, Clip, EndReason, Event, Events, Frame};
use crate::config::{self, Config};
use crate::key_folder::Keys;
use crate::observe::MessageDirection;
use crate::server::Server;
use crate::sip::Transport;
use crate::transport::clock;
use crate::wire::Service;
use crate::wire::sip::AnswerMode;

/// The video that alice sends. It was made with ffmpeg 5.1:
///
/// ```text
/// ffmpeg -f lavfi -i testsrc2=size=320x240:rate=15:duration=3 -c:v libx264 -threads 1 \
///     -profile:v baseline -pix_fmt yuv420p -g 15 -b:v 300k -bitexact -f h264 clip.h264
/// ```
const CLIP: &[u8] = include_bytes!("clip.h264");
const FRAMES_A_SECOND: u32 = 15;
const BOB: &str = "sip:bob@mc.example.org";
const TIME_LIMIT: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub struct Arguments {
    /// Also writes everything that the clients send and receive to this capture file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Turns all encryption off, so that the capture can be read
    #[arg(long)]
    clear: bool,
}

/// The running server, the two users, and the ladder of their messages.
struct Demo {
    server: Server,
    alice: User,
    bob: User,
    ladder: Arc<Mutex<Ladder>>,
}

struct User {
    client: Client,
    events: Events,
}

pub async fn run(arguments: Arguments) -> CommandResult {
    let recorder = arguments.pcap.as_deref().map(Recorder::create).transpose()?;
    let mut demo = Demo::start(&arguments, recorder.as_ref()).await?;
    // `&` does not short-circuit, so the second call is shown even if the first has failed.
    let calls = async { Ok::<_, Failure>(demo.video_call().await? & demo.refused_call().await?) };
    let succeeded = tokio::time::timeout(TIME_LIMIT, calls).await.map_err(|_| "the calls did not finish in time")??;
    demo.alice.client.close().await;
    demo.bob.client.close().await;
    recorder.map(Recorder::finish).transpose()?;
    print_line("\nNext: `callout serve` runs this lab, and says how to make calls of your own.");
    Ok(if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Demo {
    async fn start(arguments: &Arguments, recorder: Option<&Recorder>) -> Result<Self, Failure> {
        let keys = tempfile::tempdir()?;
        let mut config = lab_on_free_ports(keys.path())?;
        if arguments.clear {
            (config.settings.protection.policy, config.settings.protection.has_keys) = Default::default();
        }
        let server = Server::start(config.clone())?;
        let address = server.sip_address(Transport::Udp).ok_or("the lab has no UDP listener")?;
        config.settings.listeners = server.listeners().to_vec();
        let backend = server.relay_backend().name();
        print_line(format_args!("The server listens on {address}, and relays media with {backend}."));

        let ladder = Arc::<Mutex<Ladder>>::default();
        let connect = async |name, side| {
            let (ladder, pcap) = (ladder.clone(), recorder.map(Recorder::tap));
            let ports = config.settings.media_ports.clone();
            let tap = move |captured: Captured| {
                let is_to_server = captured.destination == address || ports.contains(&captured.destination.port());
                let direction = if is_to_server { MessageDirection::In } else { MessageDirection::Out };
                ladder.lock().add(side, direction, &captured);
                if let Some(pcap) = &pcap {
                    pcap(captured);
                }
            };
            let mut client = config_of_user(&config, name, None)?;
            client.keys = config.key_folder_of(&client.user).map(Keys::load).transpose()?;
            let (client, events) = Client::connect_with_tap(client, Some(Arc::new(tap))).await?;
            Ok::<_, Failure>(User { client, events })
        };
        let (alice, bob) = (connect("alice", Side::Left).await?, connect("bob", Side::Right).await?);
        print_line("alice and bob have logged on with their passwords.");
        if !arguments.clear {
            print_line(
                "Each has sent the server a key for its XML and control packets. Media is encrypted from end to end.",
            );
        }
        *ladder.lock() = Ladder::default();
        Ok(Self { server, alice, bob, ladder })
    }

    async fn video_call(&mut self) -> Result<bool, Failure> {
        let clip = Clip::h264(CLIP, Duration::from_secs(1) / FRAMES_A_SECOND)?;
        print_line(format_args!("\n1. alice calls bob, and sends him {:.0?} of H.264 video.\n", clip.duration()));
        let options = CallOptions::new(Service::McVideo, BOB.parse()?).answer_mode(AnswerMode::Manual);
        self.alice.client.call(options.request_to_send()).await?;
        let (sent, received) = tokio::join!(send(&mut self.alice.events, &clip), receive(&mut self.bob.events));
        sent?;
        self.show_ladder().await;

        let (sent, received) = (clip.frames(), received?);
        let same = sent.iter().zip(&received).filter(|(sent, received)| sent.data == received.data).count();
        let size = |frames: &[Frame]| frames.iter().map(|frame| frame.data.len()).sum::<usize>();
        let is_identical = same == sent.len() && same == received.len();
        print_line(format_args!("\n   alice sent {} frames, {} bytes.", sent.len(), size(sent)));
        let verdict =
            if is_identical { "identical, byte for byte".into() } else { format!("only {same} are the same") };
        print_line(format_args!("   bob got {} frames, {} bytes: {verdict}.", received.len(), size(&received)));
        Ok(is_identical)
    }

    async fn refused_call(&mut self) -> Result<bool, Failure> {
        print_line("\n2. alice tries to force bob's device to answer, which only a dispatcher may.\n");
        self.alice.client.call(CallOptions::new(Service::McVideo, BOB.parse()?).force_answer()).await?;
        let event = self.alice.events.next_in_call().await.map(|(_, event)| event);
        self.show_ladder().await;
        let Some(Event::Ended(EndReason::Refused(refusal))) = event else {
            print_line("\n   The call was not refused, though it should have been.");
            return Ok(false);
        };
        print_line(format_args!("\n   alice is told:  {refusal}"));
        let logged = self.server.node().observer.history.latest_refusal().unwrap_or_default();
        print_line(format_args!("   the log says:   {logged}"));
        Ok(true)
    }

    async fn show_ladder(&self) {
        /// The time for the responses to the last requests to arrive.
        const SETTLING_TIME: Duration = Duration::from_millis(50);
        tokio::time::sleep(SETTLING_TIME).await;
        print_line(self.ladder.lock().draw("alice", "bob"));
    }
}

async fn send(events: &mut Events, clip: &Clip) -> Result<(), Failure> {
    while let Some((call, event)) = events.next_in_call().await {
        match event {
            Event::Watched(_) => {
                call.play(clip).await?;
                call.release().await?;
            }
            Event::Released => call.hang_up().await,
            Event::Ended(EndReason::HungUp) => break,
            Event::Ended(reason) => return Err(format!("alice's call has ended early: {reason}").into()),
            _ => {}
        }
    }
    Ok(())
}

async fn receive(events: &mut Events) -> Result<Vec<Frame>, Failure> {
    let mut frames = Vec::new();
    while let Some((call, event)) = events.next_in_call().await {
        match event {
            Event::Incoming(AnswerMode::Manual) => call.answer().await?,
            Event::Frame(frame) => frames.push(frame),
            Event::Ended(_) => break,
            _ => {}
        }
    }
    Ok(frames)
}

/// The lab's configuration on other ports, so that the demo can run beside any other server, including the lab.
fn lab_on_free_ports(folder: &Path) -> Result<Config, Failure> {
    let first_media_port: u16 = rand::random_range(21_000..32_000);
    let media_ports = format!("{first_media_port}-{}", first_media_port + 40);
    let lab = config::LAB.replace(":5060", ":0").replace("20000-20999", &media_ports);
    Config::with_lab_keys(&folder.join("lab.toml"), &lab, clock::unix_time(), 1)
}

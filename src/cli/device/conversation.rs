//! The loop of `callout call` and `callout answer`: events, keys and media in, actions out.

use std::collections::VecDeque;
use std::process::ExitCode;
use std::time::Duration;

use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::report::{Report, name_of};
use super::screen::{Key, Screen};
use super::sink::Sinks;
use super::source::{Live, Source};
use crate::cli::{Failure, Interruption, Outcome};
use crate::client::{
    Call, CallKind, CallOptions, Client, ClientError, EndReason, Event, Events, Frame, Sender, Track, Update,
};
use crate::wire::identity::Identity;
use crate::wire::service::Service;
use crate::wire::sip::AnswerMode;

/// The exit status of a call that was refused, lost, or not allowed to send what it was given.
const CALL_FAILED: u8 = 3;
/// Video waits this long for its first viewer. Not every server tells of one.
const VIEWER_TIME: Duration = Duration::from_secs(2);
/// Without keys, a live source that pauses this long gives up its turn.
const SILENCE_TIME: Duration = Duration::from_secs(2);
/// Lets a source's last packets reach the far end before the message that ends them.
const TRAILING_TIME: Duration = Duration::from_millis(100);
/// Live frames that wait for the grant: several seconds' worth.
const MAX_WAITING_FRAMES: usize = 256;

pub enum Role {
    Caller(CallOptions),
    Callee { response: Response, once: bool },
}

/// What becomes of a call that rings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Response {
    Ask,
    Answer,
    Decline,
}

pub struct Conversation {
    role: Role,
    source: Source,
    sinks: Sinks,
    screen: Screen,
    duration: Option<Duration>,
    current: Option<Current>,
    /// Plays the clip.
    playback: JoinSet<Result<(), ClientError>>,
    has_failed: bool,
}

struct Current {
    call: Call,
    is_connected: bool,
    turn: Turn,
    /// When the turn moves on by itself.
    turn_deadline: Option<Instant>,
    waiting: VecDeque<Frame>,
    senders: Vec<Sender>,
    /// What we had to send has been sent, or what we pulled has ended.
    is_done: bool,
    was_denied: bool,
    hang_up_at: Option<Instant>,
    /// Frames, by track.
    received: [u64; 2],
    lost: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Turn {
    Idle,
    Asking,
    Queued(Option<u8>),
    AwaitingViewer,
    Sending,
    Releasing,
}

impl Conversation {
    pub fn new(role: Role, source: Source, sinks: Sinks, screen: Screen, duration: Option<Duration>) -> Self {
        Self { role, source, sinks, screen, duration, current: None, playback: JoinSet::new(), has_failed: false }
    }

    pub async fn run(mut self, client: &Client, user: &Identity, mut events: Events) -> Outcome {
        let mut interruption = Interruption::listen()?;
        match &self.role {
            Role::Caller(options) => {
                let call = client.call(options.clone()).await?;
                self.screen.show(Report::calling(&call));
                self.current = Some(Current::new(call));
            }
            Role::Callee { .. } => self.screen.show(Report::new(
                "ready",
                format!("{user} is waiting for calls"),
                json!({ "user": user.as_str() }),
            )),
        }
        let mut is_quitting = false;
        while !is_quitting || self.current.is_some() {
            self.screen.set_status(self.status());
            let deadline = self
                .current
                .as_ref()
                .and_then(|current| current.turn_deadline.into_iter().chain(current.hang_up_at).min());
            let key = tokio::select! {
                event = events.next() => {
                    let (call, event) = match event.ok_or("the client has stopped")? {
                        Update::Call(call, event) => (call, event),
                        Update::LoggedOff(error) => {
                            self.screen.show(Report::logged_off(&error));
                            continue;
                        }
                        Update::LoggedOn => {
                            self.screen.show(Report::new("logged-on", "Logged on again".to_owned(), json!({})));
                            continue;
                        }
                    };
                    is_quitting |= matches!(event, Event::Ended(_)) && !matches!(self.role, Role::Callee { once: false, .. });
                    self.handle_event(call, event).await?;
                    continue;
                }
                Some(live) = self.source.next() => {
                    self.handle_live(live).await;
                    continue;
                }
                Some(Ok(played)) = self.playback.join_next() => {
                    self.finish_playback(played).await;
                    continue;
                }
                Some(()) = async { sleep_until(deadline?).await; Some(()) } => {
                    self.handle_deadline().await;
                    continue;
                }
                key = self.screen.key() => key,
                () = interruption.wait() => Key::Quit,
            };
            is_quitting |= key == Key::Quit;
            self.handle_key(key).await;
        }
        Ok(if self.has_failed && matches!(self.role, Role::Caller(_)) { CALL_FAILED.into() } else { ExitCode::SUCCESS })
    }

    /// An action fails only if the call has just ended, and then an event says so.
    async fn handle_event(&mut self, call: Call, event: Event) -> Result<(), Failure> {
        let current = self.current.get_or_insert_with(|| Current::new(call.clone()));
        match &event {
            Event::Frame(frame) => {
                current.received[frame.track.index()] += 1;
                return self.sinks.write(frame);
            }
            // After a revocation, the user has been told already.
            Event::Released if current.turn != Turn::Releasing => return Ok(()),
            Event::Ended(_) if current.is_connected => self.screen.show(current.summary()),
            _ => {}
        }
        self.screen.show(Report::of(&call, &event));
        match event {
            Event::Incoming(AnswerMode::Manual) => match self.role {
                Role::Callee { response: Response::Answer, .. } => drop(call.answer().await),
                Role::Callee { response: Response::Decline, .. } => drop(call.decline().await),
                _ => {}
            },
            Event::Connected => {
                (current.is_connected, current.hang_up_at) =
                    (true, self.duration.map(|duration| Instant::now() + duration));
                if matches!(self.source, Source::Clip(_)) && may_send(&call) {
                    self.ask().await;
                }
            }
            Event::Granted(_) if matches!(current.turn, Turn::Asking | Turn::Queued(_)) => {
                (current.turn, current.turn_deadline) = (Turn::AwaitingViewer, Some(Instant::now() + VIEWER_TIME));
                if call.service() == Service::McPtt {
                    self.start_sending().await;
                }
            }
            Event::Watched(_) | Event::KeyFrameRequested => self.start_sending().await,
            Event::Queued(position) => current.turn = Turn::Queued(position),
            Event::Denied(_) | Event::Revoked(_) => {
                self.playback.abort_all();
                (current.turn, current.turn_deadline) = (Turn::Idle, None);
                current.was_denied = matches!(event, Event::Denied(_));
                // A live source asks again after a revocation; a clip has been cut short.
                current.is_done = current.was_denied || matches!(self.source, Source::Clip(_));
                self.has_failed |= current.is_done && !self.screen.has_keys();
            }
            Event::Released => current.turn = Turn::Idle,
            Event::SenderStarted(sender) => current.senders.push(sender),
            Event::SenderStopped(sender) => {
                current.senders.retain(|other| *other != sender);
                current.is_done |= !may_send(&call);
                self.sinks.end_stream();
            }
            Event::Loss(track, packets) => {
                current.lost += u64::from(packets);
                self.sinks.note_loss(track, packets)?;
            }
            Event::Ended(reason) => {
                self.has_failed |=
                    matches!(reason, EndReason::Refused(_) | EndReason::ServerLost | EndReason::UnusableMedia);
                self.playback.abort_all();
                self.sinks.end_stream();
                self.current = None;
            }
            _ => {}
        }
        self.hang_up_if_done().await;
        Ok(())
    }

    async fn handle_key(&mut self, key: Key) {
        let Some(current) = &self.current else { return };
        match (key, current.turn) {
            (Key::Answer, _) => drop(current.call.answer().await),
            (Key::HangUp | Key::Quit, _) => current.call.hang_up().await,
            (Key::Talk, _) if !current.is_connected => {}
            (Key::Talk, Turn::Idle | Turn::Releasing) => self.ask().await,
            (Key::Talk, _) => self.release().await,
        }
    }

    /// With keys, the user takes and gives up the turn. Without, the source's first frame and its
    /// silence do.
    async fn handle_live(&mut self, live: Live) {
        let is_unattended = !self.screen.has_keys();
        let Some(current) = self.current.as_mut().filter(|current| may_send(&current.call)) else { return };
        let Live::Frame(frame) = live else {
            current.is_done = true;
            if matches!(current.turn, Turn::Sending | Turn::Idle) {
                current.turn_deadline = Some(Instant::now() + TRAILING_TIME);
            }
            return;
        };
        if current.turn == Turn::Sending {
            current.turn_deadline = is_unattended.then(|| Instant::now() + SILENCE_TIME);
            return drop(current.call.send(frame).await);
        }
        if is_unattended || current.turn != Turn::Idle {
            if current.waiting.len() == MAX_WAITING_FRAMES {
                current.waiting.pop_front();
            }
            current.waiting.push_back(frame);
        }
        if is_unattended && current.is_connected && current.turn == Turn::Idle && !current.was_denied {
            self.ask().await;
        }
    }

    async fn handle_deadline(&mut self) {
        let Some(current) = &mut self.current else { return };
        if current.hang_up_at.take_if(|at| *at <= Instant::now()).is_some() {
            return current.call.hang_up().await;
        }
        match (current.turn_deadline.take(), current.turn) {
            (Some(_), Turn::AwaitingViewer) => self.start_sending().await,
            (Some(_), Turn::Sending) => self.release().await,
            _ => self.hang_up_if_done().await,
        }
    }

    async fn ask(&mut self) {
        if let Some(current) = &mut self.current {
            (current.turn, current.turn_deadline, current.is_done) = (Turn::Asking, None, false);
            let _ = current.call.request_to_send().await;
        }
    }

    async fn start_sending(&mut self) {
        let Some(current) = self.current.as_mut().filter(|current| current.turn == Turn::AwaitingViewer) else {
            return;
        };
        (current.turn, current.turn_deadline) = (Turn::Sending, None);
        match &self.source {
            Source::Clip(clip) => {
                let (call, clip) = (current.call.clone(), clip.clone());
                self.playback.spawn(async move { call.play(&clip).await });
            }
            Source::Live(..) => {
                for frame in std::mem::take(&mut current.waiting) {
                    let _ = current.call.send(frame).await;
                }
                let patience = if current.is_done { TRAILING_TIME } else { SILENCE_TIME };
                current.turn_deadline = (!self.screen.has_keys()).then(|| Instant::now() + patience);
            }
            Source::None => {
                let words = "You have the turn but nothing to send: name a file or a stream with --send";
                self.screen.show(Report::new("notice", words.to_owned(), json!({ "text": words })));
            }
        }
    }

    async fn finish_playback(&mut self, played: Result<(), ClientError>) {
        if let Err(error @ (ClientError::NoTrack(_) | ClientError::MalformedFrame)) = played {
            self.has_failed = true;
            self.screen.show(Report::new(
                "error",
                format!("The clip cannot be sent: {error}"),
                json!({ "text": error.to_string() }),
            ));
        }
        self.current.iter_mut().for_each(|current| current.is_done = true);
        self.release().await;
    }

    async fn release(&mut self) {
        self.playback.abort_all();
        if let Some(current) = self.current.as_mut().filter(|current| current.turn != Turn::Idle) {
            (current.turn, current.turn_deadline) = (Turn::Releasing, None);
            current.waiting.clear();
            let _ = current.call.release().await;
        }
    }

    /// A caller that nobody attends stays only while there is something to send or to receive.
    async fn hang_up_if_done(&self) {
        let is_unattended = matches!(self.role, Role::Caller(_)) && !self.screen.has_keys() && self.duration.is_none();
        if let Some(current) = self.current.as_ref().filter(|current| is_unattended && current.is_done)
            && current.turn == Turn::Idle
            && current.senders.is_empty()
        {
            current.call.hang_up().await;
        }
    }

    fn status(&self) -> String {
        let Some(current) = &self.current else { return " Waiting for calls | q: quit ".to_owned() };
        let (call, peer) = (&current.call, current.call.peer().map_or("someone", Identity::name));
        let doing = if call.service() == Service::McPtt { "talk" } else { "send" };
        if !current.is_connected {
            return match call.is_outgoing() {
                true => format!(" Calling {peer} | h: cancel "),
                false => format!(" {peer} is calling | a: answer  d: decline  q: quit "),
            };
        }
        let mut states: Vec<_> = current
            .senders
            .iter()
            .map(|sender| format!("{} is {doing}ing", sender.user().map_or(name_of(None), Identity::name)))
            .collect();
        states.extend(match current.turn {
            Turn::Idle | Turn::Releasing => states.is_empty().then(|| format!("nobody is {doing}ing")),
            Turn::Asking => Some("asking".to_owned()),
            Turn::Queued(Some(position)) => Some(format!("queue position {position}")),
            Turn::Queued(None) => Some("you are in the queue".to_owned()),
            Turn::AwaitingViewer | Turn::Sending => Some(format!("YOU ARE {}ING", doing.to_uppercase())),
        });
        let space = match current.turn {
            _ if !may_send(call) => String::new(),
            Turn::Idle | Turn::Releasing => format!("space: {doing}  "),
            Turn::Asking | Turn::Queued(_) => "space: withdraw  ".to_owned(),
            Turn::AwaitingViewer | Turn::Sending => "space: stop  ".to_owned(),
        };
        format!(" With {peer}: {} | {space}h: hang up ", states.join(", "))
    }
}

impl Current {
    fn new(call: Call) -> Self {
        Self {
            call,
            is_connected: false,
            turn: Turn::Idle,
            turn_deadline: None,
            waiting: VecDeque::new(),
            senders: Vec::new(),
            is_done: false,
            was_denied: false,
            hang_up_at: None,
            received: [0; 2],
            lost: 0,
        }
    }

    fn summary(&self) -> Report {
        let [speech, video] = Track::ALL.map(|track| self.received[track.index()]);
        let words = format!("Received {video} pictures and {speech} speech frames; {} packets were lost", self.lost);
        let json = json!({ "call": self.call.id(), "video-frames": video, "speech-frames": speech, "lost-packets": self.lost });
        Report::new("received", (speech + video > 0).then_some(words), json)
    }
}

fn may_send(call: &Call) -> bool {
    match call.kind() {
        CallKind::Private => true,
        CallKind::VideoPush => call.is_outgoing(),
        CallKind::VideoPull => !call.is_outgoing(),
    }
}

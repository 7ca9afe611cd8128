//! The main loop of `callout call` and `callout answer`. The loop turns the client's events, key presses and local
//! media into actions on the call.

mod emergency;
mod floor;
mod status;

use std::collections::VecDeque;
use std::process::ExitCode;
use std::time::Duration;

use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::report::EventReport;
use super::screen::{Key, Screen};
use super::sink::Sinks;
use super::source::Source;
use crate::cli::{CommandResult, Failure, StopSignals, identity};
use crate::client::{
    Call, CallKind, CallOptions, Client, ClientError, EndReason, Event, Events, Frame, Sender, Track, Update,
};
use crate::wire::sip::AnswerMode;
use crate::wire::{Identity, Service, WarningCode};
use crate::{Delay, Urgency};

/// The exit status when a call was refused or lost, or was not allowed to send its media.
pub const CALL_FAILED: u8 = 3;
/// How long video waits for its first viewer before sending starts. Not every server reports viewers.
const FIRST_VIEWER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a caller who has lost a group call waits to be invited back. This time is longer than the server's pause
/// between invitations.
const INVITED_BACK_TIMEOUT: Duration = Duration::from_secs(12);

/// Whether the program makes a call or waits for calls.
pub enum Role {
    Caller { options: CallOptions, ends_for_all: bool },
    Callee { answer_policy: AnswerPolicy, once: bool },
}

/// What to do with a ringing call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AnswerPolicy {
    /// Wait for the user to press a key.
    Ask,
    Answer,
    Decline,
}

/// The state of the main loop, which handles one call at a time.
pub struct CallLoop {
    role: Role,
    source: Source,
    sinks: Sinks,
    screen: Screen,
    /// How long after connecting to hang up.
    duration: Option<Duration>,
    current: Option<CurrentCall>,
    /// The task that plays the clip.
    playback: JoinSet<Result<(), ClientError>>,
    has_failed: bool,
    /// The line that the user is typing.
    typing: String,
    /// The group call that the caller has lost, and that may invite the caller back.
    lost_group_call: Option<LostGroupCall>,
    /// Whether the cancellation of this user's emergency has yet to reach the server.
    is_cancelling: bool,
    /// Whether the program exits when the current call and any cancellation have ended.
    is_quitting: bool,
}

struct LostGroupCall {
    group: Identity,
    /// When to stop waiting for the invitation. `None` while the device is in another call.
    until: Option<Instant>,
}

/// The state of the current call.
struct CurrentCall {
    call: Call,
    is_connected: bool,
    send_state: SendState,
    /// When `send_state` advances without an event.
    send_deadline: Option<Instant>,
    /// Live frames that wait for permission to send.
    waiting: VecDeque<Frame>,
    /// The users who are sending. The client receives the first sender only.
    senders: Vec<Sender>,
    /// The user who made the call an emergency or an imminent peril call.
    urgency_originator: Option<Identity>,
    /// The user whose emergency alert accompanies the call.
    alert_originator: Option<Identity>,
    /// Whether the client has finished sending its media or, in a pull call, receiving the other party's media.
    is_done: bool,
    was_denied: bool,
    /// Whether the server has yet to acknowledge this user's emergency. Until then, the program does not hang up by
    /// itself.
    is_raising: bool,
    /// The reason why the program hung up by itself, if it did.
    hang_up_reason: Option<&'static str>,
    hang_up_at: Option<Instant>,
    /// The number of frames received, indexed by track.
    received: [u64; 2],
    /// The number of packets lost.
    lost: u64,
}

/// The progress of this client's request for the floor, or for permission to transmit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum SendState {
    Idle,
    Requesting,
    /// The request is queued, at this position if the server has given one.
    Queued(Option<u8>),
    /// The request is granted, but sending has not started.
    AwaitingViewer,
    Sending,
    Releasing,
}

impl CallLoop {
    pub fn new(role: Role, source: Source, sinks: Sinks, screen: Screen, duration: Option<Duration>) -> Self {
        Self {
            role,
            source,
            sinks,
            screen,
            duration,
            current: None,
            playback: JoinSet::new(),
            has_failed: false,
            typing: String::new(),
            lost_group_call: None,
            is_cancelling: false,
            is_quitting: false,
        }
    }

    pub async fn run(mut self, client: &Client, user: &Identity, mut events: Events) -> CommandResult {
        let mut stop_signals = StopSignals::listen()?;
        match &self.role {
            Role::Caller { options, .. } => {
                let call = client.call(options.clone()).await?;
                self.screen.show(EventReport::calling(&call));
                self.current = Some(CurrentCall {
                    alert_originator: options.with_alert.then(|| user.clone()),
                    is_raising: options.urgency == Urgency::Emergency,
                    ..CurrentCall::new(call)
                });
            }
            Role::Callee { .. } => {
                let text = format!("{user} is waiting for calls");
                self.screen.show(EventReport::new("ready", text, json!({ "user": user })));
            }
        }
        while !self.is_quitting || self.current.is_some() || self.is_cancelling || self.lost_group_call.is_some() {
            self.screen.set_status(self.status());
            let deadline = self.current.as_ref().and_then(|current| {
                current.send_deadline.into_iter().chain(current.hang_up_at.filter(|_| !current.is_raising)).min()
            });
            let return_by = self.lost_group_call.as_ref().and_then(|lost_group_call| lost_group_call.until);
            tokio::select! {
                update = events.next() => match update.ok_or("the client has stopped")? {
                    Update::Call(call, event) => if self.admit(&call, &event).await {
                        self.handle_event(call, event).await?;
                    },
                    update => {
                        self.apply_update(&update, user);
                        self.screen.show_update(&update);
                    }
                },
                Some(live) = self.source.next() => self.handle_live(live).await,
                Some(Ok(played)) = self.playback.join_next() => self.finish_playback(played).await,
                Some(()) = async { sleep_until(deadline?).await; Some(()) } => self.handle_deadline().await,
                Some(()) = async { sleep_until(return_by?).await; Some(()) } => {
                    self.screen.show_notice("The group's call has not invited you back");
                    (self.lost_group_call, self.has_failed) = (None, true);
                }
                key = self.screen.key() => self.handle_key(key, user).await,
                () = stop_signals.wait() => self.handle_key(Key::Quit, user).await,
            }
        }
        let has_failed = self.has_failed && matches!(self.role, Role::Caller { .. });
        Ok(if has_failed { CALL_FAILED.into() } else { ExitCode::SUCCESS })
    }

    /// Handles an event of the current call. Errors from actions on the call are ignored: an action fails only if the
    /// call has just ended, and an event then reports the end.
    async fn handle_event(&mut self, call: Call, event: Event) -> Result<(), Failure> {
        let answer_policy = self.answer_policy();
        let Some(current) = &mut self.current else { return Ok(()) };
        let first_sender = current.senders.first().and_then(Sender::user);
        match &event {
            Event::Frame(frame) if frame.sender.is_some() && frame.sender.as_ref() != first_sender => return Ok(()),
            Event::Frame(frame) => {
                current.received[frame.track.index()] += 1;
                return self.sinks.write(frame);
            }
            // The user has already been told of a revocation, so the release that follows is not shown.
            Event::Released if current.send_state != SendState::Releasing => return Ok(()),
            // The program asked for the list of participants, and the user did not, so the refusal is not shown.
            Event::RequestRefused(refusal) if refusal.warning_code() == Some(WarningCode::NO_ROSTER.0) => return Ok(()),
            Event::Ended(_) if current.is_connected => self.screen.show(current.summary()),
            _ => {}
        }
        let mut report = EventReport::of(&call, &event);
        let is_broadcast_over = call.is_broadcast() && call.is_outgoing() && current.is_done;
        let hang_up_reason = current.hang_up_reason.or(is_broadcast_over.then_some("the broadcast is over"));
        if let (Event::Ended(EndReason::HungUp), Some(cause)) = (&event, hang_up_reason) {
            report.text = Some(format!("The call has ended: {cause}"));
        }
        self.screen.show(report);
        match event {
            Event::EmergencyDelayed(delay) => {
                current.is_raising = true;
                if delay == Delay::CallLost {
                    current.disconnect();
                    self.playback.abort_all();
                    self.sinks.end_stream();
                }
            }
            Event::CancellationDelayed(_) => (current.is_raising, self.is_cancelling) = (false, true),
            Event::RequestRefused(_) => (current.is_raising, self.is_cancelling) = (false, false),
            Event::Incoming(AnswerMode::Manual) if answer_policy == AnswerPolicy::Answer => drop(call.answer().await),
            Event::Incoming(AnswerMode::Manual) if answer_policy == AnswerPolicy::Decline => drop(call.decline().await),
            Event::UrgencyChanged(urgency, by) => {
                current.urgency_originator = by.filter(|_| urgency.is_raised());
                current.is_raising &= urgency != Urgency::Emergency;
                self.is_cancelling &= urgency == Urgency::Emergency;
                if current.switch_to_urgency_originator().await {
                    self.sinks.end_stream();
                }
            }
            Event::Connected => {
                current.disconnect();
                current.is_connected = true;
                current.hang_up_at = self.duration.map(|duration| Instant::now() + duration);
                if call.kind().is_group() && !call.is_broadcast() {
                    let _ = call.follow_participants().await;
                }
                if matches!(self.source, Source::Clip(_)) && may_send(&call) {
                    self.request_to_send().await;
                }
            }
            Event::Granted(_) if matches!(current.send_state, SendState::Requesting | SendState::Queued(_)) => {
                current.send_state = SendState::AwaitingViewer;
                current.send_deadline = Some(Instant::now() + FIRST_VIEWER_TIMEOUT);
                if call.service() == Service::McPtt {
                    self.start_soon().await;
                }
            }
            Event::Watched(_) | Event::KeyFrameRequested => self.start_soon().await,
            Event::Queued(position) => current.send_state = SendState::Queued(position),
            Event::Denied(_) | Event::Revoked(_) => {
                self.playback.abort_all();
                (current.send_state, current.send_deadline) = (SendState::Idle, None);
                current.was_denied = matches!(event, Event::Denied(_));
                // After a revocation, a live source requests permission again, but a clip has been cut short and is
                // finished.
                current.is_done = current.was_denied || matches!(self.source, Source::Clip(_));
                self.has_failed |= current.is_done && !self.screen.has_keyboard();
            }
            Event::Released => current.send_state = SendState::Idle,
            Event::SenderStarted(sender) => {
                current.senders.push(sender);
                if current.switch_to_urgency_originator().await {
                    self.sinks.end_stream();
                }
                current.receive_first_sender().await;
            }
            Event::SenderStopped(sender) => {
                if current.senders.first() == Some(&sender) {
                    self.sinks.end_stream();
                }
                current.senders.retain(|other| *other != sender);
                current.is_done |= !may_send(&call);
                current.receive_first_sender().await;
            }
            Event::Loss(track, packets) => {
                current.lost += u64::from(packets);
                self.sinks.write_loss(track, packets)?;
            }
            Event::Ended(reason) => {
                self.is_quitting |= !matches!(self.role, Role::Callee { once: false, .. });
                self.has_failed |= matches!(
                    reason,
                    EndReason::Refused(_) | EndReason::UnusableMedia | EndReason::Preempted | EndReason::NoKey(_)
                );
                self.has_failed |= current.is_raising && call.urgency() != Urgency::Emergency;
                if matches!(reason, EndReason::ServerLost | EndReason::Lost) {
                    self.handle_lost_call(&call);
                }
                self.lost_group_call.iter_mut().for_each(|it| it.until = Some(Instant::now() + INVITED_BACK_TIMEOUT));
                self.playback.abort_all();
                self.sinks.end_stream();
                self.current = None;
            }
            _ => {}
        }
        self.hang_up_if_done().await;
        Ok(())
    }

    async fn handle_key(&mut self, key: Key, user: &Identity) {
        self.is_quitting |= key == Key::Quit;
        if key == Key::Quit && self.current.is_none() {
            self.has_failed |= std::mem::take(&mut self.is_cancelling);
        }
        if matches!(key, Key::Quit | Key::HangUp) {
            self.lost_group_call = None;
        }
        self.typing = if let Key::Typing(line) = &key { line.clone() } else { String::new() };
        let Some(current) = &mut self.current else {
            if matches!(key, Key::Emergency | Key::ImminentPeril) {
                let cause = "there is no call; use callout call --emergency";
                self.screen.show(EventReport::failure("Nothing has been raised", cause));
            }
            return;
        };
        match (key, current.send_state) {
            (Key::Answer, _) => drop(current.call.answer().await),
            (Key::HangUp | Key::Quit, _) => self.hang_up().await,
            (key @ (Key::Emergency | Key::ImminentPeril | Key::Cancel), _) => self.change_urgency(key).await,
            (Key::EndForAll, _) => drop(current.call.end_for_all().await),
            (Key::NextSender, _) if current.senders.len() > 1 => {
                let _ = current.call.stop_receiving(&current.senders[0]).await;
                current.senders.rotate_left(1);
                self.sinks.end_stream();
                current.receive_first_sender().await;
            }
            (Key::NextSender | Key::Typing(_), _) => {}
            (Key::Typed(line), _) => {
                if let Err(error) = change_participants(&current.call, &line, user).await {
                    self.screen.show(EventReport::failure(&line, error));
                }
            }
            (Key::Talk, _) if !current.is_connected => {}
            (Key::Talk, SendState::Idle | SendState::Releasing) => self.request_to_send().await,
            (Key::Talk, _) => self.release().await,
        }
    }

    /// Hangs up if the caller has no terminal and no `--duration`, and there is nothing more to send or to receive.
    async fn hang_up_if_done(&mut self) {
        let is_unattended =
            matches!(self.role, Role::Caller { .. }) && !self.screen.has_keyboard() && self.duration.is_none();
        if let Some(current) = self.current.as_mut().filter(|current| is_unattended && current.is_done)
            && current.send_state == SendState::Idle
            && current.senders.is_empty()
            && !current.is_raising
        {
            current.hang_up_reason = Some("there is nothing more to send or to receive");
            self.hang_up().await;
        }
    }

    async fn hang_up(&self) {
        let Some(CurrentCall { call, .. }) = &self.current else { return };
        if !matches!(self.role, Role::Caller { ends_for_all: true, .. }) || call.end_for_all().await.is_err() {
            call.hang_up().await;
        }
    }
}

impl CurrentCall {
    fn new(call: Call) -> Self {
        Self {
            call,
            is_connected: false,
            send_state: SendState::Idle,
            send_deadline: None,
            waiting: VecDeque::new(),
            senders: Vec::new(),
            urgency_originator: None,
            alert_originator: None,
            is_done: false,
            was_denied: false,
            is_raising: false,
            hang_up_reason: None,
            hang_up_at: None,
            received: [0; 2],
            lost: 0,
        }
    }

    fn awaits_viewer(&self) -> bool {
        self.send_state == SendState::AwaitingViewer
    }

    /// Resets the state for a call that was lost, and that the client sets up again under the same handle.
    fn disconnect(&mut self) {
        (self.is_connected, self.hang_up_at) = (false, None);
        (self.send_state, self.send_deadline) = (SendState::Idle, None);
        self.senders.clear();
    }

    /// Asks to receive the first sender. A repeated request does no harm.
    async fn receive_first_sender(&self) {
        if let Some(sender) = self.senders.first() {
            let _ = self.call.start_receiving(sender).await;
        }
    }

    fn summary(&self) -> EventReport {
        let [speech, video] = Track::ALL.map(|track| self.received[track.index()]);
        let text = format!("Received {video} pictures and {speech} speech frames; {} packets were lost", self.lost);
        let json = json!({ "call": self.call.id(), "video-frames": video, "speech-frames": speech, "lost-packets": self.lost });
        EventReport::new("received", (speech + video > 0).then_some(text), json)
    }
}

/// Adds or removes participants. `line` is + or -, followed by the names.
async fn change_participants(call: &Call, line: &str, user: &Identity) -> Result<(), Failure> {
    let names = line[1..].split([' ', ',']).filter(|name| !name.is_empty());
    let users = names.map(|name| identity(name, user.domain().unwrap_or_default())).collect::<Result<Vec<_>, _>>()?;
    Ok(if line.starts_with('+') { call.add(users).await } else { call.remove(users).await }?)
}

fn may_send(call: &Call) -> bool {
    match call.kind() {
        CallKind::VideoPush => call.is_outgoing(),
        CallKind::VideoPull => !call.is_outgoing(),
        _ => call.is_outgoing() || !call.is_broadcast() || call.urgency().is_raised(),
    }
}

//! This client's side of floor and transmission control: requests permission, sends the media, and releases.

use std::time::Duration;

use tokio::time::Instant;

use super::{Conversation, Turn, may_send};
use crate::cli::device::report::Report;
use crate::cli::device::source::{Live, Source};
use crate::client::ClientError;

/// How long a sender in a group call waits for more viewers after the first viewer.
const GATHERING_TIME: Duration = Duration::from_millis(200);
/// Without a keyboard, the client releases the floor when a live source pauses for this long.
const SILENCE_TIME: Duration = Duration::from_secs(2);
/// The delay that lets the last media packets reach the far end before the release message does.
const TRAILING_TIME: Duration = Duration::from_millis(100);
/// The most live frames that wait for the grant. The limit holds several seconds of media.
const MAX_WAITING_FRAMES: usize = 256;

impl Conversation {
    /// Handles input from a live source. With a keyboard, the user requests and releases the floor. Without a keyboard,
    /// the first frame causes the request, and silence causes the release.
    pub(super) async fn handle_live(&mut self, live: Live) {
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

    pub(super) async fn handle_deadline(&mut self) {
        let Some(current) = &mut self.current else { return };
        if current.hang_up_at.take_if(|at| *at <= Instant::now() && !current.is_raising).is_some() {
            current.own_ending = Some("its --duration is over");
            return self.hang_up().await;
        }
        match (current.turn_deadline.take(), current.turn) {
            (Some(_), Turn::AwaitingViewer) => self.start_sending().await,
            (Some(_), Turn::Sending) => self.release().await,
            _ => self.hang_up_if_done().await,
        }
    }

    pub(super) async fn ask(&mut self) {
        if let Some(current) = &mut self.current {
            (current.turn, current.turn_deadline, current.is_done) = (Turn::Asking, None, false);
            let _ = current.call.request_to_send().await;
        }
    }

    /// Starts sending, but in a group call only after a short delay. The members answer one after another, and a member
    /// who is a moment late should also get the start of the media.
    pub(super) async fn start_soon(&mut self) {
        let current = self.current.as_mut().filter(|current| current.turn == Turn::AwaitingViewer);
        match current.filter(|current| current.call.kind().is_group()) {
            Some(current) => current.turn_deadline = current.turn_deadline.min(Some(Instant::now() + GATHERING_TIME)),
            None => self.start_sending().await,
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
                self.screen.show(Report::notice(words));
            }
        }
    }

    pub(super) async fn finish_playback(&mut self, played: Result<(), ClientError>) {
        if let Err(error @ (ClientError::NoTrack(_) | ClientError::MalformedFrame)) = &played {
            self.has_failed = true;
            self.screen.show(Report::failure("The clip cannot be sent", error));
        }
        let Some(current) = &mut self.current else { return };
        current.is_done = true;
        if played.is_ok() && current.turn == Turn::Sending {
            current.turn_deadline = Some(Instant::now() + TRAILING_TIME);
        } else {
            self.release().await;
        }
    }

    pub(super) async fn release(&mut self) {
        self.playback.abort_all();
        if let Some(current) = self.current.as_mut().filter(|current| current.turn != Turn::Idle) {
            (current.turn, current.turn_deadline) = (Turn::Releasing, None);
            current.waiting.clear();
            let _ = current.call.release().await;
        }
    }
}

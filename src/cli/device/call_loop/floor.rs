//! This client's side of floor and transmission control: requests permission, sends the media, and releases.

use std::time::Duration;

use tokio::time::Instant;

use super::{CallLoop, SendState, may_send};
use crate::cli::device::report::EventReport;
use crate::cli::device::source::{Live, Source};
use crate::client::ClientError;

/// How long a sender in a group call waits for more viewers after the first viewer.
const MORE_VIEWERS_DELAY: Duration = Duration::from_millis(200);
/// Without a keyboard, the client releases the floor when a live source pauses for this long.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(2);
/// The delay that lets the last media packets reach the far end before the release message does.
const RELEASE_DELAY: Duration = Duration::from_millis(100);
/// The most live frames that wait for the grant. The limit holds several seconds of media.
const MAX_WAITING_FRAMES: usize = 256;

impl CallLoop {
    /// Handles input from a live source. With a keyboard, the user requests and releases the floor. Without a keyboard,
    /// the first frame causes the request, and silence causes the release.
    pub(super) async fn handle_live(&mut self, live: Live) {
        let is_unattended = !self.screen.has_keyboard();
        let Some(current) = self.current.as_mut().filter(|current| may_send(&current.call)) else { return };
        let Live::Frame(frame) = live else {
            current.is_done = true;
            if matches!(current.send_state, SendState::Sending | SendState::Idle) {
                current.send_deadline = Some(Instant::now() + RELEASE_DELAY);
            }
            return;
        };
        if current.send_state == SendState::Sending {
            current.send_deadline = is_unattended.then(|| Instant::now() + SILENCE_TIMEOUT);
            return drop(current.call.send(frame).await);
        }
        if is_unattended || current.send_state != SendState::Idle {
            if current.waiting.len() == MAX_WAITING_FRAMES {
                current.waiting.pop_front();
            }
            current.waiting.push_back(frame);
        }
        if is_unattended && current.is_connected && current.send_state == SendState::Idle && !current.was_denied {
            self.request_to_send().await;
        }
    }

    pub(super) async fn handle_deadline(&mut self) {
        let Some(current) = &mut self.current else { return };
        if current.hang_up_at.take_if(|at| *at <= Instant::now() && !current.is_raising).is_some() {
            current.hang_up_reason = Some("its --duration is over");
            return self.hang_up().await;
        }
        match (current.send_deadline.take(), current.send_state) {
            (Some(_), SendState::AwaitingViewer) => self.start_sending().await,
            (Some(_), SendState::Sending) => self.release().await,
            _ => self.hang_up_if_done().await,
        }
    }

    pub(super) async fn request_to_send(&mut self) {
        if let Some(current) = &mut self.current {
            (current.send_state, current.send_deadline, current.is_done) = (SendState::Requesting, None, false);
            let _ = current.call.request_to_send().await;
        }
    }

    /// Starts sending, but in a group call only after a short delay. The members answer one after another, and a member
    /// who is a moment late should also get the start of the media.
    pub(super) async fn start_soon(&mut self) {
        let Some(current) = self.current.as_mut().filter(|current| current.awaits_viewer()) else { return };
        if current.call.kind().is_group() {
            current.send_deadline = current.send_deadline.min(Some(Instant::now() + MORE_VIEWERS_DELAY));
        } else {
            self.start_sending().await;
        }
    }

    async fn start_sending(&mut self) {
        let Some(current) = self.current.as_mut().filter(|current| current.awaits_viewer()) else { return };
        (current.send_state, current.send_deadline) = (SendState::Sending, None);
        match &self.source {
            Source::Clip(clip) => {
                let (call, clip) = (current.call.clone(), clip.clone());
                self.playback.spawn(async move { call.play(&clip).await });
            }
            Source::Live(..) => {
                for frame in std::mem::take(&mut current.waiting) {
                    let _ = current.call.send(frame).await;
                }
                let delay = if current.is_done { RELEASE_DELAY } else { SILENCE_TIMEOUT };
                current.send_deadline = (!self.screen.has_keyboard()).then(|| Instant::now() + delay);
            }
            Source::None => {
                self.screen.show_notice("You have the turn but nothing to send: name a file or a stream with --send")
            }
        }
    }

    pub(super) async fn finish_playback(&mut self, played: Result<(), ClientError>) {
        if let Err(error @ (ClientError::NoTrack(_) | ClientError::MalformedFrame)) = &played {
            self.has_failed = true;
            self.screen.show(EventReport::failure("The clip cannot be sent", error));
        }
        let Some(current) = &mut self.current else { return };
        current.is_done = true;
        if played.is_ok() && current.send_state == SendState::Sending {
            current.send_deadline = Some(Instant::now() + RELEASE_DELAY);
        } else {
            self.release().await;
        }
    }

    pub(super) async fn release(&mut self) {
        self.playback.abort_all();
        if let Some(current) = self.current.as_mut().filter(|current| current.send_state != SendState::Idle) {
            (current.send_state, current.send_deadline) = (SendState::Releasing, None);
            current.waiting.clear();
            let _ = current.call.release().await;
        }
    }
}

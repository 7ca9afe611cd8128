//! Choosing which transmissions to receive (TS 24.581 6.2.5).

use super::retry::Retry;
use super::{Notice, Reason, Shared, reason_in};
use crate::control::Subject;
use crate::time::{Moment, earliest};
use crate::wire::control::field::Indicator;
use crate::wire::control::{ControlMessage, Kind, ReceptionMode, field};
use crate::wire::rtp::Ssrc;

/// Bounds what a server can make us remember.
const MAX_TRANSMISSIONS: usize = 64;

#[derive(Default)]
pub struct Reception {
    known: Vec<Stream>,
}

struct Stream {
    subject: Subject,
    state: State,
}

enum State {
    Available,
    PendingRequest(Retry),
    HasPermission,
    PendingRelease(Retry),
}

impl Reception {
    pub fn start(&mut self, shared: &mut Shared, now: Moment, ssrc: Ssrc) {
        if let Some(stream @ Stream { state: State::Available | State::PendingRelease(_), .. }) = self.with_ssrc(ssrc) {
            let request = stream.message(Kind::ReceiveMediaRequest);
            let request = request.with_optional(field::RECEPTION_PRIORITY, shared.terms.reception_priority.as_ref());
            stream.state = State::PendingRequest(Retry::send(shared, now, request));
        }
    }

    pub fn stop(&mut self, shared: &mut Shared, now: Moment, ssrc: Ssrc) {
        if let Some(stream) = self.with_ssrc(ssrc) {
            stream.leave(shared, now);
        }
    }

    /// Media counts as the answer to our request: it may overtake the response, and it begins with
    /// the key frame.
    pub fn admit(&mut self, shared: &mut Shared, ssrc: Ssrc) -> bool {
        self.with_ssrc(ssrc).is_some_and(|stream| {
            if matches!(stream.state, State::PendingRequest(_)) {
                stream.receive(shared);
            }
            matches!(stream.state, State::HasPermission)
        })
    }

    pub fn handle_message(&mut self, shared: &mut Shared, now: Moment, message: &ControlMessage) {
        let mut subject = Subject::of(message);
        match message.kind {
            Kind::MediaTransmissionNotification => return self.handle_notification(shared, subject, message),
            Kind::TransmissionIdle => {
                while !self.known.is_empty() {
                    self.forget(shared, 0);
                }
                return;
            }
            Kind::MediaReceptionEndRequest => {
                shared.send(subject.message(Kind::MediaReceptionEndResponse, field::VIDEO_SSRC))
            }
            Kind::MediaReceptionOverrideNotification => subject.user = message.get(field::OVERRIDDEN_USER),
            _ => {}
        }
        let Some(index) = self.find(&subject) else { return };
        let stream = &mut self.known[index];
        // Some servers leave the Result field out.
        let is_granted = || message.get(field::RESULT).unwrap_or_else(|| message.get(field::CAUSE).is_none());
        match (message.kind, &stream.state) {
            (Kind::TransmissionEndNotify, _) => self.forget(shared, index),
            (Kind::ReceiveMediaResponse, State::PendingRequest(_)) if is_granted() => stream.receive(shared),
            (Kind::ReceiveMediaResponse, State::PendingRequest(_)) => stream.close(shared, reason_in(message)),
            (Kind::MediaReceptionEndRequest, State::HasPermission)
            | (Kind::MediaReceptionEndResponse, State::PendingRelease(_)) => stream.close(shared, None),
            (Kind::MediaReceptionOverrideNotification, _) => stream.leave(shared, now),
            _ => {}
        }
    }

    pub fn handle_timeout(&mut self, shared: &mut Shared, now: Moment) {
        for stream in &mut self.known {
            if let State::PendingRequest(retry) | State::PendingRelease(retry) = &mut stream.state
                && retry.handle_timeout(shared, now).is_err()
            {
                stream.close(shared, None);
            }
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest(self.known.iter().map(|stream| match &stream.state {
            State::PendingRequest(retry) | State::PendingRelease(retry) => Some(retry.deadline()),
            State::Available | State::HasPermission => None,
        }))
    }

    fn handle_notification(&mut self, shared: &mut Shared, subject: Subject, notification: &ControlMessage) {
        let is_automatic = notification.get(field::RECEPTION_MODE) == Some(ReceptionMode::Automatic);
        match self.find(&subject) {
            Some(index) if self.known[index].subject == subject => {
                // The call has become urgent since we were first told.
                let is_sent = is_automatic && notification.get(field::INDICATOR).is_some_and(Indicator::is_urgent);
                if is_sent && matches!(self.known[index].state, State::Available) {
                    self.known[index].receive(shared);
                }
                return;
            }
            // We have missed the end of this user's last transmission.
            Some(index) => self.forget(shared, index),
            None if self.known.len() == MAX_TRANSMISSIONS => self.forget(shared, 0),
            None => {}
        }
        shared.tell(Notice::SenderStarted(subject.clone()));
        let mut stream = Stream { subject, state: State::Available };
        if is_automatic {
            stream.receive(shared);
        }
        self.known.push(stream);
    }

    fn forget(&mut self, shared: &mut Shared, index: usize) {
        shared.tell(Notice::SenderStopped(self.known.remove(index).subject));
    }

    fn find(&self, subject: &Subject) -> Option<usize> {
        subject.find(self.known.iter().map(|stream| &stream.subject))
    }

    fn with_ssrc(&mut self, ssrc: Ssrc) -> Option<&mut Stream> {
        self.known.iter_mut().find(|stream| stream.subject.ssrcs.contains(ssrc))
    }
}

impl Stream {
    fn message(&self, kind: Kind) -> ControlMessage {
        self.subject.message(kind, field::VIDEO_SSRC)
    }

    fn receive(&mut self, shared: &mut Shared) {
        self.state = State::HasPermission;
        shared.tell(Notice::Receiving(self.subject.clone()));
    }

    fn leave(&mut self, shared: &mut Shared, now: Moment) {
        if matches!(self.state, State::PendingRequest(_) | State::HasPermission) {
            self.state = State::PendingRelease(Retry::send(shared, now, self.message(Kind::MediaReceptionEndRequest)));
        }
    }

    /// The transmission stays known, and can be asked for again.
    fn close(&mut self, shared: &mut Shared, reason: Option<Reason>) {
        self.state = State::Available;
        shared.tell(Notice::ReceptionEnded(self.subject.clone(), reason));
    }
}

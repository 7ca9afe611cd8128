//! Reception control in the transmission participant (TS 24.581 6.2.5), which chooses the transmissions to receive.

use self::State::{HasPermissionToReceive, PendingReceptionRelease, PendingRequestToReceive, Terminated};
use super::interface::{ControlEvent, ReportedCause, Shared, reported_cause};
use super::retransmit::PendingMessage;
use crate::media_plane_control::SenderIdentity;
use crate::time::{Moment, earliest};
use crate::wire::Ssrc;
use crate::wire::control::field::{self, Indicator};
use crate::wire::control::{ControlMessage, MessageKind, ReceptionMode};

/// The limit keeps a server from making the client remember ever more transmissions.
const MAX_TRANSMISSIONS: usize = 64;

/// The general reception control of one call, in the state "U: reception controller" (6.2.5.3).
#[derive(Default)]
pub struct Reception {
    /// The transmissions that the server has announced, oldest first.
    known: Vec<Stream>,
}

/// Another user's transmission, with its basic reception control state machine.
struct Stream {
    identity: SenderIdentity,
    state: State,
}

/// The states of basic reception control.
enum State {
    /// "U: terminated". The standard has no state machine for a transmission that is not being received. Here the
    /// transmission stays known, so that the user can ask for it.
    Terminated,
    /// "U: pending request to receive" (6.2.5.4), with T103 and C103.
    PendingRequestToReceive(PendingMessage),
    /// "U: has permission to receive" (6.2.5.5).
    HasPermissionToReceive,
    /// "U: pending reception release" (6.2.5.6), with T104 and C104.
    PendingReceptionRelease(PendingMessage),
}

impl Reception {
    /// 6.2.5.3.3: the user asks to receive a transmission.
    pub fn start(&mut self, shared: &mut Shared, now: Moment, ssrc: Ssrc) {
        if let Some(stream @ Stream { state: Terminated | PendingReceptionRelease(_), .. }) = self.with_ssrc(ssrc) {
            let request = stream.message(MessageKind::ReceiveMediaRequest);
            let request =
                request.with_optional(field::RECEPTION_PRIORITY, shared.negotiated.reception_priority.as_ref());
            stream.state = PendingRequestToReceive(PendingMessage::send(shared, now, request));
        }
    }

    pub fn stop(&mut self, shared: &mut Shared, now: Moment, ssrc: Ssrc) {
        if let Some(stream) = self.with_ssrc(ssrc) {
            stream.release(shared, now);
        }
    }

    /// Returns whether RTP with this SSRC is to be played (6.2.5.5.2). RTP counts as the response to a Receive Media
    /// Request, because the RTP may overtake the response and begins with the key frame.
    pub fn admit_media(&mut self, shared: &mut Shared, ssrc: Ssrc) -> bool {
        self.with_ssrc(ssrc).is_some_and(|stream| {
            if matches!(stream.state, PendingRequestToReceive(_)) {
                stream.enter_has_permission(shared);
            }
            matches!(stream.state, HasPermissionToReceive)
        })
    }

    pub fn handle_message(&mut self, shared: &mut Shared, now: Moment, message: &ControlMessage) {
        let mut identity = SenderIdentity::of(message);
        match message.kind {
            MessageKind::MediaTransmissionNotification => return self.handle_notification(shared, identity, message),
            MessageKind::TransmissionIdle => {
                self.known.drain(..).for_each(|stream| shared.notify(ControlEvent::SenderStopped(stream.identity)));
                return;
            }
            MessageKind::MediaReceptionEndRequest => {
                shared.send(identity.message(MessageKind::MediaReceptionEndResponse, field::VIDEO_SSRC))
            }
            MessageKind::MediaReceptionOverrideNotification => identity.user = message.get(field::OVERRIDDEN_USER),
            _ => {}
        }
        let Some(index) = self.find(&identity) else { return };
        let stream = &mut self.known[index];
        // Some servers leave the Result field out.
        let is_granted = || message.get(field::RESULT).unwrap_or_else(|| message.get(field::REJECT_CAUSE).is_none());
        match (message.kind, &stream.state) {
            // 6.2.5.3.4: the transmission has ended.
            (MessageKind::TransmissionEndNotify, _) => self.remove(shared, index),
            // 6.2.5.4: the request is granted.
            (MessageKind::ReceiveMediaResponse, PendingRequestToReceive(_)) if is_granted() => {
                stream.enter_has_permission(shared)
            }
            // 6.2.5.4.2: the request is rejected.
            (MessageKind::ReceiveMediaResponse, PendingRequestToReceive(_)) => {
                stream.terminate(shared, reported_cause(message))
            }
            // 6.2.5.5.5: the server ends the reception.
            (MessageKind::MediaReceptionEndRequest, HasPermissionToReceive) => stream.terminate(shared, None),
            // 6.2.5.6.4: the server confirms the end that the user asked for.
            (MessageKind::MediaReceptionEndResponse, PendingReceptionRelease(_)) => stream.terminate(shared, None),
            // 6.2.5.5: the server replaces this transmission by a more important one.
            (MessageKind::MediaReceptionOverrideNotification, _) => stream.release(shared, now),
            _ => {}
        }
    }

    /// Handles T103 (6.2.5.4.3 and 6.2.5.4.4) and T104 (6.2.5.6.2 and 6.2.5.6.3).
    pub fn handle_timeout(&mut self, shared: &mut Shared, now: Moment) {
        for stream in &mut self.known {
            if let PendingRequestToReceive(pending) | PendingReceptionRelease(pending) = &mut stream.state
                && pending.handle_timeout(shared, now).is_err()
            {
                stream.terminate(shared, None);
            }
        }
    }

    pub fn deadline(&self) -> Option<Moment> {
        earliest(self.known.iter().map(|stream| match &stream.state {
            PendingRequestToReceive(pending) | PendingReceptionRelease(pending) => Some(pending.deadline()),
            Terminated | HasPermissionToReceive => None,
        }))
    }

    /// 6.2.5.3: handles a Media Transmission Notification. In automatic mode the reception starts at once.
    fn handle_notification(&mut self, shared: &mut Shared, identity: SenderIdentity, notification: &ControlMessage) {
        let is_automatic = notification.get(field::RECEPTION_MODE) == Some(ReceptionMode::Automatic);
        match self.find(&identity) {
            Some(index) if self.known[index].identity == identity => {
                // The transmission is known already. The server forwards it unasked if the call has become urgent since
                // the first notification.
                let is_forwarded = is_automatic && notification.get(field::INDICATOR).is_some_and(Indicator::is_urgent);
                if is_forwarded && matches!(self.known[index].state, Terminated) {
                    self.known[index].enter_has_permission(shared);
                }
                return;
            }
            // The Transmission End Notify for this user's previous transmission was lost.
            Some(index) => self.remove(shared, index),
            None if self.known.len() == MAX_TRANSMISSIONS => self.remove(shared, 0),
            None => {}
        }
        shared.notify(ControlEvent::SenderStarted(identity.clone()));
        let mut stream = Stream { identity, state: Terminated };
        if is_automatic {
            stream.enter_has_permission(shared);
        }
        self.known.push(stream);
    }

    fn remove(&mut self, shared: &mut Shared, index: usize) {
        shared.notify(ControlEvent::SenderStopped(self.known.remove(index).identity));
    }

    fn find(&self, identity: &SenderIdentity) -> Option<usize> {
        identity.find(self.known.iter().map(|stream| &stream.identity))
    }

    fn with_ssrc(&mut self, ssrc: Ssrc) -> Option<&mut Stream> {
        self.known.iter_mut().find(|stream| stream.identity.ssrcs.contains(ssrc))
    }
}

impl Stream {
    fn message(&self, kind: MessageKind) -> ControlMessage {
        self.identity.message(kind, field::VIDEO_SSRC)
    }

    fn enter_has_permission(&mut self, shared: &mut Shared) {
        self.state = HasPermissionToReceive;
        shared.notify(ControlEvent::Receiving(self.identity.clone()));
    }

    /// 6.2.5.4.6 and 6.2.5.5.3: sends Media Reception End Request, and enters "U: pending reception release".
    fn release(&mut self, shared: &mut Shared, now: Moment) {
        if matches!(self.state, PendingRequestToReceive(_) | HasPermissionToReceive) {
            let request = self.message(MessageKind::MediaReceptionEndRequest);
            self.state = PendingReceptionRelease(PendingMessage::send(shared, now, request));
        }
    }

    /// Enters "U: terminated".
    fn terminate(&mut self, shared: &mut Shared, reason: Option<ReportedCause>) {
        self.state = Terminated;
        shared.notify(ControlEvent::ReceptionEnded(self.identity.clone(), reason));
    }
}
